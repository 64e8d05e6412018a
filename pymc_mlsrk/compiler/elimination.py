"""Solve a linear system of expressions by Gaussian elimination. Zeros cost nothing."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_mlsrk.compiler.expression import ONE, ZERO, Expr, UnsupportedError
from pymc_mlsrk.compiler.source import MAX_OPERATIONS


def coupled_blocks(pattern: np.ndarray) -> list[np.ndarray]:
    """Return the groups of states that all act on each other, given which act on which."""
    count, labels = connected_components(pattern, connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]


def solve(matrix: np.ndarray, right: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """Return the solution, and the determinant of each of the matrix's `coupled_blocks`.

    The pivots are on the diagonal, since the values are not known yet. That suits an identity less
    a multiple of a Jacobian: a pivot is small only by coincidence, and one of zero gives NaN.
    """
    rows = [{n: entry for n, entry in enumerate(row) if entry is not ZERO} for row in matrix]
    values, remaining, operations = list(right), list(range(len(rows))), 0
    pivots: dict[int, Expr] = {}
    while remaining:
        # The shortest row first, so that a central compartment does not fill the others' rows.
        chosen = min(remaining, key=lambda n: len(rows[n]))
        remaining.remove(chosen)
        pivots[chosen] = rows[chosen].pop(chosen, ZERO)
        for n in (n for n in remaining if chosen in rows[n]):
            factor = rows[n].pop(chosen) / pivots[chosen]
            values[n] -= factor * values[chosen]
            for column, entry in rows[chosen].items():
                rows[n][column] = rows[n].get(column, ZERO) - factor * entry
            operations += 2 * len(rows[chosen])
        if operations > MAX_OPERATIONS:
            raise UnsupportedError(f"over {MAX_OPERATIONS:,} operations in an implicit step")
    for n, pivot in reversed(pivots.items()):
        known = sum((entry * values[column] for column, entry in rows[n].items()), ZERO)
        values[n] = (values[n] - known) / pivot
    blocks = coupled_blocks(matrix != ZERO)
    return values, [math.prod((pivots[n] for n in block), start=ONE) for block in blocks]  # type: ignore[call-overload]
