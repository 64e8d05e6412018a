"""The key: a free variable that fixes all of a filter's random numbers.

With the key in the model the likelihood estimate is a pure function, so any valid sampler
targets the right posterior, and a path can be replayed from a trace. The low bits can name a
particle count, so that a count chosen in warm-up is replayed too. Keys stay below 2**53, since
PyMC passes points through floats.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.basic import IntegersRV

KEY_LIMIT = 2**53
KEY_SUFFIX = "_key"
#: For a key that names no count, in a model that sets none.
DEFAULT_PARTICLES = 1024
#: The counts that warm-up chooses among. Stored keys index this, so it may only grow at its end.
PARTICLE_COUNTS = (
    16,
    24,
    *(step * 2**power for power in range(3, 12) for step in (4, 5, 6, 7)),
    16384,
)

_COUNT_BITS, _FIRST_CODE = 16, 2**15


class KeyRV(IntegersRV):
    """A uniform integer."""

    _print_name = ("FilterKey", "\\operatorname{FilterKey}")


@_logprob.register(KeyRV)
def _key_logp(_op: Any, values: Any, *_inputs: Any, **_options: Any) -> Any:
    [key] = values
    return pt.switch((key >= 0) & (key < KEY_LIMIT), np.float64(0), -np.inf)


@_support_point.register(KeyRV)
def _key_support_point(_op: Any, _key: Any, *_inputs: Any) -> Any:
    return pt.as_tensor(np.int64(KEY_LIMIT // 2))


def holds_keys(draws: Any) -> bool:
    """Return whether a variable of a trace is a filter's key."""
    return str(draws.name).endswith(KEY_SUFFIX) and draws.dtype.kind == "i"


def with_particles(keys: np.ndarray, particles: int) -> np.ndarray:
    """Write a count from `PARTICLE_COUNTS` into random keys."""
    return keys >> _COUNT_BITS << _COUNT_BITS | _FIRST_CODE + PARTICLE_COUNTS.index(particles)


def redrawn(key: int, rng: np.random.Generator) -> int:
    """Return a fresh key that names the same filter."""
    return int(rng.integers(KEY_LIMIT)) >> _COUNT_BITS << _COUNT_BITS | key % 2**_COUNT_BITS


def particles_in(key: int) -> int:
    """Return the count that a key names, or the default."""
    code = key % 2**_COUNT_BITS - _FIRST_CODE
    return PARTICLE_COUNTS[code] if 0 <= code < len(PARTICLE_COUNTS) else DEFAULT_PARTICLES
