"""The times of a filter: its rows, its steps, and the events between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

#: In place of an amount's number, for an event that sets its state to zero.
RESET = -1


class Grid(NamedTuple):
    """Events cut the gap before each row into intervals, each of which has equal steps.

    An event happens at the start of its interval. Each `first_` array ends with the total.
    """

    times: np.ndarray  #: `t0`, and then each row's.
    edges: np.ndarray  #: The times that bound the intervals, none of which is empty.
    first_intervals: np.ndarray  #: By row.
    first_steps: np.ndarray  #: By interval.
    first_events: np.ndarray  #: By interval.
    event_states: np.ndarray
    event_amounts: np.ndarray  #: Each one's place among the model's amounts, or `RESET`.

    @property
    def steps(self) -> np.ndarray:
        """The steps across the gap before each row."""
        return np.diff(self.first_steps[self.first_intervals])

    @property
    def rows(self) -> int:
        """How many rows there are."""
        return len(self.times) - 1

    @property
    def all_steps(self) -> int:
        """How many steps there are."""
        return int(self.first_steps[-1])

    @property
    def longest_step(self) -> float:
        """The length of the longest step."""
        return float((np.diff(self.edges) / np.diff(self.first_steps)).max(initial=0))

    def points(self) -> Points:
        """Return `t0`, each row, the end of each other step, and the moment after each event."""
        counts = np.diff(self.first_steps)
        interval = np.repeat(np.arange(len(counts)), counts + 1)
        step = np.arange(len(interval)) - self.first_steps[interval] - interval
        start, end = self.edges[interval], self.edges[interval + 1]
        is_last = step == counts[interval]
        times = np.where(is_last, end, start + step * (end - start) / counts[interval])
        rows = np.searchsorted(self.first_intervals, interval, side="right") - 1
        kept = (step > 0) | (np.diff(self.first_events)[interval] > 0)
        kept[:1] |= self.first_intervals[1] > 0
        kept &= ~(is_last & (interval + 1 == self.first_intervals[rows + 1]))
        every_row = np.arange(self.rows)
        rows = np.append(rows[kept], every_row)
        order = np.argsort(rows, kind="stable")
        slots = np.append(self.rows + np.flatnonzero(kept), every_row)
        return Points(np.append(times[kept], self.times[1:])[order], rows[order], slots[order])


class Points(NamedTuple):
    """The moments at which a path is read."""

    times: np.ndarray
    rows: np.ndarray  #: For each point, the row that ends its gap.
    slots: np.ndarray  #: Each point's index in a filter's history: rows first, then steps.
