"""Find starts that lead to other modes, and decide what a chain does about those modes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.adaptation.guide_choice import LUCK
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.mcmc.modes import Modes
from pymc_mlsrk.posterior.target import Target

_SAME_MODE = 3.0  # In sds: the distance, per coordinate, within which a start adds nothing.
# Shares of the main mode's mass. The first is low since a mass is known only to a large factor.
_WORTH_HOPS, _WORTH_A_WARNING = math.log(1e-3), math.log(0.02)
_ALONG = (0.2, 0.4, 0.6, 0.8)  # Shares of the way to a summit, at which a valley is looked for.
_TRIAL_HOPS = 24
_REACHABLE = 0.02  # Of the hops that a perfect map would pass: a default run then makes tens.


class Rival(NamedTuple):
    """A mode other than a chain's own."""

    position: np.ndarray
    covariance: np.ndarray  #: Of the coordinates that the chain's tuning describes.
    log_mass: float  #: Relative to the chain's own mode.


def is_within(centre: np.ndarray, covariance: np.ndarray, position: np.ndarray) -> bool:
    """Return whether a position lies in the bulk of a mode that is known already."""
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), position - centre)
    return bool(np.sum(whitened**2) <= _SAME_MODE**2 * len(whitened))


def is_beyond_valleys(
    log_density: Callable[[np.ndarray], float],
    start: np.ndarray,
    height: float,
    summits: Iterable[np.ndarray],
) -> bool:
    """Return whether the density dips on the way from a start, of some `height`, to every summit.

    This is the hill-valley test of Ursem (1999).
    """

    def has_valley(summit: np.ndarray) -> bool:
        highest = height
        for share in _ALONG:
            if (here := log_density(start + share * (summit - start))) < highest - LUCK:
                return True
            highest = max(highest, here)
        return False

    return all(map(has_valley, summits))


def meet_rivals(
    chain: TunedChain, rivals: Sequence[Rival], draws: np.ndarray, rng: np.random.Generator
) -> None:
    """Let a chain hop to the rivals that have mass, and record one that it cannot reach.

    `draws` are typical of the chain's own mode.
    """
    rivals = sorted((r for r in rivals if r.log_mass > _WORTH_HOPS), key=lambda r: -r.log_mass)
    tuning, missed = chain.snapshot().tuning, rivals
    if rivals and chain.can_hop:
        centres = [tuning.centre, *(each.position for each in rivals)]
        covariances = [tuning.covariance, *(each.covariance for each in rivals)]
        modes = Modes(np.array(centres), np.linalg.cholesky(covariances))
        settings = tuning.trajectories and replace(tuning.trajectories, warp=None)
        tuning, trials = (
            replace(tuning, modes=modes, trajectories=settings),
            rng.choice(draws, _TRIAL_HOPS),
        )
        missed = [
            rival
            for number, rival in enumerate(rivals, 1)
            if _hop_rate(chain, modes, number, trials, rng)
            < _REACHABLE * math.exp(min(rival.log_mass, 0))
        ]
    if missed and missed[0].log_mass > _WORTH_A_WARNING:
        tuning = replace(tuning, missed_mode=missed[0].position)
    if rivals:
        chain.retune(tuning)


def _hop_rate(
    chain: TunedChain, modes: Modes, number: int, draws: np.ndarray, rng: np.random.Generator
) -> float:
    """Return the mean probability that a hop from the main mode to another is accepted."""
    total, log_jacobian = 0.0, modes.log_volumes[number] - modes.log_volumes[0]
    for position, keys in zip(draws, chain.density.draw_keys(rng, len(draws)), strict=True):
        here, there = (chain.density(x, keys) for x in (position, modes.carry(position, 0, number)))
        if here and there:
            total += math.exp(min(there.log_density - here.log_density + log_jacobian, 0))
    return total / len(draws)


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
