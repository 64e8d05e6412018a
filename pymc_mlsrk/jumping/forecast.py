"""A particle's forecast of the next row: a normal for each regime there, and each count of jumps.

It linearises the drift, holds the other coefficients at the present state, and takes any change of
regime to come half way.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.jumping.model import MOST_EVENTS, GuidedJumps, Kind
from pymc_mlsrk.jumping.normals import Mixture, Outlook, array, dot, product, select, times
from pymc_mlsrk.jumping.records import RowRecord, StepRecord
from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import (
    WIDTH,
    Block,
    Buffer,
    Lanes,
    Variable,
    counted,
    intrinsic,
    repeat,
    where,
)
from pymc_mlsrk.native.matrices import Matrix

_MOST_TERMS = 2**13  # Combinations of counts.
#: The floats of work space that a sum over the counts takes.
SCRATCH_SIZE = 2 * WIDTH * _MOST_TERMS
# Counts go so many sds and so many events beyond their mean, which leaves out under 3e-9 of their
# probability; and as far again as the row's residual may call for, up to a limit.
_SDS, _SPARE, _MOST_REACH = 6.0, 4.0, 50.0
# The least mean of a count that is proposed for a gap, if the rate may yet rise from zero.
_LEAST_MEAN = 0.01
_FREEDOM = 4.0  # A size that is not normal may have heavy tails, so its forecast is a Student t.


def entries(matrix: Matrix) -> np.ndarray:
    """Return a stored matrix as an array."""
    shape = matrix.rows, matrix.columns
    return array([matrix[index] for index in np.ndindex(shape)]).reshape(shape)


def _square(effects: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Return the covariance of `effects @ loadings @ normals`."""
    return product(seen := product(effects, loadings), seen.T)


def _across_lanes(values: Lanes, sign: float) -> Lanes:
    """Return the greatest of a block's values, or with a negative sign the least."""
    while values.width > 1:
        half = values.width // 2
        low, high = values.pick(range(half)), values.pick(range(half, 2 * half))
        values = where(sign * low > sign * high, low, high)
    return values.first()


class Counts(NamedTuple):
    """Each steered kind's events in the rest of a gap."""

    drawn: list[Lanes]
    log_weight: Lanes  #: The log of their Poisson probability over the proposal's.
    log_density: Lanes  #: Of the row, with the counts summed out.
    is_sound: Lanes


class Forecast:
    """From a state as a step begins.

    Parameters
    ----------
    model, step, row
        The model, and the records of the step and of its row.
    start, setting
        The state, and the parameters with the step's start and length.
    """

    def __init__(
        self,
        model: GuidedJumps,
        step: StepRecord,
        row: RowRecord,
        start: Sequence[Lanes],
        setting: tuple[Buffer, Lanes, Lanes],
    ) -> None:
        self._model, self._start, self._setting = model, start, setting
        self._like, self._h, self._remaining = start[0], setting[2], step.remaining[0]
        self.regime = start[-1] if model.jumps.regimes else self._like.filled(0.0)
        shape = model.regimes, model.views

        def by_end(matrix: Matrix) -> np.ndarray:
            effects = entries(matrix).reshape(*shape, model.states)
            effects[..., model.states - bool(model.jumps.regimes) :] = 0.0
            return effects

        #: By the regime at the row, how its views respond to a change in this step.
        self.effects = by_end(step.of_now)
        self._views, of_later, of_drift = map(by_end, (row.views, step.of_later, step.of_drift))
        self._targets, self._errors = entries(row.targets).reshape(shape), entries(row.errors)[:, 0]
        self.across = select(self.regime, list(entries(step.across)))
        self._later = entries(step.later) * entries(row.ends).T
        self._chances = product(entries(step.later).T, self.across)  # Of each regime at the row.

        changes, loadings = model.by_regime(start, [], *setting)
        self.change, self.loadings = (select(self.regime, list(v)) for v in (changes, loadings))
        # By the regime at the row, and then by that in the later steps.
        self._changes = [[product(effect, each) for each in changes] for effect in of_drift]
        self._spreads = [[_square(effect, each) for each in loadings] for effect in of_later]
        share = self._h / (self._h + self._remaining)
        on_average = times(self.effects, share) + times(of_later, 1.0 - share)
        self._sizes = [self._size(model.jumps.kinds[n], on_average) for n in model.steered]

    def _size(self, kind: Kind, effects: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the mean and covariance of an event's effect, by the regime at the row."""
        assert kind.standardised is not None
        mean, slopes, _ = kind.standardised(self._start, [0.0] * kind.variates, *self._setting)
        # Its time is not known, and its effect changes about evenly up to the row.
        timing = times(self.effects - self._views, 12**-0.5)
        return [
            (product(effect, mean), _square(effect, slopes) + _square(change, mean[:, None]))
            for effect, change in zip(effects, timing, strict=True)
        ]

    def outlooks(
        self, state: Sequence[Lanes], following: Any, counts: Sequence[Any], *, with_step: bool
    ) -> list[Outlook]:
        """Return one for each regime at the row.

        `state` has the step's jumps so far, `following` is the regime after the step, and `counts`
        are the events to come. The step's own noise is included only `with_step`.
        """
        half, found = 0.5 * self._remaining / self._h, []
        jumps = array(
            [0.0 if new is old else new - old for new, old in zip(state, self._start, strict=True)]
        )

        def after_step(options: Sequence[Any]) -> Any:
            return options[following] if isinstance(following, int) else select(following, options)

        for end, (view, effect) in enumerate(zip(self._views, self.effects, strict=True)):
            changes, spreads = self._changes[end], self._spreads[end]
            residual = self._targets[end] - product(view, array(self._start) + self.change)
            residual = (
                residual - product(effect, jumps) - times(after_step(changes) + changes[end], 0.5)
            )
            covariance = np.diag(self._errors) + times(after_step(spreads) + spreads[end], half)
            if with_step:
                covariance = covariance + _square(effect, self.loadings)
            outlook = Outlook(after_step(list(self._later[:, end])), residual, covariance)
            found.append(self._with_events(outlook, end, counts))
        return found

    def _with_events(self, outlook: Outlook, end: int, counts: Sequence[Any]) -> Outlook:
        weight, residual, covariance = outlook
        for count, sizes in zip(counts, self._sizes, strict=False):
            residual = residual - times(sizes[end][0], count)
            covariance = covariance + times(sizes[end][1], count)
        return Outlook(weight, residual, covariance)

    def means(self, rates: Sequence[Lanes]) -> list[Lanes]:
        """Return the mean count that is proposed for each steered kind, given all the rates."""
        model, found = self._model, []
        starts = ([*self._start[:-1], self._like.filled(n)] for n in range(model.jumps.regimes))
        by_regime = [model.jumps.rates(each, [], *self._setting)[0] for each in starts]
        for n in model.steered:
            mean = rates[n] * (self._h + self._remaining)
            if model.jumps.kinds[n].rate_varies:
                if by_regime:
                    at_row = dot(self._chances, [each[n] for each in by_regime])
                    mean = mean + 0.5 * self._remaining * (at_row - rates[n])
                least = where(self._remaining > 0.0, _LEAST_MEAN, 0.0)
                mean = where(mean < least, least, mean)
            found.append(mean)
        return found

    def counts(
        self, state: Sequence[Lanes], means: Sequence[Lanes], uniform: Lanes, scratch: Buffer
    ) -> Counts:
        """Sum the row's density over the counts of events in the rest of the gap, and draw them."""
        outlooks = [
            each._replace(weight=dot(self.across, self._later[:, end]))
            for end, each in enumerate(self.outlooks(state, self.regime, [], with_step=True))
        ]
        is_sound = self._like == self._like
        for mean in means:
            is_sound &= (mean >= 0.0) & (mean < MOST_EVENTS)
        means = [where(is_sound, mean, 0.0) for mean in means]
        ranges = [self._range(n, mean, outlooks) for n, mean in enumerate(means)]
        terms = math.prod((end - first for first, end in ranges), start=scratch.integer(1))
        is_sound &= self._like.filled(terms.as_float()) <= float(_MOST_TERMS)
        terms = where(terms > _MOST_TERMS, 0, terms)

        def place(number: Lanes, part: int) -> Block:
            return Block((2 * number + part) * WIDTH, WIDTH)

        # Each term is its factor times the exponential of its log part.
        number, peak = Variable(scratch.integer(0)), Variable(self._like.filled(-1e300))
        ranges = [(first, where(terms > 0, end, first)) for first, end in ranges]
        for counts, log_prior in _each_combination(ranges, means):
            with_room = where(number.get() < _MOST_TERMS, number.get(), 0)
            density = self._density(outlooks, counts)
            log_part = where(density.total > 0.0, log_prior - 0.5 * density.least, -math.inf)
            scratch[place(with_room, 0)], scratch[place(with_room, 1)] = log_part, density.total
            peak.set(where(log_part > peak.get(), log_part, peak.get()))
            number.set(number.get() + 1)

        total = Variable(self._like.filled(0.0))
        for n in repeat(terms):
            gap = scratch[place(n, 0)] - peak.get()
            share = maths.exp_nonpositive(where(gap <= 0.0, gap, -math.inf)) * scratch[place(n, 1)]
            scratch[place(n, 1)] = share = where(share > 0.0, share, 0.0)
            total.set(total.get() + share)

        left = Variable(uniform * total.get())
        index, share = Variable(self._like.filled(0.0)), Variable(self._like.filled(0.0))
        for n in repeat(terms):
            is_reached = (left.get() > 0.0) & (scratch[place(n, 1)] > 0.0)
            index.set(where(is_reached, n.as_float(), index.get()))
            share.set(where(is_reached, scratch[place(n, 1)], share.get()))
            left.set(left.get() - scratch[place(n, 1)])

        drawn = _unravelled(index.get(), ranges)
        log_weight = sum(map(_log_poisson, drawn, means), maths.log(total.get() / share.get()))
        log_weight = where(total.get() > 0.0, log_weight, -math.inf)
        return Counts(drawn, log_weight, maths.log(total.get()) + peak.get(), is_sound)

    def _density(self, outlooks: Sequence[Outlook], counts: Sequence[Lanes]) -> Mixture:
        """Return the row's density given the counts, by the regime there."""
        terms = (
            self._with_events(o, end, counts).term(self._like) for end, o in enumerate(outlooks)
        )
        weights, distances = zip(*terms, strict=True)
        kinds = (self._model.jumps.kinds[n] for n in self._model.steered)
        if others := [count for count, k in zip(counts, kinds, strict=True) if not k.is_normal]:
            is_heavy, power = self._like.filled(sum(others)) > 0.0, _FREEDOM + self._model.views
            distances = tuple(
                where(is_heavy, power * maths.log1p(each * (1 / _FREEDOM)), each)
                for each in distances
            )
        return Mixture.of(weights, distances)

    def _range(self, kind: int, mean: Lanes, outlooks: Sequence[Outlook]) -> tuple[Lanes, Lanes]:
        """Return the first count that any of the block's particles needs, and one past the last."""
        reach = self._like.filled(0.0)
        for outlook, (size, spread) in zip(outlooks, self._sizes[kind], strict=True):
            # Where the noise dwarfs the jumps, it explains the residual.
            scale = (
                dot(size, size) + sum(spread.diagonal()) + sum(outlook.covariance.diagonal()) / 16
            )
            square = dot(outlook.residual, outlook.residual) / scale
            reach = where(square > reach, square, reach)
        reach = maths.sqrt(reach)
        width = _SDS * maths.sqrt(mean) + _SPARE + where(reach < _MOST_REACH, reach, _MOST_REACH)
        first = _across_lanes(where(mean > width, mean - width, 0.0), -1.0)
        return first.as_integer(), _across_lanes(mean + width, 1.0).as_integer() + 1


def _log_poisson(count: Lanes, mean: Lanes) -> Lanes:
    return where(count > 0.0, count * maths.log(mean), 0.0) - mean - maths.lgamma(count + 1.0)


def _each_combination(
    ranges: Sequence[tuple[Lanes, Lanes]], means: Sequence[Lanes]
) -> Iterator[tuple[list[Lanes], Any]]:
    """Loop over the counts, the last kind's fastest, and give their log Poisson probability."""
    if not ranges:
        yield [], 0.0
        return
    (first, end), mean = ranges[-1], means[-1]
    log_mean, at_first = maths.log(mean), _log_poisson(mean.filled(first.as_float()), mean)
    for others, of_others in _each_combination(ranges[:-1], means[:-1]):
        log_prior = Variable(at_first + of_others)
        for count in counted(first, end):
            yield [*others, count.as_float()], log_prior.get()
            log_prior.set(log_prior.get() + log_mean - maths.log((count + 1).as_float()))


def _unravelled(index: Lanes, ranges: Sequence[tuple[Lanes, Lanes]]) -> list[Lanes]:
    counts: list[Lanes] = []
    for first, end in reversed(ranges):
        length = where(end > first, end - first, 1).as_float()
        rest = intrinsic("floor", (index + 0.5) / length)
        counts.insert(0, index - rest * length + first.as_float())
        index = rest
    return counts
