"""Choose the particle count from the variance of the log-likelihood estimate."""

from __future__ import annotations

import numpy as np

from pymc_mlsrk.model.key import PARTICLE_COUNTS
from pymc_mlsrk.sampling.density import Density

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


def measure_noise(density: Density, positions: np.ndarray, rng: np.random.Generator) -> float:
    """Return the variance of the log-likelihood estimate, averaged over typical positions."""
    variances = []
    for position in positions:
        states = [density(position, keys) for keys in density.draw_keys(rng, REPEATS)]
        logs = [state.log_likelihood for state in states if state is not None]
        variances.append(float(np.var(logs, ddof=1)) if len(logs) == REPEATS else _DEAD_NOISE)
    return float(np.minimum(variances, _MOST_MEDIANS * np.median(variances)).mean())


def choose_particles(particles: int, noise: float, wanted_noise: float = WANTED_NOISE) -> int:
    """Return the count that should give the wanted noise, within a factor of four of the last."""
    wanted = particles * np.clip(noise / wanted_noise, 1 / _MOST_CHANGE, _MOST_CHANGE)
    enough = (count for count in PARTICLE_COUNTS if count >= _NEAR_ENOUGH * wanted)
    return next(enough, PARTICLE_COUNTS[-1])
