"""The multilevel estimator, with its Monte Carlo error and the bias that remains.

With E_l the posterior mean at level l, it estimates the telescoping sum

    E_last = E_first + sum over first < l <= last of (E_l - E_(l-1)),

whose differences are called corrections. E_first may itself be the approximate posterior's mean,
plus a correction for that approximation's error.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.autocorrelation import effective_sizes
from pymc_mlsrk.weights import WeightedSample

# The kurtosis of a correction's influence values: the median on three linear models, where it ran
# from 22 to 240.
_KURTOSIS = 50
# A chain's long-run variance is summed over lags of up to about three autocorrelation times either
# side, so its squared relative error is so much over the effective sample size (Sokal, 1997).
_WINDOW_ERROR = 12
# The largest `caution`. More would overstate a pilot's variance so far as to mislead the plan.
_MOST_CAUTION = 4


def _long_run_variance(series: np.ndarray) -> np.ndarray:
    """Return the asymptotic variance, `n Var(mean)`, of values by chain, draw and quantity."""
    return series.var(axis=(0, 1)) * math.prod(series.shape[:2]) / effective_sizes(series)


class Source(NamedTuple):
    """Where a reweighted level's draws are from: draw j is draw `j * stride` of a plain level."""

    level: int
    stride: int  #: A power of two, so that the levels' draws fall into common blocks.
    is_approximate: bool = False  #: Whether they are of that level's approximate posterior.


@dataclass(frozen=True)
class Term:
    """A term of the telescoping sum: a plain mean, or a correction between two levels."""

    level: int
    fine: WeightedSample
    coarse: WeightedSample | None = None
    source: Source | None = None  #: None unless the level reweights.
    #: Whether its coarse side, or else its only one, is the approximate posterior at its level.
    is_approximate: bool = False
    #: Its effective sample size, if a plan stopped its draws once their error looked small.
    stopped_at: float = math.inf

    @property
    def signed_samples(self) -> list[tuple[int, WeightedSample]]:
        """The samples, each with its sign in the sum."""
        return [(1, self.fine)] + ([] if self.coarse is None else [(-1, self.coarse)])

    @property
    def value(self) -> np.ndarray:
        """The estimate."""
        return self.fine.mean - (0 if self.coarse is None else self.coarse.mean)

    @property
    def draws(self) -> int:
        """The draws in each chain."""
        return self.fine.log_weights.shape[1]

    @property
    def caution(self) -> float:
        """The factor that raises an estimated variance by one standard error.

        A plan that trusted the estimate would stop just when it is too low: when chains have yet to
        visit a tail, or calls lack the rare large weights that carry much of a correction. For n
        calls the relative error is about `sqrt(kurtosis / n)`. Uneven weights raise that, by a
        power of their ESS that was fitted to simulations.
        """
        if self.source is None:
            return 1 + math.sqrt(_WINDOW_ERROR / self.stopped_at) if self.stopped_at > 1 else 1.0
        ess = min(sample.weight_ess for _, sample in self.signed_samples)
        error = math.sqrt(_KURTOSIS / self.fine.log_weights.size)
        return 1 + error / max(ess**1.5, error / (_MOST_CAUTION - 1))

    def influence(self) -> np.ndarray:
        """Return each draw's influence value, scaled so that the variance includes `caution`."""
        parts = [sign * sample.influence() for sign, sample in self.signed_samples]
        return math.sqrt(self.caution) * np.sum(parts, axis=0)

    @functools.cached_property
    def variance(self) -> np.ndarray:
        """The asymptotic variance: the squared Monte Carlo error times the number of draws."""
        return _long_run_variance(self.influence())

    @property
    def mcse(self) -> np.ndarray:
        """The Monte Carlo standard error."""
        return np.sqrt(self.variance / self.fine.log_weights.size)


def squared_error(parts: Sequence[tuple[Any, Term]]) -> np.ndarray:
    """Return the squared Monte Carlo error of a sum of terms, each with a factor.

    Terms are independent unless they share draws: a plain level, and those that reweight it.
    """

    def origin(term: Term) -> tuple[int, bool]:
        return (term.source or term).level, (term.source or term).is_approximate

    sources = {origin(term) for _, term in parts if term.source}
    groups: dict[tuple[int, bool], list[tuple[Any, Term]]] = {}
    errors = []
    for factor, term in parts:
        if term.source or (term.coarse is None and origin(term) in sources):
            groups.setdefault(origin(term), []).append((factor, term))
        else:
            errors.append((factor * term.mcse) ** 2)
    return np.sum([*errors, *map(_shared_error, groups.values())], axis=0)


def _shared_error(parts: Sequence[tuple[Any, Term]]) -> np.ndarray:
    """Return the squared error of a sum of terms that share a source's draws.

    The terms' influence values are added up within blocks of the source's draws, each as long as
    the longest stride. All terms begin at the source's first draw, but they end at different ones,
    and those ends cut the blocks into stretches. A stretch contributes its length times the
    asymptotic variance of the sum of the terms that cover it. That variance is estimated from all
    the blocks that those terms have in common.
    """
    if len(parts) == 1:
        return (parts[0][0] * parts[0][1].mcse) ** 2
    block = max(term.source.stride for _, term in parts if term.source)
    series = []
    for factor, term in parts:
        starts = np.arange(0, term.draws, block // (term.source.stride if term.source else 1))
        influence = factor * term.influence() / term.fine.log_weights.size
        series.append(np.add.reduceat(influence, starts, axis=1))
    ends, total = sorted({each.shape[1] for each in series}), np.zeros(series[0].shape[2])
    for start, end in zip([0, *ends], ends, strict=False):
        summed = np.sum([each[:, :end] for each in series if each.shape[1] >= end], axis=0)
        total += _long_run_variance(summed) * len(summed) * (end - start)
    return total


def shrink_factor(below: Term, top: Term) -> tuple[np.ndarray, np.ndarray]:
    """Return a low and a high bound on the ratio of one level's correction to the next's."""
    before, after = abs(below.value), abs(top.value)
    with np.errstate(divide="ignore", invalid="ignore"):
        low = (before - 2 * below.mcse) / (after + 2 * top.mcse)
        high = (before + 2 * below.mcse) / np.maximum(after - 2 * top.mcse, 0)
    return np.nan_to_num(low, nan=0.0), np.nan_to_num(high, nan=np.inf)


class Extrapolation(NamedTuple):
    """The estimated size of a level's time-step error."""

    size: np.ndarray
    ratio: np.ndarray  #: Of each correction beyond those measured, to the next.
    parts: list[tuple[Any, Term]]  #: The corrections that it rests on, each with its factor.


def remaining_bias(level: int, corrections: Sequence[Term], weak_order: float) -> np.ndarray:
    """Return a level's bias, with its Monte Carlo error: a vague one never passes for small."""
    size, _, parts = extrapolate(level, corrections, weak_order)
    error = np.sqrt(squared_error(parts))
    # A plan settles on a level just when its bias looks small, so it adds a whole standard error.
    return size + error if parts[-1][1].stopped_at < math.inf else np.hypot(size, error)


def extrapolate(level: int, corrections: Sequence[Term], weak_order: float) -> Extrapolation:
    """Estimate the size of the time-step error at a level.

    It is the sum of all later corrections: those measured, then a geometric tail (Giles, 2008).
    The tail shrinks by a factor of `2**weak_order` a level, or a cautious `1 + weak_order` if that
    is less, unless the last two corrections show otherwise.
    """
    fastest = 2 ** math.ceil(weak_order)
    *earlier, top = sorted(corrections, key=lambda term: term.level)
    ratio, size = np.full_like(top.value, min(1.0 + weak_order, 2**weak_order)), abs(top.value)
    if earlier and earlier[-1].level == top.level - 1:
        low, high = shrink_factor(earlier[-1], top)
        ratio = np.maximum(np.minimum(np.clip(low, ratio, fastest), high), 1.25)
        # A correction can pass through zero by chance, on its way to the other sign.
        size = np.maximum(size, (abs(earlier[-1].value) - 2 * earlier[-1].mcse) / (2 * fastest))
    measured = [term for term in corrections if term.level > level]
    total = abs(sum(term.value for term in measured)) + size / (ratio - 1)
    parts = [(1.0, term) for term in measured if term is not top]
    return Extrapolation(total, ratio, [*parts, (bool(measured) + 1 / (ratio - 1), top)])


@dataclass(frozen=True)
class TelescopingSum:
    """A first level's mean plus the corrections above it. `checks` only inform the bias."""

    terms: Sequence[Term]
    checks: Sequence[Term] = ()
    weak_order: float = 1

    @property
    def mean(self) -> np.ndarray:
        """The estimate of the finest level's posterior mean."""
        return np.sum([term.value for term in self.terms], axis=0)

    @functools.cached_property
    def mcse(self) -> np.ndarray:
        """Its Monte Carlo standard error."""
        return np.sqrt(squared_error([(1.0, term) for term in self.terms]))

    @property
    def sd(self) -> np.ndarray:
        """The posterior standard deviation."""
        mean = self.mean
        samples = [pair for term in self.terms for pair in term.signed_samples]
        variance = np.sum([sign * sample.spread(mean) for sign, sample in samples], axis=0)
        # A telescoped variance can be negative by chance. The finest level's variance stands in.
        return np.sqrt(np.where(variance > 0, variance, self.terms[-1].fine.spread(mean)))

    @property
    def corrections(self) -> list[Term]:
        """All the coupled terms, by level."""
        coupled = (
            term for term in (*self.terms, *self.checks) if term.coarse and not term.is_approximate
        )
        return sorted(coupled, key=lambda term: term.level)

    @functools.cached_property
    def bias(self) -> np.ndarray:
        """The estimated size of the time-step error; NaN if no two levels were compared."""
        if self.weak_order == math.inf:
            return np.zeros_like(self.mean)
        if not self.corrections:
            return np.full_like(self.mean, np.nan)
        return remaining_bias(self.terms[-1].level, self.corrections, self.weak_order)

    @property
    def rmse(self) -> np.ndarray:
        """The estimated root mean squared error, against the continuous-time posterior."""
        return np.hypot(self.mcse, self.bias)

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        """Invert the telescoped distribution function; a row for each quantity."""
        samples = [pair for term in self.terms for pair in term.signed_samples]
        masses = np.concatenate(
            [sign * sample.weights.ravel() / sample.weights.size for sign, sample in samples]
        )
        rows = []
        for quantity in range(len(self.mean)):
            values = np.concatenate([sample.values[..., quantity].ravel() for _, sample in samples])
            points, places = np.unique(values[masses != 0], return_inverse=True)
            raw = np.cumsum(np.bincount(places, masses[masses != 0]))
            # Halfway between the least monotone function above it and the greatest below.
            monotone = (np.maximum.accumulate(raw) + np.minimum.accumulate(raw[::-1])[::-1]) / 2
            rows.append(
                points[np.minimum(np.searchsorted(monotone, probabilities), len(points) - 1)]
            )
        return np.array(rows)
