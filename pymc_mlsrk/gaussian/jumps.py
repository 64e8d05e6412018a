"""The jumps of a mixture's components, each of which has its own count of them in the gap.

A component with `n` events spreads them evenly over the gap's steps. The last has `n` *or more*,
by the mean and variance of such a count. So where events are many, it alone has weight, and is the
diffusion with the jumps' moments.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.compiler import fast
from pymc_mlsrk.compiler.equations import Equations, Jump
from pymc_mlsrk.compiler.expression import ONE, Expr, apply, substitute, symbol, where
from pymc_mlsrk.compiler.jump_moments import size_moments, standard_form
from pymc_mlsrk.compiler.layout import Layout
from pymc_mlsrk.compiler.logarithms import divided
from pymc_mlsrk.gaussian.belief import LEAST_RATIO, Coordinates

#: Stands for the gap's length in a step's expressions.
GAP = symbol("gap")
_MORE_TERMS = 8  # Than the count, in a tail's series. That leaves a few parts in a million.
_LEAST_EXPECTED = 1e-100  # Under a logarithm: a gap may be empty.


def count_symbol(kind: int) -> Expr:
    """Return what stands for a component's count in a step's expressions."""
    return symbol(f"count{kind}")


def _tail_ratio(count: int, expected: Expr) -> Expr:
    """Return a Poisson law's probability of at least a count, over that of just the count."""
    series = ONE
    for n in range(2 * count + _MORE_TERMS, count, -1):
        series = 1 + series * (expected * (1 / n))
    return series


def log_probability(count: Expr, last: int, expected: Expr) -> Expr:
    """Return the Poisson log probability of each component's count, or of the `last` or more."""
    fewer = ONE
    for n in range(last - 1, 0, -1):
        fewer = 1 + fewer * (expected * (1 / n))
    # Where the tail is small, subtraction would lose it. Where it is not, the series is too short.
    is_summed, is_last = expected < last, apply("==", count, last)
    tail = where(is_summed, _tail_ratio(last, expected), 1 - fewer * apply("exp", -expected))
    log_mean = apply("log", expected + _LEAST_EXPECTED)
    alone = count * log_mean - expected - apply("lgamma", count + 1)
    return where(is_last, apply("log", tail) + where(is_summed, alone, 0), alone)


def _count_moments(count: Expr, last: int, expected: Expr) -> tuple[Expr, Expr]:
    """Return the mean and variance of a component's events in a gap that expects so many."""
    excess = last / _tail_ratio(last, expected)
    variance = expected + excess * (last - expected - excess)
    is_last = apply("==", count, last)
    return where(is_last, expected + excess, count), where(
        is_last, where(variance < 0, 0, variance), 0
    )


class CountedJumps(NamedTuple):
    """What one kind adds to a step, in the held coordinates."""

    expected: Expr  #: The events that its rate leads one to expect.
    mean: np.ndarray
    spread: np.ndarray  #: By state and independent standard normal.

    @classmethod
    def all_of(
        cls, equations: Equations, layout: Layout, coordinates: Coordinates, last: int
    ) -> Sequence[CountedJumps]:
        """Return each of the equations' kinds, given the last component's count."""
        found = []
        for kind, jump in enumerate(equations.jumps):
            rate, size, loadings = _rate_and_size(jump, equations, layout, coordinates)
            events, variance = _count_moments(count_symbol(kind), last, rate * GAP)
            share = symbol("h") / GAP
            columns = [size * apply("sqrt", variance * share)]
            columns += [each * apply("sqrt", events * share) for each in loadings]
            found.append(cls(rate * symbol("h"), size * (events * share), np.column_stack(columns)))
        return found


def _rate_and_size(
    jump: Jump, equations: Equations, layout: Layout, coordinates: Coordinates
) -> tuple[Expr, np.ndarray, list[np.ndarray]]:
    """Return a kind's rate, and the mean and the loadings of its size."""
    form = standard_form(jump)
    variates = fast.rows_of("z", form.variates.type.shape[0])
    rate, size = fast.at_midstep(
        equations, layout, [jump.rate, form.size], {form.variates: variates}
    )
    size = np.array(size)
    for n in coordinates.logged:  # A factor's logarithm adds, whatever the state is.
        ratio = 1 + divided(size[n], coordinates.symbols[n])
        size[n] = apply("log", where(ratio < LEAST_RATIO, LEAST_RATIO, ratio))
    rate, *held = coordinates.of_held([rate.item(), *size])

    def size_at(values: np.ndarray) -> np.ndarray:
        return np.array(substitute(held, dict(zip(variates, values, strict=True))))

    return where(rate < 0, math.nan, rate), *size_moments(size_at, len(variates))
