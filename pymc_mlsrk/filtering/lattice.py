"""Lattice noise: spread the sorted particles' Brownian increments evenly (Gerber and Chopin, 2015).

Particle `i` gets the point `i * generator + shift`, modulo one, for each motion's total over a gap.
The shift is random, so each particle's normals keep their law, and the estimate stays unbiased.
Neighbours have like states and unlike noise, so their errors cancel. This is a stored format.
"""

from __future__ import annotations

import math

import numpy as np

from pymc_mlsrk.filtering.intrinsics import compiled, square_root, vector_loop
from pymc_mlsrk.filtering.job import Job
from pymc_mlsrk.filtering.randomness import word
from pymc_mlsrk.native.lanes import Buffer, Lanes, blocks
from pymc_mlsrk.native.variates import between_one_and_two, normal_quantile

# Quadratic irrationals with small continued fractions spread most evenly. They come from different
# square roots, so that no two motions keep step. Any later motions have independent noise.
_ROOTS = (
    (math.sqrt(5) - 1) / 2,
    math.sqrt(2) - 1,
    (math.sqrt(221) - 11) / 10,
    math.sqrt(3) - 1,
    (math.sqrt(13) - 3) / 2,
    (math.sqrt(10) - 2) / 3,
)
#: As fractions of 2**64, so that multiples wrap around exactly.
_GENERATORS = np.array([int(root * 2**64) for root in _ROOTS], np.uint64).view(np.int64)
MOST_MOTIONS = len(_ROOTS)


@vector_loop(returns=0)
def _lattice_normals(
    out: Buffer, count: Lanes, first: Lanes, pairing: Lanes, generator: Lanes, shift: Lanes
) -> None:
    for block in blocks(count, registers=2):
        point = ((block.offsets() + (first + block.first)) >> pairing) * generator + shift
        # Folding the point makes any integrand periodic, which lattices need (Hickernell, 2002).
        folded = (point << 1) ^ (0 - (point >> 63))
        out[block] = normal_quantile(between_one_and_two(folded) - (1 - 2.0**-53))


@compiled
def draw_totals(job: Job, first: int, count: int, steps: int, stream: int) -> None:
    """Write, for a chunk of particles, the sum of each motion's normals over a gap's steps."""
    for motion in range(len(job.noise_totals)):
        totals, shift = job.noise_totals[motion], word(stream, -1 - motion)
        _lattice_normals(totals, count, first, job.pairs_particles, _GENERATORS[motion], shift)
        for particle in range(count if steps > 1 else 0):
            totals[particle] *= square_root(steps)


@vector_loop(returns=0)
def _bridge(normals: Buffer, totals: Buffer, count: Lanes, share: Lanes, sd: Lanes) -> None:
    for block in blocks(count):
        total = totals[block]
        normals[block] = normal = share * total + sd * normals[block]
        totals[block] = total - normal


@compiled
def condition_on_totals(job: Job, noise: np.ndarray, count: int, steps_left: int) -> None:
    """Make a step's normals those of a Brownian bridge to what is left of the totals."""
    share = 1.0 / steps_left
    for motion in range(len(job.noise_totals)):
        normals = noise[motion * count :]
        _bridge(normals, job.noise_totals[motion], count, share, square_root(1.0 - share))
