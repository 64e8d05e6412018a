"""Choose the levels and their draws from measurement, to reach a given accuracy."""

from __future__ import annotations

import enum
import math
import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.model.likelihood import LOSS_THAT_MATTERS
from pymc_mlsrk.multilevel.estimation.estimator import TelescopingSum, Term, remaining_bias
from pymc_mlsrk.multilevel.estimation.health import describe_weights
from pymc_mlsrk.multilevel.estimation.quantities import as_columns
from pymc_mlsrk.multilevel.execution.chains import LevelChains
from pymc_mlsrk.multilevel.execution.ladder import OTHER_CALLS, Ladder
from pymc_mlsrk.multilevel.planning.limits import Allowance, rounded_up
from pymc_mlsrk.multilevel.planning.plan import FEWEST_DRAWS, OutOfReachError, allocate
from pymc_mlsrk.multilevel.settings import Limits
from pymc_mlsrk.sampling.density import work_per_update
from pymc_mlsrk.sampling.start import NoStartError

# The goal.
#: With no `rmse`, the goal is this share of each posterior sd.
DEFAULT_SHARE_OF_SD = 0.05
_BIAS_SHARE = 0.6  # Of the rmse; it leaves two thirds of the squared error for sampling.
_ROUNDING = 1e-12  # A quantity whose sd is a smaller share of its mean is a constant.
_NEAR_ENOUGH = 1.02  # Of the goal: a smaller miss is within the error of the rmse itself.

# Pilots.
_SHORTEST_PILOT = 250  # Draws a chain: enough for a rough variance where mixing is good.
_PILOT_AUTOCORRELATIONS = 40  # So that each chain's pilot has about as many effective draws.
_LONGEST_AUTOCORRELATION = 250  # A stuck warm-up must not make a pilot endless.
_LEVELS_TO_SCOUT = 3  # Above the declared one; past an eighth of its step, suspect the model.

# Signs that a level is too coarse to be of use.
_LOSS_RATIO = 2  # Its paths diverge more than twice as often as those of the level above.
_LEAST_WEIGHT_ESS = 0.55  # Two posteriors with no overlap give a balanced mixture one half.
_UNMIXED_R_HAT = 1.2  # Too high for a pilot's shortness to explain.

# Choosing a ladder.
_UNSEEN_VARIANCE = 4  # Of a correction, over the next one's: what a strong rate of two gives.
_INCUMBENT_DISCOUNT = 0.9  # The present ladder's edge, so that noise does not make the plan dither.
_RESOLVED = 3  # A correction can be judged once its error is a third of the size that matters,
_NOISE_ERRORS = 1.5  # or once it exceeds that size by so many errors.

# Adding draws.
_MARGIN = 1.1  # More draws than seem needed, so that the run does not stop on a lucky estimate.
_GROWTH = 4  # A level grows at most so many times before its variance is measured again.
_GROWTH_FOR_MIXING = 1.3  # At least: a smaller step would hardly move R-hat.
_GROWTH_FOR_BIAS = 2  # Halves the variance of a correction that may be noise.
_WANTED_ESS, _WANTED_R_HAT = 200, 1.03  # Clear of the values at which `health` warns.
_LONGEST_FOR_MIXING = 32  # In pilots; a chain that needs more is reported, not waited for.
_MOST_NUMBERS = 10**8  # In one level's draws: 800 MB, of which the result makes a few copies.
_WORTH_ANNOUNCING = 2  # The forecast of the time is repeated only when the work has doubled.

# Giving up.
_HOPELESS_BIAS = 3  # Times the rmse asked for: more draws could only shrink the lesser error.
_CLEAR_ERRORS = 3  # Taken off a correction before it may end a run.
_ADVICE_MARGIN = 1.4  # On the rmse said to be within reach: a pilot may see half the variance.


class _Bias(enum.Enum):
    SMALL = enum.auto()
    UNSURE = enum.auto()  #: The last correction may be only noise.
    TOO_LARGE = enum.auto()


class _Choice(NamedTuple):
    """A ladder from `first` to `last`, the work still to do for it, and its draws a chain."""

    work: float
    first: int
    last: int
    draws: np.ndarray


class AdaptivePlan:
    """Scouts at the declared level, then adds levels above for bias and below for cost.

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
        self._ladder, self._rmse, self._weak_order = ladder, rmse, weak_order
        self._max_level, self._deadline = limits.max_level, time.monotonic() + limits.max_seconds
        # Repeated calls extend a checkpoint, so the time of one call puts nothing out of reach.
        self._seconds_in_all = math.inf if resumable else limits.max_seconds
        self._names = list(rmse) if isinstance(rmse, Mapping) else ladder.quantities.names
        self._terms: dict[LevelChains, tuple[int, Term]] = {}
        self._floor = 0  #: The lowest level that is not known to be unusable.
        self._first = self._last = 0
        self._began, self._announced = time.monotonic(), 0.0

    def _term(self, chains: LevelChains) -> Term:
        if self._terms.get(chains, (0,))[0] != chains.draws:
            self._terms[chains] = chains.draws, self._ladder.record(chains).term(self._names)
        return self._terms[chains][1]

    @staticmethod
    def _pilot(chains: LevelChains) -> int:
        autocorrelation = min(chains.tuning.autocorrelation, _LONGEST_AUTOCORRELATION)
        return max(_SHORTEST_PILOT, math.ceil(_PILOT_AUTOCORRELATIONS * autocorrelation))

    def _open(self, number: int, *, coupled: bool, neighbour: LevelChains | None) -> LevelChains:
        chains = self._ladder.open(number, coupled=coupled, neighbour=neighbour)
        self._ladder.extend({chains: self._pilot(chains)})
        return chains

    def _scout(self, number: int) -> None:
        """Start from cold at the first level, from this one up, at which a start can be found."""
        for trial in range(number, min(number + _LEVELS_TO_SCOUT, self._max_level) + 1):
            try:
                self._first = self._last = trial
                self._open(trial, coupled=False, neighbour=None)
                self._floor = trial if trial > number else 0
                return
            except NoStartError as error:
                failure = error
        raise failure

    def _couple(self, number: int) -> None:
        """Compare a level with the one below, and rule that one out if it is of no use."""
        ladder = self._ladder
        near = (
            ladder.plain.get(number),
            ladder.coupled.get(number + 1),
            ladder.coupled.get(number - 1),
        )
        neighbour = next((each for each in near if each), None) or ladder.plain[number - 1]
        record = ladder.record(self._open(number, coupled=True, neighbour=neighbour))
        weights = np.exp(record.stats["log_weight_coarse"]) + 1e-300  # All may be zero.
        lost = np.average(record.stats["lost_coarse"], weights=weights)
        unstable = lost > LOSS_THAT_MATTERS + _LOSS_RATIO * float(record.stats["lost"].mean())
        far_apart = describe_weights(record) or record.weight_ess < _LEAST_WEIGHT_ESS
        if unstable or far_apart or record.r_hat > _UNMIXED_R_HAT:
            self._floor = max(self._floor, number)

    def _corrections(self) -> list[LevelChains]:
        """Return the coupled levels that can be trusted, or else the highest."""
        ready = {
            n: chains
            for n, chains in sorted(self._ladder.coupled.items())
            if chains.draws >= FEWEST_DRAWS
        }
        return [chains for n, chains in ready.items() if n > self._floor] or list(ready.values())[
            -1:
        ]

    def outcome(self) -> tuple[list[LevelChains], list[LevelChains]]:
        """Return the levels in the sum, and those that only check the bias."""
        ladder = self._ladder
        base = ladder.plain.get(self._first)
        if base is None or base.draws < FEWEST_DRAWS:
            return [], []
        levels = [base, *(ladder.coupled[n] for n in range(self._first + 1, self._last + 1))]
        return levels, [chains for chains in self._corrections() if chains not in levels]

    def _telescope(self) -> TelescopingSum:
        levels, checks = (list(map(self._term, part)) for part in self.outcome())
        return TelescopingSum(levels, checks, self._weak_order)

    def _goal(self) -> np.ndarray:
        """Return each quantity's rmse; infinity for one that is constant or not finite."""
        telescope = self._telescope()
        sd = telescope.sd
        if isinstance(self._rmse, Mapping):
            draws = self._ladder.record(self.outcome()[0][0]).draws
            goal = np.repeat(
                [self._rmse[n] for n in self._names], [draws[n][0, 0].size for n in self._names]
            )
        else:
            goal = DEFAULT_SHARE_OF_SD * sd if self._rmse is None else np.full_like(sd, self._rmse)
        return np.where(sd > _ROUNDING * abs(telescope.mean), goal, np.inf)

    def _bias(self, last: int) -> np.ndarray:
        corrections = list(map(self._term, self._corrections()))
        return np.nan_to_num(remaining_bias(last, corrections, self._weak_order))

    def _price(self, first: int, last: int, goal: np.ndarray) -> _Choice:
        """Work out a ladder's remaining cost, with guesses for the levels that are not open."""
        ladder, base = self._ladder, self._ladder.plain[self._first]
        variances, costs, spent = [], [], []
        for number in range(first, last + 1):
            coupled = number > first
            chains = (ladder.coupled if coupled else ladder.plain).get(number)
            like = chains or (ladder.coupled[number + 1] if coupled else base)
            guess = _UNSEEN_VARIANCE if coupled and chains is None else 1
            variances.append(guess * np.nan_to_num(self._term(like).variance))
            costs.append(
                work_per_update(
                    ladder.target, ladder.level(number, coupled=coupled), like.tuning.choice
                )
            )
            spent.append(chains.draws if chains else -ladder.round_length - OTHER_CALLS)
        budgets = _budgets(goal, self._bias(last))
        draws = _MARGIN * allocate(np.array(variances), np.array(costs), budgets) / ladder.chains
        mixing = ladder.record(base).ess / base.draws
        remaining = np.maximum(np.maximum(draws, _WANTED_ESS / mixing) - spent, 0)
        return _Choice(float(remaining @ costs) * ladder.chains, first, last, draws)

    def _choose(self, goal: np.ndarray) -> _Choice:
        """Return the cheapest ladder whose bias is small enough."""
        top, lowest = max(self._ladder.coupled), min(self._ladder.coupled)
        trusted = top > self._floor
        lasts = [
            last
            for last in range(max(lowest - 1, self._floor), top)
            if trusted and (self._bias(last) <= _BIAS_SHARE * goal).all()
        ]
        firsts = range(max(lowest - 2, self._floor), top + 1)
        choices = [
            self._price(first, last, goal)
            for last in (*lasts, top)
            for first in firsts
            if first <= last
        ]
        discounts = {(self._first, self._last): _INCUMBENT_DISCOUNT}
        return min(choices, key=lambda c: c.work * discounts.get((c.first, c.last), 1))

    def _judge_bias(self, goal: np.ndarray) -> _Bias:
        chains = self._ladder.coupled[top := max(self._ladder.coupled)]
        if top <= self._floor:
            return _Bias.TOO_LARGE
        term, allowed = self._term(chains), _BIAS_SHARE * goal
        too_large = self._bias(top) > allowed
        visible = allowed * self._weak_order  # The correction whose tail is the allowed bias.
        unresolved = term.mcse > visible / _RESOLVED
        may_be_noise = unresolved & (abs(term.value) < visible + _NOISE_ERRORS * term.mcse)
        if (too_large & ~may_be_noise).any():
            return _Bias.TOO_LARGE
        return _Bias.UNSURE if too_large.any() else _Bias.SMALL

    def _adopt(self, choice: _Choice) -> bool:
        """Open one level that a choice lacks; return whether it has them all."""
        ladder = self._ladder
        if choice.first + 1 < min(ladder.coupled) and choice.first < choice.last:
            self._couple(choice.first + 1)
        elif choice.first not in ladder.plain:
            neighbour = ladder.coupled.get(choice.first + 1) or ladder.coupled[choice.first]
            chains = self._open(choice.first, coupled=False, neighbour=neighbour)
            if ladder.record(chains).r_hat > _UNMIXED_R_HAT and choice.first < max(ladder.coupled):
                self._floor = choice.first + 1
        else:
            self._first, self._last = choice.first, choice.last
            return True
        return False

    def _wanted_draws(
        self, choice: _Choice, goal: np.ndarray, bias: _Bias
    ) -> dict[LevelChains, int]:
        accurate = not (self._telescope().mcse ** 2 > _budgets(goal, self._bias(choice.last))).any()
        wanted = {}
        for chains, needed in zip(self.outcome()[0], choice.draws, strict=True):
            record, wanted[chains] = self._ladder.record(chains), 0 if accurate else needed
            if record.ess < _WANTED_ESS or record.r_hat > _WANTED_R_HAT:
                for_mixing = chains.draws * max(
                    _GROWTH_FOR_MIXING, _MARGIN * _WANTED_ESS / record.ess
                )
                longest = _LONGEST_FOR_MIXING * self._pilot(chains)
                wanted[chains] = max(wanted[chains], min(for_mixing, longest))
        if bias is _Bias.UNSURE:  # More draws settle that, not another level.
            top = self._ladder.coupled[max(self._ladder.coupled)]
            wanted[top] = max(wanted.get(top, 0), _GROWTH_FOR_BIAS * top.draws)
        limited = {
            k: min(math.ceil(n), _GROWTH * k.draws, self._most_draws()) for k, n in wanted.items()
        }
        return {chains: draws for chains, draws in limited.items() if draws > chains.draws}

    def _most_draws(self) -> int:
        """Return how long a chain may grow before memory becomes a concern."""
        return _MOST_NUMBERS // (self._ladder.numbers_per_draw * self._ladder.chains)

    @property
    def _allowance(self) -> Allowance:
        return Allowance(self._most_draws(), self._seconds_in_all)

    def _check_any_ladder(self, goal: np.ndarray) -> None:
        """Give up if the first level alone, were it the cheapest one, would need far too much."""
        ladder, base = self._ladder, self._ladder.plain[self._first]
        cheapest = ladder.level(self._floor, coupled=False)
        costs = np.array([work_per_update(ladder.target, cheapest, base.tuning.choice)])
        with np.errstate(over="ignore"):
            draws = np.max((np.sqrt(np.nan_to_num(self._term(base).variance)) / goal) ** 2)
        if obstacle := self._allowance.obstacle(np.array([draws / ladder.chains]), costs):
            raise OutOfReachError(obstacle)

    def _check_choice(self, choice: _Choice, goal: np.ndarray) -> None:
        """Give up if the chosen ladder needs far too much, or its bias dwarfs the goal."""
        costs = np.array([chains.work_per_update for chains in self.outcome()[0]])
        if obstacle := self._allowance.obstacle(choice.draws, costs):
            raise OutOfReachError(obstacle)
        if self._floor < choice.last == self._max_level:
            top = self._term(self._ladder.coupled[choice.last])
            least_bias = (abs(top.value) - _CLEAR_ERRORS * top.mcse) / (
                2 ** math.ceil(self._weak_order) - 1
            )
            if (least_bias > _HOPELESS_BIAS * goal).any():
                raise OutOfReachError(
                    f"the bias at max_level={self._max_level} is far larger (raise that, or use a "
                    "scheme of higher order)"
                )

    def _reachable(self) -> np.ndarray:
        """Estimate each quantity's least rmse within the limits, with finer levels if they help."""
        levels, nearest = self.outcome()[0], self._corrections()[-1]
        variances = [self._term(chains).variance for chains in levels]
        costs = [chains.work_per_update for chains in levels]
        bias, best = self._bias(self._last), np.inf
        for number in range(self._last + 1, self._max_level + 2):
            mcse = self._allowance.least_mcse(variances, costs, self._ladder.chains)
            best = np.fmin(best, np.maximum(np.hypot(mcse, bias), bias / _BIAS_SHARE))
            # A level doubles the cost and, at the slowest usual rate, halves the variance.
            growth = 2.0 ** (number - self._term(nearest).level)
            variances.append(self._term(nearest).variance / growth)
            costs.append(nearest.work_per_update * growth)
            bias = bias / 2**self._weak_order
        return np.asarray(best)

    def _announce(self, choice: _Choice) -> None:
        done = self._ladder.work
        if done + choice.work > _WORTH_ANNOUNCING * self._announced:
            self._announced = done + choice.work
            seconds = (time.monotonic() - self._began) * choice.work / done
            self._ladder.display.say(
                f"{describe_levels(choice.first, choice.last)} About {seconds:,.0f} s to go."
            )

    def _advise(self) -> str:
        """Say what to ask for in place of a goal that is out of reach."""
        goal, reachable = self._goal(), self._reachable()
        usable = np.isfinite(goal) & np.isfinite(reachable) & (reachable > 0)
        if not usable.any():
            return "Ask for a larger rmse"
        # One number serves every quantity; otherwise each has a goal of its own.
        shared = isinstance(self._rmse, float)
        worst = int(np.where(usable, reachable / (1 if shared else goal), 0).argmax())
        whose = "" if shared else f" for {self._label(worst)}"
        return (
            f"About rmse={rounded_up(_ADVICE_MARGIN * reachable[worst]):g}{whose} is within reach"
        )

    def _label(self, quantity: int) -> str:
        return as_columns(self._ladder.record(self.outcome()[0][0]).draws, self._names)[0][quantity]

    def run(self) -> None:
        """Sample until the goal is met, or a limit is reached or seen to be in the way."""
        try:
            self._refine()
        except OutOfReachError as obstacle:
            raise OutOfReachError(
                f"The accuracy asked for is out of reach, so sampling stopped early: {obstacle}. "
                f"{self._advise()}."
            ) from None

    def _refine(self) -> None:
        ladder = self._ladder
        self._scout(
            min(max(series.sde.numerics.level for series in ladder.target.series), self._max_level)
        )
        ladder.deadline = self._deadline  # The scout always finishes, so that there is an answer.
        self._couple(max(self._first, 1))
        while True:
            goal = self._goal()
            self._check_any_ladder(goal)
            bias, top = self._judge_bias(goal), max(ladder.coupled)
            if bias is _Bias.TOO_LARGE and top < self._max_level:
                self._couple(top + 1)
            elif self._adopt(choice := self._choose(goal)):
                self._check_choice(choice, goal)
                self._announce(choice)
                if not (wanted := self._wanted_draws(choice, goal, bias)):
                    return
                ladder.extend(wanted)

    def shortfall(self, stopped: str | None) -> str | None:
        """Say what accuracy was reached, and why, if it is not what was asked for."""
        telescope, goal = self._telescope(), self._goal()
        excess = np.where(np.isfinite(goal), np.nan_to_num(telescope.rmse, nan=np.inf), 0) / goal
        if excess.max(initial=0) <= _NEAR_ENOUGH:
            return stopped
        if not stopped and max(chains.draws for chains in self._terms) >= self._most_draws():
            stopped = "The draws reached the limit on memory. Ask for a larger rmse."
        stopped = stopped or (
            f"The driver reached max_level={self._max_level}. Raise it, or use a scheme of higher "
            "order."
        )
        worst = int(excess.argmax())
        label = self._label(worst)
        return (
            f"{stopped} The accuracy reached for {label} is rmse {telescope.rmse[worst]:.3g} (mcse "
            f"{telescope.mcse[worst]:.3g}, bias {telescope.bias[worst]:.3g}), not the "
            f"{goal[worst]:.3g} asked for."
        )


def _budgets(goal: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Return the squared error that the bias leaves for sampling."""
    return goal**2 * (1 - np.minimum(bias / goal, _BIAS_SHARE) ** 2)


def describe_levels(first: int, last: int) -> str:
    """Say which levels a plan uses."""
    return (
        f"A single level, {first}, is cheapest."
        if first == last
        else f"Using levels {first} to {last}."
    )
