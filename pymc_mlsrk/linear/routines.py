"""The routines that turn a linear SDE's coefficients into a Gaussian law, for any model of a size.

Both read the coefficients as A, `G G'`, b and the slope of b, one after another. Both write a
record whose layout is that of `Law`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from pymc_mlsrk.linear.flow import FORGOTTEN, MOST_DOUBLINGS, SHORT, TERMS, Flow, Series
from pymc_mlsrk.native import machine
from pymc_mlsrk.native.lanes import Buffer, Lanes, Variable, repeat, repeat_while, when, where
from pymc_mlsrk.native.matrices import Matrix, Workspace, clipped_cholesky
from pymc_mlsrk.native.routine import FLOATS, INT, REAL, function_body

_MOST_MATRICES = 80  # In one routine.
_MOST_HALVINGS = 1100  # They bring any finite float down to a short step.
_SCRAMBLE = 0x9E3779B97F4A7C15 - 2**64  # Fibonacci hashing.


class Law(NamedTuple):
    """A normal law for the next state: `exponential @ x + shift + factor @ normals`."""

    shift: Any
    factor: Any  #: Lower triangular.
    exponential: Any

    @staticmethod
    def shapes(states: int) -> list[tuple[int, int]]:
        """Return the shapes of the parts, which are stored by rows in this order."""
        return [(states, 1), (states, states), (states, states)]

    @classmethod
    def split(cls, stored: np.ndarray, states: int) -> Law:
        """Return the parts of the laws that are stored along an array's last axis."""
        shapes = cls.shapes(states)
        parts = np.split(stored, np.cumsum([math.prod(shape) for shape in shapes[:-1]]), axis=-1)
        return cls(*(p.reshape(*p.shape[:-1], *s) for p, s in zip(parts, shapes, strict=True)))


def coefficients_size(states: int) -> int:
    """Return how many floats the coefficients take."""
    return 2 * states * (states + 1)


def law_size(states: int) -> int:
    """Return how many floats a `Law` takes."""
    return sum(map(math.prod, Law.shapes(states)))


def memo_size(states: int) -> int:
    """Return how many floats a remembered flow takes: h, A, `G G'`, and four matrices."""
    return 1 + 6 * states**2


def scratch_size(states: int) -> int:
    """Return how many floats the routines may use for large matrices."""
    return _MOST_MATRICES * states**2


def _views(space: Workspace, memory: Buffer, first: Any, shapes: Sequence[Any]) -> list[Matrix]:
    views = []
    for rows, columns in shapes:
        views.append(Matrix(space, memory.address(first), rows, columns))
        first = first + rows * columns
    return views


def _coefficients(space: Workspace, memory: Buffer, states: int) -> list[Matrix]:
    return _views(space, memory, 0, [(states, states)] * 2 + [(states, 1)] * 2)


def _unless_finite(matrix: Matrix) -> Lanes:
    """Return zero, or NaN if an entry is not finite."""
    return 0.0 * matrix.sum()


def _short_flow(rates: Matrix, noise: Matrix, h: Lanes) -> Flow:
    series, scaled = Series.begun(noise), rates * h
    for term in repeat(rates.space.number(TERMS)):
        series.add_term(scaled, noise, (TERMS + 1 - term).as_float())
    return series.flow(scaled, h)


def _flow_over(rates: Matrix, noise: Matrix, h: Lanes) -> Flow:
    space, size = rates.space, rates.map(abs).sum()
    short, halvings = Variable(h), Variable(space.number(0))
    is_long = Variable(size * h > SHORT)
    for _ in repeat_while(is_long, _MOST_HALVINGS):
        short.set(0.5 * short.get())
        halvings.set(halvings.get() + 1)
        is_long.set(size * short.get() > SHORT)
    flow = _short_flow(rates, noise, short.get())
    for _ in repeat(halvings.get()):
        flow.double()
    return flow


def _write_transition(module: ir.Module, states: int) -> None:
    """Write the law of a step of length h.

    Equal steps share their work through a table of flows, whose size is a power of two. A flow is
    reused only if h, A and G are the same to the bit, so the table never changes a result.
    """
    kinds = (FLOATS, REAL, FLOATS, INT, FLOATS, FLOATS)
    with function_body(module, "transition", kinds) as (given, h, memo, slots, out, scratch):
        space = Workspace(scratch, scratch_size(states))
        rates, noise, constant, slope = _coefficients(space, given, states)
        first = (((h.to_bits() * _SCRAMBLE) >> 40) & (slots - 1)) * memo_size(states)
        known_rates, known_noise, *known = _views(space, memo, first + 1, [(states, states)] * 6)
        exponential, factor, integral, moment = known
        change = (known_rates - rates).map(abs).sum() + (known_noise - noise).map(abs).sum()
        with when(~((memo[first] == h) & (change == 0.0))):
            flow = _flow_over(rates, noise, h)
            memo[first] = h
            known_rates.set(rates)
            known_noise.set(noise)
            exponential.set(flow.exponential)
            factor.set(_factor_of(flow.covariance))
            integral.set(flow.integral)
            moment.set(flow.moment)
        law = Law(*_views(space, out, 0, Law.shapes(states)))
        law.shift.set(integral @ constant + moment @ slope)
        law.factor.set(factor)
        law.exponential.set(exponential)


def _factor_of(covariance: Matrix) -> Matrix:
    """Return a Cholesky factor, or NaN where clipping would hide an overflow."""
    broken = _unless_finite(covariance)
    return clipped_cholesky(covariance).map(lambda entry: entry + broken)


def _write_stationary(module: ir.Module, states: int) -> None:
    """Write the stationary law, or NaN if there is none.

    Doubling the step without end solves the Lyapunov equation `A P + P A' + G G' = 0` (Smith,
    1968). It converges only if every eigenvalue of A has a negative real part.
    """
    with function_body(module, "stationary", (FLOATS, FLOATS, FLOATS)) as (given, out, scratch):
        space = Workspace(scratch, scratch_size(states))
        rates, noise, constant, _ = _coefficients(space, given, states)
        flow = _short_flow(rates, noise, SHORT / rates.map(abs).sum())
        remembers = Variable(space.number(0) == 0)
        for _ in repeat_while(remembers, MOST_DOUBLINGS):
            flow.double()
            remembers.set(~(flow.exponential.map(abs).sum() < FORGOTTEN))
        law = Law(*_views(space, out, 0, Law.shapes(states)))
        law.shift.set(flow.integral @ constant * where(remembers.get(), math.nan, 1.0))
        law.factor.set(_factor_of(flow.covariance))


_WRITERS = {"transition": _write_transition, "stationary": _write_stationary}


class LinearRoutine:
    """`transition` or `stationary` for so many states, compiled when it is first needed."""

    def __init__(self, name: str, states: int) -> None:
        self._name, self._states, self._source = name, states, f"{name} of {states} linear states"
        self.code = machine.PortableCode(self._source)

    def _module_text(self) -> str:
        module = ir.Module()
        _WRITERS[self._name](module, self._states)
        return str(module)

    def address(self) -> int:
        """Return where the machine code is in this process."""
        return machine.load(self._source, self._module_text, self._name)
