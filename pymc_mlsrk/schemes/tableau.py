"""The s-stage stochastic Runge-Kutta scheme of Del Moral et al., section 2.1 (Rümelin, 1982)."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_mlsrk.schemes.base import (
    Increments,
    NoiseStructure,
    Scheme,
    System,
    Vector,
    combine,
    scaled,
)


def _coefficients(name: str, value: ArrayLike) -> np.ndarray:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(f"Tableau: {name}={value!r} must be a full array of finite numbers.")
    array.flags.writeable = False
    return array


class Tableau(Scheme):
    """An explicit stochastic Runge-Kutta scheme, to pass as `scheme` to `ObservedSDE`.

    Stage j is `X + h sum_p A[j, p] drift_p + sum_p B[j, p] diffusion_p dW`, read at time
    `t + h sum_p A[j, p]`, and the step combines the stages with `alpha` and `gamma`. The drift
    is corrected by `gamma' B 1` times the diffusion's derivative along itself, so that every
    tableau converges to the same process.

    Parameters
    ----------
    A, B : array_like, shape (s, s)
        Strictly lower triangular stage coefficients of the drift and of the diffusion.
    alpha, gamma : array_like, shape (s,)
        Weights of the drift and of the diffusion. Each sums to one.

    Examples
    --------
    >>> midpoint = Tableau([[0, 0], [0.5, 0]], [[0, 0], [0.5, 0]], [0, 1], [0, 1])
    """

    name = "tableau"

    def __init__(self, A: ArrayLike, B: ArrayLike, alpha: ArrayLike, gamma: ArrayLike) -> None:
        self.A, self.B = _coefficients("A", A), _coefficients("B", B)
        self.alpha, self.gamma = _coefficients("alpha", alpha), _coefficients("gamma", gamma)
        stages = self.alpha.size
        for name, ndim in (("alpha", 1), ("gamma", 1), ("A", 2), ("B", 2)):
            array = getattr(self, name)
            given = f"Tableau: {name}={array.tolist()}"
            if array.shape != (stages,) * ndim:
                raise ValueError(f"{given} must have shape {(stages,) * ndim}, a place a stage.")
            if ndim == 1 and abs(array.sum() - 1) > 1e-9:
                raise ValueError(f"{given} must sum to one, but sums to {array.sum():.10g}.")
            if ndim == 2 and np.triu(array).any():
                raise ValueError(f"{given} is not explicit: make it strictly lower triangular.")
        self._share = round(float(self.gamma @ self.B.sum(axis=1)), 14)  # The paper's lambda.
        self.has_milstein_term = self._share == 0.5

    def __repr__(self) -> str:
        parts = (self.A, self.B, self.alpha, self.gamma)
        return f"Tableau({', '.join(str(part.tolist()) for part in parts)})"

    def step(self, system: System, x: Vector, t: Any, noise: Increments) -> Vector:
        """Return the state one step on."""
        drifts: list[Vector] = []
        shocks: list[Vector] = []

        def advanced(drift_weights: np.ndarray, shock_weights: np.ndarray) -> Vector:
            # A stage's two parts are added first where they share a weight: it saves a product.
            result = x
            weights = zip(drift_weights.tolist(), shock_weights.tolist(), strict=True)
            for (a, b), drift, shock in zip(weights, drifts, shocks, strict=False):
                both = [(a, combine(drift, [(1, shock)]))] if a == b else [(a, drift), (b, shock)]
                result = combine(result, both)
            return result

        for drift_row, shock_row in zip(self.A, self.B, strict=True):
            stage, time = advanced(drift_row, shock_row), t + float(drift_row.sum()) * noise.h
            drifts.append(scaled(noise.h, system.drift(stage, time, self._share)))
            shocks.append(system.diffusion(stage, time, noise.brownian))
        return advanced(self.alpha, self.gamma)


class Classical(Tableau):
    """A Runge-Kutta method for ODEs, applied alike to the drift and the diffusion."""

    def __init__(self, name: str, subdiagonal: list[float], weights: list[float]) -> None:
        stages = np.diag(subdiagonal, k=-1)
        super().__init__(stages, stages, weights, weights)
        self.name = name

    def weak_order(self, noise: NoiseStructure) -> float:
        """Return 2 for two or more stages under additive noise, else 1."""
        return 2 if self.alpha.size > 1 and noise.additive else 1


# A strong rate r means that the mean squared error is O(h^r).
#: Strong rate 1, or 2 under additive noise.
EULER = Classical("euler", [], [1.0])
#: Strong rate 2 where the noise commutes, else 1. The paper's Algorithm 1.
HEUN = Classical("heun", [1.0], [1 / 2, 1 / 2])
#: As Heun, and rate 4 under the paper's condition D3. The paper's Algorithm 2.
RK4 = Classical("rk4", [1 / 2, 1 / 2, 1.0], [1 / 6, 1 / 3, 1 / 3, 1 / 6])
