"""Warn where labels disagree with position, since rows, channels and states match by position."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_mlsrk.errors import warn
from pymc_mlsrk.model.inputs.clock import Clock, as_index, holds_dates, plain_labels
from pymc_mlsrk.model.inputs.frames import row_labels

#: The names by which an index of whole numbers shows that it is more than row numbers.
_NAMES_OF_TIME = ("t", "time", "times", "year", "month", "week", "day", "hour", "minute", "second")


def warn_if_reordered(
    name: str, labels: Sequence[Any] | None, reference: str, expected: Sequence[Any] | None
) -> None:
    """Warn if a name stands at one position among the labels, and at another in the reference."""
    if labels is None or expected is None or len(labels) != len(expected):
        return
    labels, expected = list(labels), list(expected)
    pairs = zip(labels, expected, strict=True)
    if any(isinstance(own, str) and own != other and own in expected for own, other in pairs):
        warn(
            f"{name} is labelled {labels}, but {reference} has the order {expected}. They are "
            f"matched by position, not by name: put {name} in that order."
        )


def warn_if_columns_cross(
    columns: Sequence[Any], states: Sequence[Any], measured: Sequence[set[Any]]
) -> None:
    """Warn if a column is named for a state that only some other column's channel measures.

    `measured` holds the states that each channel depends on.
    """
    if all(len(each) == len(states) for each in measured):
        warn_if_reordered("observed", columns, "states", states)
        return
    astray = [n for n, column in enumerate(columns) if column not in measured[n]]
    for own in astray:
        for other in astray:
            if columns[own] in measured[other]:
                warn(
                    f"observed has the columns {list(columns)}, but observation(x, t) measures "
                    f"the state {columns[own]!r} in column {other}, not {own}. They are matched by "
                    "position, not by name: put the columns in the order that observation returns."
                )
                return


def warn_if_misaligned(name: str, table: Any, clock: Clock) -> None:
    """Warn if a table's index says that its rows are not those of the model's times."""
    index, times = row_labels(table), clock.labels
    if index is None or len(index) != len(times) or _shares_rows(index, clock):
        return
    dates = _as_dates(index, clock)
    astray = _astray_numbers(index, clock) if dates is None else _astray_dates(dates, times)
    if not astray.any() and _is_shuffle(index, clock.rows):
        astray, times, place = np.asarray(index != clock.rows), clock.rows, "times.index"
    else:
        place = "times"
    for row in np.flatnonzero(astray)[:1]:
        warn(
            f"Row {row} of {name} is labelled {index[row]}, but {place}[{row}] is {times[row]}. "
            "Rows are matched by position, not by label: put them in the order of times, as "
            f".loc[{place}] does. If the positions are right, pass .to_numpy()."
        )


def _as_dates(index: pd.Index, clock: Clock) -> pd.Index | None:
    """Return an index of dates or durations, or of dates as text beside dated times."""
    with contextlib.suppress(ValueError):
        if holds_dates(index):
            return as_index("index", index)
        if index.inferred_type == "string" and clock.kind == "date":
            return pd.to_datetime(index, format="ISO8601")
    return None


def _shares_rows(index: pd.Index, clock: Clock) -> bool:
    """Return whether the times are a column of the same frame."""
    return clock.rows is not None and index.equals(clock.rows)


def _is_shuffle(index: pd.Index, other: pd.Index | None) -> bool:
    return other is not None and index.is_unique and set(index) == set(other)


def _astray_dates(index: pd.Index, times: pd.Index) -> np.ndarray:
    """Mark the dates that are out of order, or a whole row away from their times.

    A smaller offset is only a convention, such as noon for a day or a month's end for its start.
    """
    labels, instants = _in_microseconds(index), _in_microseconds(times)
    if labels.dtype.kind != instants.dtype.kind:
        return np.append((labels[1:] < labels[:-1]) & (instants[1:] > instants[:-1]), False)
    distinct = np.unique(instants)
    if len(distinct) == 1:
        return np.zeros(len(index), bool)
    widest, place = np.diff(distinct).max(), np.searchsorted(distinct, instants)
    before = np.append(distinct[0] - widest, distinct)[place]
    after = np.append(distinct, distinct[-1] + widest)[place + 1]
    readings = [labels]
    zones = [getattr(each, "tz", None) for each in (index, times)]
    if zones.count(None) == 1:  # Dates with no zone may be in UTC, or in that of the others.
        readings.append(labels + (_offset(index) - _offset(times)))
    return min(((each <= before) | (each >= after) for each in readings), key=np.sum)


def _in_microseconds(index: pd.Index) -> np.ndarray:
    """Return dates or durations in a unit in which a difference of centuries cannot overflow."""
    labels = plain_labels(index)
    return labels.astype(f"{labels.dtype.kind}8[us]") if labels.dtype.kind in "mM" else labels


def _offset(dates: Any) -> np.ndarray:
    local = dates.tz_localize(None) if getattr(dates, "tz", None) else dates
    return _in_microseconds(local) - _in_microseconds(dates)


def _astray_numbers(index: pd.Index, clock: Clock) -> np.ndarray:
    """Mark the labels that equal one of the model's times, but that of another row."""
    if clock.is_dated or index.dtype.kind not in "iuf" or index.hasnans:
        return np.zeros(len(index), bool)
    labels, times = np.asarray(index, dtype=float), np.asarray(clock.labels, dtype=float)
    if index.dtype.kind == "f" or str(index.name).lower() in _NAMES_OF_TIME:
        # Times in another unit, or from another origin, differ on the stretch that both cover.
        low, high = max(labels.min(), times[0]), min(labels.max(), times[-1])
        ours, theirs = (np.unique(each[(low <= each) & (each <= high)]) for each in (labels, times))
        are_times = len(ours) == len(theirs) > 1 and np.allclose(ours - low, theirs - low, atol=0)
    else:
        # Sorting a frame leaves its row numbers shuffled, and is no fault.
        in_order = np.sort(labels)
        are_times = np.array_equal(in_order, times) and not _counts_rows(in_order)
    return are_times & ~np.isclose(labels - times[0], times - times[0], atol=0)


def _counts_rows(labels: Any) -> bool:
    return np.array_equal(labels, np.arange(len(labels)))


def holds_row_numbers(index: pd.Index, clock: Clock) -> bool:
    """Return whether an index seems only to number its table's rows."""
    is_plain = index.dtype.kind in "iu" and index.name is None
    return is_plain and (_counts_rows(index) or _shares_rows(index, clock))


def check_not_row_numbers(name: str, index: pd.Index, clock: Clock) -> None:
    """Warn if a covariate's index, which is read as its times, seems only to number its rows."""
    if not holds_row_numbers(index, clock):
        return
    fault = f"{name} is indexed by row numbers, {index.min()} to {index.max()}"
    cure = "Give it as a pair (times, values), or index it by time."
    if clock.is_dated:
        raise ValueError(f"{fault}, but times holds {clock.kind}s. {cure}")
    times = clock.labels
    row_for_row = len(index) == len(times)
    if not (np.array_equal(index, times) if row_for_row else np.isin(times, index).all()):
        warn(f"{fault}, which are read as its times, but are not the model's. {cure}")
