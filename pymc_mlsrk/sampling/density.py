"""The noisy log density that a chain targets, at one level or at a coupled pair."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.filtering.particle_filter import ParticleFilter
from pymc_mlsrk.filtering.records import COARSE, FINE, Estimate
from pymc_mlsrk.model.key import KEY_LIMIT, with_particles
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.target import Target


class ChainState(NamedTuple):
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
    def dead(cls, position: np.ndarray, keys: Sequence[int]) -> ChainState:
        """Return a state of zero density, from which any proposal is accepted."""
        return cls(position, keys, -math.inf, -math.inf, -math.inf, -math.inf, 0.0, 0.0)


class Density:
    """The prior and the filters of all the model's SDEs.

    Parameters
    ----------
    target, level
        The model, and which filter to run.
    particles
        One of `PARTICLE_COUNTS`, for the SDEs that declare none.
    log_balance
        The log of the constant that multiplies the coarse likelihood in the mixture.
    """

    def __init__(
        self, target: Target, level: Level, particles: int, log_balance: float = 0.0
    ) -> None:
        self.target, self.level = target, level
        self.particles, self.log_balance = particles, log_balance
        self.counts = [series.sde.numerics.particles or particles for series in target.series]
        self.filters: list[ParticleFilter] = [
            level.filter(series, count, threads=target.threads)
            for series, count in zip(target.series, self.counts, strict=True)
        ]

    def draw_keys(self, rng: np.random.Generator, count: int) -> list[list[int]]:
        """Return so many fresh sets of keys."""
        keys = rng.integers(KEY_LIMIT, size=(count, len(self.filters)))
        return with_particles(keys, self.particles).tolist()

    def __call__(self, position: np.ndarray, keys: Sequence[int]) -> ChainState | None:
        """Return the state, or None where the density is zero. A zero prior runs no filter."""
        if (evaluated := self.target(position)) is None:
            return None
        log_prior, parameters = evaluated
        logs, lost = run_filters(self.filters, parameters, keys)
        own, fine, coarse = self.level.combine(logs, self.log_balance)
        if own == -math.inf:
            return None
        lost_coarse = lost[COARSE if self.level.paths > 1 else FINE]
        return ChainState(position, keys, log_prior, own, fine, coarse, lost[FINE], lost_coarse)


def run_filters(
    filters: Sequence[ParticleFilter], parameters: Sequence[np.ndarray], keys: Sequence[int]
) -> Estimate:
    """Run each SDE's filter and add up their estimates, as long as some path lives."""
    total = filters[0].run(parameters[0], keys[0])
    for n in range(1, len(filters)):
        if max(total.log_likelihoods[:-1]) == -math.inf:
            break
        logs, lost = filters[n].run(parameters[n], keys[n])
        total = Estimate(
            list(map(operator.add, total.log_likelihoods, logs)),
            list(map(operator.add, total.lost, lost)),
        )
    return total


def work_per_update(target: Target, level: Level, particles: int) -> float:
    """Count the work of one update, in units of about a nanosecond."""
    python_overhead = 6000 + 2000 * len(target.series)
    return python_overhead + sum(
        s.work(level.number, s.sde.numerics.particles or particles, level.paths)
        for s in target.series
    )
