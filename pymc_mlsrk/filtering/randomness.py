"""Random numbers that are a pure function of a key and a position.

The generator is SplitMix64 (Steele, Lea and Flood, 2014) read by counter, and normals come
from the Box-Muller transform, with 52 bits each for the radius and the angle. Every
constant here, and the order of the normals, is part of the stored format: see `stream`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pymc_mlsrk.filtering.intrinsics import compiled, vector_loop
from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import WIDTH, Buffer, Lanes, blocks
from pymc_mlsrk.native.variates import INCREMENT, between_one_and_two, scramble


@vector_loop(returns=1)
def _word_as_float(stream: Lanes, position: Lanes) -> tuple[Lanes]:
    return (scramble(stream + (position + 1) * INCREMENT).to_float(),)


@compiled
def word(stream: int, position: int) -> Any:
    """Return 64 random bits. They also serve as the name of a new, unrelated stream."""
    return np.float64(_word_as_float(stream, position)[0]).view(np.int64)


@vector_loop(returns=0)
def _box_muller(out: Buffer, pairs: Lanes, stream: Lanes) -> None:
    for block in blocks(pairs, registers=4):
        counter = (stream + block.first * 2 * INCREMENT) + block.offsets() * 2 * INCREMENT
        radius_bits, angle_bits = scramble(counter), scramble(counter + INCREMENT)
        uniform = 2.0 - between_one_and_two(radius_bits)
        radius = maths.sqrt(-2.0 * maths.log_normal_float(uniform))
        # A quarter circle needs no range reduction. Doubling the angle gives half a circle, and
        # the radius takes its sign from a spare bit to give the other half.
        radius = (radius.to_bits() ^ (angle_bits << 63)).to_float()
        angle = between_one_and_two(angle_bits) * (math.pi / 2) - 0.75 * math.pi
        sine, cosine = maths.sine_and_cosine(angle)
        chord = (radius + radius) * sine
        out[block] = radius - chord * sine
        out[block.shifted(pairs)] = chord * cosine


@compiled
def fill_normals(out: np.ndarray, count: int, stream: int) -> None:
    """Write `count` standard normals, and up to `2 * WIDTH - 1` more."""
    _box_muller(out, (count + 2 * WIDTH - 1) // (2 * WIDTH) * WIDTH, stream)
