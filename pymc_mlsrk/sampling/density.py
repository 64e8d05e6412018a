"""The noisy log density that a chain targets, at one level or at a coupled pair."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.filtering.particle_filter import ParticleFilter
from pymc_mlsrk.filtering.records import COARSE, FINE
from pymc_mlsrk.model.filter_set import run_filters, work_of
from pymc_mlsrk.model.key import GUIDES, KEY_LIMIT, FilterChoice, counts_for, with_choice
from pymc_mlsrk.model.particle_count import REPEATS, noise_of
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
    choice
        The guide and the particles, for the SDEs that leave them open.
    log_balance
        The log of the constant that multiplies the coarse likelihood in the mixture.
    """

    def __init__(
        self, target: Target, level: Level, choice: FilterChoice, log_balance: float = 0.0
    ) -> None:
        self.target, self.level = target, level
        self.choice, self.log_balance = choice, log_balance
        #: What each SDE runs.
        self.choices = [series.resolve(level.number, choice) for series in target.series]
        self.most_used = most_used(target, level, choice)
        self.filters: list[ParticleFilter] = [
            level.filter(series, own, threads=target.threads)
            for series, own in zip(target.series, self.choices, strict=True)
        ]

    def draw_keys(self, rng: np.random.Generator, count: int) -> list[list[int]]:
        """Return so many fresh sets of keys."""
        keys = rng.integers(KEY_LIMIT, size=(count, len(self.filters)))
        for n, (guide, _) in enumerate(self.choices):
            particles = max(self.choice.particles, counts_for(guide)[0])
            keys[:, n] = with_choice(keys[:, n], FilterChoice(guide, particles))
        return keys.tolist()

    def measure_noise(self, positions: np.ndarray, rng: np.random.Generator) -> float:
        """Return the variance of the log-likelihood estimate, averaged over typical positions."""
        states = [[self(each, keys) for keys in self.draw_keys(rng, REPEATS)] for each in positions]
        return noise_of(np.array([[s.log_likelihood if s else -np.inf for s in r] for r in states]))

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


def most_used(target: Target, level: Level, choice: FilterChoice) -> FilterChoice:
    """Return the furthest guide and the most particles that any SDE has, for a report."""
    guides, counts = zip(*(s.resolve(level.number, choice) for s in target.series), strict=True)
    return FilterChoice(max(guides, key=GUIDES.index), max(counts))


def work_per_update(target: Target, level: Level, choice: FilterChoice) -> float:
    """Count the work of one update, in units of about a nanosecond."""
    choices = [series.resolve(level.number, choice) for series in target.series]
    return work_of(target.series, level.number, choices, level.paths)
