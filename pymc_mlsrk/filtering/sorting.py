"""Systematic resampling in the order of the particles' states, in linear time.

Any order leaves the estimate unbiased, so a rough one will do: the particles go into as many bins
as there are of them, and keep their old order within a bin. This is a stored format.
"""

from __future__ import annotations

import math

import numpy as np

from pymc_mlsrk.filtering import resampling
from pymc_mlsrk.filtering.intrinsics import compiled, vector_loop
from pymc_mlsrk.filtering.job import Job, padded
from pymc_mlsrk.filtering.projection import first_living, moments, project
from pymc_mlsrk.native.lanes import WIDTH, Block, Buffer, Lanes, Variable, blocks, where

_MEMORY = 0.9  # The share of the direction that is kept from row to row: one row may say nothing.
_SPREAD = 1.25  # `z / (|z| + 1.25)` has the central slope of the normal law's rank, and long tails.
_PARTICLE_BITS = 32  # A mark holds a place among the offspring, and below it the ancestor.


@vector_loop(returns=0)
def _bin(scores: Buffer, mean: Lanes, scale: Lanes, bins: Buffer, width: Lanes) -> None:
    half = 0.5 * width.as_float()
    for block in blocks(width, registers=2):
        z = (scores[block] - mean) * scale
        place = half + half * (z / (abs(z) + _SPREAD))
        bins[block] = where((place >= 0.0) & (place < 2.0 * half), place, 0.0).as_integer()


@compiled
def put_in_bins(job: Job, states: np.ndarray, weights: np.ndarray, total: float) -> None:
    """Give each particle its bin, along the direction in which the weights have been changing."""
    direction, shifts, coefficients = job.sorting[0], job.sorting[1], job.sorting[2]
    living, agreement = first_living(weights), 0.0
    for state in range(len(direction)):
        _, coefficients[state], shifts[state] = moments(states[state], weights, total, living)
        agreement += direction[state] * shifts[state]
    for state in range(len(direction)):
        direction[state] = math.copysign(_MEMORY, agreement) * direction[state] + shifts[state]
        coefficients[state] *= direction[state]
    project(states, coefficients, 0.0, job.scores[: len(weights)])
    mean, scale, _ = moments(job.scores, weights, total, living)
    _bin(job.scores, mean, scale, job.bins, len(weights))


@vector_loop(returns=0)
def _sum_of_earlier(counts: Buffer, start: Lanes, width: Lanes) -> None:
    so_far = Variable((Block(width, WIDTH).offsets() & 0) + start)
    for block in blocks(width):
        own = running = counts[block]
        for places in (1, 2, 4):
            running += where(block.offsets() >= places, running.moved_up(places), running & 0)
        counts[block] = so_far.get() + (running - own)
        so_far.set(so_far.get() + running.pick([WIDTH - 1] * WIDTH))


@compiled
def choose_ancestors(
    job: Job, weights: np.ndarray, total: float, offspring: int, bits: int, ancestors: np.ndarray
) -> None:
    """Do as `resampling.choose_ancestors`, but give the offspring the order of their bins."""
    tickets, bins, issued, width = job.tickets, job.bins, job.bin_tickets, len(weights)
    scale = (offspring * 2.0**resampling.BITS + 2 * width) / total  # It allows for rounding down.
    places = padded(offspring)
    for particle in range(width):
        tickets[particle], issued[particle] = np.int64(weights[particle] * scale), 0
    for particle in range(width):
        issued[np.uint64(bins[particle])] += tickets[particle]
    _sum_of_earlier(issued, bits & (2**resampling.BITS - 1), width)

    for place in range(places):
        ancestors[place] = 0
    for particle in range(width):
        own = np.uint64(bins[particle])
        before = issued[own]
        issued[own] = after = before + tickets[particle]
        # Each particle marks its first offspring's place. One that has none marks a spare place.
        first = before >> resampling.BITS
        place = first if after >> resampling.BITS > first else places
        ancestors[np.uint64(place)] = first << _PARTICLE_BITS | particle
    resampling.running_maximum(ancestors, places)
    for place in range(places):
        ancestors[place] &= 2**_PARTICLE_BITS - 1
