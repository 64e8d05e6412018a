"""Reverse-mode differentiation of expressions.

An expression that is `varying` has a value in each SIMD lane, and any other has one value. So an
adjoint that flows from the first kind to the second is summed over the lanes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

from pymc_mlsrk.compiler.derivative import is_flat, precise_rule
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
    finite: Iterable[Expr] = (),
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
        Expressions that may be taken to be finite, even where a `where` does not choose them.
    """
    outputs = [output for output, _ in seeds]
    order, active = in_order(outputs), set[Expr]()
    for expr in order:
        if is_input(expr) or (not is_flat(expr) and not active.isdisjoint(expr.args)):
            active.add(expr)
    trusted = _always_used([*outputs, *finite])
    totals = _Totals(lanes)
    for output, seed in seeds:
        totals.add(output, seed)

    found = {}
    for expr in reversed(order):
        if expr not in active or (adjoint := totals.of(expr)) is ZERO:
            continue
        if is_input(expr):
            found[expr] = adjoint
            continue
        for n, arg in enumerate(expr.args):
            if arg in active and (part := _pulled_back(expr, n, adjoint)) is not ZERO:
                # A branch that was not chosen may be NaN, and its zero adjoint must stay zero.
                if expr not in trusted and expr.op not in _LINEAR:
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


def _always_used(outputs: Iterable[Expr]) -> set[Expr]:
    """Return the expressions that reach an output by some path that has no `where`."""
    found, pending = set(), list(outputs)
    while pending:
        if (expr := pending.pop()) not in found:
            found.add(expr)
            pending += () if expr.op == "where" or is_flat(expr) else expr.args
    return found


def _pulled_back(expr: Expr, n: int, adjoint: Expr) -> Expr:
    """Return the share of an operation's adjoint that goes to its argument number `n`."""
    if expr.op in ("sum", "change_in"):
        return adjoint
    if expr.op == "partner":
        return partner(adjoint)
    if expr.op == "/":
        return adjoint / expr.args[1] * (-expr if n else 1)
    part = precise_rule(expr, [adjoint if k == n else ZERO for k in range(len(expr.args))])
    if expr.op in ("sqrt", "pow"):
        # The slope at zero is infinite, but an argument that is zero is held there, as by a bound.
        is_held = apply("==", expr.args[0], 0)
        if expr.op == "pow" and n == 0:
            is_held = apply("&", is_held, expr.args[1] < 1)
        return where(is_held, 0, part)
    return part
