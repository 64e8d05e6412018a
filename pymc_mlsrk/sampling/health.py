"""The warnings about one chain: lost particles, a variable likelihood estimate, and sticking."""

from __future__ import annotations

import math
from collections.abc import Iterable

from pymc_mlsrk.adaptation.particle_count import TOO_NOISY, advise_particles
from pymc_mlsrk.schemes import advise_implicit

#: Losing a total share s of the particles lowers the log-likelihood by about s.
LOSS_THAT_MATTERS = 0.1
#: For where PyMC does not give its own warning.
DIVERGED = (
    "Some of MLSRK's trajectories diverged after tuning, so part of the posterior may be poorly "
    "sampled. The sampler stat mlsrk_diverging shows where. Raise target_accept, or reparameterise "
    "the model."
)


def describe_losses(lost: float, schemes: Iterable[str] = ()) -> str | None:
    """Return a warning if the share of particles that turned NaN, summed over rows, is large.

    The names of the `schemes` in use decide whether it suggests the implicit one.
    """
    if lost <= LOSS_THAT_MATTERS:
        return None
    return (
        "Particles were lost: they turned NaN or infinite, or left the range that the observation "
        "allows, or met a rate of jumps that is negative or far too high. So they got zero weight. "
        f"The shares lost at each observation add up to {lost:.2g}, "
        "enough to bias the answer. If the scheme is unstable, raise level; if a state must stay "
        "positive, set boundary='truncate'. filter_diagnostics shows where it happens."
        f"{advise_implicit(schemes)}"
    )


def describe_variance(variance: float, particles: int) -> str | None:
    """Return a warning if the variance of the log-likelihood estimate is too high."""
    if variance <= TOO_NOISY:
        return None
    return (
        f"The likelihood estimate is too noisy: its log has variance {variance:.3g} with "
        f"{particles} particles, where about 1 is best, so chains stick and error bars are too "
        f"small. {advise_particles(particles, variance)}. If that does not help, look for an "
        "outlier with filter_diagnostics; very precise observations do this too."
    )


def describe_rejections(longest: int, updates: int, particles: int) -> str | None:
    """Return a warning if a chain stood still for long enough to distort its draws."""
    if longest <= max(300, updates / 10) and longest < updates:
        return None
    # A pseudo-marginal chain stays at an overestimate for about exp(variance) updates.
    variance = max(math.log(max(longest, 1)), TOO_NOISY)
    return (
        f"A chain rejected {longest} proposals in a row, out of {updates}. The likelihood estimate "
        "is probably much noisier in some part of the posterior, which is then poorly sampled. "
        f"{advise_particles(particles, variance)}, or raise tune."
    )
