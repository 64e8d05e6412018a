"""The times at which a switch flips."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pymc_mlsrk.model.tracing.switches import Switch

_CELLS_PER_DT, _MOST_CELLS = 32, 100_000  # Of the mesh on which a nonlinear argument is evaluated.
_HALVINGS = 22  # Bisections of a cell, after which linear interpolation is exact to rounding.
_MOST_VALUES = 10**7  # The most values of the argument to compute at once.
_MOST_FLIPS = 10**7


def flips(
    switch: Switch, values: Sequence[np.ndarray], edges: np.ndarray, knots: np.ndarray, dt: float
) -> np.ndarray:
    """Return the times at which a switch flips, given its parameters' values.

    Its argument is continuous between the `edges`, and may have corners at the `knots`.
    """
    edges = edges if switch.follows_jumps else edges[[0, -1]]
    middles = (edges[:-1] + edges[1:]) / 2
    inner = np.zeros(0)
    if not switch.is_straight:
        cells = int(min(_CELLS_PER_DT * (edges[-1] - edges[0]) / dt, _MOST_CELLS)) + 2
        inner = np.union1d(np.linspace(edges[0], edges[-1], cells), knots)
        inner = np.setdiff1d(inner[(edges[0] < inner) & (inner < edges[-1])], edges)
    # Each edge appears twice, for the limits from the left and from the right.
    times = np.concatenate([edges[:-1], edges[1:], inner])
    sides = np.concatenate([middles, middles, middles[np.searchsorted(edges, inner) - 1]])
    order = np.lexsort([times, sides])
    times, sides = times[order], sides[order]

    def evaluate(times: np.ndarray, sides: np.ndarray) -> np.ndarray:
        return switch.evaluate(times, sides, *values)[0]

    size = max(_MOST_VALUES // max(evaluate(times[:1], sides[:1]).size, 1), 4)
    parts = (slice(first, first + size + 2) for first in range(0, len(times), size))
    with np.errstate(invalid="ignore"):
        return np.concatenate([_on_mesh(switch, evaluate, times[p], sides[p]) for p in parts])


def _passed(switch: Switch, arguments: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return, by cell and element, the least threshold that is passed, and how many are."""
    before, after = arguments[:-1], arguments[1:]
    low, high = np.ceil(np.minimum(before, after)), np.floor(np.maximum(before, after))
    if not switch.at_whole_numbers:
        low, high = np.maximum(low, 0), np.minimum(high, 0)
    moves = (before != after) & np.isfinite(after - before) & (np.diff(sides) == 0)[:, None]
    return low, np.where(moves, np.maximum(high - low + 1, 0), 0)


def _on_mesh(
    switch: Switch, evaluate: Callable[..., np.ndarray], times: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    arguments = evaluate(times, sides)
    for _ in range(0 if switch.is_straight else _HALVINGS):
        # A turning point may hide a short pulse, and a cell at an edge may hide a turning point.
        turns = (np.diff(np.sign(np.diff(arguments, axis=0)), axis=0) != 0).any(axis=1)
        turns |= sides[2:] != sides[:-2]
        halved = _passed(switch, arguments, sides)[1].any(axis=1)
        halved |= np.append(turns, True) | np.append(True, turns)
        cells = np.flatnonzero(halved & (np.diff(sides) == 0))
        if not len(cells) or arguments.size > 4 * _MOST_VALUES:
            break
        middles = (times[cells] + times[cells + 1]) / 2
        arguments = np.insert(arguments, cells + 1, evaluate(middles, sides[cells]), axis=0)
        times, sides = (
            np.insert(times, cells + 1, middles),
            np.insert(sides, cells + 1, sides[cells]),
        )

    low, counts = _passed(switch, arguments, sides)
    if counts.sum() > _MOST_FLIPS:
        raise ValueError(
            f"A switch in drift or diffusion flips {counts.sum():.2g} times, and a step must end "
            "at each. Check the unit of t in it, or use its average."
        )
    found = np.nonzero(counts)
    repeats = counts[found].astype(int)
    cell, element = (np.repeat(index, repeats) for index in found)
    threshold = (
        low[cell, element] + np.arange(len(cell)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    )
    before, after = arguments[cell, element], arguments[cell + 1, element]
    return times[cell] + (threshold - before) / (after - before) * (times[cell + 1] - times[cell])
