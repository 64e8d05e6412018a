"""Climb a panel's approximate posterior, with the subjects integrated out by Laplace's method.

A hierarchy's joint density peaks where its spread is zero, or far too large. In the subjects'
standardised residuals it peaks near the mode of the shared coordinates' marginal posterior.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pymc_mlsrk.adaptation.panel.fitting import fit_surrogate, scores_from_gradient
from pymc_mlsrk.adaptation.search.ascent import Summit, ascend, climb, widened
from pymc_mlsrk.mcmc.hamiltonian import LogDensity, Whitening
from pymc_mlsrk.mcmc.panel.conditional import Conditional, PanelWhitening, Surrogate
from pymc_mlsrk.posterior.target import Target

_MOST_ROUNDS = 12  # Of fitting the subjects' curvature, and climbing under it.
_SETTLED = 0.5  # In log density: a climb that gains less moves no coordinate by over an sd.
_DIFFERENCE = 0.01  # In scales.


def _surrogate_at(
    target: Target, density: LogDensity, position: np.ndarray, scales: np.ndarray, *, couples: bool
) -> Surrogate:
    """Return the surrogate from second derivatives: across the shared ones if it `couples`."""
    structure = target.structure
    assert structure is not None
    size, still = structure.specific.shape[1], np.zeros(len(structure.shared))
    ones = np.ones(structure.specific.shape)
    moves = [0 * position, *(structure.join(still, each * ones) for each in np.eye(size))]
    if couples and structure.is_specific.any():
        moves += [structure.join(each, 0 * ones) for each in np.eye(len(still))]
    points = position + _DIFFERENCE * scales * np.array(moves)
    return fit_surrogate(target, position, scales, points, scores_from_gradient(target, density))


def _in_residuals(density: LogDensity, whitening: PanelWhitening) -> LogDensity:
    def whitened(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        position, log_jacobian = whitening.position(coordinates)
        value, gradient = density(position)
        gradient = whitening.pull_back(gradient)
        is_finite = math.isfinite(value + log_jacobian + gradient.sum())
        return (
            (value + log_jacobian, gradient) if is_finite else (-math.inf, np.zeros_like(gradient))
        )

    return whitened


def summit_from(
    target: Target,
    density: LogDensity,
    start: np.ndarray,
    scales: np.ndarray,
    known: Sequence[Summit],
) -> Summit | None:
    """Return the summit that a start leads to, unless it is among those `known`.

    Shared coordinates may form a hierarchy of their own. If they run down its funnel, the spreads
    are held at their start.
    """
    start = climb(density, start, scales * ~target.is_spread, 1.0).position
    summit, is_level = _summit(target, density, start, scales, known, np.zeros(target.size, bool))
    if is_level or not target.is_spread.any():
        return summit
    return _summit(target, density, start, scales, known, target.is_spread)[0]


def _summit(
    target: Target,
    density: LogDensity,
    position: np.ndarray,
    scales: np.ndarray,
    known: Sequence[Summit],
    is_held: np.ndarray,
) -> tuple[Summit | None, bool]:
    """Return any new summit, and whether the climb ended at a top."""
    structure = target.structure
    assert structure is not None
    shared, units = structure.shared, np.diag(scales[structure.shared])

    def whitening_at(position: np.ndarray, surrogate: Surrogate, moves: bool) -> PanelWhitening:
        conditional = Conditional(structure, surrogate)
        return PanelWhitening(Whitening(position[shared], units), conditional, moves_subjects=moves)

    is_near = False
    for number in range(_MOST_ROUNDS):
        # All the coordinates climb until they stall. Then the shared ones do, with their curvature.
        surrogate = _surrogate_at(target, density, position, scales, couples=is_near)
        whitening = whitening_at(position, surrogate, not is_near)
        whitened, first = _in_residuals(density, whitening), whitening.whitened(position)
        if (before := whitened(first)[0]) == -math.inf:
            return None, False
        # A shared coordinate's sd falls with the root of the subjects; a residual's is one.
        lengths = np.ones(len(first))
        lengths[: len(shared)] = ~is_held[shared] / math.sqrt(len(target.series))
        if is_near:
            peak, root = ascend(whitened, first, lengths)
        else:
            peak = climb(whitened, first, lengths, _SETTLED / 5)
        position, log_jacobian = whitening.position(peak.position)
        if any(each.holds(position[shared]) for each in known):
            return None, True
        whiten = whitening.conditional(position[shared]).whiten
        scales = structure.join(scales[shared], 1 / np.linalg.norm(whiten, axis=1))
        has_settled = peak.log_density < before + _SETTLED
        if is_near and has_settled:
            break
        is_near = has_settled or number == _MOST_ROUNDS - 2
    root = units @ widened(root, np.ones(len(shared)), is_held[shared])
    log_volume = np.linalg.slogdet(root)[1] + log_jacobian
    height = peak.log_density - log_jacobian
    return Summit(position, height, position[shared], root, log_volume, surrogate), peak.is_level
