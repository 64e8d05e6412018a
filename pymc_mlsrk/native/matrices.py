"""Matrix algebra that writes LLVM instructions, for sizes that are known at compile time.

A small matrix's loops are unrolled, so that it lives in registers. A large one's stay loops, so
that the code does not grow with it. An entry is one float, or one for each of a block of particles.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from llvmlite import ir

from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import (
    FLOAT,
    INTEGER,
    WIDTH,
    Buffer,
    Lanes,
    Operand,
    Variable,
    counted,
    store,
    where,
)

_MOST_UNROLLED, _MOST_UNROLLED_TERMS = 4, 8  # In a loop over rows or columns; in a sum.
Index: TypeAlias = "Lanes | int"


class Workspace:
    """Where one function's matrices live: small ones on the stack, and others in `scratch`."""

    def __init__(self, scratch: Buffer, capacity: int) -> None:
        self.builder = scratch.builder
        self._scratch, self._capacity, self._used = scratch, capacity, 0

    def number(self, value: float) -> Lanes:
        """Return a constant: an integer or a float, as the value is."""
        return Lanes(self.builder, (INTEGER if isinstance(value, int) else FLOAT)(value))

    def variable(self, initial: Lanes) -> Variable:
        """Return a number that can change inside `indices`."""
        return Variable(initial)

    def indices(self, start: Index, stop: Index) -> Iterable[Any]:
        """Loop like `range`."""
        if isinstance(start, int) and isinstance(stop, int) and stop <= _MOST_UNROLLED:
            return range(start, stop)
        first, last = (self.number(n) if isinstance(n, int) else n for n in (start, stop))
        return counted(first, last)

    def total(self, count: int, term: Callable[..., Lanes]) -> Lanes:
        """Return the sum of so many terms, each a function of its index."""
        if count <= _MOST_UNROLLED_TERMS:
            return functools.reduce(operator.add, map(term, range(count)))
        total = Variable(term(0))
        for index in self.indices(1, count):
            total.set(total.get() + term(index))
        return total.get()

    def empty(self, rows: int, columns: int = 1, width: int = 1) -> Matrix:
        """Return a matrix that has yet to be filled."""
        entry = FLOAT if width == 1 else ir.VectorType(FLOAT, width)
        with self.builder.goto_entry_block():  # So that it may be used outside the present loop.
            if max(rows, columns) <= _MOST_UNROLLED:
                memory = self.builder.alloca(ir.ArrayType(entry, rows * columns))
            else:
                memory = self._scratch.address(self._used)
                self._used += rows * columns * width
                assert self._used <= self._capacity
            return Matrix(self, self.builder.bitcast(memory, entry.as_pointer()), rows, columns)

    def zeros(self, rows: int, columns: int = 1, width: int = 1) -> Matrix:
        """Return a matrix of zeros."""
        return self.empty(rows, columns, width).fill(lambda i, j: 0.0)

    def identity(self, size: int, width: int = 1) -> Matrix:
        """Return an identity matrix."""
        matrix = self.zeros(size, size, width)
        for i in self.indices(0, size):
            matrix[i, i] = 1.0
        return matrix


class Matrix:
    """Floats in memory. A vector has one column, and takes a single index."""

    def __init__(
        self,
        space: Workspace,
        pointer: ir.Value,
        rows: int,
        columns: int,
        strides: tuple[int, int] | None = None,
    ) -> None:
        self.space, self.rows, self.columns = space, rows, columns
        self.width: int = getattr(pointer.type.pointee, "count", 1)
        self._pointer, self._strides = pointer, strides or (columns, 1)

    def _address(self, index: Any) -> ir.Value:
        i, j = index if isinstance(index, tuple) else (index, 0)
        offset = i * self._strides[0] + j * self._strides[1]
        position = offset.value if isinstance(offset, Lanes) else INTEGER(offset)
        return self.space.builder.gep(self._pointer, [position], inbounds=True)

    def __getitem__(self, index: Any) -> Lanes:
        return Lanes(self.space.builder, self.space.builder.load(self._address(index), align=8))

    def __setitem__(self, index: Any, value: Operand) -> None:
        store(self.space.builder, self._address(index), value)

    @property
    def T(self) -> Matrix:
        """A view of the transpose."""
        return Matrix(self.space, self._pointer, self.columns, self.rows, self._strides[::-1])

    def row(self, i: Index) -> Matrix:
        """Return a view of one row."""
        return Matrix(self.space, self._address((i, 0)), 1, self.columns, self._strides)

    def column(self, j: Index) -> Matrix:
        """Return a view of one column."""
        return self.T.row(j).T

    def fill(self, entry: Callable[[Any, Any], Operand]) -> Matrix:
        """Set each entry from its indices."""
        for i in self.space.indices(0, self.rows):
            for j in self.space.indices(0, self.columns):
                self[i, j] = entry(i, j)
        return self

    def set(self, value: Matrix | float) -> None:
        """Overwrite all entries."""
        self.fill(lambda i, j: value[i, j] if isinstance(value, Matrix) else value)

    def map(self, function: Callable[..., Operand], *others: Matrix | Operand) -> Matrix:
        """Return a function of each entry, and of the others' entries at the same place."""
        operands = (self, *others)
        width = max(getattr(each, "width", 1) for each in operands)
        return self.space.empty(self.rows, self.columns, width).fill(
            lambda i, j: function(*(v[i, j] if isinstance(v, Matrix) else v for v in operands))
        )

    def copy(self) -> Matrix:
        """Return the same entries in new memory."""
        return self.map(lambda entry: entry)

    def __add__(self, other: Matrix) -> Matrix:
        return self.map(operator.add, other)

    def __sub__(self, other: Matrix) -> Matrix:
        return self.map(operator.sub, other)

    def __neg__(self) -> Matrix:
        return self.map(operator.neg)

    def __mul__(self, factor: Matrix | Operand) -> Matrix:
        return self.map(operator.mul, factor)

    def __matmul__(self, other: Matrix) -> Matrix:
        assert self.columns == other.rows
        product = self.space.empty(self.rows, other.columns, max(self.width, other.width))
        if product.width > 1 or other.columns <= _MOST_UNROLLED:
            return product.fill(
                lambda i, j: self.space.total(self.columns, lambda k: self[i, k] * other[k, j])
            )
        # Long rows go by vectors, of which the last may overlap the one before.
        other, size = other if other._strides[1] == 1 else other.copy(), other.columns
        lanes = WIDTH if size >= WIDTH else _MOST_UNROLLED
        for i in self.space.indices(0, self.rows):
            for j in (*range(0, size - lanes, lanes), size - lanes):
                product._by_lanes(i, j, lanes)[0] = self.space.total(
                    self.columns, lambda k, i=i, j=j: self[i, k] * other._by_lanes(k, j, lanes)[0]
                )
        return product

    def _by_lanes(self, i: Index, j: int, lanes: int) -> Matrix:
        """Return a view of consecutive entries in a row as one vector."""
        kind = ir.VectorType(FLOAT, lanes).as_pointer()
        return Matrix(self.space, self.space.builder.bitcast(self._address((i, j)), kind), 1, 1)

    def dot(self, other: Matrix) -> Lanes:
        """Return the inner product of two vectors."""
        return (self.T @ other)[0]

    def sum(self) -> Lanes:
        """Return the sum of all entries."""
        total = self.space.total
        return total(self.rows, lambda i: total(self.columns, lambda j: self[i, j]))

    def diagonal(self) -> Matrix:
        """Return a copy of the diagonal."""
        return self.space.empty(self.rows, 1, self.width).fill(lambda i, _: self[i, i])

    def largest_on_diagonal(self) -> Lanes:
        """Return the largest entry of the diagonal."""
        entries = (self[i, i] for i in range(self.rows))
        return functools.reduce(lambda a, b: where(a > b, a, b), entries)

    def least(self) -> Lanes:
        """Return the least entry of a vector."""
        return functools.reduce(
            lambda a, b: where(a < b, a, b), (self[i] for i in range(self.rows))
        )

    def scaled_rows(self, factors: Matrix) -> Matrix:
        """Return the matrix with each row times an entry of a vector."""
        result = self.space.empty(self.rows, self.columns, max(self.width, factors.width))
        return result.fill(lambda i, j: self[i, j] * factors[i])

    def symmetric(self) -> Matrix:
        """Return `(A + A') / 2`, which removes the asymmetry that rounding builds up."""
        return (self + self.T) * 0.5 if self.rows > 1 else self


def diagonalise(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Return a unit lower triangular `U` and a vector `d`, with `U' diag(d) U` the inverse."""
    space, size = matrix.space, matrix.rows
    rest, lower = matrix.copy(), space.identity(size, matrix.width)
    inverses = space.empty(size, 1, matrix.width)
    for j in space.indices(0, size):
        inverses[j] = 1.0 / rest[j, j]
        for i in space.indices(j + 1, size):
            factor = rest[i, j] * inverses[j]
            for k in space.indices(j + 1, size):
                rest[i, k] -= factor * rest[j, k]
            for k in space.indices(0, j + 1):
                lower[i, k] -= factor * lower[j, k]
    return lower, inverses


def clipped_cholesky(matrix: Matrix) -> Matrix:
    """Return the Cholesky factor of a symmetric matrix, clipped to be positive semidefinite.

    A negative variance becomes zero, and a correlation beyond one becomes one. Unlike clipping
    the eigenvalues, that does not depend on the units of the coordinates.
    """
    space, size = matrix.space, matrix.rows
    rest, factor = matrix.copy(), space.zeros(size, size, matrix.width)

    def spread(i: Index) -> Lanes:
        return maths.sqrt(where(rest[i, i] > 0.0, rest[i, i], 0.0))

    for j in space.indices(0, size):
        factor[j, j] = pivot = spread(j)
        for i in space.indices(j + 1, size):
            entry, bound = where(pivot > 0.0, rest[i, j] / pivot, 0.0), spread(i)
            factor[i, j] = where(entry > bound, bound, where(entry < -bound, -bound, entry))
        for i in space.indices(j + 1, size):
            for k in space.indices(j + 1, size):
                rest[i, k] -= factor[i, j] * factor[k, j]
    return factor
