"""Reverse-mode differentiation of expressions.

An expression that is `varying` has a value in each SIMD lane, and any other has one value. So an
adjoint that flows from the first kind to the second is summed over the lanes.

A finite output can have parts that are infinite or NaN: in a branch that is not chosen, or under
an operation that saturates, as in `exp(n log 0)`. Their adjoints are zero, and must stay zero
whatever slope they meet.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from pymc_mlsrk.compiler.derivative import SATURATING, is_flat, linear_rule, only_in
from pymc_mlsrk.compiler.expression import ZERO, Expr, apply, in_order, where

#: Operations that pass an adjoint on without multiplying it by anything.
_LINEAR = {"+", "-", "neg", "where", "sum", "change_in", "partner"}


def change_in(expr: Expr) -> Expr:
    """Return what has the value zero, and the derivative of an expression."""
    return ZERO if expr.op == "number" else apply("change_in", expr)


def partner(expr: Expr) -> Expr:
    """Return an expression with lanes 0 and 1 exchanged, and 2 and 3, and so on."""
    return apply("partner", expr) if expr.varying else expr


def adjoints(
    seeds: Sequence[tuple[Expr, Expr]],
    is_input: Callable[[Expr], bool],
    lanes: int,
    finite: Iterable[Expr],
) -> dict[Expr, Expr]:
    """Return the derivative of `sum(seed * output)` in each input that it depends on.

    Parameters
    ----------
    seeds
        Pairs of an output and its adjoint.
    is_input
        Picks the symbols, and the look-ups in tables, to differentiate in.
    lanes
        How many lanes a varying expression has.
    finite
        Expressions that are finite wherever the derivative is of use. They save work.
    """
    outputs = [output for output, _ in seeds]
    order, active = in_order(outputs), set[Expr]()
    for expr in order:
        if is_input(expr) or (not is_flat(expr) and not active.isdisjoint(expr.args)):
            active.add(expr)
    known_finite = _finite_parts(finite)
    totals = _Totals(lanes)
    for output, seed in seeds:
        totals.add(output, seed, by_lane=seed.varying and not output.varying)

    found = {}
    for expr in reversed(order):
        if expr not in active or (adjoint := totals.of(expr)) is ZERO:
            continue
        if is_input(expr):
            found[expr] = adjoint
            continue
        for n, arg in enumerate(expr.args):
            if arg in active and (part := _pulled_back(expr, n, adjoint)) is not ZERO:
                if not _has_finite_slope(expr, n, known_finite):
                    part = where(apply("==", adjoint, 0), 0, part)
                totals.add(arg, part, by_lane=expr.varying and not arg.varying)
    return found


class _Totals:
    """The adjoints so far. Parts that differ by lane are added up before their one lane sum."""

    def __init__(self, lanes: int) -> None:
        self._lanes = lanes
        self._parts: Mapping[bool, dict[Expr, Expr]] = {False: {}, True: {}}

    def add(self, expr: Expr, part: Expr, *, by_lane: bool = False) -> None:
        parts = self._parts[by_lane]
        parts[expr] = parts.get(expr, ZERO) + part

    def of(self, expr: Expr) -> Expr:
        own, by_lane = (self._parts[kind].get(expr, ZERO) for kind in (False, True))
        return own + (apply("sum", by_lane) if by_lane.varying else self._lanes * by_lane)


def _finite_parts(finite: Iterable[Expr]) -> set[Expr]:
    """Return all that must be finite for these expressions to be."""
    found, pending = set(), list(finite)
    while pending:
        if (expr := pending.pop()) not in found:
            found.add(expr)
            if expr.op == "/":
                pending.append(expr.args[0])
            elif not (expr.op == "where" or expr.op in SATURATING or is_flat(expr)):
                pending += expr.args
    return found


def _has_finite_slope(expr: Expr, n: int, known_finite: set[Expr]) -> bool:
    """Return whether an operation's slope in its argument number `n` is known to be finite."""
    if expr.op == "*":
        other = expr.args[1 - n]
        return other in known_finite or (other.op == "number" and math.isfinite(other.value))
    return expr.op in _LINEAR or expr in known_finite


def _pulled_back(expr: Expr, n: int, adjoint: Expr) -> Expr:
    """Return the share of an operation's adjoint that goes to its argument number `n`."""
    if expr.op in ("sum", "change_in"):
        return adjoint
    if expr.op == "partner":
        return partner(adjoint)
    if expr.op == "/":
        return adjoint / expr.args[1] * (-expr if n else 1)
    if expr.op == "log":  # The reciprocal of a state that has decayed almost to zero overflows.
        return adjoint / expr.args[0]
    return linear_rule(expr, only_in(expr, n, adjoint))
