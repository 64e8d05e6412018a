"""Fit a quadratic surrogate of each subject's log-likelihood, around a chain's positions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymc_mlsrk.adaptation.panel.base import PanelKernels
from pymc_mlsrk.adaptation.panel.quadratics import coefficients_for, fit_quadratics
from pymc_mlsrk.adaptation.panel.tuning import PanelTuning
from pymc_mlsrk.filtering.records import FINE
from pymc_mlsrk.mcmc.panel.by_subject import Point
from pymc_mlsrk.mcmc.panel.conditional import Conditional, Normal, Surrogate
from pymc_mlsrk.mcmc.proposals import WALK
from pymc_mlsrk.posterior.target import Target

_PAIRS_PER_COEFFICIENT, _SPARE_PAIRS = 3, 20
_JITTER = 0.5  # In sds, around the chain's positions, so that a subject that stood still is fitted.
_FEW_MOVES = 30  # With more, the jitter fades, since it strays from a curved posterior.
_FALL_PER_SUBJECT = 0.05  # In log density: a third of an sd of one subject's likelihood.
_MOST_DOUBLINGS = 20
_FAR = 8.0  # In sds: beyond what a skewed or curved law explains.
_STEP = 0.2  # Of a finite difference, in sds.
_INDEPENDENT_SHARE = 0.8  # Random walks remain, for a subject whose law is far from normal.
_MOST_ROUNDS, _SETTLED = 3, 0.15  # Gauss-Newton steps; and a step, in sds, that needs no other.


def with_surrogate(
    chain: PanelKernels, tuning: PanelTuning, positions: np.ndarray, rng: np.random.Generator
) -> PanelTuning:
    """Return the settings with a surrogate that is fitted around some positions.

    Every evaluation uses the chain's present keys, so that the log-likelihoods are smooth.
    """
    structure, conditional, normal = chain.panel.structure, chain.panel.conditional, chain.normal
    if not conditional.is_specific.any():
        return tuning
    points = list(_design(chain, tuning, positions, rng))
    with np.errstate(all="ignore"):
        features = structure.features_in(np.array([point.outputs for point in points]))
    log_likelihoods = np.array([point.estimates[:, 0, FINE] for point in points])
    centre, slope, curvature = fit_quadratics(features, log_likelihoods, structure.is_personal)

    old, anchor = chain.tuning.surrogate, conditional.split(positions.mean(axis=0))
    spreads = np.std([conditional.split(point.position) for point in points], axis=0)
    steps = np.where(spreads > 0, _STEP * spreads, old.steps)
    surrogate = Surrogate(centre, slope, curvature, anchor, steps, old.rounds)
    surrogate = _without_misfits(chain.target, surrogate, positions[-1])

    # A subject's scale is relative to its conditional law, so it changes as that law narrows.
    fitted = Conditional(chain.target, surrogate)(chain.point.position[structure.shared])
    shrinkage = np.log(normal.factor.diagonal(0, 1, 2) / fitted.factor.diagonal(0, 1, 2))
    sizes = np.maximum(conditional.is_specific.sum(axis=1), 1)
    scales = chain.subject_scales * np.exp(shrinkage.sum(axis=1) / sizes)
    tried = [point.position[structure.shared] for point in points[:4]]
    return replace(
        tuning,
        surrogate=_with_rounds(chain.target, surrogate, tried),
        subject_scales=np.minimum(scales, 1),
        independent_share=_INDEPENDENT_SHARE,
    )


def _design(
    chain: PanelKernels, tuning: PanelTuning, positions: np.ndarray, rng: np.random.Generator
) -> Iterator[Point]:
    """Yield the points to fit, in pairs that differ only by mirroring the shared coordinates.

    With many subjects the shared coordinates hardly vary, so their effect on one subject is smaller
    than the quadratic's lack of fit. Within a pair that lack of fit cancels. Without pairs, the
    subjects would follow a shared move in the wrong direction.
    """
    structure, conditional = chain.panel.structure, chain.panel.conditional
    pairs = _PAIRS_PER_COEFFICIENT * coefficients_for(structure.features.shape[1]) + _SPARE_PAIRS
    moves = np.count_nonzero(np.diff(positions[:, structure.specific[:, 0]], axis=0), axis=0)
    doubt = np.sqrt(_FEW_MOVES / (_FEW_MOVES + moves))
    spread = _JITTER * (doubt * np.minimum(chain.subject_scales, 1))[:, None]
    # Unless the subjects follow it, a shared coordinate can move less far than its sd.
    walk = _JITTER * min(chain.scales[WALK], 1) * np.linalg.cholesky(tuning.covariance)
    room = _room(chain, np.linalg.norm(walk, axis=1))
    is_continuous = ~chain.target.discrete[structure.shared]
    centre = positions[:, structure.shared].mean(axis=0)
    for position in rng.choice(positions, pairs):
        shared = position[structure.shared]
        residuals = conditional(shared).residuals(conditional.split(position))
        residuals += spread * rng.standard_normal(residuals.shape)
        offset = shared - centre + walk @ rng.standard_normal(len(shared))
        offset += room * rng.standard_normal(len(shared))
        for sign in (1, -1):
            moved = np.where(is_continuous, centre + sign * offset, shared)
            specific = conditional(moved).specific(residuals)
            yield chain.panel.evaluate(conditional.join(moved, specific), chain.point.keys)


def _room(chain: PanelKernels, sds: np.ndarray) -> np.ndarray:
    """Return how much further than its sd each shared coordinate can move, with subjects fixed.

    A poor surrogate makes a shared coordinate's sd look small, and a fit over so short a range
    would be poorer still.
    """
    point, lengths = chain.point, sds.copy()
    allowed = max(_FALL_PER_SUBJECT * len(point.keys), 1)

    def fall(place: int, length: float) -> float:
        step = length * (np.arange(len(point.position)) == place)
        ends = (chain.panel.evaluate(point.position + s, point.keys, point) for s in (step, -step))
        return point.state.log_density - sum(end.state.log_density for end in ends) / 2

    for n, place in enumerate(chain.panel.structure.shared):
        for _ in range(0 if chain.target.discrete[place] else _MOST_DOUBLINGS):
            if not fall(place, 2 * lengths[n]) < allowed:
                break
            lengths[n] *= 2
    return lengths - sds


def _without_misfits(target: Target, surrogate: Surrogate, position: np.ndarray) -> Surrogate:
    """Discard a subject's quadratic if its mode is far from the subject's current value.

    Refitting around that mode would repeat the error.
    """
    conditional = Conditional(target, surrogate)
    law = conditional(position[conditional.shared])
    fits = abs(law.residuals(conditional.split(position))).max(axis=1) < _FAR
    slope, curvature = surrogate.slope * fits[:, None], surrogate.curvature * fits[:, None, None]
    return replace(surrogate, slope=slope, curvature=curvature)


def _with_rounds(target: Target, surrogate: Surrogate, tried: Sequence[np.ndarray]) -> Surrogate:
    """Take the fewest Gauss-Newton steps that settle nearly all subjects at some shared values.

    One step is exact for the usual hierarchies.
    """

    def laws(rounds: int) -> list[Normal]:
        conditional = Conditional(target, replace(surrogate, rounds=rounds))
        return [conditional(shared) for shared in tried]

    for rounds in range(1, _MOST_ROUNDS):
        pairs = zip(laws(rounds), laws(rounds + 1), strict=True)
        if np.quantile(np.abs([law.residuals(later.mean) for law, later in pairs]), 0.9) < _SETTLED:
            return replace(surrogate, rounds=rounds)
    return replace(surrogate, rounds=_MOST_ROUNDS)
