"""The proposals other than the random walk."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pymc_mlsrk.sampling.proposal import Tuning

# The Student t's degrees of freedom follow the dimension, between these. A coarse step can fit the
# data at a second, far set of parameters, which only long leaps find often enough. In few
# dimensions they cost little; in many they are wasted.
_HEAVIEST, _LIGHTEST = 2.0, 6.0


class Leap:
    """Moves the continuous coordinates in a way that leaves a fitted Student t invariant.

    At scale one the proposal is a fresh draw from the t. Below that it is the t-preconditioned
    Crank-Nicolson step of Grumitt, Karamanis and Seljak (2024), which keeps part of the position.
    A position's *quadratic* is the degrees of freedom plus its squared Mahalanobis distance.
    """

    def __init__(self, tuning: Tuning, discrete: np.ndarray, *, far: bool = True) -> None:
        self._mixed = bool(discrete.any())
        self._moving = np.flatnonzero(~discrete) if self._mixed else slice(None)
        self._centre = tuning.centre[self._moving]
        self.size = len(self._centre)
        self._tails = float(np.clip(self.size, _HEAVIEST, _LIGHTEST)) if far else _LIGHTEST
        self._factor = np.linalg.cholesky(tuning.covariance[self._moving][:, self._moving])
        self._whiten = np.linalg.inv(self._factor)
        # The current position and the latest proposal, each with its quadratic.
        self._current: tuple[Any, float] = (None, 0.0)
        self._proposed: tuple[Any, float] = (None, 0.0)

    def prepare(self, rng: np.random.Generator, count: int) -> list[tuple[Any, ...]]:
        """Do, for many leaps at once, all that does not depend on the position."""
        normals, chi_squares = (
            rng.standard_normal((count, self.size)),
            rng.chisquare(self._tails, count),
        )
        steps, stretches = normals @ self._factor.T, self._tails / chi_squares
        fresh = self._centre + steps * np.sqrt(stretches)[:, None]
        quadratics = self._tails + stretches * (normals**2).sum(axis=1)
        wider = chi_squares + 2 * rng.standard_gamma(self.size / 2, count)
        return list(zip(fresh, quadratics.tolist(), steps, wider.tolist(), strict=True))

    def _quadratic(self, coordinates: np.ndarray) -> float:
        whitened = self._whiten.dot(coordinates - self._centre)
        return self._tails + float(whitened.dot(whitened))

    def __call__(
        self, position: np.ndarray, scale: float, prepared: tuple[Any, ...]
    ) -> tuple[np.ndarray, float]:
        """Return a proposal, and the log ratio of the t's densities that corrects for it."""
        proposed, quadratic, step, chi_square = prepared
        if position is self._proposed[0]:
            self._current = self._proposed
        elif position is not self._current[0]:
            self._current = position, self._quadratic(position[self._moving])
        if scale < 1:
            kept = (position[self._moving] - self._centre) * math.sqrt(1 - scale * scale)
            # Found anew, not remembered: rounding must not make a resumed chain differ.
            spread = scale * math.sqrt(self._quadratic(position[self._moving]) / chi_square)
            proposed = self._centre + kept + step * spread
            quadratic = self._quadratic(proposed)
        if self._mixed:
            proposed, coordinates = position.copy(), proposed
            proposed[self._moving] = coordinates
        self._proposed = proposed, quadratic
        return proposed, (self.size + self._tails) / 2 * math.log(quadratic / self._current[1])


def step_discrete(
    position: np.ndarray, discrete: np.ndarray, step: np.ndarray, uniform: float
) -> np.ndarray:
    """Move one discrete coordinate, by a symmetric step that is never zero."""
    place, fraction = divmod(uniform * discrete.size, 1)
    coordinate = discrete[int(place)]
    length = 1 + int(-math.log2(1 - fraction)) + int(abs(step[coordinate]) / 2)
    proposed = position.copy()
    proposed[coordinate] += math.copysign(length, step[coordinate])
    return proposed
