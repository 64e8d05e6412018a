"""A run's estimated error so far, against the error that was asked for.

The mean squared error is `bias^2 + mcse^2`. The time-step bias may take up to `BIAS_SHARE` of the
rmse asked for, the goal, and the Monte Carlo error gets the rest.
"""

from __future__ import annotations

import enum
from collections.abc import Mapping

import numpy as np

from pymc_mlsrk.multilevel.estimation.estimator import TelescopingSum, Term, remaining_bias
from pymc_mlsrk.multilevel.estimation.quantities import as_columns
from pymc_mlsrk.multilevel.execution.open_level import OpenLevel
from pymc_mlsrk.multilevel.planning.levels import Levels

#: With no `rmse`, the goal is this share of each posterior sd.
DEFAULT_SHARE_OF_SD = 0.05
BIAS_SHARE = 0.6  # Of the rmse; it leaves two thirds of the squared error for sampling.
_NEGLIGIBLE = 0.4  # Of the rmse: an error that is left out then adds under a tenth to it.
_ROUNDING = 1e-12  # A quantity whose sd is a smaller share of its mean is a constant.
# A correction can be judged once its standard error is a third of the largest correction allowed,
# or once it exceeds that largest correction by 1.5 standard errors.
_RESOLVED, _CLEAR_ERRORS = 3, 1.5
# Doubling so many filter calls costs more than a new level's 300 or so, at twice the work each.
_MANY_CALLS = 800


class Bias(enum.Enum):
    """A verdict on the finest level that is open."""

    SMALL = enum.auto()
    UNSURE = enum.auto()  #: The last correction may be only Monte Carlo error.
    TOO_LARGE = enum.auto()


class Accuracy:
    """The estimates and errors of the quantities that have a goal."""

    def __init__(
        self, levels: Levels, rmse: float | Mapping[str, float] | None, weak_order: float
    ) -> None:
        self.levels, self.rmse, self.weak_order = levels, rmse, weak_order
        self._names = list(rmse) if isinstance(rmse, Mapping) else levels.ladder.quantities.names
        self._terms: dict[OpenLevel, Term] = {}
        self._biases: dict[tuple[object, ...], np.ndarray] = {}

    @property
    def has_no_bias(self) -> bool:
        """Whether the steps are exact."""
        return self.weak_order == np.inf

    def term(self, level: OpenLevel) -> Term:
        """Return a level's term in the telescoping sum."""
        if level not in self._terms or self._terms[level].draws != level.draws:
            self._terms[level] = self.levels.ladder.record(level).term(self._names)
        return self._terms[level]

    def telescope(self) -> TelescopingSum:
        """Return the estimator as it stands."""
        levels, checks = (list(map(self.term, part)) for part in self.levels.outcome())
        return TelescopingSum(levels, checks, self.weak_order)

    def label(self, quantity: int) -> str:
        """Return a quantity's name."""
        draws = self.levels.ladder.record(self.levels.outcome()[0][0]).draws
        return as_columns(draws, self._names)[0][quantity]

    def goal(self) -> np.ndarray:
        """Return the rmse asked of each quantity; infinity if it is constant or not finite."""
        telescope = self.telescope()
        sd = telescope.sd
        if isinstance(self.rmse, Mapping):
            draws = self.levels.ladder.record(self.levels.outcome()[0][0]).draws
            goal = np.repeat(
                [self.rmse[n] for n in self._names], [draws[n][0, 0].size for n in self._names]
            )
        else:
            goal = DEFAULT_SHARE_OF_SD * sd if self.rmse is None else np.full_like(sd, self.rmse)
        return np.where(sd > _ROUNDING * abs(telescope.mean), goal, np.inf)

    def bias(self, last: int) -> np.ndarray:
        """Return the bias of a ladder that ends at a level."""
        if self.has_no_bias:
            return self.telescope().bias
        corrections = self.levels.corrections()
        key = (last, *((level, level.draws) for level in corrections))
        if key not in self._biases:
            terms = list(map(self.term, corrections))
            self._biases[key] = np.nan_to_num(remaining_bias(last, terms, self.weak_order))
        return self._biases[key]

    def budgets(self, goal: np.ndarray, last: int) -> np.ndarray:
        """Return the Monte Carlo variance allowed, `goal^2 - bias^2`, if `last` is the finest."""
        return goal**2 * (1 - np.minimum(self.bias(last) / goal, BIAS_SHARE) ** 2)

    def judge_bias(self, goal: np.ndarray) -> Bias:
        """Say whether the finest level that is open is fine enough."""
        top = self.levels.top
        # Draws that are reweighted to a coarser level cannot show what only a finer one resolves.
        if top <= max(self.levels.floor, self.levels.scouted) or not self._resolves_forcing(goal):
            return Bias.TOO_LARGE
        term, allowed = self.term(self.levels.ladder.coupled[top]), BIAS_SHARE * goal
        too_large = self.bias(top) > allowed
        # The largest last correction for which the later ones sum to the allowed bias.
        largest = allowed * self.weak_order
        unresolved = term.mcse > largest / _RESOLVED
        may_be_chance = unresolved & (abs(term.value) < largest + _CLEAR_ERRORS * term.mcse)
        if (too_large & ~may_be_chance).any():
            return Bias.TOO_LARGE
        if not too_large.any():
            return Bias.SMALL
        return Bias.TOO_LARGE if self._next_level_is_cheaper(too_large) else Bias.UNSURE

    def negligible_shift(self, goal: np.ndarray) -> float:
        """Return a shift of the posterior, in its sds, that adds little to any quantity's error."""
        with np.errstate(all="ignore"):
            return _NEGLIGIBLE * float(np.fmin.reduce(goal / self.telescope().sd, initial=np.inf))

    def _resolves_forcing(self, goal: np.ndarray) -> bool:
        """Return whether the finest comparison sees the functions' whole dependence on time."""
        ladder, top = self.levels.ladder, self.levels.top
        errors = (each.error_at(top) for each in ladder.forcing(ladder.plain[self.levels.first]))
        return all(error.is_resolved(self.negligible_shift(goal)) for error in errors)

    def _next_level_is_cheaper(self, in_doubt: np.ndarray) -> bool:
        """Return whether a finer level would bound the bias for less work than more calls here.

        `in_doubt` marks the quantities whose bias may be too large.
        """
        *lower, top = self.levels.corrections()
        calls = top.draws * self.levels.ladder.chains
        if top.number not in self.levels.ladder.reweighted or calls < _MANY_CALLS:
            return False
        if top.number >= self.levels.max_level:
            return False
        falls = (self.term(below).variance > 2 * self.term(top).variance for below in lower[-1:])
        # The variance falls faster than the cost grows.
        return all(each[in_doubt].all() for each in falls)
