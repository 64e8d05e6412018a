"""Refuse the exact observations that have no density, or none that the filter can find."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from pymc_mlsrk.compiler.draws import RandomFunction
from pymc_mlsrk.compiler.graphs import batched
from pymc_mlsrk.filtering.grid import Grid
from pymc_mlsrk.guiding.model import ExactChannel
from pymc_mlsrk.model.exact_inverse import OR_SOME_ERROR, check_invertible

if TYPE_CHECKING:
    from pymc_mlsrk.model.sde import SDE

_SAME = 1e-10  # Relative; tighter than the filter's own tolerance.


def check_exact_data(sde: SDE, grid: Grid, table: np.ndarray) -> None:
    """Check what depends only on the model's form, and on where the data lie."""
    channels = sde.guided_program.model.exact
    seen = ~np.isnan(table[:, [channel.column for channel in channels]])
    follows_steps = grid.steps > 0
    for row in np.flatnonzero(seen.any(axis=1)[1:] & ~follows_steps[1:])[:1] + 1:
        raise ValueError(
            f"observed[{row}] has an exact value, but repeats the time of the row before it. A "
            "state has one value at a time: put that time's exact values in its first row, and "
            "NaN in the others."
        )
    for pattern in np.unique(seen[follows_steps], axis=0):
        _check_noise(
            sde, [each for each, is_seen in zip(channels, pattern, strict=True) if is_seen]
        )
    for channel in _seen_at_start(sde, grid, table):
        if channel.at_start == "intractable":
            raise ValueError(
                f"observed[0] sees channel {channel.column} of x0 exactly, and its density under "
                "x0's distribution is not known. Set that part of x0 to the observed value, which "
                "conditions on it, or give it a normal or log-normal distribution."
            )
    for channel in (each for each in channels if each.is_linear):
        y, (low, high) = table[:, channel.column], channel.bounds
        for row in np.flatnonzero(follows_steps & ((y <= low) | (y >= high)))[:1]:
            raise ValueError(
                f"observed[{row}] is {y[row]:g}, and sees exactly a state with a boundary, which "
                f"has a density only between {low:g} and {high:g}. Make that value NaN, or "
                f"{OR_SOME_ERROR}."
            )


def _seen_at_start(sde: SDE, grid: Grid, table: np.ndarray) -> list[ExactChannel]:
    channels = sde.guided_program.model.exact if grid.steps[0] == 0 else ()
    return [each for each in channels if not np.isnan(table[0, each.column])]


def _check_noise(sde: SDE, channels: Sequence[ExactChannel]) -> None:
    """Each channel that a row sees needs a normal of its own, within one step."""
    reached = np.zeros((len(channels), sde.guided_program.model.normals))
    for n, channel in enumerate(channels):
        reached[n, list(channel.normals)] = 1
    if channels and structural_rank(csr_array(reached)) < len(channels):
        scheme = sde.numerics.scheme.name
        better = {"heun": "'srk15' or 'rk4'", "srk15": "'rk4'", "rk4": "'srk15'"}.get(
            scheme, "'heun'"
        )
        raise ValueError(
            f"observed sees the channel(s) {[each.column for each in channels]} exactly, but one "
            f"step of scheme={scheme!r} does not give each of them noise of its own, so they have "
            f"no density. For a state that gets its noise through others, try scheme={better}. "
            f"Otherwise add noise in diffusion, or {OR_SOME_ERROR}."
        )


def check_exact_values(
    sde: SDE, times: np.ndarray, table: np.ndarray, examples: Sequence[np.ndarray]
) -> None:
    """Check, at some examples of the parameters, each function's shape and the first row."""
    check_invertible(sde, times, table, examples)
    given, channels = sde.equations, sde.guided_program.model.exact
    evaluate = batched(
        list(given.exact.values()), [given.x], [given.t, given.row, *given.parameters]
    )
    first_states = RandomFunction(given.x0, [], given.parameters)

    def check(grid: Grid, table: np.ndarray, parameters: list[np.ndarray]) -> None:
        for n, channel in enumerate(channels):
            if channel in _seen_at_start(sde, grid, table) and channel.at_start == "fixed":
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
