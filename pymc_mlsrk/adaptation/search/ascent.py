"""Climb a smooth density from several starts, and fit a normal law at each mode."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from pymc_mlsrk.adaptation.tuning import positive_definite
from pymc_mlsrk.mcmc.hamiltonian import LogDensity

_MEMORY = 40  # Of L-BFGS: enough to hold most of the curvature.
_MOST_ITERATIONS = 1000
_RESTARTS = 5  # L-BFGS gives up where its line search meets a zero density.
_PATIENCE = 5  # Steps.
_LEVEL = 10.0  # A slope, over a coordinate's scale, that may be left near a sharp mode.
_MOST_ROUNDS = 20  # Twice what a regression with a condition number of 1e12 takes.
_RESOLVED, _MOST_WIDENING = 1e-7, 100.0  # A ratio of curvatures; a factor on an sd, in a round.
_NECK = 1e10  # Length over width, beyond which a ridge is the neck of a funnel.
_HELD_SD = 0.3  # In scales: a guess, which the first trajectories mend.
_NEWTON_ROUNDS = 4
_JITTERED = 30  # Starts, where the prior cannot be drawn from.
_DIFFERENCE = 1e-4  # In sds: the step by which gradients are differenced.
#: Newton's decrement, twice the rise that is still expected, below which a mode is found.
FOUND = 1e-3
#: The distance, in sds, beyond which two peaks are different modes.
APART = 4.0
_NEAR_ENOUGH = 0.05  # In log density, for a summit from which a chain will start.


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


class Summit(NamedTuple):
    """A mode at which a chain may start. In a panel, the shape is the shared coordinates'."""

    position: np.ndarray
    log_density: float
    centre: np.ndarray
    root: np.ndarray
    log_volume: float  #: With the log density, it gives the mode's mass but for a constant.
    surrogate: Any = None  #: Of a panel's subjects.

    @property
    def covariance(self) -> np.ndarray:
        """That of the normal law."""
        return positive_definite(self.root @ self.root.T)

    def holds(self, centre: np.ndarray) -> bool:
        """Return whether another peak is the same mode."""
        return bool(np.linalg.norm(np.linalg.solve(self.root, centre - self.centre)) < APART)


def choose_starts(
    log_density: Callable[[np.ndarray], float],
    given: np.ndarray,
    from_prior: np.ndarray,
    is_spread: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return starts with their finite log densities, and the coordinates' rough scales.

    The `given` position comes first, and then the best draws from the prior.
    """
    low, high = np.nan_to_num(np.nanquantile(from_prior, [0.16, 0.84], axis=0), posinf=0, neginf=0)
    varies = high > low
    # A flat prior has no draws, and a vague one says little of the scale.
    scales = np.where(varies, np.minimum((high - low) / 2, 1 + abs(given)), 1)
    if not varies.all():
        jitter = rng.standard_normal((max(len(from_prior), _JITTERED), len(scales)))
        from_prior = np.where(varies, from_prior, given + jitter)
    starts = np.vstack([given, np.where(is_spread, given, from_prior)])
    heights = np.array(list(map(log_density, starts)))
    order = [n for n in (0, *(1 + np.argsort(-heights[1:], kind="stable"))) if heights[n] > -np.inf]
    return starts[order], heights[order], scales


def climb(density: LogDensity, start: np.ndarray, scales: np.ndarray, tolerance: float) -> Peak:
    """Return where L-BFGS has reached once a few steps gain less than the `tolerance`.

    `scales` are the coordinates' rough sizes. One that is zero holds its coordinate still.
    """
    best = Peak(density(start)[0], start)
    if best.log_density == -math.inf or not scales.any():
        return best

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
    density: LogDensity, starts: Iterable[np.ndarray], scales: np.ndarray, is_spread: np.ndarray
) -> list[Peak]:
    """Return the peak from each start: those that are modes first, and the highest first.

    A hierarchy's density has no top where its members are equal and their spread is zero. So the
    spreads are at first held still, while the data draw the members apart.
    """
    peaks = []
    for start in starts:
        nearer = (
            climb(density, start, scales * ~is_spread, 1.0).position if is_spread.any() else start
        )
        peak = climb(density, nearer, scales, FOUND)
        peaks.append(ascend(density, peak.position, scales)[0] if peak.is_level else peak)
    return sorted(peaks, key=lambda peak: (not peak.is_level, -peak.log_density))


def ascend(
    density: LogDensity,
    start: np.ndarray,
    scales: np.ndarray,
    is_known: Callable[[np.ndarray], bool] = lambda _: False,
) -> tuple[Peak, np.ndarray]:
    """Climb to a peak, or to a position that `is_known`; also return a root of the covariance.

    L-BFGS stalls on a ridge that is thousands of times as long as wide. So it is run again and
    again, each time in coordinates that the curvature has whitened.
    """
    root, peak = np.diag(scales)[:, scales > 0], Peak(-math.inf, start)
    origin, ones = np.zeros(root.shape[1]), np.ones(root.shape[1])

    def whitened(coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(peak.position + root @ coordinates)
        return value, gradient @ root

    for _ in range(_MOST_ROUNDS):
        before, reached = peak.log_density, climb(whitened, origin, ones, _NEAR_ENOUGH)
        peak = reached._replace(position=peak.position + root @ reached.position)
        if peak.log_density == -math.inf or not root.size or is_known(peak.position):
            break
        gradient = whitened(origin)[1]
        with np.errstate(all="ignore"):
            curvature = np.nan_to_num(
                _curvature(whitened, origin, gradient, ones), posinf=0, neginf=0
            )
        values, axes = np.linalg.eigh(curvature)
        # Differences resolve only so many orders of magnitude. The rest wait for the next round.
        least = max(abs(values).max() * _RESOLVED, 1 / _MOST_WIDENING**2)
        change = axes / np.sqrt(np.where(abs(values) > least, abs(values), min(least, 1)))
        root, slope = root @ change, math.hypot(*gradient @ change)
        if _is_neck(root[scales > 0]):
            return peak._replace(is_level=False), np.diag(scales)[:, scales > 0]
        peak = peak._replace(is_level=slope < math.sqrt(_NEAR_ENOUGH))
        if (peak.is_level and values.min() > least) or peak.log_density < before + FOUND:
            break
    return peak, root


def _is_neck(root: np.ndarray) -> bool:
    sds = np.linalg.norm(root, axis=1, keepdims=True)
    return not (sds.all() and np.linalg.cond(root / sds) < _NECK)


def widened(root: np.ndarray, scales: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """Return a root from `ascend`, with a guess for the coordinates that were held still."""
    return np.hstack([root, _HELD_SD * np.diag(scales)[:, is_held]])


def summit_from(
    density: LogDensity,
    start: np.ndarray,
    scales: np.ndarray,
    is_spread: np.ndarray,
    known: Sequence[Summit],
) -> Summit | None:
    """Return the summit that a start leads to, unless it is among those `known`.

    The spreads are at first held still, as in `highest`. If they then run down a funnel,
    which has no top, they stay where they were.
    """

    def is_known(position: np.ndarray) -> bool:
        return any(each.holds(position) for each in known)

    if is_spread.any():
        held, held_root = ascend(density, start, scales * ~is_spread, is_known)
        start = held.position
    peak, root = ascend(density, start, scales, is_known)
    if not peak.is_level and is_spread.any() and not is_known(peak.position):
        peak, root = held, widened(held_root, scales, is_spread)
    if peak.log_density == -math.inf or is_known(peak.position):
        return None
    return Summit(peak.position, peak.log_density, peak.position, root, np.linalg.slogdet(root)[1])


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
    matrix = np.reshape(columns, (len(sds), len(sds)))
    return (matrix + matrix.T) / 2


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
