"""Proposals for a position: a random walk, a Crank-Nicolson step, and their mixture."""

from __future__ import annotations

import math
from collections.abc import MutableMapping, Sequence
from typing import Any, Protocol

import numpy as np

from pymc_mlsrk.mcmc.base import Randoms

#: The names of the proposals, as an update's record gives them.
WALK, CRANK_NICOLSON, DISCRETE = "random walk", "Crank-Nicolson", "discrete step"
#: A random walk's best step on a normal target, in sds, times the square root of the dimension
#: (Roberts, Gelman and Gilks, 1997).
WALK_STEP = 2.4
_DISCRETE_SHARE = 0.3  # Of the updates, since Crank-Nicolson steps never move a discrete value.


class Proposal(Protocol):
    """A way to propose positions."""

    def draw_variates(self, rng: np.random.Generator, count: int) -> Sequence[Any]:
        """Return the variates of so many proposals."""

    def __call__(self, position: np.ndarray, randoms: Randoms) -> tuple[str, np.ndarray, float]:
        """Return the proposal's name, the position x', and `log q(x | x') - log q(x' | x)`."""


class CrankNicolson:
    """The t-preconditioned Crank-Nicolson proposal (Grumitt, Karamanis and Seljak, 2024).

    It is reversible for a Student t with centre m, scale matrix C and nu degrees of freedom. In d
    dimensions, with the quadratic form `Q(x) = nu + (x - m)' C^-1 (x - m)` and a scale s, it is

        x' = m + sqrt(1 - s^2) (x - m) + s sqrt(Q(x) / chi2(nu + d)) N(0, C).

    At s = 1 it is replaced by an independent draw from the t. Discrete coordinates stay put.
    """

    def __init__(
        self, centre: np.ndarray, covariance: np.ndarray, discrete: np.ndarray, freedom: float
    ) -> None:
        self._has_discrete = bool(discrete.any())
        self._moving = np.flatnonzero(~discrete) if self._has_discrete else slice(None)
        self._centre, self._freedom = centre[self._moving], freedom
        self.size = len(self._centre)
        self._factor = np.linalg.cholesky(covariance[self._moving][:, self._moving])
        self._whiten = np.linalg.inv(self._factor)
        # The current position and the latest proposal, each with its quadratic form.
        self._current: tuple[Any, float] = (None, 0.0)
        self._proposed: tuple[Any, float] = (None, 0.0)

    def draw_variates(self, rng: np.random.Generator, count: int) -> list[tuple[Any, ...]]:
        """Return, by proposal: a draw from the t, its Q, a draw from N(0, C), and chi2(nu + d)."""
        normals = rng.standard_normal((count, self.size))
        chi_squares = rng.chisquare(self._freedom, count)
        steps, stretches = normals @ self._factor.T, self._freedom / chi_squares
        independent = self._centre + steps * np.sqrt(stretches)[:, None]
        forms = self._freedom + stretches * (normals**2).sum(axis=1)
        wider = chi_squares + 2 * rng.standard_gamma(self.size / 2, count)
        return list(zip(independent, forms.tolist(), steps, wider.tolist(), strict=True))

    def _quadratic_form(self, coordinates: np.ndarray) -> float:
        whitened = self._whiten.dot(coordinates - self._centre)
        return self._freedom + float(whitened.dot(whitened))

    def __call__(
        self, position: np.ndarray, scale: float, variates: tuple[Any, ...]
    ) -> tuple[np.ndarray, float]:
        """Return a proposal x', and the Hastings correction `log t(x) - log t(x')`."""
        proposed, form, step, chi_square = variates
        if position is self._proposed[0]:
            self._current = self._proposed
        elif position is not self._current[0]:
            self._current = position, self._quadratic_form(position[self._moving])
        if scale < 1:
            kept = (position[self._moving] - self._centre) * math.sqrt(1 - scale * scale)
            # Q is computed afresh, since a remembered one could round otherwise than on resuming.
            spread = scale * math.sqrt(self._quadratic_form(position[self._moving]) / chi_square)
            proposed = self._centre + kept + step * spread
            form = self._quadratic_form(proposed)
        if self._has_discrete:
            proposed, coordinates = position.copy(), proposed
            proposed[self._moving] = coordinates
        self._proposed = proposed, form
        return proposed, (self.size + self._freedom) / 2 * math.log(form / self._current[1])


def step_discrete(
    position: np.ndarray, discrete: np.ndarray, step: np.ndarray, uniform: float
) -> np.ndarray:
    """Move one discrete coordinate, by a symmetric step that is never zero.

    `uniform` picks the coordinate and a geometric length. The normal `step` adds to the length,
    and gives the direction.
    """
    place, fraction = divmod(uniform * discrete.size, 1)
    coordinate = discrete[int(place)]
    length = 1 + int(-math.log2(1 - fraction)) + int(abs(step[coordinate]) / 2)
    proposed = position.copy()
    proposed[coordinate] += math.copysign(length, step[coordinate])
    return proposed


class Mixture:
    """Chooses at random among a Gaussian random walk, a Crank-Nicolson step and a discrete step.

    The first two share one estimate of the posterior's shape. Where that fits, Crank-Nicolson
    steps are nearly independent draws; the walk is safe where it does not.

    Parameters
    ----------
    centre, covariance, discrete
        The posterior's shape, and which coordinates are whole numbers.
    scales
        By name: the walk's scale, relative to `WALK_STEP`, and the Crank-Nicolson scale. They are
        read at each proposal.
    share, freedom
        The share of Crank-Nicolson steps, and the degrees of freedom of their Student t.
    alternate_scale
        The largest Crank-Nicolson scale at every other update.
    """

    def __init__(
        self,
        centre: np.ndarray,
        covariance: np.ndarray,
        discrete: np.ndarray,
        scales: MutableMapping[str, float],
        *,
        share: float,
        freedom: float,
        alternate_scale: float = 1.0,
    ) -> None:
        self._scales, self._alternate_scale = scales, alternate_scale
        self._walk_factor = np.linalg.cholesky(covariance) * WALK_STEP / max(len(centre), 1) ** 0.5
        self._crank_nicolson = CrankNicolson(centre, covariance, discrete, freedom)
        self._discrete = np.flatnonzero(discrete)
        self._discrete_share = _DISCRETE_SHARE if self._discrete.size else 0.0
        self._share = share * (1 - self._discrete_share) * bool(self._crank_nicolson.size)

    def draw_variates(self, rng: np.random.Generator, count: int) -> Sequence[Any]:
        """Return, by proposal, a step of the walk and the Crank-Nicolson variates."""
        steps = rng.standard_normal((count, len(self._walk_factor))) @ self._walk_factor.T
        return list(zip(steps, self._crank_nicolson.draw_variates(rng, count), strict=True))

    def __call__(self, position: np.ndarray, randoms: Randoms) -> tuple[str, np.ndarray, float]:
        """Return the chosen proposal's name, the position, and the Hastings correction."""
        uniform, (step, variates) = randoms.uniform, randoms.variates
        if 1 - uniform < self._share:
            scale = self._scales[CRANK_NICOLSON]
            if randoms.update % 2 and scale > self._alternate_scale:
                scale = self._alternate_scale
            return CRANK_NICOLSON, *self._crank_nicolson(position, scale, variates)
        if uniform < self._discrete_share:
            uniform /= self._discrete_share
            return DISCRETE, step_discrete(position, self._discrete, step, uniform), 0.0
        proposed = step * self._scales[WALK]
        if self._discrete_share:
            proposed[self._discrete] = np.rint(proposed[self._discrete])
        proposed += position
        return WALK, proposed, 0.0
