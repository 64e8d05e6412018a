"""Take a row's log density apart: into independent channels, and the directions that each sees."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pymc_mlsrk.compiler.derivative import jacobian
from pymc_mlsrk.compiler.exact import Constraint
from pymc_mlsrk.compiler.expression import ONE, ZERO, Expr, apply, in_order, where


def states_in(expressions: Any, x: Sequence[Expr]) -> set[int]:
    """Return the numbers of the states on which an array of expressions depends."""
    used = set(in_order(np.array(expressions, dtype=object).flat))
    return {n for n, state in enumerate(x) if state in used}


def seen_exactly(constraints: Sequence[Constraint]) -> set[int]:
    """Return the states on which some exact channels depend."""
    return {n for c in constraints for n, each in enumerate(c.coefficients) if each is not ZERO}


def independent_parts(density: Expr, y: Sequence[Expr]) -> list[tuple[tuple[int, ...], Expr]]:
    """Return terms that add up to a log density and share no channel, each with its channels."""
    parts: dict[frozenset[int], Expr] = {}
    for term in _terms(density):
        used = set(in_order([term]))
        channels = frozenset(n for n, each in enumerate(y) if each in used)
        for other in [other for other in parts if other & channels or other == channels]:
            channels, term = channels | other, parts.pop(other) + term
        parts[channels] = term
    return [(tuple(sorted(channels)), part) for channels, part in parts.items()]


def by_directions(
    parts: Sequence[tuple[tuple[int, ...], Expr]], x: Sequence[Expr]
) -> list[tuple[tuple[int, ...], Expr]]:
    """Join the parts that see the same directions, so that one quadrature serves them all."""
    joined: dict[frozenset[tuple[Expr, ...]], tuple[tuple[int, ...], Expr]] = {}
    for channels, part in parts:
        directions = frozenset(directions_of(part, x))
        others, total = joined.get(directions, ((), ZERO))
        joined[directions] = (*others, *channels), total + part
    return list(joined.values())


def _terms(total: Expr) -> Iterator[Expr]:
    pending = [total]
    while pending:
        if (term := pending.pop()).op in ("+", "-"):
            pending += [term.args[1] if term.op == "+" else -term.args[1], term.args[0]]
        else:
            yield term


def kinks_of(density: Expr, y: Sequence[Expr]) -> list[Expr]:
    """Return the residuals at whose zeros a density has a corner, as Laplace's has."""
    order, found = in_order([density]), []
    used = set(order)
    for expr in order:
        if expr.op == "abs" and apply("exp", -expr) not in used:  # That would be a softplus.
            found.append(expr.args[0])
        elif expr.op == "where" and expr is where(expr.args[2] < 0, -1, expr.args[2]):  # A sign.
            found.append(expr.args[2])
    return [each for each in found if each.varying and not set(y).isdisjoint(in_order([each]))]


def directions_of(density: Expr, x: Sequence[Expr]) -> list[tuple[Expr, ...]]:
    """Return the coefficients of few linear combinations, which are all that a density sees."""
    order, affine = in_order([density]), set(x)
    for expr in order:
        varying = [arg for arg in expr.args if arg.varying]
        is_sum = expr.op in ("+", "-", "neg") or (expr.op == "*" and len(varying) == 1)
        if varying and is_sum and affine.issuperset(varying):
            affine.add(expr)
    largest = [_unscaled(arg) for e in order if e not in affine for arg in e.args if arg in affine]
    combinations = {_simplest(tuple(row)): None for row in jacobian(dict.fromkeys(largest), x)}
    used = set(order)
    states = [tuple(ONE if other is each else ZERO for other in x) for each in x if each in used]
    # Last first: a state with no variance keeps the derivatives of its covariances with later ones.
    return list(combinations) if 0 < len(combinations) < len(states) else states[::-1]


def _unscaled(affine: Expr) -> Expr:
    """Drop the factors and offsets around a combination, as a count's log density has."""
    while len(varying := [arg for arg in affine.args if arg.varying]) == 1:
        [affine] = varying
    return affine


def _simplest(row: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """Drop the factor of a combination that has one state."""
    if sum(entry is not ZERO for entry in row) > 1:
        return row
    return tuple(ZERO if entry is ZERO else ONE for entry in row)
