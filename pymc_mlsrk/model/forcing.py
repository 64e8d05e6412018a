"""Measure what the steps miss of the drift's and the diffusion's dependence on time.

The steps of two levels are nested, so both can miss a cycle or a narrow bump in the same way, and
then agree with each other. This module looks at the functions themselves between the steps. It
holds the state fixed over each gap, at a path that follows the data, and compares each function
with its interpolant through the ends of the steps:

- The *visible* error is the integral of the difference between the linear interpolants of a level
  and of the level below. A comparison of the two levels measures an error of this size.
- The *hidden* error is the integral of the difference between the function and the quadratic
  interpolant over each pair of steps. No such comparison can reveal it.

Both are in posterior standard deviations, by a bound. By Girsanov's theorem, errors `e_k` in the
drift's integrals over gaps whose noise has variances `v_k` move a posterior by at most about
`sqrt(sum(e_k**2 / v_k))` of its sds.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort

from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.evaluator import Evaluator
from pymc_mlsrk.compiler.expression import UnsupportedError
from pymc_mlsrk.compiler.graphs import Graph, dependents, inputs_among
from pymc_mlsrk.compiler.layout import flatten
from pymc_mlsrk.filtering.grid import Grid
from pymc_mlsrk.filtering.recorder import Recorder
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.sde import SDE
from pymc_mlsrk.model.series import Series, by_sde

#: Parameter draws at which to look. They estimate a posterior sd to about 25%.
DRAWS = 8
_MOST_SUBJECTS = 8  # Of a panel, evenly spaced; they stand for the others.
# A search for the level that resolves a function goes up so many levels, or as far as so many
# steps, which are about a second's work.
_LEVELS_TO_TRY, _STEPS_TO_TRY = 3, 2**15
_PATH_PARTICLES = 32  # Enough for a path of about the right size.
_HALVINGS = 20  # The most times a step is halved, which finds a bump a millionth as wide.
_MOST_GROWTH = 16  # The most cells per step in one halving: more means a fast cycle, or rounding.
_CELLS_AT_ONCE = 2**12  # Bounds the memory that a function of many terms takes.
_LARGEST_TO_COMPARE = 1 / 3  # In sds: reweighting cannot measure a shift to where no draw lies.
_LEAST_SPREAD = 1e-3  # Of an integral's size: a stand-in where it has no noise and no parameters.

# Gauss-Legendre nodes are irrational, so no cycle that aliases with the steps aliases with them.
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
#: Places in a cell, as shares of it. The two beside each end give the slope there.
_PLACES = np.array([0, 1e-3, *(_ROOTS + 1) / 2, 1 - 1e-3, 1])
_NODES = slice(2, 5)

#: Operations whose result varies no faster than their arguments do.
_TAME = {
    *("Add", "Sub", "Neg", "Mul", "Cast", "Second", "Sum", "Dot", "Blockwise", "Alloc", "Join"),
    *("DimShuffle", "Reshape", "Subtensor", "MakeVector", "SpecifyShape", "SearchsortedOp"),
}


class ForcingError(NamedTuple):
    """The errors of one level's steps in one SDE, in posterior sds."""

    hidden: float
    visible: float
    function: str  #: "drift" or "diffusion", whichever has more of the hidden error.
    where: str  #: The gap that has most of it.

    def is_resolved(self, negligible: float) -> bool:
        """Return whether the hidden error is negligible, or no more than a comparison sees."""
        return self.hidden <= min(max(self.visible, negligible), _LARGEST_TO_COMPARE)


class _Pairs(NamedTuple):
    """Consecutive pairs of steps, with the middle of the interval and the row that each lies in."""

    start: np.ndarray
    length: np.ndarray
    midpoint: np.ndarray
    row: np.ndarray

    @classmethod
    def of(cls, coarse: Grid) -> _Pairs:
        """Return the next finer level's pairs of steps, each of which is one step of `coarse`."""
        counts = np.diff(coarse.first_steps)
        interval = np.repeat(np.arange(len(counts)), counts)
        length = (np.diff(coarse.edges) / counts)[interval]
        number = np.arange(len(interval)) - coarse.first_steps[interval]
        middles = (coarse.edges[:-1] + coarse.edges[1:]) / 2
        row = np.searchsorted(coarse.first_intervals, interval, side="right") - 1
        return cls(coarse.edges[interval] + number * length, length, middles[interval], row)


def _telltales(outputs: Sequence[Graph], t: Graph) -> list[Graph]:
    """Return the functions of time near whose zeros and turning points a narrow feature can lie.

    However narrow a bump is, its formula applies a nonlinear function to something that is broad:
    `exp(-(t - 5)**2 / 1e-8)` lies at the zero of `t - 5`. So these are the arguments of nonlinear
    operations, and the outcomes of comparisons.
    """
    in_time, found = set(dependents(outputs, [t])), []
    for node in toposort(list(outputs)):
        kind = type(getattr(node.op, "scalar_op", node.op)).__name__
        arguments: Any = [] if kind in _TAME else node.inputs[kind == "TrueDiv" :]
        found += [
            *arguments,
            *(each for each in node.outputs if getattr(each, "dtype", 0) == "bool"),
        ]
    return [each for each in dict.fromkeys(found) if each in in_time and hasattr(each, "dtype")]


def _smooth_part(sde: SDE) -> Equations:
    """Return an SDE's equations, with the jumps' moments where they are known."""
    try:
        return sde.diffusion_equations
    except UnsupportedError:
        return sde.equations


class _Coefficients:
    """One SDE's drift and squared diffusion along a path, at any times.

    The values' last axis has each state's drift, and then each entry of the diffusion, squared.
    """

    def __init__(self, sde: SDE) -> None:
        given = _smooth_part(sde)
        telltales = _telltales([given.drift, given.diffusion], given.t)
        joined = flatten([given.drift, given.diffusion**2, *telltales])
        self._functions = given.states + math.prod(given.diffusion.type.shape)
        stacks = {
            v: pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape))
            for v in (given.x, given.t, given.midpoint)
        }
        self._evaluate = Evaluator(
            [*stacks.values(), *given.parameters], [vectorize_graph(joined, stacks)], strict=False
        )

    def __call__(
        self, path: np.ndarray, values: list[np.ndarray], pairs: _Pairs, pair: Any, shares: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values by cell and place, and whether a telltale crosses zero or turns there.

        Each cell lies in one `pair`, and `shares` are its places, as shares of that pair.
        """
        results, suspects = [], []
        for first in range(0, len(pair), _CELLS_AT_ONCE):
            own, places = pair[first:][:_CELLS_AT_ONCE], shares[first:][:_CELLS_AT_ONCE]
            times = pairs.start[own, None] + places * pairs.length[own, None]
            each = np.repeat(own, places.shape[1])
            [joined] = self._evaluate(
                path[pairs.row[each]], times.ravel(), pairs.midpoint[each], *values
            )
            found, telltales = np.split(joined.reshape(*places.shape, -1), [self._functions], 2)
            slopes = np.diff(telltales, axis=1)
            crosses = (telltales > 0).any(axis=1) & (telltales <= 0).any(axis=1)
            turns = (slopes > 0).any(axis=1) & (slopes < 0).any(axis=1)
            results.append(np.where(np.isfinite(found), found, 0))
            suspects.append(np.any(crosses | turns, axis=1))
        return np.concatenate(results), np.concatenate(suspects)


def _integrals(
    coefficients: _Coefficients, path: np.ndarray, values: list[np.ndarray], pairs: _Pairs
) -> np.ndarray:
    """Return each function's integral, hidden error and visible error, by gap that has steps."""
    count = len(pairs.start)
    ends, _ = coefficients(path, values, pairs, np.arange(count), np.tile([0, 0.5, 1], (count, 1)))
    first, middle, last = np.moveaxis(ends, 1, 0)
    bend = first - 2 * middle + last

    # Begin with a cell for each step, and halve those that may hold a narrow feature.
    pair, start, width = np.repeat(np.arange(count), 2), np.tile([0, 0.5], count), 0.5
    settled = []
    for halving in range(_HALVINGS + 1):
        shares = start[:, None] + width * _PLACES
        found, halved = coefficients(path, values, pairs, pair, shares)
        halved &= halving < _HALVINGS and halved.sum() <= _MOST_GROWTH * count
        own, nodes = pair[~halved], shares[~halved, _NODES]
        weights = (width * pairs.length[own, None] * _WEIGHTS / 2).ravel()
        at_nodes = found[~halved, _NODES].reshape(len(weights), ends.shape[2])
        settled.append((np.repeat(own, len(_WEIGHTS)), nodes.ravel(), weights, at_nodes))
        if not halved.any():
            break
        width /= 2
        pair, start = np.repeat(pair[halved], 2), (start[halved, None] + [0, width]).ravel()

    pair, share, weights, found = map(np.concatenate, zip(*settled, strict=True))
    order = np.lexsort([share, pair])
    pair, share, weights, found = (
        pair[order],
        share[order, None],
        weights[order, None],
        found[order],
    )
    quadratic = first[pair] + share * (last - first)[pair] + 2 * share * (share - 1) * bend[pair]
    row = pairs.row[pair]
    return np.array(
        [
            np.add.reduceat(weights * found, _firsts(row)),
            _largest_partial_sum(weights * (found - quadratic), row),
            _largest_partial_sum(pairs.length[:, None] * bend / 4, pairs.row),
        ]
    )


def _firsts(row: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(row, prepend=-1))


def _largest_partial_sum(terms: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Return how far the sum strays from zero in each gap: errors that cancel later still count."""
    firsts, sums = _firsts(row), np.cumsum(terms, axis=0)
    before = np.repeat((sums - terms)[firsts], np.diff(firsts, append=len(row)), axis=0)
    return np.maximum.reduceat(abs(sums - before), firsts)


def _tolerances(integrals: np.ndarray, states: int) -> np.ndarray:
    """Return the squared error that could move the posterior by one sd, by gap and function.

    `integrals` is by draw, gap and function. Noise masks an error in the drift. A gap measures the
    noise's variance `v` to `sqrt(2) v`. And an error within an integral's own posterior spread does
    little, which is the only measure where there is no noise.
    """
    typical = integrals.mean(axis=0)
    squares = typical[:, states:].reshape(len(typical), states, -1)
    variances = squares.sum(axis=2)
    from_noise = np.hstack([variances, np.repeat(2 * variances**2, squares.shape[2], axis=1)])
    spread = integrals.var(axis=0) + (_LEAST_SPREAD * typical) ** 2
    return from_noise + spread.sum(axis=0)


def _path(series: Series, parameters: np.ndarray) -> np.ndarray:
    """Return states by row that follow the data, or else the model."""
    choice = FilterChoice(series.sde.guides[0], _PATH_PARTICLES)
    recorder = Recorder(series.setup(None, choice))
    recorder.run(parameters, 0)
    states = recorder.history().resampled()
    return np.nan_to_num(np.median(states, axis=2), posinf=0, neginf=0)


class Forcing:
    """The dependence on time of one SDE's functions, at some draws from the posterior.

    Parameters
    ----------
    group
        The SDE's one series, or its subjects.
    draws
        The SDE's parameters at each draw.
    """

    def __init__(self, group: Sequence[Series], draws: Sequence[np.ndarray]) -> None:
        self.sde, self._draws, self._subjects = group[0].sde, draws, len(group)
        stepped = [series for series in group if series.timeline.coarsest.all_steps]
        self._series = stepped[:: -(-len(group) // _MOST_SUBJECTS)]
        self._paths = [_path(series, draws[0]) for series in self._series]
        self._coefficients = _Coefficients(self.sde)
        self._errors: dict[int, ForcingError] = {}

    @classmethod
    def of_all(
        cls, series: Sequence[Series], draws: Sequence[Sequence[np.ndarray]]
    ) -> list[Forcing]:
        """Return one for each SDE that depends on time, given each series' parameters by draw."""
        found, first = [], 0
        for group in by_sde(series).values():
            given = _smooth_part(group[0].sde)
            uses_time = inputs_among([given.drift, given.diffusion], [given.t])
            if uses_time and not group[0].sde.has_exact_steps:
                found.append(cls(group, [parameters[first] for parameters in draws]))
            first += len(group)
        return found

    def error_at(self, level: int) -> ForcingError:
        """Return the errors of a level, which must be at least 1."""
        if level not in self._errors:
            self._errors[level] = self._measure(level)
        return self._errors[level]

    def _measure(self, level: int) -> ForcingError:
        states, totals, worst = self.sde.states.length, np.zeros(2), (0.0, "drift", "")
        for series, path in zip(self._series, self._paths, strict=True):
            pairs = _Pairs.of(series.grid(level - 1))
            each_values = (self.sde.values(each, series.subject) for each in self._draws)
            with np.errstate(all="ignore"):
                by_draw = np.array(
                    [_integrals(self._coefficients, path, each, pairs) for each in each_values]
                )
                squares = (by_draw[:, 1:] ** 2).mean(axis=0) / _tolerances(by_draw[:, 0], states)
            hidden, visible = np.nan_to_num(squares, posinf=0)
            totals += hidden.sum(), visible.sum()
            gap, column = np.unravel_index(hidden.argmax(), hidden.shape)
            where = f"{series} before the row at time {series.labels[np.unique(pairs.row)[gap]]}"
            worst = max(worst, (hidden.max(), "drift" if column < states else "diffusion", where))
        hidden, visible = np.sqrt(totals * self._subjects / max(len(self._series), 1)).tolist()
        return ForcingError(hidden, visible, *worst[1:])

    def describe(self, level: int, negligible: float) -> str | None:
        """Return a warning if a comparison of a level with the one below cannot be trusted."""
        if (error := self.error_at(level)).is_resolved(negligible):
            return None
        steps = sum(series.timeline.coarsest.all_steps for series in self._series)
        finer = range(
            level + 1, max(level + _LEVELS_TO_TRY, int(np.log2(_STEPS_TO_TRY / steps))) + 1
        )
        enough = next((n for n in finer if self.error_at(n).is_resolved(negligible)), None)
        cure = f"Set at least level={enough}, or let the driver's levels reach it"
        return (
            f"The time step is too long: the {error.function} varies with t faster than the steps "
            f"resolve, most of all in {error.where}. Neighbouring levels can make the same mistake "
            f"there, so the posterior may be off by {error.hidden:.2g} sd with no sign of a bias. "
            f"{cure if enough else 'Only far shorter steps would resolve it'}. Or give a narrow "
            "bump as an impulse or a covariate, at whose corners the steps end, and a fast cycle "
            "as its average."
        )
