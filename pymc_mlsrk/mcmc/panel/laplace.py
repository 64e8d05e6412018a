"""One Gauss-Newton step for every subject, as machine code. NumPy's took a third of an update."""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from pymc_mlsrk.native import machine, maths
from pymc_mlsrk.native.lanes import Buffer, Lanes, Variable, repeat, when, where
from pymc_mlsrk.native.matrices import Matrix, Workspace, clipped_cholesky, diagonalise
from pymc_mlsrk.native.routine import FLOATS, INT, INTEGERS, ROWS, function_body

_WIDEST = 100.0  # In difference steps: the sd where the density is flat.
_SINGULAR = 1e-10  # A share of the largest precision, below which rounding would spoil an inverse.
_MOST_MATRICES = 60
_SOURCE = Path(__file__).read_text()  # With the sizes, it determines the machine code.


class Tables(NamedTuple):
    """What a step reads and writes, by subject. Code is written over a `Buffer` for each."""

    specific_terms: Any  #: Places among the outputs.
    features: Any  #: Likewise.
    takes_log: Any
    is_specific: Any
    # The surrogate.
    centre: Any
    slope: Any
    curvature: Any
    steps: Any
    # The parts of a `Normal`. The mean is also where the step begins.
    mean: Any
    factor: Any
    whiten: Any
    log_scale: Any  #: One for all subjects.


def stencil(size: int) -> np.ndarray:
    """Return the points, in steps from the mean, that give a gradient and a Hessian."""
    unit = np.eye(size)
    corners = (unit[i] + unit[j] for i, j in itertools.combinations(range(size), 2))
    return np.array([np.zeros(size), *unit, *-unit, *corners])


class _Subject:
    """Writes one subject's step. Derivatives are in units of the difference steps."""

    def __init__(
        self, space: Workspace, tables: Tables, number: Lanes, sizes: tuple[int, int]
    ) -> None:
        self._space, self._tables, self._number = space, tables, number
        self._size, self._features = sizes

    def _own(self, table: Buffer, rows: int, columns: int = 1) -> Matrix:
        return Matrix(self._space, table.address(self._number * (rows * columns)), rows, columns)

    def _slopes(self, values: Matrix) -> Matrix:
        """Return the gradient of each row of values on the stencil."""
        return self._space.empty(values.rows, self._size).fill(
            lambda n, j: 0.5 * (values[n, j + 1] - values[n, j + 1 + self._size])
        )

    def expand_prior(self, outputs: Buffer, terms: Lanes) -> tuple[Matrix, Matrix]:
        """Return the gradient and minus the Hessian."""
        space, size = self._space, self._size
        logs, precision = space.zeros(len(stencil(size))), space.empty(size, size)
        for term in repeat(terms):
            place = self._tables.specific_terms[self._number * terms + term]
            for point in space.indices(0, logs.rows):
                logs[point] += outputs[point, place]
        for j in range(size):
            is_padding = self._own(self._tables.is_specific, size)[j] == 0
            precision[j, j] = where(is_padding, 1.0, 2 * logs[0] - logs[1 + j] - logs[1 + size + j])
        for corner, (i, j) in enumerate(itertools.combinations(range(size), 2), 1 + 2 * size):
            precision[i, j] = precision[j, i] = logs[1 + i] + logs[1 + j] - logs[corner] - logs[0]
        return self._slopes(logs.T).T, precision

    def expand_surrogate(self, outputs: Buffer) -> tuple[Matrix, Matrix]:
        """Return the gradient, and Gauss and Newton's stand-in for minus the Hessian."""
        tables, count = self._tables, self._features
        places, takes_log = self._own(tables.features, count), self._own(tables.takes_log, count)
        values = self._space.empty(count, 1 + 2 * self._size)
        values.fill(lambda n, point: outputs[point, places[n]])
        for n in repeat(self._space.number(count)):
            with when(takes_log[n] != 0):
                values.row(n).set(values.row(n).map(lambda value: maths.log(abs(value))))
        slopes, curvature = self._slopes(values), self._own(tables.curvature, count, count)
        offset = values.column(0) - self._own(tables.centre, count)
        pull = self._own(tables.slope, count) - curvature @ offset
        return slopes.T @ pull, slopes.T @ (curvature @ slopes)

    def step(self, gradient: Matrix, precision: Matrix) -> Lanes:
        """Store the normal law; return the log of its factor's determinant, but for a constant."""
        space, tables, size = self._space, self._tables, self._size
        with when(~(gradient.map(abs).sum() + precision.map(abs).sum() < math.inf), likely=False):
            gradient.set(0.0)
            precision.set(space.identity(size))
        lower, variances = diagonalise(precision)
        least = _SINGULAR * abs(precision.largest_on_diagonal())
        faults = variances.map(lambda v: where((v > 0.0) & (v * least < 1.0), 0.0, 1.0))
        with when(faults.sum() > 0.0, likely=False):  # The density is flat, or curves upwards.
            root = clipped_cholesky(precision)
            mended = root @ root.T
            for j in space.indices(0, size):
                mended[j, j] += abs(precision[j, j] - mended[j, j]) + least + _WIDEST**-2
            precision.set(mended)
            for old, new in zip((lower, variances), diagonalise(precision), strict=True):
                old.set(new)
        factor, steps = (
            lower.scaled_rows(variances.map(maths.sqrt)).T,
            self._own(tables.steps, size),
        )
        mean = self._own(tables.mean, size)
        mean.set(mean + steps * (factor @ (factor.T @ gradient)))
        self._own(tables.factor, size, size).set(factor.scaled_rows(steps))
        whiten = (precision @ factor).scaled_rows(steps.map(lambda step: 1.0 / step))
        self._own(tables.whiten, size, size).set(whiten.T)
        return 0.5 * variances.map(maths.log).sum()


def _capacity(sizes: tuple[int, int]) -> int:
    return _MOST_MATRICES * (2 * max(sizes) + 1) ** 2


def _module_text(sizes: tuple[int, int]) -> str:
    module, of_tables = ir.Module(), [INTEGERS] * 4 + [FLOATS] * 8
    kinds = (ROWS, INT, INT, FLOATS, *of_tables)
    with function_body(module, "step", kinds) as (outputs, count, terms, scratch, *buffers):
        space, tables = Workspace(scratch, _capacity(sizes)), Tables(*buffers)
        log_scale = Variable(space.number(0.0))
        for number in repeat(count):
            subject = _Subject(space, tables, number, sizes)
            parts = subject.expand_prior(outputs, terms), subject.expand_surrogate(outputs)
            log_scale.set(log_scale.get() + subject.step(*map(Matrix.__add__, *parts)))
        tables.log_scale[0] = log_scale.get()
    return str(module)


def bind_step(tables: Tables, outputs: np.ndarray) -> Callable[[], None]:
    """Return what steps, once the outputs at each point of the stencil are in place."""
    sizes = tables.mean.shape[1], tables.features.shape[1]
    address = machine.load(f"{_SOURCE}{sizes}", lambda: _module_text(sizes), "step")
    # Each of these pointers keeps its array alive.
    arrays = (outputs, np.empty(_capacity(sizes)), *tables)
    rows, *others = (each.ctypes.data_as(ctypes.c_void_p) for each in arrays)
    counts = map(ctypes.c_int64, (outputs.shape[1], *tables.specific_terms.shape))
    arguments = (rows, *counts, *others)
    return functools.partial(ctypes.PYFUNCTYPE(None, *map(type, arguments))(address), *arguments)
