"""Look for mass of one posterior in regions that the draws of another, its source, never visit.

Importance weights say nothing about such regions. An explicit scheme truncates the posterior at its
limit of stability, and the Gaussian filter may cut off a tail, while inside all looks sound. So
both densities are also evaluated at *probes*: points on rays from the source's mean.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from pymc_mlsrk.adaptation.particle_count import REPEATS
from pymc_mlsrk.adaptation.record import Paused, Record
from pymc_mlsrk.posterior.density import Density
from pymc_mlsrk.posterior.target import Target

#: From a position and a number of repeats to an estimate of the log posterior.
Height = Callable[[np.ndarray, int], Paused[float]]

_DISTANCES = np.array([3.0, 4.5, 7.0])  # In sds: from the last draws to well past them.
# A probe at distance r stands for a length 0.4 r of its ray, so its mass is about
# 0.4 r / sqrt(2 pi) times its density relative to the peak.
_LOG_SHARES = np.log(0.16 * _DISTANCES)
_BULK = 4  # The mean and some draws, which estimate the peak, since the mean may lie between modes.
_LARGE_WEIGHT = math.log(10)  # A shift of half an sd gives less at all but the last probe.


def probe_positions(target: Target, draws: np.ndarray) -> np.ndarray:
    """Return some positions in the bulk, and then those on two rays for each shared coordinate."""
    centre, shared = (
        draws.mean(axis=0),
        target.structure.shared if target.structure else slice(None),
    )
    leading = (draws - centre)[:, shared]
    covariance = leading.T @ (draws - centre) / (len(draws) - 1)
    # The other coordinates follow by regression, so that a ray stays on a ridge.
    rays = covariance / np.maximum(leading.std(axis=0, ddof=1), math.ulp(0))[:, None]
    far = centre + np.vstack([rays, -rays])[:, None] * _DISTANCES[:, None]
    typical = draws[np.linspace(0, len(draws) - 1, _BULK - 1).astype(int)]
    positions = np.vstack([centre, typical, *far])
    return np.where(target.discrete, np.rint(positions), positions)


def probe(
    source: Height, other: Height, position: np.ndarray, usual: float
) -> Paused[tuple[float, float]]:
    """Return both log posteriors at a position. `usual` is the other's excess in the bulk.

    A large weight is measured again, so that Monte Carlo error alone does not make one.
    """
    for repeats in (1, 2 * REPEATS):
        own, others = (yield from source(position, repeats)), (yield from other(position, repeats))
        if not others > own + usual + _LARGE_WEIGHT / 2:
            break
    return own, others


def hides_mass(log_source: np.ndarray, log_other: np.ndarray, calls: int, shift: float) -> bool:
    """Return whether the other posterior has mass that `calls` draws from the source would miss.

    Only mass that moves a mean by at least `shift` sds counts. The arrays hold the two log
    posterior densities at the probes, scaled so that both posteriors have the same total mass.
    """
    if not np.isfinite(peak := log_source[:_BULK].max()):
        return True
    source, other = (each[_BULK:].reshape(-1, len(_DISTANCES)) for each in (log_source, log_other))
    unseen = source - peak + _LOG_SHARES < -math.log(calls)
    matters = other - peak + _LOG_SHARES + np.log(_DISTANCES) > math.log(shift)
    return bool((unseen & matters & (other > source + _LARGE_WEIGHT)).any())


def finds_hidden_mass(
    source: Height, other: Height, positions: np.ndarray, shift: float
) -> Paused[bool]:
    """Probe each ray as far out as the other posterior has mass, and judge as `hides_mass`."""
    logs = np.full((2, len(positions)), -np.inf)
    # Every probe is judged against the bulk, so one noisy estimate there would raise false alarms.
    for n, position in enumerate(positions[:_BULK]):
        logs[:, n] = (yield from source(position, REPEATS)), (yield from other(position, REPEATS))
    if not (is_finite := np.isfinite(logs).all(axis=0)).any():
        return False
    usual = float(np.median(logs[1, is_finite] - logs[0, is_finite]))
    least = logs[0].max() + usual + math.log(shift) - _LOG_SHARES[-1] - math.log(_DISTANCES[-1])
    for ray in np.arange(_BULK, len(positions)).reshape(-1, len(_DISTANCES)):
        for n in ray:
            if not (yield from other(positions[n], 1)) > least:
                break
            logs[:, n] = yield from probe(source, other, positions[n], usual)
    return hides_mass(logs[0], logs[1] - usual, round(1 / shift**2), shift)


def cuts_off_a_tail(
    approximate: Callable[[np.ndarray], float],
    density: Density,
    draws: np.ndarray,
    shift: float,
    record: Record,
) -> Paused[bool]:
    """Return whether a density has mass beyond the draws of an approximation to its log."""

    def source(position: np.ndarray, _repeats: int) -> Paused[float]:
        yield None
        return approximate(position)

    true = functools.partial(record.mean, density)
    return finds_hidden_mass(source, true, probe_positions(density.target, draws), shift)
