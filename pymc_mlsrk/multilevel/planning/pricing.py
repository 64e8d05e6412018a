"""Price each possible ladder by the work that it still needs, and share out its draws."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.multilevel.execution.ladder import OTHER_CALLS
from pymc_mlsrk.multilevel.execution.open_level import OpenLevel
from pymc_mlsrk.multilevel.planning.accuracy import BIAS_SHARE, Accuracy, Bias
from pymc_mlsrk.multilevel.planning.plan import allocate
from pymc_mlsrk.posterior.density import work_per_update

# Choosing a ladder.
_UNSEEN_VARIANCE = 4  # Of a correction, over the next one's: what a strong rate of two gives.
_INCUMBENT_DISCOUNT = 0.9  # The present ladder's edge, so that noise does not make the plan dither.

# Adding draws.
_MARGIN = 1.1  # More draws than seem needed, so that the run does not stop on a lucky estimate.
_GROWTH = 4  # A level grows at most so many times before its variance is measured again.
_GROWTH_FOR_MIXING = 1.3  # At least: a smaller step would hardly move R-hat.
_GROWTH_FOR_BIAS = 2  # Halves the variance of a correction that may be noise.
_WANTED_R_HAT = 1.03  # Clear of the value at which a result warns.
_LONGEST_FOR_MIXING = 32  # In pilots; a chain that needs more is reported, not waited for.


class Choice(NamedTuple):
    """A ladder from `first` to `last`, the work still to do for it, and its draws a chain."""

    work: float
    first: int
    last: int
    draws: np.ndarray


class _Quote(NamedTuple):
    """What one level would take, as measured or guessed. Draws are for each chain."""

    variance: np.ndarray
    cost: float
    fewest: float
    spent: float  #: Negative for a warm-up that is still to come.
    stride: int = 0  #: The first level's draws for each of its own, if it reweights them.


def _quote(accuracy: Accuracy, number: int, first: int, last: int) -> _Quote:
    """Describe a level of a ladder. One that is not open is taken to be like its neighbour."""
    ladder, coupled = accuracy.levels.ladder, number > first
    base = ladder.plain[accuracy.levels.first]
    chains = (ladder.coupled if coupled else ladder.plain).get(number)
    like = chains or (ladder.coupled[number + 1] if coupled else base)
    guess = _UNSEEN_VARIANCE if coupled and chains is None else 1
    variance = guess * np.nan_to_num(accuracy.term(like).variance)
    level = ladder.level(number, coupled=coupled)
    cost = like.thinning * work_per_update(ladder.target, level, like.tuning.choice)
    ess, source = like.least_ess(is_finest=number == last), like.drawn_by
    if source is like:
        fewest = ess * base.draws / ladder.record(base).ess * base.thinning / like.thinning
        warmup = (ladder.round_length + OTHER_CALLS) / like.thinning
        return _Quote(variance, cost, fewest, chains.draws if chains else -warmup)
    fewest = max(ess * like.draws / max(ladder.record(like).ess, 1), like.pilot_draws)
    if not (chains and chains.serves_the_sum):
        return _Quote(variance, cost, fewest, 0, like.stride)
    if source.number == first:
        return _Quote(variance, cost, fewest, like.draws, like.stride)
    return _Quote(variance, cost + like.stride * source.work_per_draw, fewest, like.draws)


def _allocate(
    accuracy: Accuracy, first: int, last: int, budgets: np.ndarray, floors: np.ndarray | None = None
) -> Choice:
    """Price a ladder. `floors` are the draws that its levels get anyway; by default, a guess."""
    quotes = [_quote(accuracy, number, first, last) for number in range(first, last + 1)]
    variances, costs, fewest, spent, strides = map(np.array, zip(*quotes, strict=True))
    chains = accuracy.levels.ladder.chains
    floors = np.maximum(fewest, spent) if floors is None else floors
    draws = allocate(variances, costs, budgets * chains / _MARGIN, floors)
    in_all = np.maximum(draws, fewest)
    in_all[0] = max(in_all[0], (in_all * strides)[strides > 0].max(initial=0))
    return Choice(float(np.maximum(in_all - spent, 0) @ costs) * chains, first, last, draws)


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
    true = telescope.mcse**2
    if not (true > budgets).any():
        return np.zeros(len(telescope.terms))
    # The allocation takes terms to be independent, and those that share draws are not.
    apart = np.sum([term.mcse**2 for term in telescope.terms], axis=0)
    budgets = budgets * np.divide(apart, true, out=np.ones_like(true), where=true * apart > 0)
    return _allocate(accuracy, levels.first, levels.last, budgets, floors).draws


def _draws_for_mixing(accuracy: Accuracy, chains: OpenLevel) -> float:
    """Return the draws that a level needs for its error bars to be sound, or zero."""
    record = accuracy.levels.ladder.record(chains)
    ess = chains.least_ess(is_finest=chains.number == accuracy.levels.last)
    if not (record.ess < ess or (not record.source and record.r_hat > _WANTED_R_HAT)):
        return 0
    growth = max(_GROWTH_FOR_MIXING, _MARGIN * ess / max(record.ess, 1))
    return min(chains.draws * growth, _LONGEST_FOR_MIXING * chains.pilot_draws)


def wanted_draws(
    accuracy: Accuracy, goal: np.ndarray, bias: Bias, most: int
) -> dict[OpenLevel, int]:
    """Return the draws for the next round, for the levels that need more."""
    levels = accuracy.levels
    used = levels.outcome()[0]
    sources = [each.drawn_by for each in used]
    wanted = {chains: _draws_for_mixing(accuracy, chains) for chains in (*used, *sources)}
    # A bias that is in doubt may yet leave sampling the whole of the error.
    budgets = goal**2 if bias is Bias.UNSURE else accuracy.budgets(goal, levels.last)
    floors = np.array([max(wanted[chains], chains.draws) for chains in used])
    for chains, needed in zip(used, _draws_for_accuracy(accuracy, budgets, floors), strict=True):
        wanted[chains] = max(wanted[chains], needed)
    top = levels.ladder.coupled[levels.top]
    # At the highest level allowed, a sharper check may show that the other draws would be in vain.
    may_end = bias is Bias.TOO_LARGE and top not in used and wanted[used[0]] > used[0].draws
    if bias is Bias.UNSURE or may_end:  # More draws settle a doubt, not another level.
        wanted[top] = max(wanted.get(top, 0), _GROWTH_FOR_BIAS * top.draws)
    limited = {
        chains: math.ceil(min(draws, _GROWTH * chains.draws, most // chains.stride))
        for chains, draws in wanted.items()
    }
    return {chains: draws for chains, draws in limited.items() if draws > chains.draws}
