"""Predict the work that each possible range of levels still needs, and allocate the draws."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.multilevel.execution.ladder import OTHER_CALLS
from pymc_mlsrk.multilevel.execution.open_level import OpenLevel
from pymc_mlsrk.multilevel.planning.accuracy import BIAS_SHARE, Accuracy, Bias
from pymc_mlsrk.multilevel.planning.plan import allocate

# Choosing a ladder.
# The assumed variance of a correction that is not open, over that of the next finer one. It is what
# a strong rate of two gives.
_UNSEEN_VARIANCE = 4
# Favours the present levels, so that Monte Carlo error does not make the plan alternate.
_INCUMBENT_DISCOUNT = 0.9

# Adding draws.
_MARGIN = 1.1  # More draws than seem needed, so that the run does not stop on a lucky estimate.
_GROWTH = 4  # A level grows at most so many times before its variance is measured again.
_GROWTH_FOR_MIXING = 1.3  # The least growth for poor mixing: less would hardly move R-hat.
_GROWTH_FOR_BIAS = 2  # Halves the variance of a correction that may be large only by chance.
_WANTED_R_HAT = 1.03  # Clear of the value at which a result warns.
_LONGEST_FOR_MIXING = 32  # In lengths of the pilot. A chain that needs more gets a warning.


class Choice(NamedTuple):
    """A ladder from `first` to `last`, the work still to do for it, and its draws a chain."""

    work: float
    first: int
    last: int
    draws: np.ndarray


class _Prediction(NamedTuple):
    """What one level would need, as measured or guessed. Draws are for each chain."""

    variance: np.ndarray  #: For one draw, by quantity.
    cost: float  #: The work of one draw.
    fewest: float  #: The draws that a sound error bar needs.
    spent: float  #: The draws already made. A warm-up that is still to come counts as negative.
    stride: int = 0  #: The first level's draws for each draw here, if this level reweights them.


def _predict(accuracy: Accuracy, number: int, first: int, last: int) -> _Prediction:
    """Predict a level's needs in a ladder, from a similar level if it is not open yet."""
    ladder, coupled = accuracy.levels.ladder, number > first
    base = ladder.plain[accuracy.levels.first]
    opened = (ladder.coupled if coupled else ladder.plain).get(number)
    similar = opened or (ladder.coupled[number + 1] if coupled else base)
    guess = _UNSEEN_VARIANCE if coupled and opened is None else 1
    variance = guess * np.nan_to_num(accuracy.term(similar).variance)
    level = ladder.level(number, coupled=coupled)
    cost = similar.thinning * similar.tuning.work_per_update(ladder.target, level)
    ess, source = similar.least_ess(is_finest=number == last), similar.drawn_by
    if source is similar:
        fewest = ess * base.draws / ladder.record(base).ess * base.thinning / similar.thinning
        warmup = (ladder.round_length(similar.tuning) + OTHER_CALLS) / similar.thinning
        return _Prediction(variance, cost, fewest, opened.draws if opened else -warmup)
    fewest = max(ess * similar.draws / max(ladder.record(similar).ess, 1), similar.pilot_draws)
    if not (opened and opened.serves_the_sum):
        return _Prediction(variance, cost, fewest, 0, similar.stride)
    if source.number == first:
        return _Prediction(variance, cost, fewest, similar.draws, similar.stride)
    return _Prediction(
        variance, cost + similar.stride * source.work_per_draw, fewest, similar.draws
    )


def _allocate(
    accuracy: Accuracy, first: int, last: int, budgets: np.ndarray, floors: np.ndarray | None = None
) -> Choice:
    """Allocate the draws of levels `first` to `last`, and total the work that remains.

    `floors` are the draws that the levels get in any case: by default, those already made or needed
    for a sound error bar.
    """
    predictions = [_predict(accuracy, number, first, last) for number in range(first, last + 1)]
    variances, costs, fewest, spent, strides = map(np.array, zip(*predictions, strict=True))
    chains = accuracy.levels.ladder.chains
    floors = np.maximum(fewest, spent) if floors is None else floors
    draws = allocate(variances, costs, budgets * chains / _MARGIN, floors)
    in_all = np.maximum(draws, fewest)
    in_all[0] = max(in_all[0], (in_all * strides)[strides > 0].max(initial=0))
    return Choice(float(np.maximum(in_all - spent, 0) @ costs) * chains, first, last, draws)


def present_choice(accuracy: Accuracy, goal: np.ndarray) -> Choice:
    """Return what the levels that are now in the sum still need."""
    first, last = accuracy.levels.first, accuracy.levels.last
    return _allocate(accuracy, first, last, accuracy.budgets(goal, last))


def choose(accuracy: Accuracy, goal: np.ndarray) -> Choice:
    """Return the cheapest ladder whose bias is small enough."""
    levels = accuracy.levels
    top, lowest, floor = levels.top, min(levels.ladder.coupled), levels.floor
    lasts = [
        last
        for last in range(max(lowest - 1, floor), top)
        if top > floor and (accuracy.bias(last) <= BIAS_SHARE * goal).all()
    ]
    choices = [
        _allocate(accuracy, first, last, accuracy.budgets(goal, last))
        for last in (*lasts, top)
        for first in range(max(lowest - 2, floor), last + 1)
    ]
    discounts = {(levels.first, levels.last): _INCUMBENT_DISCOUNT}
    return min(choices, key=lambda c: c.work * discounts.get((c.first, c.last), 1))


def _draws_for_accuracy(accuracy: Accuracy, budgets: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Return the draws that the present ladder needs, or zeros if it is accurate enough."""
    levels, telescope = accuracy.levels, accuracy.telescope()
    actual = telescope.mcse**2
    if not (actual > budgets).any():
        return np.zeros(len(telescope.terms))
    # `allocate` assumes independent terms, so scale the budgets to allow for shared draws.
    if_independent = np.sum([term.mcse**2 for term in telescope.terms], axis=0)
    budgets = budgets * np.divide(
        if_independent, actual, out=np.ones_like(actual), where=actual * if_independent > 0
    )
    return _allocate(accuracy, levels.first, levels.last, budgets, floors).draws


def _draws_for_mixing(accuracy: Accuracy, level: OpenLevel) -> float:
    """Return the draws that a level needs for its error bars to be sound, or zero."""
    record = accuracy.levels.ladder.record(level)
    ess = level.least_ess(is_finest=level.number == accuracy.levels.last)
    if not (record.ess < ess or (not record.source and record.r_hat > _WANTED_R_HAT)):
        return 0
    growth = max(_GROWTH_FOR_MIXING, _MARGIN * ess / max(record.ess, 1))
    return min(level.draws * growth, _LONGEST_FOR_MIXING * level.pilot_draws)


def wanted_draws(
    accuracy: Accuracy, goal: np.ndarray, bias: Bias, most: int
) -> dict[OpenLevel, int]:
    """Return the draws for the next round, for the levels that need more."""
    levels = accuracy.levels
    used = levels.outcome()[0]
    sources = [each.drawn_by for each in used]
    wanted = {level: _draws_for_mixing(accuracy, level) for level in (*used, *sources)}
    # A bias that is in doubt may prove to be zero, so do not yet draw to make room for it.
    budgets = goal**2 if bias is Bias.UNSURE else accuracy.budgets(goal, levels.last)
    floors = np.array([max(wanted[level], level.draws) for level in used])
    for level, needed in zip(used, _draws_for_accuracy(accuracy, budgets, floors), strict=True):
        wanted[level] = max(wanted[level], needed)
    if bias is not Bias.SMALL:
        top = levels.ladder.coupled[levels.top]
        # At `max_level`, a more precise last correction may show that the goal is out of reach, and
        # so save the other draws.
        may_end = top not in used and wanted[used[0]] > used[0].draws
        if bias is Bias.UNSURE or may_end:  # Measure the last correction more precisely.
            wanted[top] = max(wanted.get(top, 0), _GROWTH_FOR_BIAS * top.draws)
    limited = {
        level: math.ceil(min(draws, _GROWTH * level.draws, most // level.stride))
        for level, draws in wanted.items()
    }
    return {level: draws for level, draws in limited.items() if draws > level.draws}
