"""Symbolic directional derivatives of scalar expressions. Zeros vanish as they arise."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from pymc_mlsrk.compiler.expression import ONE, ZERO, Expr, UnsupportedError, apply, in_order, where
from pymc_mlsrk.compiler.source import MAX_OPERATIONS

#: From an operation and the changes of its arguments to its own change.
Rule = Callable[[Expr, list[Expr]], Expr]

STEPWISE = {"floor", "trunc", "rint", "count_below", "count_up_to", "lookup"}
_LOGICAL = {"<", "<=", "==", "!=", "&", "|", "~"}
#: Of values that only scale a sum of exponentials, and so cancel.
_SCALES = {"largest", "unchanging"}
_FLAT, _KINKED = STEPWISE | _LOGICAL | _SCALES, {"abs", "fmod"}
#: Operations that can make a finite value of an infinite argument, as in exp(-inf) and 1 / inf.
SATURATING = {"/", "rsqrt", "pow", "exp", "expm1", "tanh", "erf", "erfc", "atan", "atan2", "fmod"}
#: Operations whose slope can be infinite or undefined where their value is finite.
_STEEP = {"sqrt", "pow", "asin", "acos", "acosh", "atan2"}

#: The slope of y = f(x), given x and y.
_SLOPES: dict[str, Callable[[Expr, Expr], Expr | float]] = {
    "neg": lambda x, y: -1.0,
    "abs": lambda x, y: where(apply("<", x, 0), -1, 1),
    "rsqrt": lambda x, y: -0.5 * (y * y * y),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: 1 - y * y,
    "asin": lambda x, y: apply("rsqrt", 1 - x * x),
    "acos": lambda x, y: -apply("rsqrt", 1 - x * x),
    "atan": lambda x, y: 1 / (1 + x * x),
    "asinh": lambda x, y: apply("rsqrt", x * x + 1),
    "acosh": lambda x, y: apply("rsqrt", x * x - 1),
    "atanh": lambda x, y: 1 / (1 - x * x),
    "erf": lambda x, y: 2 / math.sqrt(math.pi) * apply("exp", -x * x),
    "erfc": lambda x, y: -2 / math.sqrt(math.pi) * apply("exp", -x * x),
}


def _along(slope: Expr, change: Expr) -> Expr:
    """Return `slope * change`, with zero for a zero change even where the slope is infinite."""
    return where(apply("==", change, 0), 0, slope * change)


def _chain_rule(y: Expr, changes: list[Expr]) -> Expr:
    a, da = y.args[0], changes[0]
    b, db = y.args[-1], changes[-1]
    if y.op in _SLOPES:
        return _SLOPES[y.op](a, y) * da
    if y.op == "sqrt":
        return _along(0.5 * apply("rsqrt", a), da)
    if y.op in ("+", "-"):
        return apply(y.op, da, db)
    if y.op == "*":
        return 2 * (a * da) if a is b else da * b + a * db
    if y.op == "/":
        return (da - y * db) / b
    if y.op == "pow":
        return _along(b * apply("pow", a, b - 1), da) + _along(y * apply("log", a), db)
    if y.op == "where":
        return where(a, changes[1], db)
    if y.op == "fmod":
        return da - apply("trunc", a / b) * db
    raise UnsupportedError(f"the derivative of {y.op}")


def _digamma(a: Expr) -> Expr:
    """Return digamma(a) to about 1e-5, for a > 0, in a form that can be differentiated."""
    shifted = a + 3.5
    return apply("log", shifted) + 1 / (24 * shifted * shifted) - sum(1 / (a + n) for n in range(4))


def _rule_for_guides(y: Expr, changes: list[Expr]) -> Expr:
    """Differentiate as for a scheme, and also the operations that only a guide may differentiate.

    A scheme's drift correction takes the general path for those operations.
    """
    a, b = y.args[0], y.args[-1]
    if y.op in ("lgamma", "tgamma"):
        return _digamma(a) * changes[0] * (y if y.op == "tgamma" else 1)
    if y.op == "atan2":
        return (b * changes[0] - a * changes[1]) / (a * a + b * b)
    return _chain_rule(y, changes)


def _finite_or_zero(value: Expr) -> Expr:
    return where(abs(value) < math.inf, value, 0)


def _steep_slope(y: Expr, n: int) -> Expr:
    """Return the slope in argument `n`, or zero where it is infinite, as a root's is at zero.

    If the whole function is smooth, the argument stands still there, as `k t` does at `t = 0`.
    """
    if y.op == "pow" and n == 1:  # A negative base has no slope in the exponent, and stays NaN.
        logarithm = apply("log", y.args[0])
        return where(apply("==", abs(logarithm), math.inf), 0, y * logarithm)
    return _finite_or_zero(_rule_for_guides(y, only_in(y, n, ONE)))


def only_in(y: Expr, n: int, change: Expr) -> list[Expr]:
    """Return the changes of an operation's arguments, if only number `n` changes."""
    return [change if k == n else ZERO for k in range(len(y.args))]


def precise_rule(y: Expr, changes: list[Expr]) -> Expr:
    """Differentiate as `linear_rule` does, with no change in what has saturated or overflowed."""
    change = linear_rule(y, changes)
    return _finite_or_zero(change) if y.op in SATURATING else change


def linear_rule(y: Expr, changes: list[Expr]) -> Expr:
    """Differentiate any operation to rounding, as the gradient of a likelihood needs."""
    if y.op in _STEEP:
        return sum((_steep_slope(y, n) * change for n, change in enumerate(changes)), ZERO)
    if y.op not in ("lgamma", "tgamma"):
        return _rule_for_guides(y, changes)
    # The asymptotic series of digamma, at an argument that its recurrence has made large.
    a, large = y.args[0], y.args[0] + 8
    square, series = 1 / (large * large), ZERO
    for coefficient in (-691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + coefficient) * square
    steps = sum((2 * a + 7) / ((a + n) * (a + (7 - n))) for n in range(4))
    digamma = apply("log", large) - 0.5 / large - series - steps
    return digamma * changes[0] * (y if y.op == "tgamma" else 1)


def is_flat(expr: Expr) -> bool:
    """Return whether an operation's derivative in its arguments is zero, wherever it has one."""
    return expr.op in _FLAT


def differentiate(
    outputs: Sequence[Expr], direction: Mapping[Expr, Expr], rule: Rule = _chain_rule
) -> list[Expr]:
    """Return the rate at which the outputs change when each symbol changes at the given rate."""
    rates = dict(direction)
    for expr in in_order(outputs):
        changes = [rates[arg] for arg in expr.args]
        if expr.op in _FLAT or all(change is ZERO for change in changes):
            rates.setdefault(expr, ZERO)
        else:
            rates[expr] = rule(expr, changes)
    return [rates[output] for output in outputs]


def jacobian(
    outputs: Iterable[Expr], inputs: Sequence[Expr], rule: Rule = _rule_for_guides
) -> np.ndarray:
    """Return the derivatives by output and input.

    The default rule serves guides and Newton's method. Stored keys replay through its arithmetic,
    and through its NaNs too, at which a guide falls back.
    """
    outputs, columns = list(outputs), []
    seen: set[Expr] = set()
    for each in inputs:
        columns.append(differentiate(outputs, {each: ONE}, rule))
        seen.update(in_order(columns[-1], skip=seen))
        if len(seen) > MAX_OPERATIONS:  # They could not be written out, so do not build the rest.
            raise UnsupportedError(f"over {MAX_OPERATIONS:,} operations in its derivatives")
    return np.array(columns, dtype=object).reshape(len(inputs), len(outputs)).T


def is_smooth(outputs: Iterable[Expr]) -> bool:
    """Return whether the outputs are free of kinks and steps in all that varies by particle."""
    return not any(e.varying and (e.op in _FLAT or e.op in _KINKED) for e in in_order(outputs))


def has_kink(outputs: Iterable[Expr], along: Expr) -> bool:
    """Return whether the outputs have a kink or a step as one symbol changes."""
    moving = {along}
    for expr in in_order(outputs):
        if moving.intersection(expr.args):
            if expr.op in _FLAT or expr.op in _KINKED:
                return True
            moving.add(expr)
    return False
