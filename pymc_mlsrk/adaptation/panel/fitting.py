"""Fit each subject's surrogate to the slopes of its log posterior, around some positions."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pymc_mlsrk.adaptation.panel.expansion import Expansion, factors_at
from pymc_mlsrk.adaptation.panel.tuning import PanelTuning
from pymc_mlsrk.adaptation.tuning import positive_definite
from pymc_mlsrk.mcmc.hamiltonian import LogDensity
from pymc_mlsrk.mcmc.panel.by_subject import PanelDensity
from pymc_mlsrk.mcmc.panel.conditional import Conditional, Surrogate
from pymc_mlsrk.posterior.density import State
from pymc_mlsrk.posterior.target import Target

#: From a position to the log posterior's slopes by subject and coordinate, or NaN.
Scores = Callable[[np.ndarray], np.ndarray]

_SPARE_PAIRS = 10  # Beyond those that the coordinates need, to average over the posterior.
_JITTER = 0.5  # In sds, around the chain's positions, so that a subject that stood still is fitted.
_OUTLYING = 10.0  # Times a subject's median squared score, at which a point has half its weight.
_RIDGE = 1e-9  # For a subject with too few usable points.


def scores_from_gradient(target: Target, density: LogDensity) -> Scores:
    """Return the scores of the approximate posterior."""
    structure = target.structure
    assert structure is not None

    def scores(position: np.ndarray) -> np.ndarray:
        value, gradient = density(position)
        return structure.split(gradient) + (0 if value > -math.inf else math.nan)

    return scores


def _scores_from_filter(panel: PanelDensity, keys: Sequence[int], steps: np.ndarray) -> Scores:
    """Return central differences of the filters' estimates, under some keys."""
    structure, log_posteriors = panel.structure, functools.partial(panel.log_posteriors, keys=keys)
    still = np.zeros(len(structure.shared))
    moves = [structure.join(still, each * steps) for each in np.eye(steps.shape[1])]

    def scores(position: np.ndarray) -> np.ndarray:
        changes = [log_posteriors(position + m) - log_posteriors(position - m) for m in moves]
        return np.transpose(changes) / (2 * steps)

    return scores


def fit_surrogate(
    target: Target, centre: np.ndarray, scales: np.ndarray, points: np.ndarray, scores: Scores
) -> Surrogate:
    """Return the surrogate whose slopes at some points best match the `scores`.

    The likelihood's share of a score is `A' (pull - curvature (A u + b))`, so this is a linear
    regression for each subject (score matching; Hyvärinen, 2005).
    """
    structure = target.structure
    assert structure is not None
    surrogate, shifts = Expansion(target, centre, scales).surrogate()
    own, anchor = structure.split(points)[..., None], structure.split(centre)
    sds = np.where(structure.is_specific, structure.split(scales), 1)
    offsets, shared_sds = points[:, structure.shared] - surrogate.centre, scales[structure.shared]
    with np.errstate(all="ignore"):
        precision, prior_mean, stretch = factors_at(surrogate, points[:, structure.shared])
        found = np.array(list(map(scores, points)))[..., None]
        found += precision @ (own - prior_mean[..., None])
        seen = (stretch @ own)[..., 0] + np.moveaxis(shifts @ offsets.T, -1, 0) - anchor
        # By subject, point and coordinate, in units of the scales.
        pulls = (np.linalg.solve(stretch.mT, found)[..., 0] * sds).swapaxes(0, 1)
        level, curvature, coupling = _regress(
            pulls, (seen / sds).swapaxes(0, 1), offsets / shared_sds
        )
    curvature /= sds[..., None] * sds[:, None]
    at_centre = level / sds + (curvature @ anchor[..., None])[..., 0]
    slopes = coupling / sds[..., None] / shared_sds - curvature @ shifts
    return replace(surrogate, curvature=curvature, pull=np.dstack([at_centre, slopes]))


def _regress(pulls: np.ndarray, own: np.ndarray, shared: np.ndarray) -> tuple[np.ndarray, ...]:
    """Fit `pulls = level - curvature @ own + coupling @ shared`, with a curvature that is sound."""
    count, points, size = own.shape
    squares = (pulls**2).sum(axis=2, keepdims=True)
    usable = np.isfinite(squares + own.sum(axis=2, keepdims=True))
    pulls, own, squares = (np.where(usable, each, 0) for each in (pulls, own, squares))
    # A far steeper point lies where no quadratic holds, as where the scheme blows up.
    weights = usable / (
        1 + (squares / (_OUTLYING * (1 + np.median(squares, 1, keepdims=True)))) ** 2
    )
    others = np.dstack([np.ones((count, points)), np.broadcast_to(shared, (count, *shared.shape))])

    def solved(design: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        products = positive_definite((weights * design).mT @ design)
        inverse = np.linalg.inv(products + _RIDGE * np.eye(design.shape[2]))
        return inverse @ ((weights * design).mT @ values), inverse.diagonal(0, 1, 2)

    slopes = solved(np.dstack([own, others]), pulls)[0][:, :size]
    values, axes = np.linalg.eigh(-(slopes + slopes.mT) / 2)
    curvature = (axes * np.maximum(values, 0)[:, None]) @ axes.mT
    rest = pulls + own @ curvature
    fitted, unit_variances = solved(others, rest)

    # Errors in the coupling add up over the subjects, so it is shrunk (James and Stein, 1961).
    freedom = max(points - others.shape[2] - size, 1)
    variances = (weights * (rest - others @ fitted) ** 2).sum(axis=1, keepdims=True) / freedom
    coupling, errors = fitted[:, 1:], unit_variances[:, 1:, None] * variances
    signal = np.maximum((coupling**2 - errors).mean(axis=0), 0)
    return fitted[:, 0], curvature, (coupling * signal / (signal + errors + math.ulp(0))).mT


def refitted_surrogate(
    panel: PanelDensity,
    state: State,
    tuning: PanelTuning,
    positions: np.ndarray,
    scores: Scores | None,
    rng: np.random.Generator,
) -> PanelTuning:
    """Fit the surrogate around some positions: to any `scores`, or else to the filters' own."""
    target, structure, normal = panel.target, panel.structure, panel.normal_at(state)
    if not structure.is_specific.any():
        return tuning
    points = _design(panel, tuning, positions, rng)
    centre = np.where(target.discrete, positions[-1], positions.mean(axis=0))
    reach = np.minimum(tuning.subject_scales, 1)[:, None] / np.linalg.norm(normal.whiten, axis=1)
    scales = structure.join(np.sqrt(tuning.covariance.diagonal()), reach)
    scores = scores or _scores_from_filter(panel, state.keys, reach)
    surrogate = fit_surrogate(target, centre, scales, points, scores)

    # A subject's scale is relative to its conditional law, so it changes as that law narrows.
    fitted = Conditional(structure, surrogate)(state.position[structure.shared])
    shrinkage = np.log(normal.factor.diagonal(0, 1, 2) / fitted.factor.diagonal(0, 1, 2))
    factors = np.exp(shrinkage.sum(axis=1) / np.maximum(structure.is_specific.sum(axis=1), 1))
    subject_scales = np.minimum(tuning.subject_scales * factors, 1)
    return replace(tuning, surrogate=surrogate, subject_scales=subject_scales)


def _design(
    panel: PanelDensity, tuning: PanelTuning, positions: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the points to fit, in pairs that differ only by mirroring the shared coordinates.

    With many subjects the shared coordinates hardly vary, so their effect on one subject is smaller
    than the quadratic's lack of fit. Within a pair that lack of fit cancels.
    """
    structure, conditional = panel.structure, panel.conditional
    pairs = len(structure.shared) + 3 * structure.specific.shape[1] + _SPARE_PAIRS
    spread = _JITTER * np.minimum(tuning.subject_scales, 1)[:, None]
    walk = _JITTER * min(tuning.walk_scale, 1) * np.linalg.cholesky(tuning.covariance)
    is_continuous = ~panel.target.discrete[structure.shared]
    centre, points = positions[:, structure.shared].mean(axis=0), []
    for position in rng.choice(positions, pairs, replace=pairs > len(positions)):
        shared = position[structure.shared]
        residuals = conditional(shared).residuals(structure.split(position))
        residuals = residuals + spread * rng.standard_normal(residuals.shape)
        offset = shared - centre + walk @ rng.standard_normal(len(shared))
        for sign in (1, -1):
            moved = np.where(is_continuous, centre + sign * offset, shared)
            points.append(structure.join(moved, conditional(moved).specific(residuals)))
    return np.array(points)
