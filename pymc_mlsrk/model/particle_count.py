"""Choose the particle count from the variance of the log-likelihood estimate."""

from __future__ import annotations

import math

import numpy as np

from pymc_mlsrk.model.key import counts_for

#: Near the optimum of Doucet, Pitt, Deligiannidis and Kohn (2015), which is flat around it.
WANTED_NOISE = 1.0
#: Above this variance a chain sticks for long stretches, and its error bars are too small.
TOO_NOISY = 4.0
#: Cheap, and enough for most filters to survive.
FIRST_PARTICLES = 128
#: Estimates at one position. The noise varies between positions, so calls go to more of those.
REPEATS = 3
_DEAD_NOISE = 2 * TOO_NOISY  # Where a filter dies the variance is infinite; this raises the count.
_MOST_MEDIANS = 8  # One position far out in a tail should not set the cost for all.
_MOST_CHANGE = 4  # A high noise is measured poorly, and is not in proportion to 1 / particles.
_NEAR_ENOUGH = 0.85  # The counts are about a fifth apart, so this takes the nearest.


def noise_of(logs: np.ndarray) -> float:
    """Return the variance of estimates by position and repeat, averaged over the positions."""
    variances = [float(row.var(ddof=1)) if np.isfinite(row).all() else _DEAD_NOISE for row in logs]
    return float(np.minimum(variances, _MOST_MEDIANS * np.median(variances)).mean())


def best_count(guide: str, needed: float, overhead: float) -> int:
    """Return the count with the most effective draws for its work.

    `needed` particles give the wanted noise, and a call costs `overhead` more than it has. The
    draws fall as `exp(-needed / count)`, so an overhead makes a quieter estimate pay.
    """
    best, counts = needed / 2 + math.sqrt(needed * (needed / 4 + overhead)), counts_for(guide)
    return next((count for count in counts if count >= _NEAR_ENOUGH * best), counts[-1])


def choose_particles(guide: str, last: float, excess_noise: float, overhead: float) -> int:
    """Return the best count, given the noise at the last one as a multiple of what is wanted."""
    # A guide's noise may be nothing, and the count must then be free to fall to its least.
    least = 1 / _MOST_CHANGE if guide == "off" else 0
    return best_count(guide, last * float(np.clip(excess_noise, least, _MOST_CHANGE)), overhead)
