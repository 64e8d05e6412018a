"""How many particles to use.

The rules for likelihood estimates rest on one model. The log-likelihood estimate has variance
`needed / count`, and a call costs as much as `count + overhead` particles. The rules for one-step
predictions look at single rows instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pymc_mlsrk.model.key import DEFAULT_PARTICLES, PARTICLE_COUNTS, counts_for
from pymc_mlsrk.posterior.density import Density

#: Near the optimum of Doucet, Pitt, Deligiannidis and Kohn (2015), which is flat around it.
WANTED_VARIANCE = 1.0
#: Above this variance a chain sticks for long stretches, and its error bars are too small.
TOO_NOISY = 4.0
#: Cheap, and enough for most filters to survive.
FIRST_PARTICLES = 128
#: Estimates at one position. The variance differs between positions, so calls go to more of those.
REPEATS = 3
_DEAD_VARIANCE = 2 * TOO_NOISY  # Stands for the infinite variance of a filter that dies.
_MOST_MEDIANS = 8  # One position far out in a tail should not set the cost for all.
_MOST_CHANGE = 4  # A high variance is measured poorly, and is not in proportion to 1 / count.
_NEAR_ENOUGH = 0.85  # The counts are about a fifth apart, so this takes the nearest.
_OVERHEADS = 2  # The best count, in overheads, where the variance falls as its 2/3 power.

# Importance sampling.
#: Of a log weight, from the estimates in it. It leaves exp(-0.5), or 60%, of the effective draws.
WEIGHT_VARIANCE = 0.5
_TOLERATED_EXCESS = 1.5  # A variance is measured to about a third.
_MOST_GROWTH = 8  # Of the count at one go, since a high variance is measured poorly.

# One-step predictions.
#: With fewer effective particles, a row's log density and filtered mean are off by a third.
FEWEST_EFFECTIVE = 10
_PREDICTORS_A_DRAW = 512  # A residual's error is then about 0.06, and less in a mean over draws.
_PARTICLE_ROWS = (
    2**21
)  # Particles times rows in a single run, which then takes a fifth of a second.
_ESS_GROWTH, _ESS_MARGIN = 4, 2  # The count's factor, until the ESS has this margin at every row.
_MOST_FLOATS = 2**23  # In a filter's history, all of whose copies then take 400 MB.


def variance_of(logs: np.ndarray) -> float:
    """Return the variance of log-likelihoods by position and repeat, averaged over positions."""
    variances = [row.var(ddof=1) if np.isfinite(row).all() else _DEAD_VARIANCE for row in logs]
    return float(np.minimum(variances, _MOST_MEDIANS * np.median(variances)).mean())


def measure_variance(density: Density, positions: np.ndarray, rng: np.random.Generator) -> float:
    """Return the variance of a density's log-likelihood estimate, at some typical positions."""
    states = [[density(x, keys) for keys in density.draw_keys(rng, REPEATS)] for x in positions]
    return variance_of(np.array([[s.log_likelihood if s else -np.inf for s in r] for r in states]))


def best_count(guide: str, needed: float, overhead: float) -> int:
    """Return the count that gives a chain the most effective draws for its work.

    A pseudo-marginal chain's efficiency falls about as `exp(-variance)`, so this maximises
    `exp(-needed / count) / (count + overhead)`, among the counts that a key can name.
    """
    best, counts = needed / 2 + math.sqrt(needed * (needed / 4 + overhead)), counts_for(guide)
    return next((count for count in counts if count >= _NEAR_ENOUGH * best), counts[-1])


def next_count(guide: str, count: float, variance: float, overhead: float) -> int:
    """Step towards the best count, given the `variance` at this one as a multiple of the aim."""
    # A guided estimate may have no variance, and the count must then be free to fall to its least.
    least = 1 / _MOST_CHANGE if guide == "off" else 0
    return best_count(guide, count * float(np.clip(variance, least, _MOST_CHANGE)), overhead)


def count_for_corrections(guide: str, count: int, overhead: float) -> int:
    """Return the count for calls that measure a difference between levels: at least a chain's.

    A chain gains little from a variance far below one. A difference is small, so nearly all of
    its variance is the filter's, and more particles pay until they outweigh the overhead.
    """
    return max([count, *(each for each in counts_for(guide) if each <= _OVERHEADS * overhead)])


def next_count_for_weights(count: int, variance: float, series: int) -> int:
    """Return a larger count if this one's `variance` is too high for importance weights.

    Otherwise return the same count. So many `series` have equal shares of `WEIGHT_VARIANCE`.
    """
    excess = variance / (WEIGHT_VARIANCE / series)
    if excess < _TOLERATED_EXCESS or count >= PARTICLE_COUNTS[-1]:
        return count
    return min(math.ceil(count * min(excess, _MOST_GROWTH)), PARTICLE_COUNTS[-1])


def count_for_predictions(rows: int, *, is_single: bool) -> int:
    """Return how many particles predict each row, in a single run or at each of many draws."""
    if not is_single:
        return _PREDICTORS_A_DRAW
    return min(max(_PARTICLE_ROWS // rows, DEFAULT_PARTICLES), PARTICLE_COUNTS[-1])


def count_for_every_row(count: int, floats: int, least_ess: Callable[[int], float]) -> int:
    """Raise a count until every row has enough effective particles, as far as memory allows.

    A particle's history takes so many `floats`. `least_ess` measures the worst row at a count.
    """
    most = min(PARTICLE_COUNTS[-1], _MOST_FLOATS // floats)
    while _ESS_GROWTH * count <= most and least_ess(count) < _ESS_MARGIN * FEWEST_EFFECTIVE:
        count *= _ESS_GROWTH
    return count


def advise_particles(particles: int, variance: float) -> str:
    """Return the advice to set the count at which the variance would be as wanted."""
    wanted = int(float(f"{particles * variance / WANTED_VARIANCE:.2g}"))
    return f"Set more particles: about particles={wanted} in ObservedSDE"
