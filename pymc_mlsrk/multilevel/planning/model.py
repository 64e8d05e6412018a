"""The planner's model of a ladder's error and cost, from which all its choices follow.

For each quantity, a ladder's reported squared error is

    bias^2 + sum over its terms of V / N,

for a term with variance V and N draws. The terms are the first level, the corrections in the sum,
and the corrections from which the bias is estimated, since their Monte Carlo error counts as bias.
The work that remains is

    sum over its terms of C (N - draws made), with the opening of any level that is not yet open,

for a cost C a draw. `allocate` gives the cheapest N that meet the goal, and the planner takes the
ladder with the least work. What has not been measured is guessed from its nearest neighbour.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.model.key import FilterChoice, counts_for
from pymc_mlsrk.multilevel.execution.ladder import OTHER_CALLS
from pymc_mlsrk.multilevel.execution.open_level import OpenLevel
from pymc_mlsrk.multilevel.planning.accuracy import BIAS_SHARE, Accuracy
from pymc_mlsrk.multilevel.planning.levels import Layout
from pymc_mlsrk.multilevel.planning.plan import allocate
from pymc_mlsrk.posterior.cost import work_of
from pymc_mlsrk.posterior.density import work_per_update
from pymc_mlsrk.telescope import extrapolate, squared_error


@dataclass(frozen=True)
class PlanOptions:
    """The guesses for what has not been measured, and the margins on what has."""

    approximate_span: float = 2.5  #: The autocorrelation time of chains with no filter's noise.
    error_variance: float = 0.1  #: Of the approximation's error, where it is worth using.
    compiling: float = 1e9  #: The work of compiling the Gaussian filter.
    #: Standard errors by which an estimated bias must exceed its share to rule a ladder out.
    clear_errors: float = 1.5
    #: Squared standard errors within which a bias may be chance, so that draws can lower it.
    chance: float = 3.0
    #: On the draws that seem needed, so that a run does not stop on a lucky estimate; and on the
    #: work of a change of ladder, so that Monte Carlo error does not make the plan alternate.
    margin: float = 1.1
    growth: int = 4  #: The most by which a level grows before its variance is measured again.
    wanted_r_hat: float = 1.03  #: For sound error bars.
    growth_for_mixing: float = 1.3  #: Less would hardly move R-hat.
    longest_for_mixing: int = 32  #: In pilots' lengths, after which a chain gets a warning.


OPTIONS = PlanOptions()


class Need(NamedTuple):
    """One term of the model. Draws are for each chain."""

    level: OpenLevel | None  #: None if it is not open.
    variance: np.ndarray  #: V, by quantity.
    cost: float  #: C.
    fewest: float  #: The draws that a sound error bar needs.
    made: float  #: The draws so far. The work of opening a level counts as negative ones.
    stride: int = 0  #: The first term's draws for each draw here, if this one reweights them.


class Choice(NamedTuple):
    """A ladder, its terms, the draws that each should have, and the work still to do."""

    layout: Layout
    needs: list[Need]
    draws: np.ndarray
    work: float
    is_fine_enough: bool


class Model:
    """The model as the draws so far have fitted it, for one goal."""

    def __init__(self, accuracy: Accuracy, goal: np.ndarray) -> None:
        self._accuracy, self._goal = accuracy, goal
        self._levels, self._ladder = accuracy.levels, accuracy.levels.ladder
        self._bias = functools.cache(self._estimate_bias)

    def cheapest(self) -> Choice:
        """Return the ladder with the least work, among those whose bias is within its share.

        If there is none, it is among those that end at the finest level there can be next.
        """
        layouts = list(self._layouts())
        finest = max(each.last for each in layouts)
        allowed = [each for each in layouts if self._bias(each.last, each.top)[2]] or [
            each for each in layouts if each.last == finest
        ]
        discounts = {self._levels.layout: 1 / OPTIONS.margin}
        choices = map(self.price, allowed)
        return min(choices, key=lambda each: each.work * discounts.get(each.layout, 1))

    def _layouts(self) -> Iterator[Layout]:
        """Yield the ladders that need at most one new level at either end."""
        levels = self._levels
        if self._accuracy.has_no_bias:
            ranges = [(levels.layout.first,) * 3]
        else:
            lowest, floor = min(self._ladder.coupled), levels.floor
            ranges = [
                (first, last, top)
                for top in range(
                    levels.layout.top, min(levels.layout.top + 1, levels.max_level) + 1
                )
                for last in range(max(lowest - 1, floor) if top > floor else top, top + 1)
                for first in range(min(max(lowest - 2, floor), last), last + 1)
            ]
        if (wanted := self._ladder.first_level) is not None and wanted >= levels.floor:
            ranges = [(wanted, last, top) for _, last, top in ranges if last >= wanted] or ranges
        for (first, last, top), is_approximate in itertools.product(ranges, (False, True)):
            if not is_approximate or levels.may_approximate(first):
                yield Layout(first, last, top, is_approximate)

    def price(self, layout: Layout) -> Choice:
        """Allocate a ladder's draws, and total the work that remains."""
        bias, weights, is_fine_enough = self._bias(layout.last, layout.top)
        needs, sharing = self._first_terms(layout), self._sharing(layout)
        needs = [each._replace(variance=sharing * each.variance) for each in needs]
        for number in sorted({*range(layout.first + 1, layout.last + 1), *weights}):
            need = self._correction(number, layout, needs[0].level)
            weight = sharing * (layout.first < number <= layout.last) + weights.get(number, 0)
            needs.append(need._replace(variance=weight * need.variance))

        _, variances, costs, fewest, made, strides = map(np.array, zip(*needs, strict=True))
        chains, budgets = self._ladder.chains, self._goal**2 - bias**2
        draws = np.maximum(fewest, made)
        if ((variances / draws[:, None]).sum(axis=0) > budgets * chains).any():
            draws = np.maximum(
                draws, allocate(variances, costs, budgets * chains / OPTIONS.margin, draws)
            )
        draws[0] = max(draws[0], (draws * strides)[strides > 0].max(initial=0))
        return Choice(layout, needs, draws, float((draws - made) @ costs) * chains, is_fine_enough)

    def _estimate_bias(self, last: int, top: int) -> tuple[np.ndarray, dict[int, np.ndarray], bool]:
        """Return the part of a ladder's bias that no draws can lower, and what makes up the rest.

        The rest is the corrections' squared errors, each times a weight. Last comes whether the
        bias may be within its share of the goal.
        """
        if self._accuracy.has_no_bias:
            return np.zeros_like(self._goal), {}, True
        opened, allowed = self._levels.layout.top, BIAS_SHARE * self._goal
        terms = list(map(self._accuracy.term, self._levels.corrections()))
        size, ratio, parts = extrapolate(min(last, opened), terms, self._accuracy.weak_order)
        variance, apart = squared_error(parts), sum((f * term.mcse) ** 2 for f, term in parts)
        size, variance, apart = np.nan_to_num([size, variance, apart])
        if last > opened:
            size, variance, apart = size / ratio, variance / ratio**2, apart / ratio**2
        is_fine_enough = bool((size - OPTIONS.clear_errors * np.sqrt(variance) <= allowed).all())
        bias = np.minimum(np.sqrt(np.maximum(size**2 - OPTIONS.chance * variance, 0)), allowed)
        rest = (size + np.sqrt(variance)) ** 2 - bias**2 if is_fine_enough else variance
        scale = np.divide(rest, apart, out=np.ones_like(rest), where=apart > 0)
        weights = {term.level: scale * factor**2 for factor, term in parts}
        if top > opened:  # The new correction takes over the extrapolation.
            weights[opened] = scale * (last < opened)
            weights[top] = scale * ((last < top) + 1 / (ratio - 1)) ** 2
        return bias, weights, is_fine_enough

    def _sharing(self, layout: Layout) -> np.ndarray:
        """Return the factor on the sum's variance from draws that its terms share, once known."""
        if layout != self._levels.layout:
            return np.ones_like(self._goal)
        telescope = self._accuracy.telescope()
        actual, apart = telescope.mcse**2, sum(term.mcse**2 for term in telescope.terms)
        return np.divide(actual, apart, out=np.ones_like(actual), where=actual * apart > 0)

    def _measured(self, level: OpenLevel, layout: Layout, base: OpenLevel | None) -> Need:
        """Return an open level's term. `base` is the chain that gives the ladder's first term."""
        variance, source = np.nan_to_num(self._accuracy.term(level).variance), level.drawn_by
        need = Need(level, variance, level.work_per_draw, self._fewest(level, layout), level.draws)
        if source is level:
            return need
        if source is base:
            return need._replace(stride=level.stride)
        return need._replace(cost=need.cost + level.stride * source.work_per_draw)

    def _fewest(self, level: OpenLevel, layout: Layout) -> float:
        """Return the draws at which a level's error bars are sound."""
        record = self._ladder.record(level)
        ess = level.least_ess(is_finest=level.number == layout.last)
        is_mixed = record.source or not record.r_hat > OPTIONS.wanted_r_hat
        if level.number > layout.last or (is_mixed and not record.ess < ess):
            return level.draws
        growth = max(OPTIONS.growth_for_mixing, OPTIONS.margin * ess / max(record.ess, 1))
        return min(level.draws * growth, OPTIONS.longest_for_mixing * level.pilot_draws)

    def _guessed(self, similar: OpenLevel, number: int, layout: Layout, *, coupled: bool) -> Need:
        """Return the term of a level that is not open, from one of the same kind."""
        ladder, record = self._ladder, self._ladder.record(similar)
        cost = similar.tuning.work_per_update(ladder.target, ladder.level(number, coupled=coupled))
        ess = similar.least_ess(is_finest=number == layout.last) * (number <= layout.last)
        fewest = max(ess * similar.draws / max(record.ess, 1), similar.pilot_draws)
        variance = np.nan_to_num(self._accuracy.term(similar).variance)
        if similar.drawn_by is not similar:
            return Need(None, variance, cost, fewest, 0, similar.stride)
        warmup = (ladder.round_length(similar.tuning) + OTHER_CALLS) / similar.thinning
        return Need(None, variance, cost * similar.thinning, fewest, -warmup)

    def _correction(self, number: int, layout: Layout, base: OpenLevel | None) -> Need:
        coupled, is_summed = self._ladder.coupled, layout.first < number <= layout.last
        if number in coupled and (not is_summed or self._levels.serves(number, layout)):
            return self._measured(coupled[number], layout, base)
        similar = coupled[min(coupled, key=lambda each: abs(each - number))]
        need = self._guessed(similar, number, layout, coupled=True)
        # Strong rates of two and of one: each is the more cautious in its direction.
        rate = 4 if number < similar.number else 1 / 2
        factor = rate ** abs(number - similar.number)
        if layout.is_approximate and not similar.drawn_by.level.is_approximate:
            factor *= math.exp(-similar.tuning.estimator_variance)  # The source's own noise goes.
        return need._replace(variance=factor * need.variance)

    def _first_terms(self, layout: Layout) -> list[Need]:
        """Return the first level's term; or the approximate posterior's, and that of its error."""
        ladder, number = self._ladder, layout.first
        if layout.is_approximate and number in ladder.from_approximate:
            source = (corrected := ladder.from_approximate[number]).source
            return [self._measured(each, layout, source) for each in (source, corrected)]
        similar = ladder.plain.get(number) or ladder.plain[self._levels.layout.first]
        if number in ladder.plain:
            chains = self._measured(similar, layout, similar)
        else:
            chains = self._guessed(similar, number, layout, coupled=False)
        if not layout.is_approximate:
            return [chains]

        target, tuning, level = ladder.target, similar.tuning, ladder.level(number, coupled=False)
        variance = np.nan_to_num(self._accuracy.telescope().sd ** 2)
        # Its sigma points cost about as much as the fewest particles do.
        fewest_particles = [FilterChoice("off", counts_for("off")[0])] * len(target.series)
        cost = work_of(target.series, number, fewest_particles) + tuning.trajectory_work
        opening = OPTIONS.compiling * (not target.has_gradients) / ladder.chains
        if chains.level is None:  # The chains' pilot comes first, for its settings and as a check.
            opening += (similar.pilot_draws - chains.made) * chains.cost
        fewest = OPTIONS.approximate_span * similar.least_ess(is_finest=True) / ladder.chains
        noise = math.expm1(tuning.estimator_variance + OPTIONS.error_variance)
        call = work_per_update(target, level, tuning.choice)
        return [
            Need(None, OPTIONS.approximate_span * variance, cost, fewest, -opening / cost),
            Need(
                None, noise * variance, call, fewest * (1 + noise) / OPTIONS.approximate_span, 0, 2
            ),
        ]

    def next_draws(self, choice: Choice, most: int) -> dict[OpenLevel, int]:
        """Return the next round's draws for the present ladder, at the levels that need more."""
        wanted = {
            need.level: draws
            for need, draws in zip(choice.needs, choice.draws, strict=True)
            if need.level
        }
        for source in [each.drawn_by for each in wanted if each.number <= choice.layout.last]:
            wanted.setdefault(source, self._fewest(source, choice.layout))
        limited = {
            level: math.ceil(min(draws, OPTIONS.growth * level.draws, most // level.stride))
            for level, draws in wanted.items()
        }
        return {level: draws for level, draws in limited.items() if draws > level.draws}
