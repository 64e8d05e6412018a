"""Refuse the exact observations that have no density, or none that the filter can find."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from pymc_mlsrk.filtering.grid import Grid
from pymc_mlsrk.guiding.model import ExactChannel

OR_SOME_ERROR = "give the channel a small error, as in pm.Normal.dist(value, 1e-3)"


def check_exact_data(
    channels: Sequence[ExactChannel], normals: int, scheme: str, grid: Grid, table: np.ndarray
) -> None:
    """Check what does not depend on the parameters. One step of the `scheme` draws `normals`."""
    seen = ~np.isnan(table[:, [channel.column for channel in channels]])
    follows_steps = grid.steps > 0
    for row in np.flatnonzero(seen.any(axis=1)[1:] & ~follows_steps[1:])[:1] + 1:
        raise ValueError(
            f"observed[{row}] has an exact value, but repeats the time of the row before it. A "
            "state has one value at a time: put that time's exact values in its first row, and "
            "NaN in the others."
        )
    for pattern in np.unique(seen[follows_steps], axis=0):
        in_row = [each for each, is_seen in zip(channels, pattern, strict=True) if is_seen]
        _check_noise(in_row, normals, scheme)
    for channel in seen_at_start(channels, grid, table):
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


def check_start_with_jumps(channels: Sequence[ExactChannel], grid: Grid, table: np.ndarray) -> None:
    """Refuse a random first state that is seen exactly, on which only a diffusion's guide acts."""
    for channel in (c for c in seen_at_start(channels, grid, table) if c.at_start != "fixed"):
        raise ValueError(
            f"observed[0] sees channel {channel.column} of a random x0 exactly, which a model with "
            "jumps or regimes cannot take. Set that part of x0 to the observed value, which "
            "conditions on it, or give an earlier t0."
        )


def seen_at_start(
    channels: Sequence[ExactChannel], grid: Grid, table: np.ndarray
) -> list[ExactChannel]:
    """Return the exact channels that have a value at `t0`."""
    return [each for each in channels if grid.steps[0] == 0 and not np.isnan(table[0, each.column])]


def _check_noise(channels: Sequence[ExactChannel], normals: int, scheme: str) -> None:
    """Refuse channels whose covariance, given the state one step earlier, is always singular.

    For a density, each channel must be matched to a different one of the step's normal variates.
    """
    reached = np.zeros((len(channels), normals))
    for n, channel in enumerate(channels):
        reached[n, list(channel.normals)] = 1
    if channels and structural_rank(csr_array(reached)) < len(channels):
        better = {"heun": "'srk15' or 'rk4'", "srk15": "'rk4'", "rk4": "'srk15'"}.get(
            scheme, "'heun'"
        )
        raise ValueError(
            f"observed sees the channel(s) {[each.column for each in channels]} exactly, but one "
            f"step of scheme={scheme!r} does not give each of them noise of its own, so they have "
            f"no density. For a state that gets its noise through others, try scheme={better}. "
            f"Otherwise add noise in diffusion, or {OR_SOME_ERROR}."
        )
