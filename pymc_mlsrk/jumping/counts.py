"""Sum the next row's density over the counts of the planned jumps, and draw the counts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from pymc_mlsrk.jumping.forecast import Forecast
from pymc_mlsrk.jumping.model import MOST_EVENTS
from pymc_mlsrk.jumping.normals import Mixture, dot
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

_MOST_TERMS = 2**13  # Combinations of counts.
#: The floats of work space that a sum over the counts takes: two a term, in two vectors.
SCRATCH_SIZE = 2 * (2 * WIDTH) * _MOST_TERMS
# Counts go so many sds and so many events beyond their mean, which leaves out under 3e-9 of their
# probability; and as far again as the row's residual may call for.
_SDS, _SPARE = 6.0, 4.0
_MOST_JOINT_REACH = 50.0  # Of that further range, for two kinds, whose terms multiply.
_FREEDOM = 4.0  # A size that is not normal may have heavy tails, so its forecast is a Student t.

Range = tuple[Lanes, Lanes]


class Counts:
    """The law of each steered kind's count, given the row.

    Parameters
    ----------
    forecast, state
        The forecast, and the state with the jumps that are already known.
    means
        The counts' Poisson means.
    scratch
        Work space, which holds the law until the next one is made.
    """

    def __init__(
        self, forecast: Forecast, state: Sequence[Lanes], means: Sequence[Lanes], scratch: Buffer
    ) -> None:
        self._forecast, self._like, self._scratch = forecast, forecast.like, scratch
        self._outlooks = forecast.before_step(state)
        is_sound = self._like == self._like
        for mean in means:
            is_sound &= (mean >= 0.0) & (mean < MOST_EVENTS)
        self.means = [where(is_sound, mean, 0.0) for mean in means]
        self._needed = list(map(self._range, range(len(means))))
        ranges = [
            (_across_lanes(low, -1.0).as_integer(), _across_lanes(high, 1.0).as_integer() + 1)
            for low, high in self._needed
        ]
        terms = math.prod((end - first for first, end in ranges), start=scratch.integer(1))
        #: Whether the rates are valid, and the sum is not too long.
        self.is_sound = is_sound & (self._like.filled(terms.as_float()) <= float(_MOST_TERMS))
        self._terms = where(terms > _MOST_TERMS, 0, terms)
        self._ranges = [(first, where(self._terms > 0, end, first)) for first, end in ranges]
        self._peak = self._write_terms()
        self._total = self._turn_into_shares()
        #: Whether the forecast allows the row at all.
        self.works = self._total > 0.0

    @property
    def log_density(self) -> Lanes:
        """Of the row, with the counts summed out."""
        return maths.log(self._total) + self._peak

    def _place(self, number: Lanes, part: int) -> Block:
        return Block((2 * number + part) * self._like.width, self._like.width)

    def _write_terms(self) -> Lanes:
        """Store each term as a log part and a factor, and return the greatest log part."""
        scratch = self._scratch
        number, peak = Variable(scratch.integer(0)), Variable(self._like.filled(-1e300))
        for counts, log_prior in _each_combination(self._ranges, self.means):
            with_room = where(number.get() < _MOST_TERMS, number.get(), 0)
            density = self._density(counts)
            is_counted = density.total > 0.0
            # A particle's law must not depend on its block, whose width is the processor's.
            for count, (low, high) in zip(counts, self._needed, strict=True):
                if self._forecast.model.is_revised:
                    is_counted &= (count + 1.0 > low) & (count <= high)
            log_part = where(is_counted, log_prior - 0.5 * density.least, -math.inf)
            scratch[self._place(with_room, 0)] = log_part
            scratch[self._place(with_room, 1)] = density.total
            peak.set(where(log_part > peak.get(), log_part, peak.get()))
            number.set(number.get() + 1)
        return peak.get()

    def _turn_into_shares(self) -> Lanes:
        """Replace each factor by its whole term, relative to the peak, and return their sum."""
        scratch, total = self._scratch, Variable(self._like.filled(0.0))
        for n in repeat(self._terms):
            below = scratch[self._place(n, 0)] - self._peak
            share = maths.exp_nonpositive(where(below <= 0.0, below, -math.inf))
            share = share * scratch[self._place(n, 1)]
            scratch[self._place(n, 1)] = share = where(share > 0.0, share, 0.0)
            total.set(total.get() + share)
        return total.get()

    def draw(self, uniform: Lanes) -> list[Lanes]:
        """Return the counts at a quantile. A larger one has more events."""
        left, index = Variable(uniform * self._total), Variable(self._like.filled(0.0))
        for n in repeat(self._terms):
            share = self._scratch[self._place(n, 1)]
            index.set(where((left.get() > 0.0) & (share > 0.0), n.as_float(), index.get()))
            left.set(left.get() - share)
        return _unravelled(index.get(), self._ranges)

    def log_ratio(self, counts: Sequence[Lanes]) -> Lanes:
        """Return the log of the counts' Poisson probability over their probability here."""
        index, share = _ravelled(counts, self._ranges), Variable(self._like.filled(0.0))
        for n in repeat(self._terms):
            is_it = index == n.as_float()
            share.set(where(is_it, self._scratch[self._place(n, 1)], share.get()))
        return sum(map(_log_poisson, counts, self.means), maths.log(self._total / share.get()))

    def _density(self, counts: Sequence[Lanes]) -> Mixture:
        """Return the row's density given the counts, by outlook."""
        forecast, model = self._forecast, self._forecast.model
        pairs = zip(self._outlooks, forecast.ends, strict=True)
        terms = (forecast.with_events(*pair, counts).term(self._like) for pair in pairs)
        weights, distances = zip(*terms, strict=True)
        kinds = (model.jumps.kinds[n] for n in model.steered)
        if others := [count for count, k in zip(counts, kinds, strict=True) if not k.is_normal]:
            is_heavy, power = self._like.filled(sum(others)) > 0.0, _FREEDOM + model.views
            distances = tuple(
                where(is_heavy, power * maths.log1p(each * (1 / _FREEDOM)), each)
                for each in distances
            )
        return Mixture.of(weights, distances)

    def _range(self, kind: int) -> Range:
        """Return the least and the greatest count that each particle needs, not yet whole."""
        forecast, mean, reach = self._forecast, self.means[kind], self._like.filled(0.0)
        is_revised = forecast.model.is_revised
        for outlook, end in zip(self._outlooks, forecast.ends, strict=True):
            size, spread = forecast.planned[kind][end]
            # Where the noise dwarfs the jumps, it explains the residual.
            scale = (
                dot(size, size) + sum(spread.diagonal()) + sum(outlook.covariance.diagonal()) / 16
            )
            residual = forecast.with_events(outlook, end, self.means if is_revised else []).residual
            square = dot(residual, residual) / scale
            reach = where(square > reach, square, reach)
        reach = maths.sqrt(reach)
        most = MOST_EVENTS if is_revised and len(self.means) == 1 else _MOST_JOINT_REACH
        width = _SDS * maths.sqrt(mean) + _SPARE + where(reach < most, reach, most)
        if is_revised:
            width = where(mean > 0.0, width, 0.0)
        return where(mean > width, mean - width, 0.0), mean + width


def _across_lanes(values: Lanes, sign: float) -> Lanes:
    """Return the greatest of a block's values, or with a negative sign the least."""
    while values.width > 1:
        half = values.width // 2
        low, high = values.pick(range(half)), values.pick(range(half, 2 * half))
        values = where(sign * low > sign * high, low, high)
    return values.first()


def _log_poisson(count: Lanes, mean: Lanes) -> Lanes:
    return where(count > 0.0, count * maths.log(mean), 0.0) - mean - maths.lgamma(count + 1.0)


def _each_combination(
    ranges: Sequence[Range], means: Sequence[Lanes]
) -> Iterator[tuple[list[Lanes], Lanes | float]]:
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


def _ravelled(counts: Sequence[Lanes], ranges: Sequence[Range]) -> Lanes:
    """Return the number of a combination's term, or NaN if it has none."""
    index = counts[0].filled(0.0)
    for count, (first, end) in zip(counts, ranges, strict=True):
        offset, length = count - first.as_float(), (end - first).as_float()
        index = where((offset >= 0.0) & (offset < length), index * length + offset, math.nan)
    return index


def _unravelled(index: Lanes, ranges: Sequence[Range]) -> list[Lanes]:
    counts: list[Lanes] = []
    for first, end in reversed(ranges):
        length = where(end > first, end - first, 1).as_float()
        rest = intrinsic("floor", (index + 0.5) / length)
        counts.insert(0, index - rest * length + first.as_float())
        index = rest
    return counts
