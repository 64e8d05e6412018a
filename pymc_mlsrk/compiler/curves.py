"""Survey the function through which an exact channel sees the state, over all sizes of state.

A grid alone would miss a narrow feature far from zero. Such a feature lies where some part of the
function's formula changes sign, as `x - 2000` does in a bump at 2000. So those places are found
by bisection, and the grid is refined around each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.compiler.derivative import STEPWISE, jacobian
from pymc_mlsrk.compiler.exact import ARGUMENT, Constraint
from pymc_mlsrk.compiler.expression import FOLD, ONE, Expr, in_order

_SIZES = np.unique(np.r_[np.geomspace(1e-30, 1e30, 121), np.geomspace(1e-3, 1e3, 121)])
# Relative distances from a change of sign, at which the grid gains points.
_OFFSETS = np.geomspace(1e-13, 1, 66)
# Sign changes refined in each subexpression, from zero outwards. A periodic one has infinitely
# many.
_CHANGES = 3
_KNOTS = 64  # The most knots of a table that are examined. A longer table is thinned.
_BISECTIONS = 60
_JITTER = 1e-13  # Hundreds of times the rounding error of one operation.
_CURVES_AT_ONCE = 128  # It bounds the memory.

Values = dict[Expr, np.ndarray]


class Samples(NamedTuple):
    """One curve at rising arguments."""

    arguments: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    errors: np.ndarray  #: Well above the rounding error in the values; infinite after an overflow.
    is_constant: np.ndarray  #: Whether the formula's branch there leaves the argument out.


def _apply(op: str, arguments: Sequence[np.ndarray], p: np.ndarray) -> np.ndarray:
    if op == "where":
        return np.where(*arguments)
    if op in FOLD:
        return FOLD[op](*arguments)
    first, size, key = int(arguments[0].item(0)), int(arguments[1].item(0)), arguments[2]
    table = p[first : first + size]
    if op == "lookup":
        return np.append(table, np.nan)[np.where((key >= 0) & (key < size), key, -1).astype(int)]
    return np.searchsorted(table, key, "left" if op == "count_below" else "right").astype(float)


def evaluate(
    outputs: Sequence[Expr],
    known: Mapping[Expr, np.ndarray],
    p: np.ndarray,
    rng: np.random.Generator | None = None,
) -> Values:
    """Return the value of every subexpression; `rng` perturbs each one, to mimic rounding."""
    values = dict(known)
    with np.errstate(all="ignore"):
        for each in in_order(outputs, skip=known):
            if each in known:
                continue
            if each.op == "number":
                value = np.asarray(each.value)
            elif each.op == "symbol":  # Its text is `p[n]`.
                value = np.asarray(p[int(each.value[2:-1])])
            else:
                value = np.asarray(_apply(each.op, [values[arg] for arg in each.args], p))
                if rng and each.varying and value.dtype != bool and each.op not in STEPWISE:
                    value = value * (1 + _JITTER * rng.standard_normal(value.shape[-1]))
            values[each] = value
    return values


def bisect(
    holds: Callable[[np.ndarray], np.ndarray], left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Return where a condition changes from its value at `left`, or else `right`."""
    at_left = holds(left)
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        is_left = holds(middle) == at_left
        left, right = np.where(is_left, middle, left), np.where(is_left, right, middle)
    return right


class Curves:
    """A channel's function at some rows, at one value of the parameters.

    Parameters
    ----------
    constraint
        The channel.
    inputs
        The time and the number of each row, by their symbols.
    p
        The vector that the channel's `Layout` describes.
    """

    def __init__(self, constraint: Constraint, inputs: Values, p: np.ndarray) -> None:
        self._curve, self._slope, self._p = constraint.curve, constraint.slope, p
        self._bounds = constraint.bounds
        bend = jacobian([self._slope], [ARGUMENT]).item()  # It is zero where the slope is least.
        self._parts = [each for each in in_order([self._curve, self._slope, bend]) if each.varying]
        for search in [each for each in self._parts if each.op.startswith("count_")]:
            # A table, as in `pt.interp`, has a corner where the key passes each knot.
            first, size = (int(evaluate([each], {}, p)[each]) for each in search.args[:2])
            knots = p[first : first + size : -(-size // _KNOTS)]
            self._parts += [search.args[2] - knot for knot in knots]
        used = [ONE, self._curve, self._slope, *(arg for e in self._parts for arg in e.args)]
        self._fixed = list(dict.fromkeys(each for each in used if not each.varying))
        values = evaluate(self._fixed, inputs, p)
        by_row = np.broadcast_arrays(*inputs.values(), *(values[each] for each in self._fixed))
        self._table, which = np.unique(
            np.transpose(by_row[len(inputs) :]), axis=0, return_inverse=True
        )
        #: The number of each row's curve. Rows share one if all its constants are equal.
        self.of_row = which.ravel()

    def _evaluate(
        self, outputs: Sequence[Expr], curves: np.ndarray, arguments: np.ndarray, rng: Any = None
    ) -> Values:
        known = {each: self._table[curves, n] for n, each in enumerate(self._fixed)}
        return evaluate(outputs, known | {ARGUMENT: arguments}, self._p, rng)

    def _one(self, output: Expr, curves: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        value = self._evaluate([output], curves, arguments)[output]
        return np.broadcast_arrays(value, curves, arguments)[0]

    def value(self, curves: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        """Return the value of each curve at its argument."""
        return self._one(self._curve, curves, arguments)

    def slope(self, curves: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        """Return the slope of each curve at its argument."""
        return self._one(self._slope, curves, arguments)

    def survey(self, curves: np.ndarray) -> Iterator[Samples]:
        """Yield each curve's samples within the bounds, where it is defined."""
        low, high = self._bounds
        grid = np.r_[-_SIZES, 0, _SIZES]
        for bound in filter(np.isfinite, self._bounds):
            grid = np.r_[grid, bound, bound - _SIZES, bound + _SIZES]
        if np.isfinite(high - low):
            grid = np.r_[grid, np.linspace(low, high, 101)]
        grid = np.unique(grid[(low <= grid) & (grid <= high)])
        for first in range(0, len(curves), _CURVES_AT_ONCE):
            some = curves[first : first + _CURVES_AT_ONCE, None]
            yield from self._sample(some, self._refined(some, grid))

    def _refined(self, curves: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Return arguments by curve: the grid, and more around each change of a part's sign."""
        on_grid, found = self._evaluate(self._parts, curves, grid), [np.zeros((len(curves), 0))]
        for part in self._parts:
            # These operations change sign only where one of their arguments does.
            if part.op in ("*", "/", "neg", "abs", "exp", "sqrt", "rsqrt", "pow", "symbol"):
                continue
            values = np.broadcast_to(on_grid[part], (len(curves), len(grid))).astype(float)
            changes = np.sign(values[:, :-1]) != np.sign(values[:, 1:])
            changes &= np.isfinite(values[:, :-1]) & np.isfinite(values[:, 1:])
            if count := min(changes.sum(axis=1).max(), _CHANGES):
                cells = np.argsort(np.where(changes, abs(grid[1:]), np.inf), axis=1)[:, :count]
                found.append(self._sign_change(part, curves, grid[cells], grid[cells + 1]))
        centres = np.unique(np.hstack(found), axis=1)[:, :, None]
        near = (centres * (1 + np.r_[-_OFFSETS, 0, _OFFSETS])).reshape(len(curves), -1)
        whole = np.hstack([np.tile(grid, (len(curves), 1)), near])
        return np.sort(whole.clip(grid[0], grid[-1]), axis=1)

    def _sign_change(
        self, part: Expr, curves: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        return bisect(lambda u: np.sign(1.0 * self._one(part, curves, u)), left, right)

    def _sample(self, curves: np.ndarray, arguments: np.ndarray) -> Iterator[Samples]:
        curve = self._curve
        plain = self._evaluate([curve, self._slope], curves, arguments)
        jittered = self._evaluate([curve], curves, arguments, np.random.default_rng(0))
        with np.errstate(all="ignore"):
            errors = abs(jittered[curve] - plain[curve]) + 1e-15 * abs(plain[curve]) + 1e-300
        for part in (each for each in in_order([curve]) if each.varying):
            errors = np.where(np.isinf(plain[part]), np.inf, errors)
        fields = arguments, plain[curve], plain[self._slope], errors, ~_depends(curve, plain)
        for each in map(Samples._make, zip(*np.broadcast_arrays(*fields), strict=True)):
            is_defined = np.isfinite(each.values)
            yield Samples._make(field[is_defined] for field in each)


def _depends(curve: Expr, values: Values) -> np.ndarray:
    """Mark where the argument reaches the result, and is not cut off by a branch or a step."""
    reaches: dict[Expr, Any] = {}
    for each in in_order([curve]):
        among = [reaches[arg] for arg in each.args]
        if each is ARGUMENT or not each.varying:
            reaches[each] = np.array(each is ARGUMENT)
        elif each.op in STEPWISE or values[each].dtype == bool:
            reaches[each] = np.array(False)
        elif each.op == "where":
            reaches[each] = np.where(values[each.args[0]], *among[1:])
        else:
            reaches[each] = among[0] | among[-1]
            for arg, is_reached in zip(each.args, among, strict=True) if each.op == "*" else ():
                reaches[each] = reaches[each] & (is_reached | (values[arg] != 0))
    return reaches[curve]
