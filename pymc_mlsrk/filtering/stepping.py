"""Carry the particles from one time to the next, all paths on the same Brownian motion."""

from __future__ import annotations

import math

import numpy as np

from pymc_mlsrk.filtering.intrinsics import call, compiled, vector_loop
from pymc_mlsrk.filtering.job import Job
from pymc_mlsrk.filtering.randomness import fill_normals, word
from pymc_mlsrk.filtering.records import COARSE, FINE, TWIN
from pymc_mlsrk.native.lanes import Buffer, Lanes, blocks


@compiled
def start(job: Job, stream: int) -> None:
    """Give all paths of a particle the same first state, and a weight of one."""
    cloud = job.cloud
    paths, rows, width = cloud.shape
    if job.start != 0:
        for chunk in range(job.chunks):
            first = chunk * job.chunk
            count = min(job.chunk, width - first)
            source = word(stream, first)
            fill_normals(job.noise, job.start_noises * count, source)
            state = cloud[FINE, :, first:]
            call(job.start, state, job.noise, count, count, job.parameters, source)
    for path in range(paths):
        for particle in range(width):
            for row in range(rows - 1):
                cloud[path, row, particle] = cloud[FINE, row, particle]
            # The padding has no weight, so it is never seen.
            alive = 1.0 if particle < job.particles else 0.0
            cloud[path, rows - 1, particle] = job.spare_cloud[path, rows - 1, particle] = alive
    if job.build != 0:
        _start_guided(job, stream)


@compiled
def _start_guided(job: Job, stream: int) -> None:
    """Build each level's guide, and let it steer the normals that all paths share."""
    cloud, p, rows = job.cloud, job.parameters, len(job.steps)
    for level in range(len(job.start_records)):
        call(
            job.build, cloud[FINE], job.particles, p, job.times, job.first_steps, level,
            job.observations[0], rows, job.horizon,
            job.start_records[level], job.row_records[level, 0], job.step_records[level, 0],
            job.scratch,
        )  # fmt: skip
    for chunk in range(job.chunks):
        first = chunk * job.chunk
        count = min(job.chunk, cloud.shape[2] - first)
        fill_normals(job.noise, job.start_noises * count, word(stream, first))
        for path in range(len(cloud)):
            state, record = cloud[path, :, first:], job.start_records[level_of(path)]
            call(job.restart, state, job.noise, count, count, p, record, job.scratch)


@compiled
def level_of(path: int) -> int:
    """Return whose guide a path follows."""
    return COARSE if path == COARSE else FINE


@compiled
def _move(
    job: Job, x: np.ndarray, noise: np.ndarray, count: int, t: float, h: float, place: tuple
) -> None:
    """Take one step. Its place is its level, its row, and its number among all fine steps."""
    level, row, step = place
    if job.build == 0:
        call(job.move, x, noise, count, count, job.parameters, t, h)
    else:
        records = job.step_records[level, step >> level], job.row_records[level, row]
        call(
            job.move,
            x,
            noise,
            count,
            count,
            job.parameters,
            t,
            h,
            records[0],
            records[1],
            job.scratch,
        )


@vector_loop(returns=0)
def _join_steps(early: Buffer, late: Buffer, increments: Lanes, integrals: Lanes) -> None:
    """Overwrite `early` with the normals of the one step that spans both.

    A step's increment is sqrt(h) z, and its time integral h**1.5 (z + y / sqrt(3)) / 2. Over two
    steps the integrals add, along with h times the first increment.
    """
    for z in blocks(integrals):
        y = z.shifted(increments)
        early[y] = (math.sqrt(3) * (early[z] - late[z]) + early[y] + late[y]) * math.sqrt(1 / 8)
    for z in blocks(increments):
        early[z] = (early[z] + late[z]) * math.sqrt(1 / 2)


@compiled
def advance(job: Job, cloud: np.ndarray, row: int, first: int, count: int, stream: int) -> None:
    """Move the chunk of particles that begins at `first` across the gap before a row."""
    paths = len(cloud)
    steps, per_step = job.steps[row], job.step_noises * count
    h = (job.times[row + 1] - job.times[row]) / steps
    increments = job.brownian_motions * count
    fine = cloud[FINE, :, first:]

    for state in range(len(job.accumulators) if row > 0 and steps > 0 else 0):
        for path in range(paths):
            for particle in range(first, first + count):
                cloud[path, job.accumulators[state], particle] = 0.0

    begun = 0  # A `range` with a variable step could raise, and so would need Python.
    while begun < steps:
        length = min(job.batch, steps - begun)
        fill_normals(job.noise, length * per_step, word(stream, begun))
        for step in range(length):
            t = job.times[row] + (begun + step) * h
            place = FINE, row, job.first_steps[row] + begun + step
            _move(job, fine, job.noise[step * per_step :], count, t, h, place)
            if paths > TWIN:
                twin, swapped = cloud[TWIN, :, first:], job.noise[(step ^ 1) * per_step :]
                _move(job, twin, swapped, count, t, h, place)
        for step in range(0, length if paths > COARSE else 0, 2):
            t = job.times[row] + (begun + step) * h
            noise = job.noise[step * per_step :]
            _join_steps(noise, noise[per_step:], increments, per_step - increments)
            place = COARSE, row, job.first_steps[row] + begun + step
            _move(job, cloud[COARSE, :, first:], noise, count, t, 2 * h, place)
        begun += length
