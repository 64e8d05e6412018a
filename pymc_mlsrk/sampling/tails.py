"""Look for mass of a finer level's posterior in regions that a source level's draws never visit.

Importance weights say nothing about such regions. An explicit scheme truncates the posterior at its
limit of stability, and the weights inside that limit can look sound. So both levels' densities are
also evaluated at *probes*: points on rays from the source's mean, two rays for each coordinate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.posterior.density import Density, State
from pymc_mlsrk.weights import log_mean_exp

_DISTANCES = np.array([3.0, 4.5, 7.0])  # In sds: from the last draws to well past them.
# A probe at distance r stands for a length 0.4 r of its ray, so its mass is about 0.4 r / sqrt(2
# pi) = 0.16 r times its density relative to the peak.
_SHARE = 0.16
_IN_THE_BULK = 3  # Draws that estimate the peak density, since the mean may lie between modes.
# Estimates averaged at a probe with a high weight, so that Monte Carlo error alone does not reject
# a level.
_REPEATS = 6
_STANDS_OUT = math.log(4)  # The log weight above which a probe is repeated.
_LARGE_WEIGHT = math.log(10)  # A shift of half an sd gives less at all but the last probe.


def probe_positions(draws: np.ndarray, discrete: np.ndarray, tuning: Tuning) -> np.ndarray:
    """Return some positions in the bulk of these draws, and then those on the rays."""
    centre = draws.mean(axis=0)
    leading = tuning.proposed(draws - centre)  # In a panel, only the shared coordinates.
    covariance = leading.T @ (draws - centre) / (len(draws) - 1)
    # The other coordinates follow by regression, so that a ray stays on a ridge.
    rays = covariance / np.maximum(leading.std(axis=0, ddof=1), math.ulp(0))[:, None]
    far = centre + np.vstack([rays, -rays])[:, None] * _DISTANCES[:, None]
    typical = draws[np.linspace(0, len(draws) - 1, _IN_THE_BULK).astype(int)]
    positions = np.vstack([centre, typical, *far])
    return np.where(discrete, np.rint(positions), positions)


def probe(
    source: Density, finer: Density, position: np.ndarray, usual: float, rng: np.random.Generator
) -> State:
    """Evaluate both levels at a position.

    The state's `log_likelihood` is the source's estimate, and its `log_fine` the finer level's.
    `usual` is the log of the mean ratio of the finer likelihood to the source's, in the bulk.
    """

    def estimate(density: Density, repeats: int) -> float:
        states = (density(position, keys) for keys in density.draw_keys(rng, repeats))
        return log_mean_exp([state.log_fine if state else -math.inf for state in states])

    [keys] = finer.draw_keys(rng, 1)
    if (state := finer(position, keys)) is None:
        return State.dead(position, keys)
    own, fine = estimate(source, 1), state.log_fine
    if fine > own + usual + _STANDS_OUT:
        own, fine = estimate(source, _REPEATS), estimate(finer, _REPEATS)
    return state._replace(log_likelihood=own, log_fine=fine)


def hides_mass(log_source: np.ndarray, log_finer: np.ndarray, calls: int, shift: float) -> bool:
    """Return whether the finer posterior has mass that `calls` draws from the source would miss.

    Only mass that moves a mean by at least `shift` sds counts. The arrays hold the two log
    posterior densities at the probes, scaled so that both posteriors have the same total mass.
    """
    bulk = 1 + _IN_THE_BULK
    if not np.isfinite(peak := log_source[:bulk].max()):
        return True
    source, finer = (each[bulk:].reshape(-1, len(_DISTANCES)) for each in (log_source, log_finer))
    log_share = np.log(_SHARE * _DISTANCES) - peak
    unseen = source + log_share < -math.log(calls)
    matters = finer + log_share + np.log(_DISTANCES) > math.log(shift)
    return bool((unseen & matters & (finer > source + _LARGE_WEIGHT)).any())


def log_posteriors(states: Sequence[State]) -> tuple[np.ndarray, np.ndarray]:
    """Return the source's and the finer level's unnormalised log posteriors at some probes."""
    prior, source, finer = np.array([(s.log_prior, s.log_likelihood, s.log_fine) for s in states]).T
    return prior + source, prior + finer
