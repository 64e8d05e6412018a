"""What a kernel takes and returns, and the one rule by which all proposals are accepted."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.posterior.density import State


class Randoms(NamedTuple):
    """The random numbers of one update."""

    seed: int
    update: int  #: The update's number in its chain, from 1.
    uniform: float  #: Chooses among the parts of a mixture.
    exponential: float  #: Decides whether the proposal is accepted.
    keys: Sequence[int]  #: A fresh key for each series' filter.
    variates: Any  #: One entry of what the kernel's `draw_variates` returned.

    def generator(self, stream: int) -> np.random.Generator:
        """Return a source of any further random numbers. Each kernel names a stream of its own."""
        return np.random.default_rng([self.seed, self.update, stream])


class Info(NamedTuple):
    """The record of one update."""

    proposal: str  #: The name of the proposal that was made.
    accepted: bool
    details: Any = None  #: Whatever else the kernel reports.


class Kernel(ABC):
    """A transition that leaves the posterior of the position and the keys invariant."""

    def draw_variates(self, rng: np.random.Generator, count: int) -> Sequence[Any]:
        """Return the variates of so many updates. In bulk, NumPy's cost for a call is small."""
        return [None] * count

    @abstractmethod
    def __call__(self, state: State, randoms: Randoms) -> tuple[State, Info]:
        """Return the next state, which is the same object if the chain stays, and a record."""


def accepts(log_ratio: Any, exponential: Any) -> Any:
    """Apply the Metropolis-Hastings rule: accept with probability `min(1, exp(log_ratio))`.

    `exponential` is a standard exponential draw. A ratio of NaN is rejected. With arrays, each
    element is a decision of its own.
    """
    return log_ratio > -exponential


class Composition(Kernel):
    """Applies several kernels in turn.

    It reports the first kernel's proposal and acceptance, and in `details` every kernel's record.
    """

    def __init__(self, kernels: Sequence[Kernel]) -> None:
        self._kernels = kernels

    def draw_variates(self, rng: np.random.Generator, count: int) -> Sequence[Any]:
        """Return each kernel's variates, by update."""
        return list(zip(*(each.draw_variates(rng, count) for each in self._kernels), strict=True))

    def __call__(self, state: State, randoms: Randoms) -> tuple[State, Info]:
        """Apply each kernel once. Only one may use the update's uniform and exponential."""
        infos = []
        for kernel, variates in zip(self._kernels, randoms.variates, strict=True):
            state, info = kernel(state, Randoms(*randoms[:-1], variates))
            infos.append(info)
        return state, Info(infos[0].proposal, infos[0].accepted, infos)


class Choice(Kernel):
    """Applies the first of two kernels in a `share` of the updates, and otherwise the second."""

    def __init__(self, first: Kernel, second: Kernel, share: float) -> None:
        self._kernels, self._share = (first, second), share

    def draw_variates(self, rng: np.random.Generator, count: int) -> Sequence[Any]:
        """Return, by update, the chosen kernel's number and its variates."""
        both = [each.draw_variates(rng, count) for each in self._kernels]
        numbers = (rng.random(count) >= self._share).astype(int).tolist()
        return [(number, both[number][n]) for n, number in enumerate(numbers)]

    def __call__(self, state: State, randoms: Randoms) -> tuple[State, Info]:
        """Apply the chosen kernel."""
        number, variates = randoms.variates
        return self._kernels[number](state, Randoms(*randoms[:-1], variates))
