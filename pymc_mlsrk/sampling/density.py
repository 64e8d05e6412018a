"""The noisy log density that a chain targets, at one level or at a coupled pair."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.filtering.batch import FilterBatch
from pymc_mlsrk.filtering.particle_filter import ParticleFilter
from pymc_mlsrk.filtering.records import COARSE, FINE
from pymc_mlsrk.model.filter_set import run_filters, work_of
from pymc_mlsrk.model.key import GUIDES, KEY_LIMIT, FilterChoice, counts_for, with_choice
from pymc_mlsrk.model.particle_count import REPEATS, noise_of
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.target import Target

_SHARED_WORK = 2e6  # Starting threads takes about a tenth of this.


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
    counts
        Each series' own particles, in place of the choice's.
    """

    def __init__(
        self,
        target: Target,
        level: Level,
        choice: FilterChoice,
        log_balance: float = 0.0,
        counts: Sequence[int] | None = None,
    ) -> None:
        self.target, self.level = target, level
        self.choice, self.log_balance, self.counts = choice, log_balance, counts
        self._tuned = [
            FilterChoice(choice.guide, n) for n in counts or [choice.particles] * len(target.series)
        ]
        #: What each series runs.
        self.choices = [
            s.resolve(level.number, c) for s, c in zip(target.series, self._tuned, strict=True)
        ]
        self.most_used = _most_of(self.choices)
        threads = 1 if target.has_many_series else target.threads
        self.filters: list[ParticleFilter] = [
            level.likelihood(series, own, threads)
            for series, own in zip(target.series, self.choices, strict=True)
        ]

    def draw_keys(self, rng: np.random.Generator, count: int) -> list[list[int]]:
        """Return so many fresh sets of keys."""
        keys = rng.integers(KEY_LIMIT, size=(count, len(self.filters)))
        for named, columns in self._columns.items():
            keys[:, columns] = with_choice(keys[:, columns], named)
        return keys.tolist()

    @functools.cached_property
    def _columns(self) -> dict[FilterChoice, list[int]]:
        """The series whose keys name each choice."""
        columns: dict[FilterChoice, list[int]] = {}
        for n, ((guide, _), tuned) in enumerate(zip(self.choices, self._tuned, strict=True)):
            named = FilterChoice(guide, max(tuned.particles, counts_for(guide)[0]))
            columns.setdefault(named, []).append(n)
        return columns

    @functools.cached_property
    def _batch(self) -> tuple[FilterBatch, list[int]]:
        """The filters as one call, and the first series of each SDE."""
        series, level = self.target.series, self.level
        firsts = [n for n, each in enumerate(series) if each.subject == 0]
        sources = np.cumsum([each.subject == 0 for each in series]) - 1
        sizes = [int(series[n].sde.places.max()) + 1 for n in firsts]
        work = work_of(series, level.number, self.choices, level.paths)
        threads = self.target.threads if work > _SHARED_WORK else 1
        return FilterBatch(self.filters, level.paths, sources.tolist(), sizes, threads), firsts

    def run(self, parameters: Sequence[np.ndarray], keys: Any, chosen: np.ndarray) -> np.ndarray:
        """Run some series' filters, in one native call; return the parts of their estimates."""
        batch, firsts = self._batch
        return batch.run([parameters[n] for n in firsts], keys, chosen)

    def measure_noise(self, positions: np.ndarray, rng: np.random.Generator) -> float:
        """Return the variance of the log-likelihood estimate, averaged over typical positions."""
        states = [[self(each, keys) for keys in self.draw_keys(rng, REPEATS)] for each in positions]
        return noise_of(np.array([[s.log_likelihood if s else -np.inf for s in r] for r in states]))

    def __call__(self, position: np.ndarray, keys: Sequence[int]) -> ChainState | None:
        """Return the state, or None where the density is zero. A zero prior runs no filter."""
        if (evaluated := self.target(position)) is None:
            return None
        log_prior, parameters = evaluated
        if self.target.has_many_series:
            logs, lost = self.run(parameters, keys, np.ones(len(keys), bool)).sum(axis=0).tolist()
        else:
            logs, lost = run_filters(self.filters, parameters, keys)
        return self.state_of(position, keys, log_prior, logs, lost)

    def state_of(
        self,
        position: np.ndarray,
        keys: Sequence[int],
        log_prior: float,
        logs: Sequence[float],
        lost: Sequence[float],
    ) -> ChainState | None:
        """Return the state that the filters' summed estimates make, unless its density is zero."""
        own, fine, coarse = self.level.combine(logs, self.log_balance)
        if own == -math.inf:
            return None
        lost_coarse = lost[COARSE if self.level.paths > 1 else FINE]
        return ChainState(position, keys, log_prior, own, fine, coarse, lost[FINE], lost_coarse)


def most_used(target: Target, level: Level, choice: FilterChoice) -> FilterChoice:
    """Return the furthest guide and the most particles that any SDE has, for a report."""
    return _most_of([series.resolve(level.number, choice) for series in target.series])


def _most_of(choices: Sequence[FilterChoice]) -> FilterChoice:
    guides, counts = zip(*choices, strict=True)
    return FilterChoice(max(guides, key=GUIDES.index), max(counts))


def work_per_update(target: Target, level: Level, choice: FilterChoice) -> float:
    """Count the work of one update, in units of about a nanosecond."""
    choices = [series.resolve(level.number, choice) for series in target.series]
    return work_of(target.series, level.number, choices, level.paths)
