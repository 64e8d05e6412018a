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

_INCREMENT = 0x9E3779B97F4A7C15 - 2**64
_MULTIPLIERS = (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)


def _scramble(bits: Lanes) -> Lanes:
    bits = (bits ^ (bits >> 30)) * _MULTIPLIERS[0]
    bits = (bits ^ (bits >> 27)) * _MULTIPLIERS[1]
    return bits ^ (bits >> 31)


def _between_one_and_two(bits: Lanes) -> Lanes:
    return ((bits >> 12) | maths.bits_of(1.0)).to_float()


@vector_loop(returns=1)
def _word_as_float(stream: Lanes, position: Lanes) -> tuple[Lanes]:
    return (_scramble(stream + (position + 1) * _INCREMENT).to_float(),)


@compiled
def word(stream: int, position: int) -> Any:
    """Return 64 random bits. They also serve as the name of a new, unrelated stream."""
    return np.float64(_word_as_float(stream, position)[0]).view(np.int64)


@vector_loop(returns=0)
def _box_muller(out: Buffer, pairs: Lanes, stream: Lanes) -> None:
    for block in blocks(pairs, registers=4):
        counter = (stream + block.first * 2 * _INCREMENT) + block.offsets() * 2 * _INCREMENT
        radius_bits, angle_bits = _scramble(counter), _scramble(counter + _INCREMENT)
        uniform = 2.0 - _between_one_and_two(radius_bits)
        radius = maths.sqrt(-2.0 * maths.log_normal_float(uniform))
        # A quarter circle needs no range reduction. Doubling the angle gives half a circle, and
        # the radius takes its sign from a spare bit to give the other half.
        radius = (radius.to_bits() ^ (angle_bits << 63)).to_float()
        angle = _between_one_and_two(angle_bits) * (math.pi / 2) - 0.75 * math.pi
        sine, cosine = maths.sine_and_cosine(angle)
        chord = (radius + radius) * sine
        out[block] = radius - chord * sine
        out[block.shifted(pairs)] = chord * cosine


@compiled
def fill_normals(out: np.ndarray, count: int, stream: int) -> None:
    """Write `count` standard normals, and up to `2 * WIDTH - 1` more."""
    _box_muller(out, (count + 2 * WIDTH - 1) // (2 * WIDTH) * WIDTH, stream)
