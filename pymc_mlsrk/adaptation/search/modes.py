"""Climb from several starts, and decide what a chain does about the modes besides its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mlsrk.adaptation.guide_choice import POINTS
from pymc_mlsrk.adaptation.particle_count import LUCK
from pymc_mlsrk.adaptation.record import Paused, Record
from pymc_mlsrk.adaptation.search.starts import ranked
from pymc_mlsrk.adaptation.search.summit import Summit
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.mcmc.modes import Modes
from pymc_mlsrk.posterior.target import Target


@dataclass(frozen=True)
class ModeOptions:
    """How hard modes are looked for, and which of them matter."""

    #: Of warm-up's budget. After this much a search begins no new climb.
    share: float = 0.15
    #: Of the main mode's mass. It is low since a mass is known only to a large factor.
    worth_hops: float = 1e-3
    worth_a_warning: float = 0.02  #: Of that mass: it moves a 95% interval.
    reachable: float = 0.02  #: Of the hops that a perfect map would pass: a run then makes tens.


OPTIONS = ModeOptions()
#: From a position to its log density.
Heights = Callable[[np.ndarray], Paused[float]]


def find_summits(
    starts: Sequence[np.ndarray],
    height_at: Heights,
    climb_from: Callable[[np.ndarray, Sequence[Summit]], Paused[Summit | None]],
    climbs: tuple[int, int],
    record: Record,
) -> Paused[list[Summit]]:
    """Return the distinct summits that some starts lead to, the heaviest first.

    `climb_from` returns None if it reaches a summit that is known. `climbs` has how many to make
    for each summit found, so that a rugged density gets more (Boender and Rinnooy Kan, 1987), and
    the most in all. A start that a valley parts from every summit is climbed too.
    """
    summits: list[Summit] = []
    heights, (per_summit, most), made, limit = [], climbs, 0, record.spent + OPTIONS.share
    for start in starts:
        heights.append((yield from height_at(start)))
    for n in ranked(heights):
        if made == most or (summits and record.spent > limit):
            break
        is_due = made < per_summit * len(summits)
        if is_due or (yield from _is_beyond_valleys(height_at, starts[n], heights[n], summits)):
            summits += filter(None, [(yield from climb_from(starts[n], summits))])
            made += 1
    return sorted(summits, key=lambda summit: -summit.log_mass)


def _is_beyond_valleys(
    height_at: Heights, start: np.ndarray, height: float, summits: Sequence[Summit]
) -> Paused[bool]:
    """Return whether the density dips on the way from a start to every summit (Ursem, 1999)."""
    for summit in summits:
        highest = height
        for position in np.linspace(start, summit.position, 6)[1:-1]:
            if (here := (yield from height_at(position))) < highest - LUCK:
                break
            highest = max(highest, here)
        else:
            return False
    return True


def meet_rivals(
    chain: TunedChain,
    own: Summit,
    summits: Sequence[Summit],
    record: Record,
) -> Paused[None]:
    """Let a chain hop to the other summits that have mass, and note one that it cannot reach."""
    least = own.log_mass + math.log(OPTIONS.worth_hops)
    rivals = [each for each in summits if each is not own and each.log_mass > least]
    tuning, missed = chain.tuning, sorted(rivals, key=lambda each: -each.log_mass)
    if rivals and chain.is_joint:
        centres, covariances = zip(*((s.centre, s.covariance) for s in (own, *missed)), strict=True)
        modes = Modes.around(np.array(centres), np.array(covariances), chain.target.discrete)
        tuning = replace(tuning, modes=modes)
        for number, rival in enumerate(tuple(missed), 1):
            rate = yield from _hop_rate(chain, modes, number, record)
            if rate > OPTIONS.reachable * math.exp(min(rival.log_mass - own.log_mass, 0)):
                missed = [each for each in missed if each is not rival]
    if missed and missed[0].log_mass > own.log_mass + math.log(OPTIONS.worth_a_warning):
        tuning = replace(tuning, missed_mode=missed[0].position)
    chain.retune(tuning)


def _hop_rate(chain: TunedChain, modes: Modes, number: int, record: Record) -> Paused[float]:
    """Return the mean probability that a hop from the main mode to another is accepted."""
    chances, log_jacobian = [], modes.log_volumes[number] - modes.log_volumes[0]
    for keys in chain.density.draw_keys(record.rng, 2 * POINTS):
        position = modes.centres[0] + modes.roots[0] @ record.rng.standard_normal(chain.target.size)
        here = yield from record.run(chain.density, position, keys)
        there = yield from record.run(chain.density, modes.carry(position, 0, number), keys)
        gain = there.log_density - here.log_density + log_jacobian
        chances.append(math.exp(min(gain, 0)) if math.isfinite(gain) else 0.0)
    return float(np.mean(chances))


def describe_missed_mode(target: Target, position: np.ndarray | None) -> str | None:
    """Return a warning if the search found a mode that the chain does not visit."""
    if position is None:
        return None
    return (
        f"The posterior has another mode with a real share of its mass, near "
        f"{target.describe(position)}. Chains seldom or never move to it, so the modes' weights "
        "are wrong, whatever R-hat says. Use priors that pick one mode, such as a positive one "
        "for a sign that the data cannot tell, or fit each mode apart and compare log_evidence."
    )
