"""Climb a smooth density by its gradient, and fit a normal law at the top."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pymc_mlsrk.adaptation.record import Paused
from pymc_mlsrk.adaptation.search.summit import Summit
from pymc_mlsrk.mcmc.hamiltonian import LogDensity


@dataclass(frozen=True)
class AscentOptions:
    """A round is a run of L-BFGS, and then a measurement of the curvature."""

    iterations: int = 80  #: In a round. By then fresh curvature is worth its gradients.
    patience: int = 5  #: Iterations, over which a gain is measured.
    most_rounds: int = 30  #: Twice what a regression with a condition number of 1e12 takes.
    tolerance: float = 0.05  #: In log density, for a summit from which a chain will start.
    difference: float = 1e-4  #: In sds: the step by which gradients are differenced.
    resolved: float = 1e-7  #: The least ratio of curvatures that such differences show.
    most_widening: float = 100.0  #: Of an sd, in a round.
    neck: float = 1e10  #: Length over width, beyond which a ridge is the neck of a funnel.


OPTIONS = AscentOptions()


def climb(
    density: LogDensity, start: np.ndarray, root: np.ndarray, tolerance: float
) -> tuple[float, np.ndarray]:
    """Run L-BFGS until a few steps gain less than the `tolerance`; return the best that it saw.

    It moves along the columns of `root`, or along the axes if that is a vector of their scales.
    """
    best = first = density(start)[0], start
    if first[0] == -math.inf or not root.any():
        return first
    apply, heights = np.multiply if root.ndim == 1 else np.matmul, [first[0]]

    def objective(whitened: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        value, gradient = density(position := start + apply(root, whitened))
        if not math.isfinite(value):  # A finite wall makes the line search step back.
            return 1 + abs(first[0]) / 10, np.zeros_like(whitened)
        best = max((value, position), best, key=lambda each: each[0])
        return first[0] - value, -apply(gradient, root)

    def stop_if_settled(_position: np.ndarray) -> None:
        heights.append(best[0])
        if len(heights) > OPTIONS.patience and best[0] < heights[-1 - OPTIONS.patience] + tolerance:
            raise StopIteration

    options = {"maxcor": OPTIONS.iterations // 2, "maxiter": OPTIONS.iterations, "ftol": 0}
    origin = np.zeros(root.shape[-1])
    optimize.minimize(
        objective, origin, (), "L-BFGS-B", True, callback=stop_if_settled, options=options
    )
    return best


def ascend(
    density: LogDensity,
    position: np.ndarray,
    root: np.ndarray,
    gives_up: Callable[[np.ndarray], bool] = lambda _: False,
    tolerance: float = OPTIONS.tolerance,
) -> Paused[Summit]:
    """Climb along the columns of a first `root`, to a summit or until it `gives_up` at a position.

    L-BFGS stalls on a ridge that is thousands of times as long as wide. So it is run again and
    again, each time in coordinates that the curvature has whitened.
    """
    first_root, height, is_level, flat_axis = root, -math.inf, not root.size, None
    for _ in range(OPTIONS.most_rounds):
        before, (height, position) = height, climb(density, position, root, tolerance)
        yield None
        if height == -math.inf or not root.size or gives_up(position):
            break
        gradient = density(position)[1] @ root
        values, axes = np.linalg.eigh(_curvature(density, position, root, gradient))
        # Differences resolve only so many orders of magnitude. The rest wait for the next round.
        least = max(abs(values).max() * OPTIONS.resolved, OPTIONS.most_widening**-2)
        flat_axis = None if values[0] > least else root @ axes[:, 0]
        change = axes / np.sqrt(np.where(abs(values) > least, abs(values), min(least, 1)))
        root, is_level = root @ change, math.hypot(*gradient @ change) < math.sqrt(tolerance)
        if _is_neck(root[first_root.any(axis=1)]):
            root, is_level = first_root, False
            break
        if (is_level and flat_axis is None) or height < before + tolerance / 10:
            break
    return Summit.at(position, height, root)._replace(is_level=is_level, flat_axis=flat_axis)


def _is_neck(root: np.ndarray) -> bool:
    sds = np.linalg.norm(root, axis=1, keepdims=True)
    return not (sds.all() and np.linalg.cond(root / sds) < OPTIONS.neck)


def _curvature(
    density: LogDensity, position: np.ndarray, root: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """Return minus the Hessian along the columns of a root, by differences of the gradient."""

    def column(n: int, sd: float) -> np.ndarray:
        for step in (OPTIONS.difference * sd, -OPTIONS.difference * sd):
            value, moved = density(position + step * root[:, n])
            if math.isfinite(value):  # One side may have no density.
                break
        return (gradient - moved @ root) / step

    columns = []
    with np.errstate(all="ignore"):
        for n in range(len(gradient)):
            found = column(n, 1)
            is_too_long = found[n] > OPTIONS.most_widening
            columns.append(column(n, found[n] ** -0.5) if is_too_long else found)
        return np.nan_to_num(np.add(columns, np.transpose(columns)) / 2, posinf=0, neginf=0)


def ascend_holding(
    density: LogDensity,
    position: np.ndarray,
    scales: np.ndarray,
    is_held: np.ndarray,
    gives_up: Callable[[np.ndarray], bool] = lambda _: False,
) -> Paused[Summit]:
    """Ascend from the coordinates' rough scales, but hold some still, and guess at their sds."""
    axes = np.diag(scales)
    top = yield from ascend(density, position, axes[:, ~is_held], gives_up)
    whole = Summit.at(top.position, top.log_density, np.hstack([top.root, axes[:, is_held] / 3]))
    return whole._replace(is_level=top.is_level, flat_axis=top.flat_axis)
