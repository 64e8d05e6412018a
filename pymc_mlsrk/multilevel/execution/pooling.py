"""Combine the warm-ups of a level's chains into one tuning for all of them."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from pymc_mlsrk.adaptation.filter_settings import chooses_particles, with_best_count
from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.model.key import GUIDES
from pymc_mlsrk.multilevel.execution.segments import Segment
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

# Of the log-likelihood estimate. It is below the optimum, at little cost: chains then stick less in
# the tails, so their error bars are sounder.
_WANTED_VARIANCE = 0.6
_WIDER = 1.5  # The starts' distance from the mean, over that of draws.
_AVERAGED = (
    "covariance",
    "walk_scale",
    "crank_nicolson_scale",
    "crank_nicolson_share",
    "autocorrelation",
)


def pool_warmups(
    target: Target, level: Level, segments: Sequence[Segment]
) -> tuple[Tuning, list[np.ndarray]]:
    """Return one tuning for all of a level's chains, and the position that each goes on from.

    A chain that warm-up left in a mode of negligible density restarts from another's draws.
    """
    heights = np.array([(s.stat("log_prior") + s.stat("log_likelihood")).mean() for s in segments])
    is_sound = heights >= heights.max() - (20 + 3 * target.size)
    sound = [segment for segment, keep in zip(segments, is_sound, strict=True) if keep]
    spares = np.array_split(sound[0].positions, len(segments))
    starts = [
        s.positions[-1] if keep else spare[0]
        for s, spare, keep in zip(segments, spares, is_sound, strict=True)
    ]

    tunings = [segment.snapshot.tuning for segment in sound]
    # A guide that any chain has turned down may be failing.
    guide = min((each.guide for each in tunings), key=GUIDES.index)
    sampling = statistics.median_low(each.sampling for each in tunings if each.guide == guide)
    alike = [each for each in tunings if (each.guide, each.sampling) == (guide, sampling)]
    # A chain that knows several modes has the shape of its own main one, and others may differ.
    guiding = max(tunings, key=lambda each: len(each.modes or ()))
    shaped, first = ([guiding], guiding) if guiding.modes else (tunings, alike[0])
    means = {name: np.mean([getattr(t, name) for t in shaped], axis=0) for name in _AVERAGED}
    missed = next((each.missed_mode for each in tunings if each.missed_mode is not None), None)
    tuning = replace(
        first,
        **alike[0].choice._asdict(),
        shortfall=max(each.shortfall for each in alike),
        missed_mode=missed,
        **means,
    )
    length = min(map(len, sound))
    tuning = tuning.refitted(np.array([s.positions[-length:] for s in sound]), target.discrete)
    if not (tuning.can_be_pooled and chooses_particles(target)):
        variance = float(np.mean([each.estimator_variance for each in alike]))
        return replace(tuning, estimator_variance=variance), starts
    count = float(np.median([each.particles for each in alike]))
    variance = float(np.mean([each.estimator_variance * each.particles for each in alike]) / count)
    return with_best_count(target, level, tuning, (count, variance), _WANTED_VARIANCE), starts


def starts_apart(
    target: Target, tuning: Tuning, draws: np.ndarray, chains: int
) -> list[np.ndarray]:
    """Return a start for each chain from one warm-up's draws, spread wider where that is safe.

    R-hat then still shows chains that do not mix. With several modes, or along a panel's curved
    ridges, the draws themselves are the starts.
    """
    picks = draws[np.linspace(len(draws) - 1, 0, chains).astype(int)]
    if tuning.modes or target.structure is not None:
        return list(picks)
    wider = picks + (_WIDER - 1) * (picks - draws.mean(axis=0)) * ~target.discrete
    return [far if target(far) else near for far, near in zip(wider, picks, strict=True)]


def log_imbalance(segments: Sequence[Segment]) -> float:
    """Return the log of the fine level's share of a coupled chain's mixture, over the coarse's."""
    fine, coarse = (
        logsumexp([s.stat(name) - s.stat("log_likelihood") for s in segments])
        for name in ("log_fine", "log_coarse")
    )
    return float(fine - coarse - segments[0].snapshot.tuning.log_balance)
