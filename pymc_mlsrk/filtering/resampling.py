"""Systematic resampling in linear time, without a branch that depends on the weights."""

from __future__ import annotations

import numpy as np

from pymc_mlsrk.filtering.intrinsics import compiled, vector_loop
from pymc_mlsrk.native.lanes import WIDTH, Block, Buffer, Lanes, Variable, blocks, where

# Weights become whole numbers of tickets, 2**36 to an offspring. Their running sum is then
# exact, so rounding can never give a dead particle a place. It is part of the stored format.
BITS = 36


@vector_loop(returns=0)
def running_maximum(marks: Buffer, width: Lanes) -> None:
    """Replace each mark by the largest so far."""

    def larger(a: Lanes, b: Lanes) -> Lanes:
        return where(a > b, a, b)

    so_far = Variable(Block(width, WIDTH).offsets() & 0)
    for block in blocks(width):
        latest = marks[block]
        for places in (1, 2, 4):
            latest = larger(latest, latest.moved_up(places))
        marks[block] = larger(latest, so_far.get())
        so_far.set(larger(latest.pick([WIDTH - 1] * WIDTH), so_far.get()))


@compiled
def choose_ancestors(
    weights: np.ndarray,
    total: float,
    particles: int,
    random_bits: int,
    tickets: np.ndarray,
    ancestors: np.ndarray,
) -> None:
    """Fill the first `particles` of `ancestors`, which must have two more places than that."""
    scale = particles * (2.0**BITS + 2) / total  # The 2 makes up for rounding down.
    for particle in range(len(weights)):
        tickets[particle] = np.int64(weights[particle] * scale)
        ancestors[particle] = 0

    # Each particle marks its first offspring's place. If it has none, the next overwrites the mark.
    issued = random_bits & (2**BITS - 1)
    for particle in range(particles):
        ancestors[np.uint64(issued >> BITS)] = particle
        issued += tickets[particle]

    running_maximum(ancestors, len(weights))


@compiled
def inherit(parents: np.ndarray, ancestors: np.ndarray, children: np.ndarray, count: int) -> None:
    """Copy rows of values from each child's ancestor; two at a time, to share the look-up."""
    rows = len(parents)
    for row in range(0, rows - 1, 2):
        for child in range(count):
            ancestor = np.uint64(ancestors[child])
            first, second = parents[row, ancestor], parents[row + 1, ancestor]
            children[row, child], children[row + 1, child] = first, second
    for child in range(count if rows % 2 else 0):
        children[rows - 1, child] = parents[rows - 1, np.uint64(ancestors[child])]


@vector_loop(returns=0)
def _copy(source: Buffer, target: Buffer, width: Lanes) -> None:
    for block in blocks(width):
        target[block] = source[block]


@vector_loop(returns=0)
def _add(source: Buffer, target: Buffer, width: Lanes) -> None:
    for block in blocks(width):
        target[block] += source[block]


@compiled
def skip(
    cloud: np.ndarray, log_weights: np.ndarray, children: np.ndarray, ancestors: np.ndarray
) -> None:
    """Skip resampling: each guided particle is its own ancestor, and keeps its log weight."""
    paths, rows, width = cloud.shape
    for path in range(paths):
        for row in range(rows):
            _copy(cloud[path, row], children[path, row], width)
        _add(log_weights[path], children[path, rows - 2], width)
    for particle in range(width):
        ancestors[particle] = particle
