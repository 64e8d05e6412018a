"""Matrices of expressions, with the interface of `native.matrices`.

So the Kalman filter's own algebra can build expressions, which can then be differentiated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pymc_mlsrk.compiler.expression import ZERO, Expr, as_expr
from pymc_mlsrk.native.matrices import Matrix, Workspace


class _Cell:
    def __init__(self, value: Expr) -> None:
        self._value = value

    def get(self) -> Expr:
        return self._value

    def set(self, value: Expr) -> None:
        self._value = value


class _SymbolicSpace(Workspace):
    """A `Workspace` whose loops are all unrolled."""

    def __init__(self) -> None:
        pass

    def number(self, value: float) -> Any:
        return as_expr(value)

    def variable(self, initial: Any) -> Any:
        return _Cell(initial)

    def indices(self, start: Any, stop: Any) -> Iterable[Any]:
        return range(start, stop)

    def total(self, count: int, term: Callable[..., Any]) -> Any:
        return sum(map(term, range(count)), ZERO)

    def empty(self, rows: int, columns: int = 1, width: int = 1) -> SymbolicMatrix:
        return SymbolicMatrix(np.full((rows, columns), ZERO))


SPACE = _SymbolicSpace()


class SymbolicMatrix(Matrix):
    """A view of a two-dimensional array of expressions."""

    def __init__(self, entries: np.ndarray) -> None:
        self.entries, self.space, self.width = entries, SPACE, 1
        self.rows, self.columns = entries.shape

    def __getitem__(self, index: Any) -> Any:
        return self.entries[index if isinstance(index, tuple) else (index, 0)]

    def __setitem__(self, index: Any, value: Any) -> None:
        self.entries[index if isinstance(index, tuple) else (index, 0)] = as_expr(value)

    @property
    def T(self) -> SymbolicMatrix:
        """A view of the transpose."""
        return SymbolicMatrix(self.entries.T)

    def row(self, i: Any) -> SymbolicMatrix:
        """Return a view of one row."""
        return SymbolicMatrix(self.entries[i : i + 1])

    def __matmul__(self, other: Matrix) -> Matrix:
        return SPACE.empty(self.rows, other.columns).fill(
            lambda i, j: SPACE.total(self.columns, lambda k: self[i, k] * other[k, j])
        )


def as_matrix(entries: Any) -> SymbolicMatrix:
    """Return a matrix with a copy of these entries. A vector becomes one column."""
    array = np.frompyfunc(as_expr, 1, 1)(np.array(entries, dtype=object))
    return SymbolicMatrix(array[:, None] if array.ndim == 1 else array)


def as_array(matrix: Any) -> np.ndarray:
    """Return a symbolic matrix's entries."""
    return matrix.entries
