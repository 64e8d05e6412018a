"""A quadratic in each subject's features, which stands for its log-likelihood."""

from __future__ import annotations

import numpy as np

_RIDGE = 1e-6  # For a subject whose filter died at most points.
# Times the median coupling. One subject with such a fit would block every shared move.
_WILD = 20
_FLAT = 1e-10  # A variance of standardised features, below which a direction was not explored.


def coefficients_for(features: int) -> int:
    """Return how many coefficients a quadratic has."""
    return (features + 1) * (features + 2) // 2


def fit_quadratics(
    features: np.ndarray, logs: np.ndarray, is_personal: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return each subject's centre, slope and curvature, given points by subject and feature.

    The fit is weighted least squares, and the curvature is minus the Hessian. *Personal* features
    depend on the subject's specific coordinates, and among them any negative curvature is removed.
    Among the other features it is poorly measured, but no conditional law depends on it. A subject
    whose two kinds of feature are coupled far more than other subjects' gets a flat quadratic.
    """
    features, logs = features.swapaxes(0, 1), logs.T
    count, _, size = features.shape
    usable = np.isfinite(logs) & np.isfinite(features).all(axis=2)
    logs = np.where(usable, logs, -np.inf)
    with np.errstate(invalid="ignore"):
        falls = np.where(usable, logs.max(axis=1, keepdims=True) - logs, 0)
    # Points far below the others lie where no quadratic holds, and the chain will not go.
    typical = np.median(falls, axis=1, keepdims=True) + size
    with np.errstate(over="ignore"):
        weights = usable / np.maximum(falls / typical, 1) ** 2
    weights = (weights / np.maximum(weights.sum(axis=1, keepdims=True), 1))[..., None]

    features = np.where(usable[..., None], features, 0)
    centre = (weights * features).sum(axis=1)
    offsets = features - centre[:, None]
    sds = np.sqrt((weights * offsets**2).sum(axis=1))
    sds = np.where(sds > 1e-13 * abs(centre), sds, np.inf)
    standard = offsets / sds[:, None]
    variances, axes = np.linalg.eigh((weights * standard).mT @ standard)
    whiten = (
        axes / np.sqrt(np.where(variances > _FLAT, variances, np.inf))[:, None] / sds[..., None]
    )

    white, (i, j) = offsets @ whiten, np.triu_indices(size)
    design = np.concatenate([np.ones_like(weights), white, white[..., i] * white[..., j]], axis=2)
    normal = (weights * design).mT @ design + _RIDGE * np.eye(design.shape[2])
    fitted = np.linalg.solve(normal, (weights * design).mT @ -falls[..., None])[..., 0]
    curvature = np.zeros((count, size, size))
    curvature[:, i, j] = -fitted[:, 1 + size :]
    curvature = whiten @ (curvature + curvature.mT) @ whiten.mT

    scales = np.where(is_personal & (sds < np.inf), sds, 0)
    values, axes = np.linalg.eigh(curvature * scales[:, None] * scales[..., None])
    lacking = axes * np.sqrt(np.maximum(-values, 0))[:, None] * ((scales > 0) / sds)[..., None]
    slope = (whiten @ fitted[:, 1 : 1 + size, None])[..., 0]
    curvature += lacking @ lacking.mT

    others = np.where(~is_personal & (sds < np.inf), sds, 0)
    couplings = abs(curvature * scales[:, None] * others[..., None]).max(axis=(1, 2))
    is_wild = couplings > max(_WILD * np.median(couplings), 1)
    slope[is_wild] = curvature[is_wild] = 0
    return centre, slope, curvature
