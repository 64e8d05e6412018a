"""Choose the levels and their draws from measurement, to reach a given accuracy."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping

from pymc_mlsrk.model.series import stepping_levels
from pymc_mlsrk.multilevel.execution.ladder import Ladder
from pymc_mlsrk.multilevel.execution.open_level import OpenLevel
from pymc_mlsrk.multilevel.planning.accuracy import Accuracy
from pymc_mlsrk.multilevel.planning.levels import Layout, Levels
from pymc_mlsrk.multilevel.planning.limits import WORK_PER_SECOND
from pymc_mlsrk.multilevel.planning.model import Choice, Model
from pymc_mlsrk.multilevel.planning.plan import OutOfReachError
from pymc_mlsrk.multilevel.planning.reach import Reach
from pymc_mlsrk.multilevel.settings import Limits


class AdaptivePlan:
    """Adaptive multilevel Monte Carlo, after Giles (2008), with a choice of the first level.

    A pilot runs at the declared level. Then, in turn, the `Model` picks the cheapest ladder, and
    either a level that it lacks is opened, or its levels get a round of draws.

    Every decision rests on the draws and on a count of work, so one seed gives one plan.
    """

    def __init__(
        self,
        ladder: Ladder,
        rmse: float | Mapping[str, float] | None,
        limits: Limits,
        *,
        resumable: bool,
        weak_order: float,
    ) -> None:
        self._ladder, self._deadline = ladder, time.monotonic() + limits.max_seconds
        self._levels = Levels(ladder, limits.max_level)
        self._accuracy = Accuracy(self._levels, rmse, weak_order)
        # Repeated calls extend a checkpoint, so the time of one call puts nothing out of reach.
        self._reach = Reach(self._accuracy, math.inf if resumable else limits.max_seconds)
        self._began, self._announced = time.monotonic(), 0.0

    def run(self) -> None:
        """Sample until the goal is met, or a limit is reached or is sure to be."""
        try:
            self._pursue()
        except OutOfReachError as obstacle:
            raise OutOfReachError(
                f"The accuracy asked for is out of reach, so sampling stopped early: {obstacle}. "
                f"{self._reach.advice()}."
            ) from None

    def _pursue(self) -> None:
        ladder, levels, accuracy = self._ladder, self._levels, self._accuracy
        declared = max(stepping_levels(ladder.target.series), default=0)
        levels.scout(min(declared, levels.max_level))
        # Set after the first pilot, which must finish for there to be an answer.
        ladder.deadline = self._deadline
        if not accuracy.has_no_bias:
            levels.couple(max(levels.layout.first, 1))
        while True:
            goal = accuracy.goal()
            self._reach.check_any_ladder(goal)
            can_go_on = not accuracy.has_no_bias and levels.layout.top < levels.max_level
            if can_go_on and not accuracy.can_see_bias(goal):
                levels.couple(levels.layout.top + 1)
                continue
            if not levels.move_towards(Model(accuracy, goal).cheapest().layout):
                continue
            goal = accuracy.goal()  # The default goal depends on the sd that these levels estimate.
            choice = (model := Model(accuracy, goal)).price(levels.layout)
            self._reach.check_choice(choice, goal)
            self._announce(choice)
            if wanted := model.next_draws(choice, self._reach.most_draws):
                ladder.extend(wanted)
                levels.recheck()
            elif can_go_on and not choice.is_fine_enough:
                levels.couple(levels.layout.top + 1)
            elif levels.guide_holds():
                return

    def _announce(self, choice: Choice) -> None:
        done = self._ladder.work
        if done + choice.work > 2 * self._announced:  # Only a doubling is worth a new line.
            self._announced = done + choice.work
            # A trace's draws cost nothing here, so there may be no work yet to time.
            pace = (time.monotonic() - self._began) / done if done else 1 / WORK_PER_SECOND
            seconds = pace * choice.work
            levels = describe_levels(choice.layout, self._accuracy.weak_order)
            self._ladder.display.say(f"{levels} About {seconds:,.0f} s to go.")

    def outcome(self) -> tuple[list[OpenLevel], list[OpenLevel]]:
        """Return the levels in the sum, and those that only check the bias."""
        return self._levels.outcome()

    def negligible_shift(self) -> float:
        """Return a shift of the posterior, in its sds, that adds little to the error asked for."""
        return self._accuracy.negligible_shift(self._accuracy.goal())

    def shortfall(self, stopped: str | None) -> str | None:
        """Say what accuracy was reached, and why, if it is not what was asked for."""
        return self._reach.shortfall(stopped)


def describe_levels(layout: Layout, weak_order: float) -> str:
    """Say which levels a plan uses."""
    if weak_order == math.inf:
        levels = "The steps are exact, so one level has no bias."
    elif layout.first == layout.last:
        levels = f"A single level, {layout.first}, is cheapest."
    else:
        levels = f"Using levels {layout.first} to {layout.last}."
    return (
        levels
        + " The draws come from the Gaussian filter, and are reweighted." * layout.is_approximate
    )
