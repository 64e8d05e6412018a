"""How many particles to use.

The log-likelihood estimate is taken to have variance `needed / count`, and a call to cost as much
as `count + overhead` particles. The rules for one-step predictions look at single rows instead.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_mlsrk.adaptation.record import Call
from pymc_mlsrk.model.key import DEFAULT_PARTICLES, PARTICLE_COUNTS, FilterChoice, counts_for

#: Above this variance a chain sticks for long stretches, and its error bars are too small.
TOO_NOISY = 4.0
#: Cheap, and enough for most filters to survive.
FIRST_PARTICLES = 128
#: Estimates at one position. The variance differs between positions, so calls go to more of those.
REPEATS = 3
#: An unbiased estimate is this much too high, in logs, at most one time in twenty.
LUCK = 3.0
#: The most by which a count changes at a time. Over a wider range the variance is not in
#: proportion to `1 / count`, and a high one is measured poorly.
MOST_CHANGE = 4
_MOST_MEDIANS = 8  # One position far out in a tail should not set the cost for all.
_NEAR_ENOUGH = 0.85  # The counts are about a fifth apart, so this takes the nearest.

#: The variance of an importance weight's log, from the estimates in it. It leaves 60% of the ESS.
WEIGHT_VARIANCE = 0.5
#: With fewer effective particles, a row's log density and filtered mean are off by a third.
FEWEST_EFFECTIVE = 10
_PREDICTORS_A_DRAW = 512  # A residual's error is then about 0.06, and less in a mean over draws.
_PARTICLE_ROWS = 2_097_152  # Particles times rows in a run that takes a fifth of a second.
_MOST_FLOATS = 8_388_608  # In a filter's history, all of whose copies then take 400 MB.


def variance_of(logs: np.ndarray) -> float:
    """Return the variance of log-likelihoods by position and repeat, averaged over positions."""
    dead = 2 * TOO_NOISY  # Stands for the infinite variance of a filter that dies.
    variances = [row.var(ddof=1) if np.isfinite(row).all() else dead for row in logs]
    return float(np.minimum(variances, _MOST_MEDIANS * np.median(variances)).mean())


def repeats_in(calls: Sequence[Call], choice: FilterChoice) -> np.ndarray:
    """Return the estimates that were repeated at a position, scaled to the variance of a choice.

    Only those with its guide and sampling count, and with a similar number of particles.
    """
    rows = []
    for (_, tried), run in itertools.groupby(calls, lambda c: (id(c.state.position), c.choice)):
        logs = [call.state.log_likelihood for call in run if not call.update]
        ratio = tried.particles / choice.particles
        is_alike = (tried.guide, tried.sampling) == (choice.guide, choice.sampling)
        if len(logs) >= REPEATS and is_alike and 1 / 2 <= ratio <= 2:
            rows.append(np.multiply(logs[:REPEATS], math.sqrt(ratio)))
    return np.reshape(rows, (-1, REPEATS))


def best_count(guide: str, needed: float, overhead: float) -> int:
    """Return the count that gives a chain the most effective draws for its work.

    A pseudo-marginal chain's efficiency falls about as `exp(-variance)`, so this maximises
    `exp(-needed / count) / (count + overhead)`, among the counts that a key can name. With no
    overhead that gives a variance of 1 (Doucet, Pitt, Deligiannidis and Kohn, 2015).
    """
    best, counts = needed / 2 + math.sqrt(needed * (needed / 4 + overhead)), counts_for(guide)
    return next((count for count in counts if count >= _NEAR_ENOUGH * best), counts[-1])


def next_count(guide: str, count: float, variance: float, overhead: float) -> int:
    """Step towards the best count, given the `variance` at this one as a multiple of the aim."""
    # A guided estimate may have no variance, and the count must then be free to fall to its least.
    least = 1 / MOST_CHANGE if guide == "off" else 0
    return best_count(guide, count * float(np.clip(variance, least, MOST_CHANGE)), overhead)


def next_count_for_weights(count: int, variance: float, series: int) -> int:
    """Return a larger count if this one's `variance` is clearly too high for importance weights.

    Otherwise return the same count. So many `series` have equal shares of `WEIGHT_VARIANCE`.
    """
    excess = variance / (WEIGHT_VARIANCE / series)
    if excess < math.sqrt(2) or count >= PARTICLE_COUNTS[-1]:
        return count
    return min(math.ceil(count * min(excess, MOST_CHANGE)), PARTICLE_COUNTS[-1])


def count_for_predictions(rows: int, *, is_single: bool) -> int:
    """Return how many particles predict each row, in a single run or at each of many draws."""
    if not is_single:
        return _PREDICTORS_A_DRAW
    return min(max(_PARTICLE_ROWS // rows, DEFAULT_PARTICLES), PARTICLE_COUNTS[-1])


def count_for_every_row(count: int, floats: int, least_ess: Callable[[int], float]) -> int:
    """Raise a count until every row has twice the fewest effective particles, if memory allows.

    A particle's history takes so many `floats`. `least_ess` measures the worst row at a count.
    """
    most = min(PARTICLE_COUNTS[-1], _MOST_FLOATS // floats)
    while MOST_CHANGE * count <= most and least_ess(count) < 2 * FEWEST_EFFECTIVE:
        count *= MOST_CHANGE
    return count


def advise_particles(particles: int, variance: float) -> str:
    """Return the advice to set the count at which the variance would be 1."""
    wanted = int(float(f"{particles * variance:.2g}"))
    return f"Set more particles: about particles={wanted} in ObservedSDE"
