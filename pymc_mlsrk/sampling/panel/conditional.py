"""A normal approximation to each subject's own coordinates, given the shared ones.

It is Laplace's, for the true prior and a surrogate of the likelihood, so it runs no filter. It is
a pure function of the shared coordinates, so a poor one costs speed and never accuracy.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.sampling.panel.structure import Structure, Terms
from pymc_mlsrk.sampling.proposal import PanelTuning

_WIDEST = 100.0  # In difference steps: the sd where the density is flat, or curves upwards.


class Normal(NamedTuple):
    """By subject: own coordinates are `mean + factor @ residuals`."""

    mean: np.ndarray
    factor: np.ndarray
    whiten: np.ndarray  #: The factor's inverse.
    log_scale: float  #: The log of all the factors' determinants.

    def residuals(self, own: np.ndarray) -> np.ndarray:
        """Standardise the coordinates."""
        return (self.whiten @ (own - self.mean)[..., None])[..., 0]

    def own(self, residuals: np.ndarray) -> np.ndarray:
        """Undo `residuals`."""
        return self.mean + (self.factor @ residuals[..., None])[..., 0]


class Conditional:
    """Finds the approximation by Gauss-Newton steps, with differences for all subjects at once."""

    def __init__(self, terms: Terms, structure: Structure, tuning: PanelTuning) -> None:
        self._terms, self._structure, self._tuning = terms, structure, tuning
        self.is_own = structure.own >= 0
        self._places = structure.own[self.is_own]
        self._size, size = len(structure.shared) + len(self._places), structure.own.shape[1]
        self._stencil, self._derivatives = _differences(size)
        self._offsets = (self._stencil[:, None] * tuning.steps)[:, self.is_own]
        self._padding = np.eye(size) * ~self.is_own[:, None]
        self._anchor = tuning.anchor * self.is_own

    def split(self, position: np.ndarray) -> np.ndarray:
        """Return the own coordinates, by subject."""
        own = np.zeros(self.is_own.shape)
        own[self.is_own] = position[self._places]
        return own

    def join(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return a position."""
        position = np.empty(self._size)
        position[self._structure.shared], position[self._places] = shared, own[self.is_own]
        return position

    def __call__(self, shared: np.ndarray) -> Normal:
        """Return the approximation."""
        mean, steps = self._anchor, self._tuning.steps
        with np.errstate(all="ignore"):
            for _ in range(self._tuning.rounds):
                gradient, precision = self._expand(shared, mean)
                whiten = _upper_factor(precision)
                factor = np.linalg.inv(whiten)
                mean = mean + steps * (factor @ (factor.mT @ gradient))[..., 0]
        log_scale = np.log(factor.diagonal(0, 1, 2)).sum()  # But for a constant.
        return Normal(mean, factor * steps[..., None], whiten / steps[:, None], float(log_scale))

    def _expand(self, shared: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and minus the Hessian, in units of the difference steps."""
        structure, tuning, (count, size) = self._structure, self._tuning, own.shape
        positions = np.repeat(self.join(shared, own)[None], len(self._offsets), axis=0)
        positions[:, self._places] += self._offsets
        outputs = np.array([self._terms(each).copy() for each in positions])
        prior = outputs[:, structure.own_terms].sum(axis=2).T @ self._derivatives
        features = structure.features_in(outputs).transpose(1, 2, 0)
        slopes = features @ self._derivatives[:, :size]
        pull = tuning.slope[..., None] - tuning.curvature @ (
            features[..., :1] - tuning.centre[..., None]
        )
        gradient = prior[:, :size, None] + slopes.mT @ pull
        precision = slopes.mT @ (tuning.curvature @ slopes) - prior[:, size:].reshape(
            count, size, size
        )
        precision += self._padding
        if not np.isfinite(gradient.sum() + precision.sum()):
            broken = ~np.isfinite(gradient.sum(axis=(1, 2)) + precision.sum(axis=(1, 2)))
            gradient[broken], precision[broken] = 0, np.eye(size)
        return gradient, precision


def _differences(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points around zero, and the weights that give a gradient and then a Hessian."""
    unit, pairs = np.eye(size), list(itertools.combinations(range(size), 2))
    points = np.array([np.zeros(size), *unit, *-unit, *(unit[i] + unit[j] for i, j in pairs)])
    value = np.eye(len(points))
    centre, ahead, behind = value[0], value[1 : 1 + size], value[1 + size : 1 + 2 * size]
    hessian = np.zeros((size, size, len(points)))
    hessian[range(size), range(size)] = ahead + behind - 2 * centre
    for corner, (i, j) in zip(value[1 + 2 * size :], pairs, strict=True):
        hessian[i, j] = hessian[j, i] = corner - ahead[i] - ahead[j] + centre
    return points, np.vstack([(ahead - behind) / 2, hessian.reshape(size**2, -1)]).T


def _upper_factor(precision: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(precision).mT
    except np.linalg.LinAlgError:
        values, axes = np.linalg.eigh(precision)
        least = np.maximum(_WIDEST**-2, 1e-10 * abs(values).max(axis=1, keepdims=True))
        return np.linalg.cholesky(axes * np.maximum(abs(values), least)[:, None] @ axes.mT).mT
