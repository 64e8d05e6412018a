"""Refuse an observation without error that does not determine the state.

The filter gives an exact observation `y = f(x)` the density `p(x) / |f'(x)|`, at the one state `x`
that solves the equation. That is wrong if `f` is not monotone, if `f` is flat at `y`, or if `x` is
at a bound, where the state has a point mass. These *faults* are sought at a few *examples* of the
parameter vector. A *curve* is `f` at one row, as a function of its scalar argument.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_mlsrk.compiler.curves import Curves, Samples, bisect, evaluate
from pymc_mlsrk.compiler.draws import RandomFunction
from pymc_mlsrk.compiler.exact import Constraint
from pymc_mlsrk.compiler.expression import ZERO, symbol
from pymc_mlsrk.compiler.graphs import Graph, interpreted
from pymc_mlsrk.compiler.layout import Layout
from pymc_mlsrk.errors import warn
from pymc_mlsrk.model.exact_data import OR_SOME_ERROR
from pymc_mlsrk.model.sde import SDE
from pymc_mlsrk.model.tracing.equations import initial_parameters

_PRIOR_DRAWS = 20  # Enough to find, 19 times in 20, a fault of prior probability 0.14.
_SHIFTS = (0.0137, -0.5, 0.5, -2.0, 2.0)  # From the initial point, for a prior that has no draws.
# Where the curve differs between rows, only the first example surveys them all.
_CURVES_OF_LATER_EXAMPLES = 16
_THOROUGH_SUBJECTS = 3
# The filter inverts a curve by Newton's method. If that fails from the predicted state, it restarts
# at arguments whose sizes range from the first of these to the second.
_NEAR_START, _FARTHEST_START = 3.0, 1e3
_ROUNDING = 1e-13
_checked: weakref.WeakKeyDictionary[SDE, Any] = weakref.WeakKeyDictionary()


def check_invertible(
    sde: SDE, times: np.ndarray, table: np.ndarray, examples: Sequence[np.ndarray]
) -> list[str]:
    """Raise for a fault that occurs at every example; return those that occur at only some."""
    layout, doubts = Layout(), []
    constraints = Constraint.all_of(sde.equations, layout)
    precompute = interpreted(sde.equations.parameters, [layout.vector()])
    at_start = {each.column: each.at_start for each in sde.guided_program.model.exact}
    timelines, groups = sde.timelines(times), sde.rows_of(times)

    def vectors(subject: int, some: Sequence[np.ndarray]) -> list[np.ndarray]:
        found = (precompute(*sde.values(each, subject))[0] for each in some)
        return list({each.tobytes(): each for each in found}.values())

    for constraint in constraints:
        column = table[:, constraint.column]
        extremes = np.fmin.reduce(column), np.fmax.reduce(column)
        for timeline, rows in zip(timelines, groups, strict=True):
            y, moved, subject = column[rows], timeline.coarsest.steps > 0, timeline.subject
            seen = np.flatnonzero(~np.isnan(y) & (moved | (at_start[constraint.column] != "fixed")))
            if not len(seen):
                continue
            channel = _Channel(sde, constraint, seen, timeline.times[1:], y, moved)
            # In a large panel, most subjects get one example, unless that shows a fault.
            is_thorough = subject < _THOROUGH_SUBJECTS or np.isin(extremes, y).any()
            if is_thorough or channel.faults(vectors(subject, examples[:1]))[0]:
                faults, is_certain = channel.faults(vectors(subject, examples))
                with sde.naming(subject):
                    if is_certain:
                        raise ValueError(faults[0])
                doubts += faults
    return doubts


def check_under_prior(
    model: pm.Model, sde: SDE, parameters: Graph, times: np.ndarray, table: np.ndarray
) -> None:
    """Check the exact values at draws from the prior, unless nothing has changed since."""
    if not sde.equations.exact:
        return
    shared = (v for v in graph_inputs([parameters]) if isinstance(v, TensorSharedVariable))
    key = parameters, [each.tobytes() for each in (times, table, *(v.get_value() for v in shared))]
    if _checked.get(sde) != key:
        for doubt in check_invertible(sde, times, table, _examples(model, parameters))[:1]:
            warn(
                f"At some values of the parameters that the prior allows, the likelihood of "
                f"{sde.name!r} may be wrong: {doubt} Or let the prior rule those values out."
            )
        _checked[sde] = key


def _examples(model: pm.Model, parameters: Graph) -> list[np.ndarray]:
    try:
        draws = RandomFunction(parameters, [], []).examples(_PRIOR_DRAWS, [])
    except NotImplementedError:
        draws = []
    return draws or [initial_parameters(model.root, parameters, shift) for shift in _SHIFTS]


def _same(levels: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Compare to rounding, allowing for data that were stored in single precision."""
    with np.errstate(all="ignore"):
        in_single = (levels.astype(np.float32) == y) & (y != 0)
        return (abs(levels - y) <= _ROUNDING * abs(y)) | in_single


class _Channel:
    """One subject's exact values in one column."""

    def __init__(
        self,
        sde: SDE,
        constraint: Constraint,
        rows: np.ndarray,
        times: np.ndarray,
        y: np.ndarray,
        moved: np.ndarray,
    ) -> None:
        self._constraint, self._bounds = constraint, sde.equations.bounds
        self._rows, self._y, self._moved = rows, y[rows], moved[rows]
        self._inputs = {symbol("t"): times[rows], symbol("row"): rows.astype(float)}

    def faults(self, vectors: Sequence[np.ndarray]) -> tuple[list[str], bool]:
        """Describe the faults at some vectors `p`, and say whether every vector has one."""
        # By example, side and row: the value of f at a bound of the state, or where f is flat.
        at_bounds, on_flats = np.full((2, len(vectors), 2, len(self._y)), np.nan)
        faults = []
        for n, p in enumerate(vectors):
            curves = Curves(self._constraint, self._inputs, p)
            found = self._bound_faults(curves, p, at_bounds[n])
            if not (fault := next(found, None)) and not self._constraint.is_linear:
                most = _CURVES_OF_LATER_EXAMPLES if n else len(self._y)
                fault = next(self._curve_faults(curves, most, on_flats[n]), None)
            faults += [fault] if fault else []
        is_certain = len(faults) == len(vectors)
        # If f's value at a bound or a flat depends on the parameters, no example makes it equal an
        # observation exactly, so observations near it count too. A state seldom reaches its bound,
        # so there only a repeated observation counts.
        _, which, counts = np.unique(self._y, return_inverse=True, return_counts=True)
        is_repeated = counts[which] > 1
        faults += map(self._at_bound, np.flatnonzero(self._is_near(at_bounds) & is_repeated)[:1])
        faults += map(self._on_flat, np.flatnonzero(self._is_near(on_flats))[:1])
        return faults, is_certain

    def _is_near(self, levels: np.ndarray) -> np.ndarray:
        """Mark the observations close to the range that `levels` spans over the examples."""
        low, high = np.fmin.reduce(levels), np.fmax.reduce(levels)
        with np.errstate(invalid="ignore"):
            nearest = np.clip(self._y, low, high)
            is_near = abs(self._y - nearest) < np.minimum(high - low, abs(nearest) / 2)
        return is_near.any(axis=0)

    def _bound_faults(self, curves: Curves, p: np.ndarray, levels: np.ndarray) -> Iterator[str]:
        coefficients, y = self._constraint.coefficients, self._y
        values = evaluate(coefficients, self._inputs, p)
        weights = np.array([np.broadcast_to(values[each], y.shape) for each in coefficients])
        for n in np.flatnonzero(~weights.any(axis=0))[:1]:
            yield self._on_flat(n)
        with np.errstate(invalid="ignore"):
            terms = np.where(weights == 0, 0, weights * self._bounds.T[:, :, None])
        ends = np.sort(terms, axis=0).sum(axis=1)
        levels[:] = np.where(
            np.isfinite(ends) & self._moved, curves.value(curves.of_row, ends), np.nan
        )
        is_at_bound = _same(levels, y).any(axis=0)
        if self._constraint.is_linear:
            is_at_bound |= (y < levels[0]) | (y > levels[1])
        yield from map(self._at_bound, np.flatnonzero(is_at_bound)[:1])

    def _curve_faults(self, curves: Curves, most: int, levels: np.ndarray) -> Iterator[str]:
        count, y = curves.of_row.max() + 1, self._y
        spread = np.linspace(0, count - 1, min(count, most)).astype(int)
        chosen = np.union1d(spread, curves.of_row[[y.argmin(), y.argmax()]])
        brackets = np.full((2, len(y)), np.nan)
        for number, samples in zip(chosen, curves.survey(chosen), strict=True):
            own = np.flatnonzero(curves.of_row == number)
            if len(samples.values) < 2:
                continue
            for level in np.unique(samples.values[samples.slopes == 0]):
                yield from map(self._on_flat, own[_same(level, y[own])][:1])
            if self._constraint.slope is ZERO or not _is_monotone(samples, y[own]):
                yield self._not_monotone()
            if len(flats := samples.values[samples.is_constant]):
                levels[:, own] = flats[[0, -1], None]
            brackets[:, own] = _brackets(samples, y[own])
        # To find a flat between the sampled points, test the slope midway along the set f(u) = y.
        value, slack = functools.partial(curves.value, curves.of_row), _ROUNDING * abs(y)
        first = bisect(lambda u: value(u) >= y - slack, *brackets)
        last = bisect(lambda u: value(u) > y + slack, *brackets)
        middle = (first + last) / 2
        is_flat = (curves.slope(curves.of_row, middle) == 0) & _same(value(middle), y)
        yield from map(self._on_flat, np.flatnonzero(is_flat)[:1])

    def _not_monotone(self) -> str:
        return (
            f"observation(x, t) sees channel {self._constraint.column} exactly, through a function "
            "that is not strictly monotone, so a value does not fix the state. If the state stays "
            f"where the function is monotone, set bounds; otherwise {OR_SOME_ERROR}."
        )

    def _on_flat(self, n: int) -> str:
        return (
            f"observed[{self._rows[n]}] is {self._y[n]:g}, where the function of the exact channel "
            f"{self._constraint.column} is flat. It is not strictly monotone there, so the value "
            "has no density. For readings that saturate, use pm.Censored.dist around a small "
            f"error. Otherwise make that value NaN, or {OR_SOME_ERROR}."
        )

    def _at_bound(self, n: int) -> str:
        return (
            f"observed[{self._rows[n]}] is {self._y[n]:g}, which in the exact channel "
            f"{self._constraint.column} puts a state at its bound or beyond, where it has no "
            f"density. Make that value NaN, or {OR_SOME_ERROR}."
        )


def _is_monotone(samples: Samples, y: np.ndarray) -> bool:
    """Return whether a curve is monotone wherever it gives some y, or Newton's method may start."""
    u, values, slopes, errors, is_constant = (each[samples.errors < np.inf] for each in samples)
    with np.errstate(all="ignore"):
        changes = np.diff(values)
        is_real = abs(changes) > errors[:-1] + errors[1:]
        # Across a pole, the change goes against the slope on both sides.
        is_pole = (changes * slopes[:-1] < 0) & (changes * slopes[1:] < 0)
    low, high = np.sort([values[:-1], values[1:]], axis=0)
    gives_y = is_real & ~is_pole & (low <= y.max()) & (high >= y.min())
    sizes = np.minimum(abs(u[:-1]), abs(u[1:]))
    counts = is_real & (sizes <= max(_FARTHEST_START, 2 * sizes[gives_y].max(initial=0)))
    turns = (changes[counts] > 0).any() and (changes[counts] < 0).any()
    # A flat is harmless, as in exp(clip(x, -30, 30)), if the data stop short of it and the filter's
    # search can start.
    is_small = abs(u) < _NEAR_START
    cannot_start = is_small.any() and is_constant[is_small].all()
    flats, defined = values[is_constant], samples.values
    is_passed = (y.max() > defined.max() and defined.max() in flats) or (
        y.min() < defined.min() and defined.min() in flats
    )
    return not (turns or cannot_start or is_passed)


def _brackets(samples: Samples, y: np.ndarray) -> np.ndarray:
    """Return neighbouring arguments between which a curve passes each y, or NaN."""
    is_above = samples.values > y[:, None]
    passes = is_above[:, :-1] != is_above[:, 1:]
    cells = passes.argmax(axis=1)
    return np.where(passes.any(axis=1), samples.arguments[[cells, cells + 1]], np.nan)
