"""Climb a panel's approximate posterior, with the subjects integrated out by Laplace's method.

A hierarchy's joint density peaks where its spread is zero, or far too large. In the subjects'
standardised residuals it peaks near the mode of the shared coordinates' marginal posterior.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pymc_mlsrk.adaptation.panel.fitting import fit_surrogate, scores_from_gradient
from pymc_mlsrk.adaptation.record import Paused
from pymc_mlsrk.adaptation.search.ascent import ascend_holding, climb
from pymc_mlsrk.adaptation.search.summit import Summit
from pymc_mlsrk.mcmc.hamiltonian import LogDensity, Whitening
from pymc_mlsrk.mcmc.panel.conditional import Conditional, PanelWhitening, Surrogate
from pymc_mlsrk.posterior.target import Target

_MOST_TURNS = 12  # Of fitting the subjects' curvature, and climbing under it.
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


def ascend_in_residuals(
    target: Target,
    density: LogDensity,
    position: np.ndarray,
    scales: np.ndarray,
    is_held: np.ndarray,
    gives_up: Callable[[np.ndarray], bool],
) -> Paused[Summit]:
    """Do as `ascend_holding`, in turns, each under the subjects' curvature where the last ended."""
    structure = target.structure
    assert structure is not None
    shared, is_near = structure.shared, False
    # A shared coordinate's sd falls with the root of the subjects; a residual's is one.
    units = np.diag(scales[shared]) / math.sqrt(len(target.series))
    for turn in range(_MOST_TURNS):
        # All the coordinates climb until they stall. Then the shared ones do, with their curvature.
        surrogate = _surrogate_at(target, density, position, scales, couples=is_near)
        conditional, of_shared = (
            Conditional(structure, surrogate),
            Whitening(position[shared], units),
        )
        whitening = PanelWhitening(of_shared, conditional, moves_subjects=not is_near)
        whitened, first = _in_residuals(density, whitening), whitening.whitened(position)
        if (before := whitened(first)[0]) == -math.inf:
            return Summit(position, before, position[shared], units, 0.0)
        lengths = np.append(~is_held[shared], np.ones(len(first) - len(shared)))
        if is_near:
            top = yield from ascend_holding(whitened, first, np.ones(len(shared)), is_held[shared])
            height, reached = top.log_density, top.position
        else:
            height, reached = climb(whitened, first, lengths, _SETTLED / 5)
            yield None
        position, log_jacobian = whitening.position(reached)
        whiten = conditional(position[shared]).whiten
        scales = structure.join(scales[shared], 1 / np.linalg.norm(whiten, axis=1))
        has_settled, ends = height < before + _SETTLED, gives_up(position[shared])
        if is_near and (has_settled or ends):
            break
        is_near = has_settled or ends or turn == _MOST_TURNS - 2
    summit = Summit.at(position[shared], height - log_jacobian, units @ top.root)
    return summit._replace(
        position=position,
        log_volume=summit.log_volume + log_jacobian,
        is_level=top.is_level,
        surrogate=surrogate,
    )
