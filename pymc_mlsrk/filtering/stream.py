"""Which of a key's random numbers go where. All of this file is a stored format.

A trace keeps keys, and its paths are replayed from them, so none of these values may change:
`tests/format1/replays` pins them. The same holds for the generator in `randomness`, for `WIDTH`,
for the order of a step's normals and the way that `stepping` joins them, and for `resampling`.
A filter that needs another layout must be named by the key.
"""

from __future__ import annotations

from typing import Any

from pymc_mlsrk.filtering.intrinsics import compiled
from pymc_mlsrk.filtering.randomness import word

_LARGEST_CHUNK, _SMALLEST_CHUNK = 256, 32
_NORMALS_IN_A_BATCH = 1024  # Enough to fill the pipeline, and few enough to stay in cache.


def chunk_size(width: int, states: int, calls_python: bool) -> int:
    """Return how many particles cross a gap together. Each chunk has a stream of its own."""
    if calls_python:  # A callback's cost is in the call, so it takes all particles at once.
        return width
    in_cache = _LARGEST_CHUNK >> max(0, states.bit_length() - 3)
    return min(width, max(_SMALLEST_CHUNK, in_cache))


def batch_size(chunk: int, step_noises: int) -> int:
    """Return how many steps' normals are made together, from one stream. It is even."""
    return 2 * max(1, _NORMALS_IN_A_BATCH // (2 * chunk * step_noises))


@compiled
def for_pilot(key: int) -> Any:
    """Return the key of the pilot filter."""
    return word(key, 1)


@compiled
def for_start(key: int) -> Any:
    """Return the stream of the first state."""
    return word(word(key, 0), -1)


@compiled
def for_steps(key: int, row: int) -> Any:
    """Return the stream of the steps across the gap before a row."""
    return word(word(key, 0), 2 * row)


@compiled
def for_resampling(key: int, row: int) -> Any:
    """Return the random bits that resample at a row."""
    return word(word(key, 0), 2 * row + 1)
