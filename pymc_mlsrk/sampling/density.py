"""The noisy log density that a chain targets, at one level or at a coupled pair."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.filtering.job import Selection
from pymc_mlsrk.filtering.particle_filter import ParticleFilter
from pymc_mlsrk.filtering.records import COARSE, FINE, TWIN, Estimate
from pymc_mlsrk.model.key import KEY_LIMIT, with_particles
from pymc_mlsrk.model.series import Series
from pymc_mlsrk.sampling.target import Target


@dataclass(frozen=True)
class Rung:
    """Which filter a chain runs."""

    level: int | None = None  #: None for each SDE's own.
    paths: int = 1  #: 1 for one level, 2 to couple it to the level below, 3 to add the twin.
    coupling: str = "mixture"

    @property
    def coupled(self) -> bool:
        """Whether the chain serves the difference between two levels."""
        return self.paths > 1

    @property
    def selection(self) -> Selection:
        """How the filter resamples."""
        return Selection.MAX if self.coupled and self.coupling == "max" else Selection.MIXTURE

    def filter(self, series: Series, particles: int, **options: Any) -> ParticleFilter:
        """Return this filter for an SDE; the options are those of `ParticleFilter`."""
        return series.filter(
            self.level, particles, paths=self.paths, selection=self.selection, **options
        )

    def combine(self, logs: Sequence[float], log_balance: float) -> tuple[float, float, float]:
        """Return the log-likelihoods of a chain's target, of the fine level and of the coarse."""
        if self.paths == 1:
            return logs[FINE], logs[FINE], logs[FINE]
        fine = _log_mean(logs[FINE], logs[TWIN]) if self.paths > TWIN else logs[FINE]
        own = logs[-1] if self.coupling == "max" else _log_mean(fine, logs[COARSE] + log_balance)
        return own, fine, logs[COARSE]


class State(NamedTuple):
    """A chain's position and keys, and what the filters made of them."""

    position: np.ndarray
    keys: Sequence[int]
    log_prior: float
    log_likelihood: float  #: The estimate in the chain's own target.
    log_fine: float
    log_coarse: float
    lost_fine: float
    lost_coarse: float

    @classmethod
    def dead(cls, position: np.ndarray, keys: Sequence[int]) -> State:
        """Return a state of zero density, from which any proposal is accepted."""
        return cls(position, keys, -math.inf, -math.inf, -math.inf, -math.inf, 0.0, 0.0)


def _log_mean(a: float, b: float) -> float:
    high, low = (a, b) if a > b else (b, a)
    return high + math.log(0.5 + 0.5 * math.exp(low - high)) if high > -math.inf else high


class Density:
    """The prior and the filters of all the model's SDEs.

    Parameters
    ----------
    target, rung
        The model, and which filter to run.
    particles
        One of `PARTICLE_COUNTS`, for the SDEs that declare none.
    log_balance
        The log of the constant that multiplies the coarse likelihood in the mixture.
    """

    def __init__(
        self, target: Target, rung: Rung, particles: int, log_balance: float = 0.0
    ) -> None:
        self.target, self.rung = target, rung
        self.particles, self.log_balance = particles, log_balance
        self.counts = [series.sde.particles or particles for series in target.series]
        self.filters: list[ParticleFilter] = [
            rung.filter(series, count, threads=target.threads)
            for series, count in zip(target.series, self.counts, strict=True)
        ]

    def draw_keys(self, rng: np.random.Generator, count: int) -> list[list[int]]:
        """Return so many fresh sets of keys."""
        keys = rng.integers(KEY_LIMIT, size=(count, len(self.filters)))
        return with_particles(keys, self.particles).tolist()

    def __call__(self, position: np.ndarray, keys: Sequence[int]) -> State | None:
        """Return the state, or None where the density is zero. A zero prior runs no filter."""
        if (evaluated := self.target(position)) is None:
            return None
        log_prior, roots = evaluated
        logs, lost = run_filters(self.filters, roots, keys)
        own, fine, coarse = self.rung.combine(logs, self.log_balance)
        if own == -math.inf:
            return None
        lost_coarse = lost[COARSE if self.rung.paths > 1 else FINE]
        return State(position, keys, log_prior, own, fine, coarse, lost[FINE], lost_coarse)


def run_filters(
    filters: Sequence[ParticleFilter], roots: Sequence[np.ndarray], keys: Sequence[int]
) -> Estimate:
    """Run each SDE's filter and add up their estimates, as long as some path lives."""
    total = filters[0].run(roots[0], keys[0])
    for n in range(1, len(filters)):
        if max(total.log_likelihoods[:-1]) == -math.inf:
            break
        logs, lost = filters[n].run(roots[n], keys[n])
        total = Estimate(
            list(map(operator.add, total.log_likelihoods, logs)),
            list(map(operator.add, total.lost, lost)),
        )
    return total


def work_per_update(target: Target, rung: Rung, particles: int) -> float:
    """Count the work of one update, in units of about a nanosecond."""
    python_overhead = 6000 + 2000 * len(target.series)
    return python_overhead + sum(
        s.work(rung.level, s.sde.particles or particles, rung.paths) for s in target.series
    )
