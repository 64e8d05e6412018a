"""A run's estimated error so far, against the error that was asked for.

The mean squared error is `bias^2 + mcse^2`, and the rmse asked for is the *goal*.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pymc_mlsrk.multilevel.estimation.quantities import as_columns
from pymc_mlsrk.multilevel.execution.open_level import OpenLevel
from pymc_mlsrk.multilevel.planning.levels import Levels
from pymc_mlsrk.telescope import TelescopingSum, Term

#: With no `rmse`, the goal is this share of each posterior sd.
DEFAULT_SHARE_OF_SD = 0.05
BIAS_SHARE = 0.6  # The most of the goal for the bias, whose estimate is an extrapolation.
_NEGLIGIBLE = 0.4  # Of the rmse: an error that is left out then adds under a tenth to it.
_ROUNDING = 1e-12  # A quantity whose sd is a smaller share of its mean is a constant.


class Accuracy:
    """The estimates and errors of the quantities that have a goal."""

    def __init__(
        self, levels: Levels, rmse: float | Mapping[str, float] | None, weak_order: float
    ) -> None:
        self.levels, self.rmse, self.weak_order = levels, rmse, weak_order
        self._names = list(rmse) if isinstance(rmse, Mapping) else levels.ladder.quantities.names
        self._terms: dict[OpenLevel, Term] = {}
        self._telescope = TelescopingSum([])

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
        before, now = (self._telescope.terms, self._telescope.checks), (levels, checks)
        if [list(map(id, part)) for part in before] != [list(map(id, part)) for part in now]:
            self._telescope = TelescopingSum(levels, checks, self.weak_order)
        return self._telescope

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

    def negligible_shift(self, goal: np.ndarray) -> float:
        """Return a shift of the posterior, in its sds, that adds little to any quantity's error."""
        with np.errstate(all="ignore"):
            return _NEGLIGIBLE * float(np.fmin.reduce(goal / self.telescope().sd, initial=np.inf))

    def can_see_bias(self, goal: np.ndarray) -> bool:
        """Return whether the finest comparison is above the chains', and resolves any forcing.

        Draws that are reweighted to a coarser level cannot show what only a finer one resolves.
        """
        if self.levels.layout.top <= max(self.levels.floor, self.levels.scouted):
            return False
        ladder, top = self.levels.ladder, self.levels.layout.top
        errors = (
            each.error_at(top) for each in ladder.forcing(ladder.plain[self.levels.layout.first])
        )
        return all(error.is_resolved(self.negligible_shift(goal)) for error in errors)
