"""Rößler's methods of strong order 1.5, whose mean squared error is O(h^3).

SRA1 serves additive noise, and SRIW1 scalar and diagonal noise. Both are from A. Rößler (2010),
"Runge-Kutta methods for the strong approximation of solutions of stochastic differential
equations", SIAM J. Numer. Anal. 48(3).
"""

from __future__ import annotations

from typing import Any

from pymc_mlsrk.schemes.base import (
    Increments,
    NoiseStructure,
    Scheme,
    Sparse,
    System,
    Vector,
    combine,
    scaled,
)

# For each of SRIW1's stages, the weights of I(1), I(1,1) / sqrt(h), I(1,0) / h and I(1,1,1) / h.
_BETA = (
    (-1, -1, 2, -2),
    (4 / 3, 4 / 3, -4 / 3, 5 / 3),
    (2 / 3, -1 / 3, -2 / 3, -2 / 3),
    (0, 0, 0, 1),
)


class SRK15(Scheme):
    """SRA1 if the noise is additive, and otherwise SRIW1."""

    name = "srk15"
    uses_time_integrals = True

    def check(self, noise: NoiseStructure) -> None:
        """Refuse noise for which order 1.5 would need mixed iterated integrals."""
        if not (noise.additive or (noise.diagonal and noise.commuting)):
            raise ValueError(
                "scheme='srk15' needs additive noise, a single Brownian motion, or diagonal noise "
                "in which no state's diffusion depends on another noisy state. This diffusion is "
                "none of those. Use scheme='heun', which suits any noise."
            )

    def weak_order(self, noise: NoiseStructure) -> int:
        """Return 2, the order of the drift's stages."""
        return 2

    def step(self, system: System, x: Vector, t: Any, noise: Increments) -> Vector:
        """Return the state one step on."""
        h = noise.h
        early = scaled(h, system.drift(x, t))
        mean_shock = system.diffusion(x, t + h if system.additive else t, noise.mean_brownian)
        stage = combine(x, [(3 / 4, early), (3 / 2, mean_shock)])
        late = scaled(h, system.drift(stage, t + 0.75 * h))
        shocks = (
            _sra1(system, x, t, noise) if system.additive else _sriw1(system, x, t, noise, early)
        )
        return combine(x, [(1 / 3, early), (2 / 3, late), *((1, shock) for shock in shocks)])


def _sra1(system: System, x: Vector, t: Any, noise: Increments) -> list[Vector]:
    rest = {p: noise.brownian[p] - mean for p, mean in noise.mean_brownian.items()}
    return [system.diffusion(x, t, noise.mean_brownian), system.diffusion(x, t + noise.h, rest)]


def _sriw1(system: System, x: Vector, t: Any, noise: Increments, drift: Vector) -> list[Vector]:
    h, root_h = noise.h, noise.root_h
    times = [t, t + 0.25 * h, t + h, t + 0.25 * h]
    probe = dict.fromkeys(noise.brownian, root_h)
    stages = [x]
    spreads: list[Vector] = []
    for drift_weight, spread_weights in ((1 / 4, [1 / 2]), (1, [-1, 0]), (1 / 4, [-5, 3, 1 / 2])):
        spreads.append(system.diffusion(stages[-1], times[len(spreads)], probe))
        stages.append(
            combine(x, [(drift_weight, drift), *zip(spread_weights, spreads, strict=True)])
        )

    integrals = {
        p: (
            w,
            (w * w - h) * (0.5 / root_h),
            noise.mean_brownian[p],
            w * (w * w - 3 * h) * (1 / (6 * h)),
        )
        for p, w in noise.brownian.items()
    }

    def weights(beta: tuple[float, ...]) -> Sparse:
        return {
            p: sum(b * i for b, i in zip(beta, each, strict=True)) for p, each in integrals.items()
        }

    return [
        system.diffusion(stage, time, weights(beta))
        for stage, time, beta in zip(stages, times, _BETA, strict=True)
    ]
