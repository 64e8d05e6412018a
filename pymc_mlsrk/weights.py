"""Importance weights, given by their logs: their mean, their effective size and their tail.

The Pareto diagnostic follows Vehtari, Simpson, Gelman, Yao and Gabry (2024),
"Pareto smoothed importance sampling".
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import softmax

#: A draw with less than this share of the total weight cannot move a weighted mean far.
NEGLIGIBLE_SHARE = 0.01
_FEWEST_IN_TAIL = 5  # As in the paper's software.
_TIED = 1e-9  # Weights whose ratio is this near to one differ only by rounding.
_PRIOR_K, _PRIOR_DRAWS = 0.5, 10  # The paper's weakly informative prior on k.


def log_mean_exp(logs: Any, axis: int | None = None) -> Any:
    """Return the log of the mean of `exp(logs)`, along an axis or over all of them."""
    logs = np.asarray(logs)
    # SciPy's `logsumexp` has an overhead of a few filter calls.
    total = np.logaddexp.reduce(logs.ravel() if axis is None else logs, axis=axis or 0)
    return total - math.log(logs.size if axis is None else logs.shape[axis])


def log_mean_of_two(a: float, b: float) -> float:
    """Return `log_mean_exp([a, b])` without NumPy, since every coupled update needs it."""
    high, low = (a, b) if a > b else (b, a)
    return high + math.log(0.5 + 0.5 * math.exp(low - high)) if high > -math.inf else high


def pareto_limit(draws: int) -> float:
    """Return the largest Pareto k at which a mean of so many weights is reliable."""
    return min(1 - 1 / math.log10(draws), 0.7) if draws > 1 else -math.inf


def tail_length(draws: int) -> int:
    """Return how many of the largest weights the Pareto k is fitted to."""
    return math.ceil(min(draws / 5, 3 * math.sqrt(draws)))


def pareto_k(log_weights: np.ndarray) -> float:
    """Return the shape of a generalised Pareto distribution fitted to the weights' upper tail.

    The result is never NaN. It is zero if ties leave no tail to fit. It is infinite if a weight is
    NaN or infinite, if all are zero, or if a few draws stand out that are too few for a fit.
    """
    logs = np.sort(log_weights, axis=None)
    if not (logs.size and np.isfinite(logs[-1])):  # NaN sorts last.
        return math.inf
    weights = np.exp(logs - logs[-1])
    threshold = weights[max(len(weights) - tail_length(len(weights)) - 1, 0)]
    excesses = weights[weights > threshold * (1 + _TIED) + np.finfo(float).tiny] - threshold
    if len(excesses) < _FEWEST_IN_TAIL:
        return 0.0 if excesses.sum() < NEGLIGIBLE_SHARE * weights.sum() else math.inf
    with np.errstate(all="ignore"):
        shape = _fitted_shape(excesses)
    shape = (len(excesses) * shape + _PRIOR_DRAWS * _PRIOR_K) / (len(excesses) + _PRIOR_DRAWS)
    return math.inf if math.isnan(shape) else shape


def _fitted_shape(excesses: np.ndarray) -> float:
    """Return the estimate of Zhang and Stephens (2009), given positive values in rising order.

    It takes the mean of theta = -k / sigma over a grid, weighted by the profile likelihood.
    """
    count, points = len(excesses), 30 + math.isqrt(len(excesses))
    quartile = excesses[int(count / 4 + 0.5) - 1]
    thetas = 1 / excesses[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    thetas = thetas[thetas != 0]  # Ties can put a point there, where the profile is 0 / 0.
    shapes = np.log1p(-thetas[:, None] * excesses).mean(axis=1)
    profile = count * (np.log(-thetas / shapes) - shapes - 1)
    return float(np.log1p(-(softmax(profile) @ thetas) * excesses).mean())
