"""Find the approximate posterior's modes, let the particle filter weigh them, and start there."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_mlsrk.adaptation.filter_settings import first_choice
from pymc_mlsrk.adaptation.guide_choice import POINTS
from pymc_mlsrk.adaptation.panel.ascent import ascend_in_residuals
from pymc_mlsrk.adaptation.particle_count import REPEATS
from pymc_mlsrk.adaptation.record import Paused, Record
from pymc_mlsrk.adaptation.search import modes
from pymc_mlsrk.adaptation.search.ascent import ascend_holding, climb
from pymc_mlsrk.adaptation.search.starts import CANDIDATES, candidates, prior_scales
from pymc_mlsrk.adaptation.search.summit import APART, Summit
from pymc_mlsrk.adaptation.trajectories import Trajectories
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.posterior.approximate import ApproximatePosterior
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

_CLIMBS_PER_SUMMIT = 3
# A coarser level's gradient serves if the log-likelihoods differ by this sd, at draws spread so
# much wider, where a limit of stability would show; and if an update takes this share of the work.
_HARMLESS_ERROR, _WIDER, _WORTHWHILE = 0.4, 1.5, 0.75


class PoorApproximationError(Exception):
    """The Gaussian filter cannot lead a chain. The text says why."""

    def __init__(self, reason: str, summits: Sequence[np.ndarray] = ()) -> None:
        super().__init__(f"The Gaussian filter's {reason}.")
        self.summits = summits  #: Positions that may still be good starts.


def approximate_summits(
    target: Target,
    posterior: ApproximatePosterior,
    starts: Sequence[np.ndarray],
    record: Record,
    *,
    is_joint: bool,
) -> Paused[list[Summit]]:
    """Return the approximate posterior's summits: of a panel's shared coordinates, or `is_joint`.

    A hierarchy's density has no top where its members are equal and their spread is zero. So the
    spreads are at first held still, while the data draw the members apart. If they then run down
    that funnel, they stay where they were.
    """
    limit, is_spread = record.spent + 2 * modes.OPTIONS.share, target.is_spread
    # A vague prior says little of the scale.
    scales = np.minimum(prior_scales(target, starts[0]), 1 + abs(starts[0]))
    ascend = ascend_holding if is_joint else functools.partial(ascend_in_residuals, target)

    def density(position: np.ndarray) -> tuple[float, np.ndarray]:
        record.charge(posterior.work)
        return posterior(position)

    def height_at(position: np.ndarray) -> Paused[float]:
        record.charge(posterior.value_work)
        yield None
        return posterior.value(position)

    def climb_from(start: np.ndarray, known: Sequence[Summit]) -> Paused[Summit | None]:
        def is_known(centre: np.ndarray) -> bool:
            return any(each.distance(centre) < APART for each in known)

        if is_spread.any() or not is_joint:
            start = climb(density, start, scales * ~is_spread, 1.0)[1]
        for is_held in [np.zeros_like(is_spread), is_spread][: 1 + is_spread.any()]:
            summit = yield from ascend(
                density, start, scales, is_held, lambda x: record.spent > limit or is_known(x)
            )
            if summit.log_density == -math.inf or is_known(summit.centre):
                return None
            if summit.is_level:
                break
        return summit

    climbs = _CLIMBS_PER_SUMMIT, len(starts)
    return (yield from modes.find_summits(starts, height_at, climb_from, climbs, record))


def search_by_gradient(
    kind: type[TunedChain],
    target: Target,
    level: Level,
    given: np.ndarray,
    record: Record,
) -> Paused[TunedChain]:
    """Return a chain that makes trajectories, at the summit that the filter finds heaviest."""
    posterior = target.approximate_at(level)
    starts = list(itertools.islice(candidates(target, given, record.rng), CANDIDATES))
    found = yield from approximate_summits(
        target, posterior, starts, record, is_joint=kind.is_joint
    )
    if not found:
        raise PoorApproximationError("posterior has no finite density and gradient at any start")

    choice = yield from first_choice(target, level, found[0].position, record)
    density = kind.density_with(target, level, [choice] * len(target.series))
    summits, heights = [], []
    for summit in found[:POINTS]:
        height = yield from record.mean(density, summit.position, REPEATS)
        summits.append(summit._replace(log_density=height))
    summits.sort(key=lambda summit: -summit.log_mass)
    for start in starts[:REPEATS]:
        heights.append((yield from record.mean(density, start, 1)))
    for summit in summits if max(heights) < summits[0].log_density + target.size else ():
        if (chain := kind.at_summit(density, summit, record.rng)).renew_estimate(record.rng):
            add_trajectories(chain, summit.root, record)
            yield from modes.meet_rivals(chain, summit, summits, record)
            return chain
    reason = "posterior has its mode where the true one has none"
    raise PoorApproximationError(reason, [each.position for each in summits])


def add_trajectories(chain: TunedChain, root: np.ndarray, record: Record) -> None:
    """Give a chain trajectories, whose gradient is taken at levels as coarse as will do."""
    tuning, approximation = chain.tuning, chain.target.approximation
    assert approximation is not None
    levels = tuple(chain.level.number_for(each.sde) for each in approximation.filters)
    own, centre = approximation.at(levels), tuning.proposed(chain.state.position)
    best = first = Trajectories(levels, own.work, centre, root)
    chain.retune(replace(tuning, trajectories=first))
    if not any(levels) or chain.may_need_no_correction:
        return

    whitening = chain.whitening(chain.tuning)
    size = len(whitening.whitened(chain.state.position))
    wider = [
        whitening.position(z)[0] for z in _WIDER * record.rng.standard_normal((2 * POINTS, size))
    ]
    values = np.array(list(map(own.value, wider)))
    usable = np.flatnonzero(values >= np.median(values) - size)  # A normal law may fit poorly.
    while any(levels):
        coarser = approximation.at(levels := tuple(max(each - 1, 0) for each in levels))
        record.charge(len(wider) * coarser.work)
        with np.errstate(invalid="ignore"):
            errors = values[usable] - [coarser.value(wider[n]) for n in usable]
            if not errors.std(ddof=1) < _HARMLESS_ERROR:
                break
        settings = replace(first, levels=levels, gradient_work=coarser.work)
        if settings.work + chain.density.work < _WORTHWHILE * (best.work + chain.density.work):
            best = settings
    chain.retune(replace(tuning, trajectories=best))
