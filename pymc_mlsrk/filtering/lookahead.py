"""A look-ahead that is learned from a small pilot filter, and tilts the resampling.

A filter's variance comes mostly from rows after which later data favour a tail of its particles.
A backward pass over the pilot finds, for each row, in which direction and how far the later data
move the particles' mean. The main filter then resamples more of them there, and gives each the
importance ratio: an auxiliary particle filter (Pitt and Shephard, 1999).

The pilot is part of the call, and has random numbers of its own. So the estimate is unbiased
whatever it learns, and is still a function of the parameters and the key.
A change here must give stored keys paths of the right law: see `docs/formats.md`.
"""

from __future__ import annotations

import operator

import numpy as np

from pymc_mlsrk.filtering import resampling
from pymc_mlsrk.filtering.intrinsics import compiled, vector_loop
from pymc_mlsrk.filtering.job import Job
from pymc_mlsrk.filtering.projection import first_living, moments, project
from pymc_mlsrk.filtering.records import FINE
from pymc_mlsrk.native.lanes import WIDTH, Buffer, Lanes, Reduction, blocks, where
from pymc_mlsrk.native.maths import exp_nonpositive

# A row of `Job.tilts` has the coefficients of a standard score, and then these two.
_CONSTANT, _SHIFT = -2, -1
# The share of the offspring that ignore the tilt, so that no importance ratio exceeds five. In the
# backward pass it also damps the look-ahead. Larger shares were noisier on volatility.
_DEFENCE, _PILOT_DEFENCE = 0.2, 0.1
# The tilt is flat from so many sds beyond the later data's mean. The later data's density turns
# down there, and without this the particles run away.
_REACH = 1.0
# On cholera, a pilot of half the size raised the variance by more than it saved.
_SMALLEST_PILOT, _PARTICLES_PER_PILOT = 32, 8
_MOST_PILOT_FLOATS = 2**24  # In its record of all the rows.


def pilot_size(particles: int, rows: int, states: int) -> int:
    """Return how many particles learn the look-ahead for so many. They fill whole SIMD blocks."""
    wanted = max(_SMALLEST_PILOT, particles // _PARTICLES_PER_PILOT)
    return (
        min(wanted, particles, _MOST_PILOT_FLOATS // (max(rows, 1) * (states + 2))) // WIDTH * WIDTH
    )


@vector_loop(returns=1)
def _factors(scores: Buffer, shift: Lanes, weights: Buffer, width: Lanes) -> tuple[Lanes]:
    """Replace the scores by the tilt's factors, and return their weighted sum."""
    total = Reduction(width, operator.add, 0.0)
    for block in blocks(width, registers=4):
        below = scores[block] - (shift + _REACH)
        scores[block] = factor = exp_nonpositive(where(below < 0.0, shift * below, 0.0))
        total.include(factor * weights[block])
    return (total.result(),)


@vector_loop(returns=0)
def _defend(factors: Buffer, scale: Lanes, defence: Lanes, weights: Buffer, width: Lanes) -> None:
    for block in blocks(width):
        factors[block] = factor = defence + scale * factors[block]
        weights[block] *= factor


@compiled
def _tilt(
    job: Job, states: np.ndarray, row: int, weights: np.ndarray, total: float, defence: float
) -> None:
    """Multiply weights by factors that keep their total, and leave the factors in `job.scores`."""
    learned, width = job.tilts[row], len(weights)
    project(states, learned[:_CONSTANT], learned[_CONSTANT], job.scores[:width])
    [tilted] = _factors(job.scores, learned[_SHIFT], weights, width)
    if not tilted > 1e-100 * total:
        defence, tilted = 1.0, total
    _defend(job.scores, (1.0 - defence) * total / tilted, defence, weights, width)


@compiled
def tilt_resampling(
    job: Job, cloud: np.ndarray, row: int, weights: np.ndarray, total: float
) -> None:
    """Tilt the weights by which particles are resampled, and give each path the ratios."""
    _tilt(job, cloud[FINE], row, weights, total, _DEFENCE)
    paths, entries, _ = cloud.shape
    for path in range(paths):
        carried = cloud[path, entries - 1]
        for particle in range(len(weights)):
            carried[particle] = (carried[particle] if paths > 1 else 1.0) / job.scores[particle]


@compiled
def keep_weights(pilot: Job, row: int) -> None:
    """Keep a row's weights, with a total of one, for the backward pass."""
    inverse = 1.0 / pilot.totals[FINE]
    for particle in range(pilot.row_weights.shape[1]):
        pilot.row_weights[row, particle] = pilot.weights[FINE, particle] * inverse


@compiled
def learn(pilot: Job, rows: int) -> None:
    """Fill in the tilts, by a backward pass over the rows that the pilot lived through.

    That leaves the pilot's weights tilted.
    """
    for row in range(max(rows - 1, 0), len(pilot.tilts)):
        for entry in range(pilot.tilts.shape[1]):
            pilot.tilts[row, entry] = 0.0
    parents = pilot.spare_cloud[FINE]
    for row in range(rows - 1, -1, -1):
        weights = pilot.row_weights[row]
        _tilt(pilot, pilot.history[row], row, weights, 1.0, _PILOT_DEFENCE)
        if row > 0:
            ancestors = pilot.genealogy[row - 1, FINE]
            resampling.inherit(pilot.history[row - 1], ancestors, parents, pilot.particles)
            _fit(parents, weights, pilot.tilts[row - 1], pilot.scores)


@compiled
def _fit(states: np.ndarray, weights: np.ndarray, learned: np.ndarray, scores: np.ndarray) -> None:
    """Find the standard score whose mean the weights shift, and that shift."""
    coefficients, living = learned[:_CONSTANT], first_living(weights)
    for state in range(len(coefficients)):
        _, scale, shift = moments(states[state], weights, 1.0, living)
        coefficients[state] = scale * shift
    project(states, coefficients, 0.0, scores)
    mean, scale, learned[_SHIFT] = moments(scores, weights, 1.0, living)
    learned[_CONSTANT] = -mean * scale
    for state in range(len(coefficients)):
        coefficients[state] *= scale
