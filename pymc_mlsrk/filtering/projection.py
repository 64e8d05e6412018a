"""The one direction in the state along which particles are sorted, or tilted towards later data.

It is the first component of partial least squares (Wold, 1975): each state counts by how far some
weights move its mean, in sds. So it needs no matrix, and no unit of any state matters.
"""

from __future__ import annotations

import math
import operator

import numpy as np

from pymc_mlsrk.filtering.intrinsics import compiled, square_root, vector_loop
from pymc_mlsrk.native.lanes import Buffer, Lanes, Reduction, blocks, where

# A variance below this share of the squared mean is that of a state seen exactly.
_ROUNDING = 1e-18


@vector_loop(returns=4)
def _sums(values: Buffer, origin: Lanes, weights: Buffer, width: Lanes) -> tuple[Lanes, ...]:
    sums = [Reduction(width, operator.add, 0.0) for _ in range(4)]
    for block in blocks(width):
        weight = weights[block]
        offset = where(weight > 0.0, values[block] - origin, 0.0)
        terms = where(weight > 0.0, 1.0, 0.0), offset, offset * offset, offset * weight
        for total, term in zip(sums, terms, strict=True):
            total.include(term)
    return tuple(total.result() for total in sums)


@compiled
def moments(
    values: np.ndarray, weights: np.ndarray, total: float, living: int
) -> tuple[float, float, float]:
    """Return the living particles' mean, one over their sd, and the weights' shift of it in sds.

    `living` is any particle that has weight. Values that do not vary, or overflow, give zeros.
    """
    origin = values[living]
    count, first, second, weighted = _sums(values, origin, weights, len(weights))
    mean = first / count
    variance = second / count - mean * mean
    if not _ROUNDING * origin * origin + 1e-300 < variance < math.inf:
        return 0.0, 0.0, 0.0
    scale = 1.0 / square_root(variance)
    return origin + mean, scale, (weighted / total - mean) * scale


@compiled
def first_living(weights: np.ndarray) -> int:
    """Return the first particle that has weight."""
    particle = 0
    while particle < len(weights) - 1 and not weights[particle] > 0.0:
        particle += 1
    return particle


@vector_loop(returns=0)
def _add_multiple(scores: Buffer, values: Buffer, coefficient: Lanes, width: Lanes) -> None:
    for block in blocks(width):
        scores[block] += coefficient * values[block]


@compiled
def project(states: np.ndarray, coefficients: np.ndarray, constant: float, out: np.ndarray) -> None:
    """Write each particle's score: a constant, plus the coefficients times its state."""
    for particle in range(len(out)):
        out[particle] = constant
    for state in range(len(coefficients)):
        if coefficients[state] != 0.0:
            _add_multiple(out, states[state], coefficients[state], len(out))
