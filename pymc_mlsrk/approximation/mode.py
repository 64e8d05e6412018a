"""Find a smooth density's highest mode from several starts, and the normal law that fits there."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import optimize

#: From a position to the log density and its gradient.
LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MEMORY = 40  # Of L-BFGS: enough to hold most of the curvature.
_MOST_ITERATIONS = 1000
_RESTARTS = 5  # L-BFGS gives up where its line search meets a zero density.
_PATIENCE = 5  # Steps.
_LEVEL = 10.0  # A slope, over a coordinate's scale, that may be left near a sharp mode.
_NEWTON_ROUNDS = 4
_DIFFERENCE = 1e-4  # In sds: the step by which gradients are differenced.
#: Newton's decrement, twice the rise that is still expected, below which a mode is found.
FOUND = 1e-3


class Peak(NamedTuple):
    """Where a search has ended."""

    log_density: float
    position: np.ndarray
    is_level: bool = False  #: Otherwise it ended at an edge, or in a funnel that has no top.


class Normal(NamedTuple):
    """The Laplace approximation: `position + root @ normals`."""

    log_density: float
    position: np.ndarray
    root: np.ndarray
    decrement: float  #: Newton's. It is large if the position is not a mode.
    flattest: int | None  #: If the density does not curve down everywhere, the worst coordinate.

    def distance(self, position: np.ndarray) -> float:
        """Return how many sds away a position is."""
        return float(np.linalg.norm(np.linalg.solve(self.root, position - self.position)))


def climb(density: LogDensity, start: np.ndarray, scales: np.ndarray, tolerance: float) -> Peak:
    """Return where L-BFGS has reached once a few steps gain less than the `tolerance`.

    `scales` are the coordinates' rough sizes. One that is zero holds its coordinate still.
    """
    best = Peak(density(start)[0], start)

    def objective(z: np.ndarray, origin: Peak) -> tuple[float, np.ndarray]:
        nonlocal best
        value, gradient = density(position := origin.position + z * scales)
        if not math.isfinite(value):  # A finite wall makes the line search step back.
            return 1 + 0.1 * abs(origin.log_density), np.zeros_like(z)
        if value >= best.log_density:
            best = Peak(value, position, bool(abs(gradient * scales).max() < _LEVEL))
        return origin.log_density - value, -gradient * scales

    def stop_if_settled(_position: np.ndarray) -> None:
        heights.append(best.log_density)
        if len(heights) > _PATIENCE and heights[-1] - heights[-1 - _PATIENCE] < tolerance:
            raise StopIteration

    options = {"maxcor": _MEMORY, "maxiter": _MOST_ITERATIONS, "ftol": 0}
    for _ in range(_RESTARTS):
        heights = [best.log_density]
        optimize.minimize(
            objective,
            0 * start,
            (best,),
            "L-BFGS-B",
            True,
            callback=stop_if_settled,
            options=options,
        )
        if best.is_level or best.log_density < heights[0] + tolerance:
            break
    return best


def highest(
    density: LogDensity, starts: Iterable[np.ndarray], scales: np.ndarray, is_hyper: np.ndarray
) -> list[Peak]:
    """Return the peak from each start: those that are modes first, and the highest first.

    A hierarchy's density has no top where its members are equal and their spread is zero. So the
    hyperparameters are at first held still, while the data draw the members apart.
    """
    peaks = []
    for start in starts:
        nearer = (
            climb(density, start, scales * ~is_hyper, 1.0).position if is_hyper.any() else start
        )
        peaks.append(climb(density, nearer, scales, FOUND))
    return sorted(peaks, key=lambda peak: (not peak.is_level, -peak.log_density))


def _curvature(
    density: LogDensity, position: np.ndarray, gradient: np.ndarray, sds: np.ndarray
) -> np.ndarray:
    """Return minus the Hessian by differences, given a guess at each conditional sd."""

    def column(n: int, sd: float) -> np.ndarray:
        for step in (_DIFFERENCE * sd, -_DIFFERENCE * sd):  # One side may have no density.
            value, moved = density(position + step * (np.arange(len(position)) == n))
            if math.isfinite(value):
                break
        return (gradient - moved) / step

    columns = []
    for n, sd in enumerate(sds):
        found = column(n, sd)
        columns.append(column(n, found[n] ** -0.5) if found[n] * sd**2 > 100 else found)
    return (np.array(columns) + np.transpose(columns)) / 2


def fit_normal(density: LogDensity, peak: Peak, scales: np.ndarray) -> Normal:
    """Return the normal at a peak, after any Newton steps that still help."""
    position, sds = peak.position, scales
    for _ in range(_NEWTON_ROUNDS):
        value, gradient = density(position)
        curvature = _curvature(density, position, gradient, sds)
        is_curved = curvature.diagonal() > 0
        sds = np.where(is_curved, np.where(is_curved, curvature.diagonal(), 1) ** -0.5, scales)
        # In units of the sds, so that the eigenvalues' rounding does not depend on the scales.
        eigenvalues, vectors = np.linalg.eigh(curvature * np.outer(sds, sds))
        is_flat = eigenvalues < _DIFFERENCE**2 * 100
        flattest = int(abs(vectors[:, 0]).argmax()) if is_flat.any() else None
        root = sds[:, None] * vectors / np.sqrt(np.where(is_flat, 1, eigenvalues))
        whitened = gradient @ root
        normal = Normal(value, position, root, float(whitened @ whitened), flattest)
        if normal.decrement < FOUND:
            break
        trials = (position + share * root @ whitened for share in (1, 0.5, 0.1))
        if (better := next((each for each in trials if density(each)[0] > value), None)) is None:
            break
        position = better
    return normal
