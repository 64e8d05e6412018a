"""Refuse an exact observation at `t0` that contradicts a fixed `x0`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymc_mlsrk.compiler.draws import RandomFunction
from pymc_mlsrk.compiler.graphs import batched
from pymc_mlsrk.filtering.grid import Grid
from pymc_mlsrk.guiding.model import ExactChannel
from pymc_mlsrk.model.exact_data import seen_at_start
from pymc_mlsrk.model.sde import SDE

_SAME = 1e-10  # A relative difference; tighter than the filter's tolerance.


def check_exact_start(
    sde: SDE, times: np.ndarray, table: np.ndarray, examples: Sequence[np.ndarray]
) -> None:
    """Compare each series' first row with `x0`, at some examples of the parameters."""
    given, channels = sde.equations, sde.guided_program.model.exact
    evaluate = batched(
        list(given.exact.values()), [given.x], [given.t, given.row, *given.parameters]
    )
    first_states = RandomFunction(given.x0, [], given.parameters)

    def check(grid: Grid, table: np.ndarray, parameters: list[np.ndarray]) -> None:
        for n, channel in enumerate(channels):
            if channel in seen_at_start(channels, grid, table) and channel.at_start == "fixed":
                starts = first_states(2, [], parameters, 0)
                values = evaluate(starts, grid.times[0], 0, *parameters)[n]
                _check_start(channel, table[0, channel.column], values, abs(starts).max())

    for timeline, rows in zip(sde.timelines(times), sde.rows_of(times), strict=True):
        with sde.naming(timeline.subject):
            for example in examples:
                check(timeline.coarsest, table[rows], sde.values(example, timeline.subject))


def _check_start(channel: ExactChannel, y: float, values: np.ndarray, size: float) -> None:
    for value in values[abs(values - y) > _SAME * (abs(y) or size)][:1]:
        raise ValueError(
            f"observed[0] is at t0, and sees channel {channel.column} exactly as {float(y)!r}, but "
            f"x0 gives {float(value)!r}. To condition on the first row, set that part of x0 from "
            "it. To model it, use a normal or log-normal .dist() with no name, or an earlier t0."
        )
