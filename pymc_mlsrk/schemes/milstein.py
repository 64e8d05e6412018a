"""Milstein's scheme without Lévy areas.

The mean squared error is O(h^2) where the noise commutes, and otherwise O(h).
"""

from __future__ import annotations

from typing import Any

from pymc_mlsrk.schemes.base import (
    Increments,
    NoiseStructure,
    Scheme,
    System,
    Vector,
    combine,
    scaled,
)


class TruncatedMilstein(Scheme):
    """The scheme for any noise; antithetic coupling restores its rate (Giles and Szpruch, 2014)."""

    name = "truncated_milstein"

    def step(self, system: System, x: Vector, t: Any, noise: Increments) -> Vector:
        """Return the state one step on."""
        # Half the sum over p, q of (L_q sigma_p)(dW_p dW_q - h [p = q]): the products make the
        # shock's derivative along itself, and the h terms make half the drift correction.
        shock = system.diffusion(x, t, noise.brownian)
        bend = system.derivative(x, t, noise.brownian, shock)
        return combine(x, [(1, scaled(noise.h, system.drift(x, t, 0.5))), (1, shock), (0.5, bend)])


class Milstein(TruncatedMilstein):
    """The truncated scheme, restricted to commuting noise, for which it is Milstein's in full."""

    name = "milstein"

    def check(self, noise: NoiseStructure) -> None:
        """Refuse noise that does not commute."""
        if not noise.commuting:
            raise ValueError(
                "scheme='milstein' needs noise that commutes, and this diffusion's does not. Use "
                "scheme='heun', or scheme='truncated_milstein', which leaves out the Lévy areas; "
                "with either, sample_multilevel makes up for them by antithetic coupling."
            )
