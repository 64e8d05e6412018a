"""The estimated log density that a chain targets, at one level or at a coupled pair."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.filtering.records import COARSE, FINE, Selection
from pymc_mlsrk.model.key import GUIDES, KEY_LIMIT, FilterChoice, counts_for, with_choice
from pymc_mlsrk.model.series import total_likelihood
from pymc_mlsrk.posterior.cost import update_work, work_of
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target


class State(NamedTuple):
    """A chain's position and keys, and what the prior and the filters made of them."""

    position: np.ndarray
    keys: Sequence[int]
    log_prior: float
    log_likelihood: float  #: The estimate in the chain's target: see `Level.combine`.
    log_fine: float
    log_coarse: float
    # The shares of particles that turned NaN or infinite, summed over the rows.
    lost_fine: float
    lost_coarse: float

    @classmethod
    def dead(cls, position: np.ndarray, keys: Sequence[int]) -> State:
        """Return a state of zero density, from which any proposal is accepted."""
        return cls(position, keys, -math.inf, -math.inf, -math.inf, -math.inf, 0.0, 0.0)

    @property
    def log_density(self) -> float:
        """The estimated log posterior, up to a constant."""
        return self.log_prior + self.log_likelihood


class Density:
    """The prior, times an unbiased estimate of the likelihood of all the model's SDEs.

    Parameters
    ----------
    target, level
        The model, and the level at which its filters run.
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
        counts: tuple[int, ...] | None = None,
    ) -> None:
        self.target, self.level = target, level
        self.choice, self.log_balance, self.counts = choice, log_balance, counts
        series, self.discrete, self.is_spread = target.series, target.discrete, target.is_spread
        self._tuned = [choice._replace(particles=n) for n in counts or [choice[1]] * len(series)]
        #: The filter that each series runs.
        self.choices = [
            s.resolve(level.number, c) for s, c in zip(series, self._tuned, strict=True)
        ]
        self.most_used = _most_of(self.choices)
        self._key_marks = np.array([each.sde.key_mark for each in series])
        setups = [level.setup(s, c) for s, c in zip(series, self.choices, strict=True)]
        self.likelihood = total_likelihood(series, setups, target.threads)

    @functools.cached_property
    def work(self) -> float:
        """The work of one call, in units of about a nanosecond."""
        return update_work(self.target.series, self.likelihood.work)

    @functools.cached_property
    def is_noiseless(self) -> bool:
        """Whether the likelihood is computed and not estimated, so that no key changes it."""
        kinds = {(s.sde, c.guide) for s, c in zip(self.target.series, self.choices, strict=True)}
        is_closed = (sde.has_nothing_random or sde.has_closed_form(guide) for sde, guide in kinds)
        return self.level.selection != Selection.MAX and all(is_closed)

    def draw_keys(self, rng: np.random.Generator, count: int) -> list[list[int]]:
        """Return so many fresh sets of keys. Each key names its series' filter."""
        keys = rng.integers(KEY_LIMIT, size=(count, len(self.choices)))
        for named, columns in self._columns.items():
            keys[:, columns] = with_choice(keys[:, columns], named, self._key_marks[columns])
        return keys.tolist()

    @functools.cached_property
    def _columns(self) -> dict[FilterChoice, list[int]]:
        """The series whose keys name each choice."""
        columns: dict[FilterChoice, list[int]] = {}
        for n, ((guide, *_), tuned) in enumerate(zip(self.choices, self._tuned, strict=True)):
            named = FilterChoice(guide, max(tuned.particles, counts_for(guide)[0]), tuned.sampling)
            columns.setdefault(named, []).append(n)
        return columns

    def __call__(self, position: np.ndarray, keys: Sequence[int]) -> State | None:
        """Return the state, or None where the density is zero. A zero prior runs no filter."""
        if (evaluated := self.target(position)) is None:
            return None
        log_prior, parameters = evaluated
        return self.state_of(position, keys, log_prior, *self.likelihood.estimate(parameters, keys))

    def state_of(
        self,
        position: np.ndarray,
        keys: Sequence[int],
        log_prior: float,
        logs: Sequence[float],
        lost: Sequence[float],
    ) -> State | None:
        """Return the state that an `Estimate` of the whole makes, unless its density is zero."""
        targeted, fine, coarse = self.level.combine(logs, self.log_balance)
        if targeted == -math.inf:
            return None
        lost_coarse = lost[COARSE if self.level.paths > 1 else FINE]
        return State(position, keys, log_prior, targeted, fine, coarse, lost[FINE], lost_coarse)


class GaussianDensity(Density):
    """The approximate posterior. Its keys mean nothing, and `choice` is only carried along."""

    def __init__(self, target: Target, level: Level, *settings: Any) -> None:
        super().__init__(target, level, *settings)
        self._posterior = target.approximate_at(level)

    def draw_keys(self, rng: np.random.Generator, count: int) -> list[list[int]]:
        """Return zeros."""
        return [[0] * len(self.choices)] * count

    def __call__(self, position: np.ndarray, keys: Sequence[int]) -> State | None:
        """Return the state, or None where the density is zero."""
        log_prior, log_likelihood = self._posterior.terms(position)
        return self.state_of(position, keys, log_prior, [log_likelihood], [0.0])


def density_at(target: Target, level: Level, *settings: Any) -> Density:
    """Return the density of either kind that a level has, given the other arguments of one."""
    return (GaussianDensity if level.is_approximate else Density)(target, level, *settings)


def most_used(target: Target, level: Level, choice: FilterChoice) -> FilterChoice:
    """Return the furthest-looking guide and the most particles that any SDE has, for a report."""
    return _most_of([series.resolve(level.number, choice) for series in target.series])


def _most_of(choices: Sequence[FilterChoice]) -> FilterChoice:
    guides, counts, samplings = zip(*choices, strict=True)
    return FilterChoice(max(guides, key=GUIDES.index), max(counts), max(samplings))


def work_per_update(target: Target, level: Level, choice: FilterChoice) -> float:
    """Count the work of one update, in units of about a nanosecond."""
    if level.is_approximate:
        return target.approximate_at(level).value_work
    choices = [series.resolve(level.number, choice) for series in target.series]
    return work_of(target.series, level.number, choices, level.paths)
