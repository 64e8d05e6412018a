"""Sample a posterior with several known modes: move within one, and hop between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_mlsrk.mcmc.base import Info, Kernel, Randoms, accepts
from pymc_mlsrk.posterior.density import Density, State

HOP = "hop"
# Shares of the updates: for hops, and for moves that may cross from one mode to the next, in case
# the two are really parts of one curved ridge.
_HOP_SHARE, _ACROSS_SHARE = 0.25, 0.1


@dataclass(frozen=True)
class Modes:
    """Normal laws, of which the first is the main one. Each position belongs to the likeliest."""

    centres: np.ndarray
    roots: np.ndarray  #: Cholesky factors of the covariances.

    @classmethod
    def around(cls, centres: np.ndarray, covariances: np.ndarray, discrete: np.ndarray) -> Modes:
        """Return modes between which a hop takes whole numbers to whole numbers, by a shift."""
        roots = np.linalg.cholesky(
            covariances[[0] * len(centres)] if discrete.any() else covariances
        )
        return cls(np.where(discrete, np.rint(centres), centres), roots)

    def __len__(self) -> int:
        return len(self.centres)

    @cached_property
    def _inverses(self) -> np.ndarray:
        return np.linalg.inv(self.roots)

    @cached_property
    def log_volumes(self) -> np.ndarray:
        """The log of each root's determinant."""
        return np.log(self.roots.diagonal(0, 1, 2)).sum(axis=1)

    def owner(self, position: np.ndarray) -> int:
        """Return the number of the mode to which a position belongs."""
        whitened = self._inverses @ (position - self.centres)[..., None]
        return int(np.argmin((whitened**2).sum(axis=(1, 2)) / 2 + self.log_volumes))

    def stretch(self, source: int, destination: int) -> np.ndarray:
        """Return the linear part of `carry`."""
        if np.array_equal(self.roots[source], self.roots[destination]):
            return np.eye(self.centres.shape[1])  # With no rounding error.
        return self.roots[destination] @ self._inverses[source]

    def carry(self, position: np.ndarray, source: int, destination: int) -> np.ndarray:
        """Return the position that stands to one mode as this one stands to another."""
        offset = position - self.centres[source]
        return self.centres[destination] + self.stretch(source, destination) @ offset

    def folded(self, positions: np.ndarray) -> np.ndarray:
        """Carry positions, along the last axis, to the main mode."""
        return np.apply_along_axis(lambda x: self.carry(x, self.owner(x), 0), -1, positions)


class ModeHopping(Kernel):
    """A mixture of each mode's own kernel, and of hops by the affine maps between the modes.

    A proposal that does not end in the mode that it aims at is rejected, which keeps each move
    reversible (Tjelmeland and Hegstad, 2001; Pompe, Holmes and Łatuszyński, 2020). For that, each
    mode's kernel must be a single Metropolis-Hastings move, or a mixture of them. The kernel
    `across` knows nothing of the modes.
    """

    def __init__(
        self, density: Density, modes: Modes, kernels: Sequence[Kernel], across: Kernel
    ) -> None:
        self._density, self._modes, self._kernels = density, modes, [*kernels, across]

    def draw_variates(self, rng: np.random.Generator, count: int) -> Sequence[Any]:
        """Return, by update, a uniform and then each kernel's variates."""
        own = (each.draw_variates(rng, count) for each in self._kernels)
        return list(zip(rng.random(count).tolist(), *own, strict=True))

    def __call__(self, state: State, randoms: Randoms) -> tuple[State, Info]:
        """Make one proposal."""
        modes, (uniform, *variates) = self._modes, randoms.variates
        if uniform > 1 - _ACROSS_SHARE:
            return self._kernels[-1](state, randoms._replace(variates=variates[-1]))
        here = modes.owner(state.position)
        if uniform >= _HOP_SHARE:
            moved, info = self._kernels[here](state, randoms._replace(variates=variates[here]))
            if moved is state or modes.owner(moved.position) == here:
                return moved, info
            return state, info._replace(accepted=False)

        there = (here + 1 + int(uniform / _HOP_SHARE * (len(modes) - 1))) % len(modes)
        position = modes.carry(state.position, here, there)
        if modes.owner(position) == there and (proposed := self._density(position, randoms.keys)):
            log_jacobian = modes.log_volumes[there] - modes.log_volumes[here]
            gain = proposed.log_density - state.log_density
            if accepts(gain + log_jacobian, randoms.exponential):
                return proposed, Info(HOP, True)
        return state, Info(HOP, False)
