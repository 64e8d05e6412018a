"""See when a goal is out of reach, and say what was reached or could be."""

from __future__ import annotations

import itertools
import math

import numpy as np

from pymc_mlsrk.multilevel.estimation.health import LOW_REWEIGHTED_ESS
from pymc_mlsrk.multilevel.planning.accuracy import Accuracy
from pymc_mlsrk.multilevel.planning.limits import WORK_PER_SECOND, Allowance, rounded_up
from pymc_mlsrk.multilevel.planning.model import Choice, Model
from pymc_mlsrk.multilevel.planning.plan import OutOfReachError
from pymc_mlsrk.posterior.density import work_per_update

_MOST_NUMBERS = 100_000_000  # In one level's draws: 800 MB, of which the result makes a few copies.
_NEAR_ENOUGH = 1.02  # Of the goal: a smaller miss is within the error of the rmse itself.
# Times the rmse asked for. More draws would hardly lower an error with such a bias.
_HOPELESS_BIAS = 3
_CLEAR_ERRORS = 3  # Standard errors taken off a correction before its size may stop a run.
_ADVICE_MARGIN = 1.4  # On the rmse said to be within reach: a pilot may see half the variance.
_TIGHTER = 1.2  # The factor between the goals that are tried for that advice.


class Reach:
    """Checks a plan against the limits on memory, time and level."""

    def __init__(self, accuracy: Accuracy, seconds: float) -> None:
        self._accuracy, self._seconds = accuracy, seconds
        self._levels, self._ladder = accuracy.levels, accuracy.levels.ladder

    @property
    def most_draws(self) -> int:
        """How long a chain may grow before memory becomes a concern."""
        return _MOST_NUMBERS // (self._ladder.numbers_per_draw * self._ladder.chains)

    @property
    def _allowance(self) -> Allowance:
        return Allowance(self.most_draws, self._seconds)

    def check_any_ladder(self, goal: np.ndarray) -> None:
        """Give up if the first term alone is far beyond the limits, even at the cheapest level."""
        ladder, base = self._ladder, self._ladder.plain[self._levels.layout.first]
        cheapest = ladder.level(self._levels.floor, coupled=False)
        costs = np.array([work_per_update(ladder.target, cheapest, base.tuning.choice)])
        with np.errstate(over="ignore"):
            draws = np.max((np.sqrt(np.nan_to_num(self._accuracy.term(base).variance)) / goal) ** 2)
        if obstacle := self._allowance.obstacle(np.array([draws / ladder.chains]), costs):
            raise OutOfReachError(obstacle)

    def check_choice(self, choice: Choice, goal: np.ndarray) -> None:
        """Give up if the chosen ladder needs far too much, or its bias dwarfs the goal."""
        levels, used = self._levels, self._levels.outcome()[0]
        records = map(self._ladder.record, used)
        if any(record.source and record.ess < LOW_REWEIGHTED_ESS for record in records):
            return  # A few large weights dominate that variance, so it is too unsure to stop on.
        # Reweighting runs in parallel, so only the source's chains bound the time.
        pairs = [
            (need.level, n)
            for need, n in zip(choice.needs, choice.draws, strict=True)
            if need.level
        ]
        draws, costs = np.transpose(
            [(n * level.stride, level.drawn_by.work_per_draw) for level, n in pairs]
        )
        if obstacle := self._allowance.obstacle(draws, costs):
            raise OutOfReachError(obstacle)
        if not self._accuracy.has_no_bias and levels.floor < choice.layout.last == levels.max_level:
            top = self._accuracy.term(self._ladder.coupled[choice.layout.last])
            fastest = 2 ** math.ceil(self._accuracy.weak_order)
            least_bias = (abs(top.value) - _CLEAR_ERRORS * top.mcse) / (fastest - 1)
            if (least_bias > _HOPELESS_BIAS * goal).any():
                raise OutOfReachError(
                    f"the bias at max_level={levels.max_level} is far larger (raise that, or use a "
                    "scheme of higher order)"
                )

    def _reachable(self, goal: np.ndarray) -> np.ndarray:
        """Tighten the rmse reached so far towards a goal, while the cheapest plan for it fits."""
        reached = np.nan_to_num(self._accuracy.telescope().rmse, posinf=0) * np.isfinite(goal)
        if isinstance(self._accuracy.rmse, float):  # It must suit every quantity.
            reached = np.full_like(reached, reached.max())
        while (reached > goal).any():
            choice = Model(self._accuracy, np.maximum(reached / _TIGHTER, goal)).cheapest()
            is_in_time = choice.work <= self._seconds * WORK_PER_SECOND
            if not (choice.is_fine_enough and is_in_time and choice.draws.max() <= self.most_draws):
                break
            reached = reached / _TIGHTER
        return reached

    def advice(self) -> str:
        """Say what to ask for in place of a goal that is out of reach."""
        reachable = self._reachable(goal := self._accuracy.goal())
        if not reachable.any():
            return "Ask for a larger rmse"
        worst = int((np.log(reachable + math.ulp(0)) - np.log(goal)).argmax())
        is_shared = isinstance(self._accuracy.rmse, float)
        whose = "" if is_shared else f" for {self._accuracy.label(worst)}"
        return (
            f"About rmse={rounded_up(_ADVICE_MARGIN * reachable[worst]):g}{whose} is within reach"
        )

    def shortfall(self, stopped: str | None) -> str | None:
        """Say what accuracy was reached, and why, if it is not what was asked for."""
        telescope, goal = self._accuracy.telescope(), self._accuracy.goal()
        excess = np.where(np.isfinite(goal), np.nan_to_num(telescope.rmse, nan=np.inf), 0) / goal
        if excess.max(initial=0) <= _NEAR_ENOUGH:
            return stopped
        opened = itertools.chain(*self._levels.outcome())
        if not stopped and any(each.draws >= self.most_draws // each.stride for each in opened):
            stopped = "The draws reached the limit on memory. Ask for a larger rmse."
        stopped = stopped or (
            f"The driver reached max_level={self._levels.max_level}. Raise it, or use a scheme of "
            "higher order."
        )
        worst = int(excess.argmax())
        label = self._accuracy.label(worst)
        return (
            f"{stopped} The accuracy reached for {label} is rmse {telescope.rmse[worst]:.3g} (mcse "
            f"{telescope.mcse[worst]:.3g}, bias {telescope.bias[worst]:.3g}), not the "
            f"{goal[worst]:.3g} asked for."
        )
