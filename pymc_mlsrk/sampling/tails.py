"""Look for a finer level's posterior where the draws that it reweights never go.

Weights cannot show what they were not computed at. An explicit scheme cuts a posterior off at its
limit of stability, and the weights inside that limit can look sound. So both levels are also
evaluated on rays that leave the source's bulk, one each way for each coordinate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.posterior.density import Density, State
from pymc_mlsrk.weights import log_mean_exp

_DISTANCES = np.array([3.0, 4.5, 7.0])  # In sds: from the last draws to well past them.
_SHARE = 0.16  # Of a distance: the stretch that its probe stands for, over a normal's sqrt(2 pi).
_IN_THE_BULK = 3  # Draws that give the density's height, with the centre, which may be in a hollow.
_REPEATS = 6  # Of a probe that stands out, so that noise alone does not condemn a level.
_STANDS_OUT = math.log(4)  # In log weight: well short of what counts.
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
    """Return a state with the source's estimate as its own, and the finer level's as its fine one.

    `usual` is the log of their mean ratio in the bulk.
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
    """Return whether the finer posterior has mass where so many calls would miss it.

    That mass must move a mean by the `shift`, in sds. The arrays are the probes' log posteriors, on
    a scale at which the two have equal mass.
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
    """Return the source's and the finer level's, at some probes."""
    prior, source, finer = np.array([(s.log_prior, s.log_likelihood, s.log_fine) for s in states]).T
    return prior + source, prior + finer
