"""PyTensor's tensor Ops on NumPy arrays of expressions."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_mlsrk.compiler.elementwise import maximum, truth
from pymc_mlsrk.compiler.expression import ZERO, UnsupportedError, apply, as_expr, where

#: Past this many elements, or products in a matrix operation, straight-line code does not pay.
MAX_ELEMENTS = 20_000


def limit(size: int) -> None:
    """Give up on an array or an operation that is too large to unroll."""
    if size > MAX_ELEMENTS:
        raise UnsupportedError(f"an array operation of size {size:,}")


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """Apply a function element by element, with broadcasting."""
    limit(math.prod(np.broadcast_shapes(*map(np.shape, arrays))))
    with np.errstate(all="ignore"):  # Folding log(0) leaves a flag, which NumPy would report here.
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def reduce(function: Callable[..., Any], array: np.ndarray, axes: Any, empty: Any) -> np.ndarray:
    """Fold some axes, or all for None, with a function of two expressions."""
    axes = (
        range(array.ndim) if axes is None else np.atleast_1d(axes).astype(int) % max(array.ndim, 1)
    )
    moved = np.moveaxis(array, list(axes), range(-len(axes), 0))
    result = np.empty(moved.shape[: array.ndim - len(axes)], dtype=object)
    for index in np.ndindex(result.shape):
        items = list(np.ravel(moved[index]))
        result[index] = functools.reduce(function, items) if items else as_expr(empty)
    return result


def _dot(_op: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    limit(a.size * (b.shape[-1] if b.ndim > 1 else 1))
    return np.dot(a, b)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Return the lower factor, from the matrix's lower triangle."""
    limit(len(matrix) ** 3 // 6)
    factor = np.full(matrix.shape, ZERO, dtype=object)
    for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
        rest = matrix[i, j] - sum(factor[i, :j] * factor[j, :j])
        factor[i, j] = apply("sqrt", rest) if i == j else rest / factor[j, j]
    return factor


def solve_lower(matrix: np.ndarray, right: np.ndarray, *, is_unit: bool = False) -> np.ndarray:
    """Solve a lower triangular system, whose diagonal may be taken to be ones."""
    limit(len(matrix) * right.size // 2)
    solution = right.reshape(len(matrix), -1).copy()
    for i, row in enumerate(matrix):
        for column in solution.T:
            rest = column[i] - sum(row[:i] * column[:i])
            column[i] = rest if is_unit else rest / row[i]
    return solution.reshape(right.shape)


def _solve_triangular(op: Any, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    if getattr(op, "trans", 0):
        raise UnsupportedError(f"the operation {op}")
    order = slice(None, None, 1 if op.lower else -1)
    return solve_lower(matrix[order, order], right[order], is_unit=op.unit_diagonal)[order]


def _log_softmax(op: Any, array: np.ndarray) -> np.ndarray:
    axes = tuple(range(array.ndim)) if op.axis is None else op.axis
    shifted = each(lambda a, b: a - b, array, np.expand_dims(reduce(maximum, array, axes, 0), axes))
    total = each(functools.partial(apply, "exp"), shifted).sum(axis=axes, keepdims=True)
    return each(lambda a, b: a - apply("log", b), shifted, total)


def _checked(_op: Any, value: np.ndarray, *conditions: np.ndarray) -> np.ndarray:
    holds = functools.reduce(functools.partial(apply, "&"), (truth(c.item()) for c in conditions))
    return each(lambda a: where(holds, a, math.nan), value)


def _dimshuffle(op: Any, array: np.ndarray) -> np.ndarray:
    kept = [axis for axis in op.new_order if axis != "x"]
    dropped = [axis for axis in range(array.ndim) if axis not in kept]
    shape = [1 if axis == "x" else array.shape[axis] for axis in op.new_order]
    return array.transpose(kept + dropped).reshape(shape)


def _cumulative(op: Any, array: np.ndarray) -> np.ndarray:
    return (np.cumsum if op.mode == "add" else np.cumprod)(array, axis=op.axis)


def _join_dims(op: Any, array: np.ndarray) -> np.ndarray:
    first, last = op.start_axis, op.start_axis + op.n_axes
    return array.reshape(*array.shape[:first], -1, *array.shape[last:])


def _unchanged(_op: Any, array: np.ndarray) -> np.ndarray:
    return array


#: Ops by class name, as functions of the Op and all its inputs' expressions.
OF_EXPRESSIONS: dict[str, Callable[..., np.ndarray]] = {
    **dict.fromkeys(("ScalarFromTensor", "TensorFromScalar", "ViewOp", "DeepCopyOp"), _unchanged),
    "SpecifyAssumptions": _unchanged,
    "DimShuffle": _dimshuffle,
    "JoinDims": _join_dims,
    "MakeVector": lambda op, *items: np.array([item.item() for item in items], dtype=object),
    "ExtractDiag": lambda op, array: array.diagonal(op.offset, op.axis1, op.axis2),
    "CumOp": _cumulative,
    "Dot": _dot,
    "Cholesky": lambda op, matrix: cholesky(matrix) if op.lower else cholesky(matrix.T).T,
    "SolveTriangular": _solve_triangular,
    "LogSoftmax": _log_softmax,
    "Softmax": lambda op, array: each(functools.partial(apply, "exp"), _log_softmax(op, array)),
    "CheckAndRaise": _checked,
}
