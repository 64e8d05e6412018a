"""Scalar expressions, simplified as they are built. Equal expressions are the same object."""

from __future__ import annotations

import math
import operator
import weakref
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special


class UnsupportedError(Exception):
    """A graph has no straight-line form, and must take the general path."""


#: How each operation is folded when all its arguments are numbers.
FOLD: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "neg": np.negative},
    **{"<": np.less, "<=": np.less_equal, "==": np.equal, "!=": np.not_equal},
    **{"&": np.logical_and, "|": np.logical_or, "~": np.logical_not},
    **{"rsqrt": lambda x: 1 / np.sqrt(x), "pow": np.power, "atan2": np.arctan2},
    **{
        "lgamma": special.gammaln,
        "tgamma": special.gamma,
        "erf": special.erf,
        "erfc": special.erfc,
    },
    **{f: getattr(np, f) for f in ("sqrt", "exp", "expm1", "log", "log1p", "abs", "fmod")},
    **{f: getattr(np, f) for f in ("floor", "trunc", "rint")},
    **{f: getattr(np, f) for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{f}": getattr(np, f"arc{f}") for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}


class Expr:
    """A number, a symbol, or an operation on other expressions."""

    __slots__ = ("__weakref__", "args", "op", "value", "varying")
    op: str
    args: tuple[Expr, ...]
    value: Any  #: A number's float, or a symbol's source text.
    varying: bool  #: Whether it differs between particles.

    def __add__(self, other: Any) -> Expr:
        return apply("+", self, other)

    def __sub__(self, other: Any) -> Expr:
        return apply("-", self, other)

    def __rsub__(self, other: Any) -> Expr:
        return apply("-", other, self)

    def __mul__(self, other: Any) -> Expr:
        return apply("*", self, other)

    def __truediv__(self, other: Any) -> Expr:
        return apply("/", self, other)

    def __rtruediv__(self, other: Any) -> Expr:
        return apply("/", other, self)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __lt__(self, other: Any) -> Expr:
        return apply("<", self, other)

    def __le__(self, other: Any) -> Expr:
        return apply("<=", self, other)

    def __gt__(self, other: Any) -> Expr:
        return apply("<", other, self)

    def choose(self, if_true: Any, if_false: Any) -> Expr:
        """Return one of two values, by this condition."""
        return apply("where", self, if_true, if_false)

    __radd__ = __add__
    __rmul__ = __mul__


_existing: weakref.WeakValueDictionary[Any, Expr] = weakref.WeakValueDictionary()


def _make(op: str, args: tuple[Expr, ...], value: Any, varying: bool) -> Expr:
    key = (op, tuple(map(id, args)), repr(value), varying)
    expr = _existing.get(key)
    if expr is None:
        expr = _existing[key] = Expr()
        expr.op, expr.args, expr.value, expr.varying = op, args, value, varying
    return expr


def as_expr(value: Any) -> Expr:
    """Return a number as an expression, and an expression as it is."""
    return value if isinstance(value, Expr) else _make("number", (), float(value) + 0.0, False)


def symbol(text: str, *, varying: bool = False) -> Expr:
    """Return an input of the generated function, named by its source text."""
    return _make("symbol", (), text, varying)


ZERO, ONE = as_expr(0), as_expr(1)
_OVER_LANES = ("sum", "largest")  # These take all the SIMD lanes, and leave one value.


def apply(op: str, *arguments: Any) -> Expr:
    """Return an operation's result, in its simplest known form."""
    args = tuple(map(as_expr, arguments))
    if op in FOLD and all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return as_expr(FOLD[op](*(arg.value for arg in args)))
    simpler = _RULES[op](*args) if op in _RULES else None
    is_varying = op not in _OVER_LANES and any(arg.varying for arg in args)
    return simpler or _make(op, args, None, is_varying)


def _factored(a: Expr) -> tuple[Expr, Expr]:
    """Split off the factor that all particles share, which is computed outside the loop."""
    if a.op == "*" and a.varying and not a.args[0].varying:
        return a.args[0], a.args[1]
    return (as_expr(-1), a.args[0]) if a.op == "neg" and a.varying else (ONE, a)


def _collected(op: str, a: Expr, b: Expr) -> Expr | None:
    (a_factor, a_rest), (b_factor, b_rest) = _factored(a), _factored(b)
    if a.varying and a_rest is b_rest and ONE not in (a_factor, b_factor):
        return apply(op, a_factor, b_factor) * a_rest
    return None


def _add(a: Expr, b: Expr) -> Expr | None:
    if ZERO in (a, b):
        return b if a is ZERO else a
    return a - b.args[0] if b.op == "neg" else _collected("+", a, b)


def _sigmoid_odds(a: Expr) -> Expr | None:
    """Return e if `a` is 1 / (1 + e) and e is an exponential."""
    if a.op == "/" and a.args[0] is ONE and a.args[1].op == "+" and ONE in a.args[1].args:
        return next((each for each in a.args[1].args if each.op == "exp"), None)
    return None


def _subtract(a: Expr, b: Expr) -> Expr | None:
    if ZERO in (a, b):
        return a if b is ZERO else -b
    if a is ONE and (odds := _sigmoid_odds(b)):
        return 1 / (1 + apply("exp", -odds.args[0]))
    return _collected("-", a, b)


def _multiply(a: Expr, b: Expr) -> Expr | None:
    if ZERO in (a, b):
        return ZERO
    if ONE in (a, b):
        return b if a is ONE else a
    if a.varying and not b.varying:
        return b * a
    if a.op == "number" and a.value == -1:
        return -b
    (a_factor, a_rest), (b_factor, b_rest) = _factored(a), _factored(b)
    if not a.varying:
        return (a * b_factor) * b_rest if b_factor is not ONE else _distributed(a, b)
    return None if a_factor is b_factor is ONE else (a_factor * b_factor) * (a_rest * b_rest)


def _distributed(factor: Expr, total: Expr) -> Expr | None:
    """Take a shared factor into a sum whose terms each have one already: it is then free."""
    if total.op in ("+", "-") and all(_factored(term)[0] is not ONE for term in total.args):
        return apply(total.op, *(factor * term for term in total.args))
    return None


def _divide(a: Expr, b: Expr) -> Expr | None:
    if b is ONE:
        return a
    if not (a.varying or b.varying):
        return None  # Exact, so that floor(t / 7) changes on the day.
    if a is not ONE:
        return a * (1 / b)  # Division is slow; a reciprocal is often shared, or leaves the loop.
    return apply("rsqrt", b.args[0]) if b.op == "sqrt" else None


def _summands(a: Expr) -> list[Expr]:
    found: list[Expr] = []
    pending = [a]
    while pending and len(found) < 100:
        each = pending.pop()
        if each.op == "+":
            pending.extend(each.args)
        else:
            found.append(each)
    return found + pending


def _log(a: Expr) -> Expr | None:
    # PyMC's densities count on these rewrites to stay finite far out in the tails.
    if a.op == "exp":
        return a.args[0]
    if odds := _sigmoid_odds(a):
        return -softplus(odds.args[0])
    terms = _summands(a)
    if a.op == "+" and all(term.op == "exp" for term in terms):
        peak = as_expr(-1e300)
        for term in terms:
            peak = where(apply("<", peak, term.args[0]), term.args[0], peak)
        return peak + _make_log(sum(apply("exp", term.args[0] - peak) for term in terms))
    return None


def _make_log(a: Any) -> Expr:
    return _make("log", (a,), None, a.varying)


def _log1p(a: Expr) -> Expr | None:
    return apply("log", 1 + a) if a.op == "neg" and _sigmoid_odds(a.args[0]) else None


def _power(base: Expr, exponent: Expr) -> Expr | None:
    if exponent.op != "number" or abs(exponent.value) > 16 or (2 * exponent.value) % 1:
        return None
    if exponent.value < 0:
        return 1 / apply("pow", base, -exponent.value)
    half = apply("sqrt", base) if exponent.value % 1 else ONE
    return math.prod([base] * int(exponent.value), start=half)  # type: ignore[call-overload]


def _where(condition: Expr, if_true: Expr, if_false: Expr) -> Expr | None:
    if condition.op == "number":
        return if_true if condition.value else if_false
    return if_true if if_true is if_false else None


def _logical(absorbing: Expr) -> Callable[[Expr, Expr], Expr | None]:
    def simplify(a: Expr, b: Expr) -> Expr | None:
        if absorbing in (a, b):
            return absorbing
        return b if a.op == "number" or a is b else a if b.op == "number" else None

    return simplify


_RULES: dict[str, Callable[..., Expr | None]] = {
    **{"+": _add, "-": _subtract, "*": _multiply, "/": _divide, "pow": _power},
    **{"log": _log, "log1p": _log1p, "where": _where, "&": _logical(ZERO), "|": _logical(ONE)},
    "neg": lambda a: a.args[0] if a.op == "neg" else None,
}


def where(condition: Expr, if_true: Any, if_false: Any) -> Expr:
    """Choose by a comparison's result."""
    return apply("where", condition, if_true, if_false)


def softplus(a: Expr) -> Expr:
    """Return log(1 + exp(a)) without overflow."""
    return where(apply("<", a, 0), 0, a) + apply("log1p", apply("exp", -apply("abs", a)))


def in_order(outputs: Iterable[Expr], skip: Container[Expr] = ()) -> list[Expr]:
    """List all that the outputs are made of, each after its arguments, stopping at `skip`."""
    done: dict[Expr, None] = {}
    pending = list(outputs)[::-1]
    while pending:
        missing = [arg for arg in pending[-1].args if arg not in done and arg not in skip]
        if missing:
            pending.extend(reversed(missing))
        else:
            done[pending.pop()] = None
    return list(done)


def substitute(outputs: Iterable[Expr], replacements: Mapping[Expr, Any]) -> list[Expr]:
    """Rebuild the outputs with some symbols replaced."""
    outputs = list(outputs)
    new = {old: as_expr(value) for old, value in replacements.items()}
    for expr in in_order(outputs):
        if expr not in new:
            args = [new[arg] for arg in expr.args]
            new[expr] = expr if all(map(operator.is_, args, expr.args)) else apply(expr.op, *args)
    return [new[output] for output in outputs]
