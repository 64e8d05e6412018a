"""Change a state's law between normal and log-normal, and keep its moments and correlations.

A state that starts at zero or is reset, as an accumulator is, cannot be held as a logarithm. But it
is a sum of positive terms, so by its row it is skewed, and a normal law would miss its long tail.
"""

from __future__ import annotations

from collections.abc import Sequence

from pymc_mlsrk.compiler.expression import ONE, Expr, apply, where
from pymc_mlsrk.compiler.symbolic import as_array
from pymc_mlsrk.gaussian.belief import Coordinates
from pymc_mlsrk.gaussian.stage import Stage, StageWriter
from pymc_mlsrk.guiding.moments import Moments

_LEAST_MEAN = 1e-30  # Before any step, an accumulator is zero.
_SMALL = 1e-8  # A squared coefficient of variation below which a ratio of variances is 1.


def _rescale(law: Moments, state: int, mean: Expr, variance_factor: Expr) -> None:
    """Give a state another mean, and multiply its variance by a factor."""
    means, upper, pivots = map(as_array, law)
    factor = apply("sqrt", variance_factor)
    means[state, 0], pivots[state, 0] = mean, pivots[state, 0] * variance_factor
    upper[:state, state] *= factor
    upper[state, state + 1 :] *= 1 / factor


def _moments(law: Moments, state: int) -> tuple[Expr, Expr]:
    return as_array(law.mean)[state, 0], as_array(law.variances())[state, 0]


def _to_logarithm(law: Moments, state: int) -> None:
    """Replace a state by its logarithm."""
    mean, variance = _moments(law, state)
    mean = where(mean < _LEAST_MEAN, _LEAST_MEAN, mean)
    relative = variance / (mean * mean)
    of_log = apply("log1p", relative)
    ratio = where(relative < _SMALL, ONE, of_log / relative)
    _rescale(law, state, apply("log", mean) - 0.5 * of_log, ratio / (mean * mean))


def _from_logarithm(law: Moments, state: int) -> None:
    """Undo `_to_logarithm`."""
    centre, of_log = _moments(law, state)
    mean = apply("exp", centre + 0.5 * of_log)
    ratio = where(of_log < _SMALL, ONE, apply("expm1", of_log) / of_log)
    _rescale(law, state, mean, ratio * mean * mean)


def around(
    stages: Sequence[Stage], states: Sequence[int], coordinates: Coordinates, writer: StageWriter
) -> list[Stage]:
    """Return some stages, between one that takes states' logarithms and one that undoes that."""
    ends = []
    for change in (_to_logarithm, _from_logarithm):
        total, law = coordinates.load()
        for state in states:
            change(law, state)
        ends.append(writer.write(coordinates.stored(total, law)))
    return [ends[0], *stages, ends[1]]
