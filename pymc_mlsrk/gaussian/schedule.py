"""The order in which the driver meets the series, events, intervals and rows, as one table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pymc_mlsrk.filtering.grid import Grid
from pymc_mlsrk.gaussian.program import Stages

LINE = 5  #: The floats in a line of the schedule: its `Kind`, and up to four more.
ENTRY = 5  #: The integers in an entry of the tape.
UNSHARED = -1  #: In place of the number of an interval's flow.

Count = TypeVar("Count")


class Kind(IntEnum):
    """The kinds of line, each with the numbers that follow it."""

    SERIES = 0  #: The subject, t0, and the distance within which times differ only by rounding.
    EVENT = 1  #: The state, and the place among the amounts or `RESET`.
    INTERVAL = 2  #: Its start, its end, its steps, and its flow's number.
    ROW = 3  #: The time, the row's number in its series, and that in the data.


class Sizes(NamedTuple, Generic[Count]):
    """The lengths of the driver's arrays, as integers or as values in its machine code."""

    vector: Count
    subjects: Count
    parameters: Count  #: In one subject's `p`.
    lines: Count
    flows: Count  #: That are shared.
    moving: Count  #: The moving events of each subject, padded. Their times end the vector.
    floats: Count  #: That the tape's blocks may take.
    integers: Count


def lines_of(grids: Sequence[Grid], rows: Sequence[np.ndarray], slack: float) -> np.ndarray:
    """Return the schedule, with no flow shared."""

    def of_series(subject: int, grid: Grid) -> Iterator[tuple[float, ...]]:
        yield Kind.SERIES, subject, grid.times[0], slack * abs(grid.times).max(), 0
        for row in range(grid.rows):
            for n in range(grid.first_intervals[row], grid.first_intervals[row + 1]):
                for event in range(grid.first_events[n], grid.first_events[n + 1]):
                    yield Kind.EVENT, grid.event_states[event], grid.event_amounts[event], 0, 0
                steps = grid.first_steps[n + 1] - grid.first_steps[n]
                yield Kind.INTERVAL, grid.edges[n], grid.edges[n + 1], steps, UNSHARED
            yield Kind.ROW, grid.times[row + 1], row, rows[subject][row], 0

    return np.array([line for n, grid in enumerate(grids) for line in of_series(n, grid)], float)


def share_flows(lines: np.ndarray, *, across_subjects: bool) -> None:
    """Give intervals the same number if their steps are equally long."""
    is_interval = lines[:, 0] == Kind.INTERVAL
    _, start, end, steps, _ = lines[is_interval].T
    subjects = np.cumsum(lines[:, 0] == Kind.SERIES)[is_interval] * (not across_subjects)
    pairs = np.column_stack([subjects, (end - start) / steps])
    lines[is_interval, 4] = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()


def sizes_of(
    stages: Stages, lines: np.ndarray, vector: int, places: np.ndarray, moving: int
) -> Sizes[int]:
    """Return the arrays' lengths. Those of the tape are upper bounds."""
    series, events, _, rows = (int((lines[:, 0] == kind).sum()) for kind in Kind)
    *_, counts, numbers = lines[lines[:, 0] == Kind.INTERVAL].T
    shared, cuts = int(numbers.max(initial=UNSHARED)) + 1, series * moving
    steps = int(counts.sum() + cuts * counts.max(initial=0))
    context = (
        2
        + stages.channels
        + max((s.search.unknowns for s in stages.updates if s.search), default=0)
    )
    stages_run = series + events + cuts + steps + rows * len(stages.updates)
    floats = stages_run * stages.step.size + rows * len(stages.updates) * 3 * context
    # A step's clock takes up to five floats, and so do an interval's edges or a series' start.
    floats += 5 * (steps + len(lines))
    entries = stages_run + steps
    if stages.flow is not None:
        flows = series * bool(stages.start_coefficients)
        flows += (shared or steps) * bool(stages.step_coefficients)
        # Coefficients take less room than a flow.
        floats += (flows + series + steps) * stages.flow.double.size
        entries += flows + series + steps
    floats += vector + places.size + 1
    (subjects, parameters), integers = places.shape, shared + ENTRY * entries
    return Sizes(vector, subjects, parameters, len(lines), shared, moving, floats, integers)
