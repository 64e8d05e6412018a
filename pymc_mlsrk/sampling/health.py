"""What can go wrong with one chain, in words."""

from __future__ import annotations

import math

from pymc_mlsrk.model.particle_count import TOO_NOISY, WANTED_NOISE


def advise_particles(particles: int, noise: float) -> str:
    """Return where to set how many particles. The noise falls in proportion to their number."""
    wanted = int(float(f"{particles * noise / WANTED_NOISE:.2g}"))
    return f"Set more particles: about particles={wanted} in ObservedSDE"


def describe_noise(noise: float, particles: int) -> str | None:
    """Return a warning if the log-likelihood's variance is too high."""
    if noise <= TOO_NOISY:
        return None
    return (
        f"The likelihood estimate is too noisy: its log has variance {noise:.3g} with {particles} "
        "particles, where about 1 is best, so chains stick and error bars are too small. "
        f"{advise_particles(particles, noise)}. If that does not help, look for an outlier with "
        "filter_diagnostics; very precise observations do this too."
    )


def describe_rejections(longest: int, updates: int, particles: int) -> str | None:
    """Return a warning if a chain stood still for long enough to distort its draws."""
    if longest <= max(300, updates / 10) and longest < updates:
        return None
    # A chain stays at a lucky estimate for about the exponential of the noise there.
    noise = max(math.log(max(longest, 1)), TOO_NOISY)
    return (
        f"A chain rejected {longest} proposals in a row, out of {updates}. The likelihood estimate "
        "is probably much noisier in some part of the posterior, which is then poorly sampled. "
        f"{advise_particles(particles, noise)}, or raise tune."
    )
