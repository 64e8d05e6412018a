"""Fit a quadratic to noisy values, with fewer points than it has coefficients if need be."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

#: The most points in one fit, whose cost is their cube.
MOST_POINTS = 300
# The ratios of variances among which the marginal likelihood chooses: the noise's to the fitted
# function's, from rounding to nearly all; and the curvature's to the slope's.
_NOISE_RATIOS = np.geomspace(1e-10, 1e3)
_CURVATURE_RATIOS = (1e-3, 0.1, 10)


class Quadratic(NamedTuple):
    """The function `slope @ z - z @ curvature @ z / 2`."""

    slope: np.ndarray
    curvature: np.ndarray


def fit_quadratic(
    points: np.ndarray,
    values: np.ndarray,
    groups: np.ndarray,
    weights: np.ndarray | None = None,
) -> Quadratic:
    """Return the ridge regression whose penalties have the highest marginal likelihood.

    The `points` are whitened. Each of the `groups` has an intercept of its own, so what its values
    have in common, such as one key's error, cancels. The `weights` are inverse sds. The work is
    done on the points' inner products, so it does not grow with the number of coefficients
    (Rasmussen and Williams, 2006, chapter 2).
    """
    contrasts, inner = _contrasts(groups, weights), points @ points.T
    targets, size = contrasts @ values, points.shape[1]
    of_slope, of_curvature = (contrasts @ each @ contrasts.T for each in (inner, inner**2 / 4))
    if not (targets.any() and of_slope.any()):
        return Quadratic(np.zeros(size), np.zeros((size, size)))

    def fitted(ratio: float) -> tuple[float, float, np.ndarray]:
        signals, axes = np.linalg.eigh(of_slope + ratio * of_curvature)
        noises, projected = _NOISE_RATIOS * signals.mean(), targets @ axes
        variances = np.maximum(signals, 0) + noises[:, None]
        scales = (projected**2 / variances).mean(axis=1)
        deviances = np.log(scales) + np.log(variances).mean(axis=1)
        best = deviances.argmin()
        coefficients = axes @ (projected / variances[best]) @ contrasts
        return deviances[best], ratio, coefficients

    _, ratio, coefficients = min(map(fitted, _CURVATURE_RATIOS), key=lambda each: each[0])
    return Quadratic(coefficients @ points, -ratio / 2 * (points.T * coefficients) @ points)


def _contrasts(groups: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return rows that give independent differences within the groups, of unit variance."""
    weights = np.ones(len(groups)) if weights is None else weights
    indicators = (groups[:, None] == np.unique(groups)) * weights[:, None]
    basis = np.linalg.qr(indicators, mode="complete")[0]
    return basis[:, indicators.shape[1] :].T * weights
