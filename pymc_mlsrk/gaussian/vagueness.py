"""Tell whether the first state is so vague that the steps are far from linear across its law.

This is decided once, from examples of the parameters, so that the filter is smooth in them.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.compiler import fast
from pymc_mlsrk.compiler.curves import evaluate
from pymc_mlsrk.compiler.derivative import is_smooth, jacobian
from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.expression import Expr, apply, in_order, symbol
from pymc_mlsrk.compiler.graphs import interpreted
from pymc_mlsrk.compiler.layout import Layout
from pymc_mlsrk.compiler.start import first_state
from pymc_mlsrk.filtering.grid import Grid
from pymc_mlsrk.gaussian.channels import independent_parts
from pymc_mlsrk.schemes.base import Scheme

_REACH = 2.0  # In sds: about where the sigma points lie.
_NUDGE = 1e-4  # The share of the way to a probe over which the tangent is measured.
_MOST_STEPS = 32  # That are followed. Each is interpreted, at a few microseconds an operation.


class Example(NamedTuple):
    """One series at typical parameters."""

    values: list[np.ndarray]  #: Of the equations' parameters.
    grid: Grid
    first_row: np.ndarray


def vague_normals(
    equations: Equations, scheme: Scheme, logged: tuple[int, ...], examples: Sequence[Example]
) -> tuple[int, ...]:
    """Return the places of the first state's normals that the filter must search for, if any."""
    if equations.stationary is not None or scheme.reads_law or not examples:
        return ()
    layout, x = Layout(), fast.rows_of("x", equations.states)
    start, normals, _ = first_state(equations, layout)
    held = [apply("log", value) if n in logged else value for n, value in enumerate(start)]
    # The first update narrows a law that is normal as well as the search would.
    seen = _seen_at_once(equations, x, examples)
    hidden = set(in_order(v for n, v in enumerate(held) if not (n in seen and _is_normal(v))))
    if not (places := tuple(n for n, z in enumerate(normals) if z in hidden)):
        return ()
    step, noise = (
        fast.one_step(equations, scheme, layout, mean=True),
        fast.noise_rates(equations, layout),
    )
    vector = interpreted(equations.parameters, [layout.vector()])
    probes = dict(zip(normals, _probes(len(normals), places), strict=True))
    is_logged = np.isin(np.arange(len(x)), logged)[:, None]

    def is_curved(example: Example) -> bool:
        """Return whether, across the first gap, the path's tangent errs by more than it moves."""
        [p], grid = vector(*example.values), example.grid
        h, t0 = grid.longest_step, grid.times[0]
        count = min(next(filter(None, grid.steps), 0), _MOST_STEPS)

        def at(expressions: Sequence[Expr], state: np.ndarray, t: float) -> np.ndarray:
            known = dict(zip(x, state, strict=True)) | {symbol("t"): t, symbol("h"): h}
            return _values(expressions, known, p)

        first = _values(held, probes, p)
        nudge = _NUDGE * (first - first[:, :1])
        state = np.hstack([first, first[:, :1] + nudge, first[:, :1] - nudge])
        state, variances = np.where(is_logged, np.exp(state), state), np.zeros((len(x), 1))
        for t in t0 + h * np.arange(count):
            rates = at(list(noise.flat), state[:, :1], t).reshape(noise.shape)
            variances += h * ((rates / np.where(is_logged, state[:, :1], 1)) ** 2).sum(1)[:, None]
            state = at(step, state, t)
        last, above, below = np.hsplit(np.where(is_logged, np.log(state), state), 3)
        secant, tangent = last - last[:, :1], (above - below) / (2 * _NUDGE)
        moved = np.minimum(abs(tangent), abs(secant)).max(axis=1, keepdims=True)
        return not np.all((secant - tangent) ** 2 <= moved**2 + _REACH**2 * variances)

    with np.errstate(all="ignore"):
        return places if 2 * sum(map(is_curved, examples)) >= len(examples) else ()


def _values(expressions: Any, known: dict[Expr, Any], p: np.ndarray) -> np.ndarray:
    """Return expressions' values, by expression and probe."""
    values, shape = evaluate(list(expressions), known, p), np.shape(next(iter(known.values())))
    return np.array([np.broadcast_to(values[each], shape) for each in expressions], float)


def _is_normal(value: Expr) -> bool:
    normals = [each for each in in_order([value]) if each.op == "symbol" and each.varying]
    return is_smooth([value]) and not any(each.varying for each in jacobian([value], normals).flat)


def _seen_at_once(equations: Equations, x: list[Expr], examples: Sequence[Example]) -> set[int]:
    """Return the states that a channel of their own sees at `t0`, before any step."""
    y = [symbol(f"y[{n}]") for n in range(equations.y.type.shape[0])]
    is_there = np.all([(e.grid.steps[0] == 0) & ~np.isnan(e.first_row) for e in examples], 0)
    seen = set()
    for channels, part in independent_parts(fast.log_density(equations, Layout()), y):
        states = [x.index(each) for each in in_order([part]) if each in x]
        if channels and is_there[list(channels)].all() and len(states) == 1:
            seen.update(states)
    return seen


def _probes(count: int, places: Sequence[int]) -> np.ndarray:
    """Return normals by probe: zeros, and then those along each axis and between each two."""
    axes = np.eye(count)[list(places)]
    pairs = itertools.combinations(axes, 2)
    ways = np.array([*axes, *((a + sign * b) / np.sqrt(2) for a, b in pairs for sign in (1, -1))])
    return _REACH * np.vstack([np.zeros(count), ways, -ways]).T
