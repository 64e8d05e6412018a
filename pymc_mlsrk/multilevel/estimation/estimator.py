"""The telescoping estimator, with its Monte Carlo error and the bias that remains."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import arviz as az
import numpy as np


def _relative(log_weights: np.ndarray) -> np.ndarray:
    """Return weights with mean one, or NaN if all are zero."""
    with np.errstate(invalid="ignore"):
        weights = np.exp(log_weights - log_weights.max())
    return weights / weights.mean()


def effective_size(series: np.ndarray) -> float:
    """Return the effective sample size for the mean of an array of chains."""
    if not np.isfinite(series).all() or series.shape[1] < 4:
        return np.nan
    if np.ptp(series) == 0:
        return series.size
    # Scaled, since ArviZ takes a series with a tiny range for a constant.
    return min(float(az.ess(series / np.ptp(series), method="mean")), series.size)


@dataclass(frozen=True)
class WeightedSample:
    """Weighted draws from one level's posterior, by chain, draw and quantity."""

    values: np.ndarray
    log_weights: np.ndarray

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The weights, with mean one."""
        return _relative(self.log_weights)

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        weights = self.weights[..., None]
        # A path with no weight may be NaN.
        return weights * np.where(weights == 0, 0.0, values)

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """The self-normalised mean."""
        return self._weighted(self.values).mean(axis=(0, 1))

    def spread(self, centre: np.ndarray) -> np.ndarray:
        """Return the mean squared distance from a centre."""
        return self._weighted((self.values - centre) ** 2).mean(axis=(0, 1))

    def influence(self) -> np.ndarray:
        """Return each draw's part in the mean's error, to first order."""
        return self._weighted(self.values - self.mean)

    @property
    def weight_ess(self) -> float:
        """Kish's effective size of the weights, as a share of the draws."""
        return float(np.nan_to_num(1 / np.mean(self.weights**2)))


@dataclass(frozen=True)
class Term:
    """One level's part: a plain mean, or the difference between two coupled levels' means."""

    level: int
    fine: WeightedSample
    coarse: WeightedSample | None = None

    @property
    def signed_samples(self) -> list[tuple[int, WeightedSample]]:
        """The samples, each with its sign in the sum."""
        return [(1, self.fine)] + ([] if self.coarse is None else [(-1, self.coarse)])

    @property
    def value(self) -> np.ndarray:
        """The estimate."""
        return self.fine.mean - (0 if self.coarse is None else self.coarse.mean)

    @functools.cached_property
    def variance(self) -> np.ndarray:
        """The variance for one draw, with autocorrelation: the squared error times the draws."""
        influence = np.sum(
            [sign * sample.influence() for sign, sample in self.signed_samples], axis=0
        )
        sizes = [effective_size(series) for series in np.moveaxis(influence, 2, 0)]
        return influence.var(axis=(0, 1)) * self.fine.log_weights.size / np.array(sizes)

    @property
    def mcse(self) -> np.ndarray:
        """The Monte Carlo standard error."""
        return np.sqrt(self.variance / self.fine.log_weights.size)


def shrink_factor(below: Term, top: Term) -> tuple[np.ndarray, np.ndarray]:
    """Return a low and a high bound on the ratio of one level's correction to the next's."""
    before, after = abs(below.value), abs(top.value)
    with np.errstate(divide="ignore", invalid="ignore"):
        low = (before - 2 * below.mcse) / (after + 2 * top.mcse)
        high = (before + 2 * below.mcse) / np.maximum(after - 2 * top.mcse, 0)
    return np.nan_to_num(low, nan=0.0), np.nan_to_num(high, nan=np.inf)


def remaining_bias(level: int, corrections: Sequence[Term], weak_order: float) -> np.ndarray:
    """Estimate the size of the time-step error at a level.

    It is the sum of all later corrections: those measured, then a geometric tail (Giles, 2008).
    The tail shrinks by a cautious factor of `1 + weak_order` a level, unless the last two
    corrections show otherwise; never faster than the order allows. The corrections' own errors
    count as bias, so a noisy estimate never passes for a small one.
    """
    fastest = 2 ** math.ceil(weak_order)
    *earlier, top = sorted(corrections, key=lambda term: term.level)
    ratio, size = np.full_like(top.value, 1.0 + weak_order), abs(top.value)
    if earlier and earlier[-1].level == top.level - 1:
        low, high = shrink_factor(earlier[-1], top)
        ratio = np.maximum(np.minimum(np.clip(low, ratio, fastest), high), 1.25)
        # A correction can pass through zero by chance, on its way to the other sign.
        size = np.maximum(size, (abs(earlier[-1].value) - 2 * earlier[-1].mcse) / (2 * fastest))
    measured = [term for term in corrections if term.level > level]
    total = abs(sum(term.value for term in measured)) + size / (ratio - 1)
    noise = sum(term.mcse**2 for term in measured if term is not top)
    return np.sqrt(total**2 + noise + (top.mcse * (bool(measured) + 1 / (ratio - 1))) ** 2)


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

    @property
    def mcse(self) -> np.ndarray:
        """Its Monte Carlo standard error; the levels are independent."""
        return np.sqrt(np.sum([term.mcse**2 for term in self.terms], axis=0))

    @property
    def sd(self) -> np.ndarray:
        """The posterior standard deviation."""
        mean = self.mean
        samples = [pair for term in self.terms for pair in term.signed_samples]
        variance = np.sum([sign * sample.spread(mean) for sign, sample in samples], axis=0)
        # Noise can make a telescoped variance negative; the finest level's own never is.
        return np.sqrt(np.where(variance > 0, variance, self.terms[-1].fine.spread(mean)))

    @property
    def corrections(self) -> list[Term]:
        """All the coupled terms, by level."""
        coupled = (term for term in (*self.terms, *self.checks) if term.coarse is not None)
        return sorted(coupled, key=lambda term: term.level)

    @property
    def bias(self) -> np.ndarray:
        """The estimated size of the time-step error; NaN if no two levels were compared."""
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
