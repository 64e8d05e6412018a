"""Weigh each path by an observation, and combine the paths' weights for resampling.

Each path keeps an unbiased likelihood estimate. Coupled paths are resampled together, by one set of
probabilities r, and path k of particle i carries the importance ratio `w[k, i] / r[i]` on to the
next row.

These ratios degenerate over the rows, until each level rests on particles that the other ignores.
Where precise data leave the particles nearly alike, a shared ancestor adds little to the coupling.
So at such a row, if the levels' weights differ enough, the paths "part": each is resampled by its
own weights, and carries no ratio.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mlsrk.filtering.intrinsics import compiled, vector_loop
from pymc_mlsrk.filtering.job import ESS, LOG_LIKELIHOOD, LOST, OPEN_SHARE, Job, width_at
from pymc_mlsrk.filtering.records import COARSE, FINE, TWIN, Selection
from pymc_mlsrk.native.lanes import Buffer, Lanes, Reduction, blocks, where
from pymc_mlsrk.native.maths import exp_nonpositive

_EVEN = 1.5  # A range of log weights, within which four fifths of the particles are effective.
# A row is precise if each state's filtered variance is below this share of its predicted variance.
# Below a tenth, parting cut the variance of a level difference up to fivefold; from a quarter, it
# raised that variance at fine levels.
_PRECISE = 0.15
# Paths part if the L1 distance between their normalised weights exceeds this times the row's ratio
# of filtered to predicted variance.
_PARTED = 0.5


@vector_loop(returns=2)
def _screen(log_densities: Buffer, carried: Buffer, width: Lanes) -> tuple[Lanes, Lanes]:
    """Give non-finite particles zero density; return the top log density and the weight lost."""
    peak = Reduction(width, lambda a, b: where(a > b, a, b), -math.inf)
    lost = Reduction(width, operator.add, 0.0)
    for block in blocks(width, registers=2):
        value, weight = log_densities[block], carried[block]
        sound = value < math.inf
        lost.include(where(sound, 0.0, weight))
        log_densities[block] = value = where(sound & (weight > 0.0), value, -math.inf)
        peak.include(value)
    return peak.result(), lost.result()


@vector_loop(returns=2)
def _exponentiate(
    log_densities: Buffer, peak: Lanes, carried: Buffer, weights: Buffer, width: Lanes
) -> tuple[Lanes, Lanes]:
    """Write the weights, over exp(peak); return their sum and their sum of squares."""
    total, squares = Reduction(width, operator.add, 0.0), Reduction(width, operator.add, 0.0)
    for block in blocks(width, registers=4):
        weights[block] = weight = exp_nonpositive(log_densities[block] - peak) * carried[block]
        total.include(weight)
        squares.include(weight * weight)
    return total.result(), squares.result()


@vector_loop(returns=0)
def _mix(mixture: Buffer, width: Lanes, *paths: Any) -> None:
    """Add up each path's weights times its factor."""
    for block in blocks(width, registers=2):
        terms = (weights[block] * factor for weights, factor in _grouped(paths, 2))
        mixture[block] = functools.reduce(operator.add, terms)


@vector_loop(returns=0)
def _carry_over(selection: Buffer, width: Lanes, *paths: Any) -> None:
    """Write each path's importance ratios: its weights times its factor, over `selection`."""
    for block in blocks(width, registers=2):
        inverse = where(selection[block] > 1e-300, 1.0 / selection[block], 0.0)
        for carried, weights, factor in _grouped(paths, 3):
            carried[block] = weights[block] * factor * inverse


def _grouped(arguments: Sequence[Any], size: int) -> list[Sequence[Any]]:
    return [arguments[first : first + size] for first in range(0, len(arguments), size)]


@compiled
def are_even(job: Job) -> bool:
    """Return whether each path's weights are so even that resampling would only add variance."""
    for path in range(len(job.totals)):
        low = high = job.log_densities[path, 0]
        for particle in range(job.particles):
            value = job.log_densities[path, particle]
            low, high = min(low, value), max(high, value)
            if not (value - low < _EVEN and high - value < _EVEN):  # NaN fails too.
                return False
    return True


@compiled
def weigh(job: Job, cloud: np.ndarray, row: int) -> bool:
    """Turn each path's log densities into weights; return whether any path lives."""
    paths, rows, _ = cloud.shape
    particles, width, alive = job.counts[row], width_at(job, row), False
    for path in range(paths):
        log_densities, carried = job.log_densities[path], cloud[path, rows - 1]
        peak, lost = _screen(log_densities, carried, width)
        total, squares = _exponentiate(log_densities, peak, carried, job.weights[path], width)
        if total < 1e-300:  # Too small to divide by.
            total = 0.0
        gain = peak + np.log(total / particles)
        job.peaks[path], job.totals[path] = peak, total
        job.log_likelihoods[path] += gain
        job.lost[path] += lost / particles
        alive |= total > 0.0
        if path == FINE:
            job.report[row, LOG_LIKELIHOOD] = gain
            job.report[row, ESS] = total * total / squares if squares > 0.0 else 0.0
            job.report[row, LOST] = lost / particles
    return alive


@compiled
def may_part(job: Job, row: int) -> bool:
    """Return whether a row is precise enough for coupled paths to have ancestors of their own."""
    if job.build == 0 or len(job.totals) == 1 or job.selection == Selection.MAX:
        return False
    return job.row_records[FINE, row, OPEN_SHARE] < _PRECISE


@compiled
def have_parted(job: Job, row: int) -> bool:
    """Return whether the levels' weights differ enough for separate resampling to pay."""
    for total in job.totals:
        if total == 0.0:
            return False
    fine, coarse = job.weights[FINE], job.weights[COARSE]
    to_fine, to_coarse, distance = _inverse(job, FINE), _inverse(job, COARSE), 0.0
    for particle in range(job.counts[row]):
        distance += abs(fine[particle] * to_fine - coarse[particle] * to_coarse)
    return distance > _PARTED * job.row_records[FINE, row, OPEN_SHARE]


@compiled
def _max_selection(job: Job, selection: np.ndarray) -> float:
    paths, largest, peak = len(job.totals), job.log_densities[FINE], job.peaks[FINE]
    for path in range(1, paths):
        peak = max(peak, job.peaks[path])
        for particle in range(len(selection)):
            largest[particle] = max(largest[particle], job.log_densities[path, particle])
            selection[particle] = 1.0
    total, _ = _exponentiate(largest, peak, selection, selection, len(selection))
    job.log_likelihoods[paths] += peak + np.log(total / job.particles)
    return total


@compiled
def combine(job: Job, cloud: np.ndarray, row: int) -> float:
    """Set the resampling weights and each path's importance ratios; return the weights' sum."""
    (paths, rows, _), width = cloud.shape, width_at(job, row)
    other = TWIN if paths > TWIN else FINE  # A fine path without a twin stands in for it.
    selection, weights, carried = job.weights[paths], job.weights, cloud[:, rows - 1]
    fine, coarse, twin = _inverse(job, FINE), _inverse(job, COARSE), _inverse(job, other)
    if job.selection == Selection.MAX:
        total = _max_selection(job, selection)
    else:
        # Each level that lives gets an equal share, however their likelihoods compare so far.
        total = 0.5 * (fine > 0) + (coarse > 0) + 0.5 * (twin > 0)
        _mix(
            selection, width,
            weights[FINE], 0.5 * fine, weights[COARSE], coarse, weights[other], 0.5 * twin,
        )  # fmt: skip
    _carry_over(
        selection, width,
        carried[FINE], weights[FINE], total * fine,
        carried[COARSE], weights[COARSE], total * coarse,
        carried[other], weights[other], total * twin,
    )  # fmt: skip
    return total


@compiled
def _inverse(job: Job, path: int) -> float:
    return 1.0 / job.totals[path] if job.totals[path] > 0.0 else 0.0
