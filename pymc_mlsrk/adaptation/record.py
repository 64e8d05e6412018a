"""The record of a warm-up's filter calls, from which its decisions follow, and of its work."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from pymc_mlsrk.mcmc.base import Info
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.posterior.density import State
from pymc_mlsrk.weights import log_mean_exp

Result = TypeVar("Result")
#: Long work pauses after each filter call, so that its caller can divide it among draws. After an
#: update of the chain it yields that update's record.
Paused = Generator[Info | None, None, Result]


def finished(work: Paused[Result]) -> Result:
    """Do some work to its end, and return its result."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value


class Estimated(Protocol):
    """A `Density`, or one of a panel's shared coordinates alone."""

    choice: FilterChoice
    discrete: np.ndarray
    is_spread: np.ndarray

    @property
    def work(self) -> float:
        """The work of one call."""

    def draw_keys(self, rng: np.random.Generator, count: int) -> Sequence[Sequence[int]]:
        """Return so many sets of keys."""

    def __call__(self, position: np.ndarray, /, keys: Sequence[int]) -> State | None:
        """Return the state, or None where the density is zero."""


class Call(NamedTuple):
    """A filter's settings, and a state: the one that it gave, or that an update then left."""

    state: State
    choice: FilterChoice
    update: Info | None = None


@dataclass
class Record:
    """Every call so far, and their work."""

    rng: np.random.Generator  #: The source of all the random numbers that go into the calls.
    budget: float = math.inf
    work: float = 0.0
    calls: list[Call] = field(default_factory=list)
    first_typical: int = 0  #: The calls before this one were made on the way to the bulk.

    @property
    def spent(self) -> float:
        """The share of the budget that the work has taken."""
        return self.work / self.budget

    def charge(self, work: float) -> None:
        """Count some work."""
        self.work += work

    def run(self, density: Estimated, position: np.ndarray, keys: Sequence[int]) -> Paused[State]:
        """Evaluate a density, with any whole numbers rounded, and keep the call."""
        rounded = np.where(density.discrete, np.rint(position), position)
        state = (density(rounded, keys) or State.dead(rounded, keys))._replace(position=position)
        self.calls.append(Call(state, density.choice))
        self.charge(density.work)
        yield None
        return state

    def repeat(self, density: Estimated, position: np.ndarray, count: int) -> Paused[list[State]]:
        """Evaluate a density at one position under so many fresh keys."""
        states = []
        for keys in density.draw_keys(self.rng, count):
            states.append((yield from self.run(density, position, keys)))
        return states

    def mean(self, density: Estimated, position: np.ndarray, count: int) -> Paused[float]:
        """Return the log of the mean of so many estimates of a density."""
        states = yield from self.repeat(density, position, count)
        return float(log_mean_exp([state.log_density for state in states]))

    def updates(self, first: int = 0) -> list[Call]:
        """Return the chain's own calls, from one place in the record on."""
        return [call for call in self.calls[first:] if call.update]
