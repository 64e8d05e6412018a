"""Tables in time, of covariates, impulses or resets: common to all subjects, or by subject."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_mlsrk.compiler.graphs import Graph, shape_of
from pymc_mlsrk.compiler.xtensors import as_tensor
from pymc_mlsrk.model.inputs.clock import Clock
from pymc_mlsrk.model.inputs.data import check_rows, refuse_any, to_floats
from pymc_mlsrk.model.inputs.frames import row_labels
from pymc_mlsrk.model.inputs.labels import check_not_row_numbers
from pymc_mlsrk.model.inputs.lags import Lag, Lagged
from pymc_mlsrk.model.inputs.rounding import Rounded
from pymc_mlsrk.model.inputs.subjects import Subjects, grouped
from pymc_mlsrk.model.tracing.functions import as_graph


@dataclass(frozen=True)
class TimeTable:
    """Values at times, in the user's order."""

    label: str
    times: np.ndarray
    given_times: np.ndarray  #: Before any was moved onto a row. Only `legacy.py` reads them.
    errors: np.ndarray  #: Bounds on the rounding errors of the times.
    values: Any  #: An array, or a graph.
    subjects: Subjects | None  #: None if the table is common to all.
    groups: list[np.ndarray]  #: Each subject's rows, or else all.
    lag: Lag | None = None  #: What each call adds to the times.

    @property
    def is_known(self) -> bool:
        """Whether the values are numbers."""
        return isinstance(self.values, np.ndarray)

    @property
    def rounded(self) -> Rounded:
        """The times with their rounding errors."""
        return Rounded(self.times, self.errors)

    def lagged(self, lag: float | Lag) -> TimeTable:
        """Return the table with its times moved later."""
        if isinstance(lag, Lag):
            return replace(self, lag=lag)
        return replace(self, times=self.times + lag, given_times=self.times + lag) if lag else self

    def rows(self, subject: int) -> np.ndarray:
        """Return the rows that hold for a subject."""
        return self.groups[subject if self.subjects else 0]

    def name(self, subject: int) -> str:
        """Return what to call a subject's part, in a message."""
        return self.label + (f" of {self.subjects.name(subject)}" if self.subjects else "")

    def own(self, by_row: Any) -> Graph:
        """Return a subject's part of something that has an entry for each row."""
        return (
            self.subjects.own_rows(by_row, self.groups) if self.subjects else pt.as_tensor(by_row)
        )


def read_table(label: str, table: Any, clock: Clock, subjects: Subjects | None) -> TimeTable:
    """Read a Series that is indexed by time, or a pair of times and values."""
    if isinstance(table, Lagged):
        raise TypeError(f"{label} is Lagged twice: give one Lagged, with the sum of the lags.")
    if (index := row_labels(table)) is not None:
        if len(index) and not isinstance(index, pd.MultiIndex):
            check_not_row_numbers(label, index, clock)
        table = (index, table)
    if not (isinstance(table, tuple) and len(table) == 2):
        raise TypeError(f"{label} must be a Series indexed by time, or (times, values).")
    (times, errors), groups, owners = read_times(f"the times of {label}", table[0], clock, subjects)
    values = _values(label, table[1])
    if values.ndim == 0:
        values = values * np.ones(len(times))
    if isinstance(values, np.ndarray):
        check_rows(label, values.shape, len(times))
        refuse_any(label, values, ~np.isfinite(values), "but it must be known: drop that row.")
    else:
        check_rows(label, shape_of(values), len(times))
        values = pt.specify_shape(pt.cast(values, "float64"), shape_of(values))
    return TimeTable(label, times, times, errors, values, owners, groups)


def _values(label: str, values: Any) -> Any:
    parts = values if isinstance(values, (list, tuple)) else [values]
    if any(isinstance(as_tensor(part), Variable) for part in parts):
        return as_graph(label, values)
    return to_floats(label, values)


def read_times(
    label: str, times: Any, clock: Clock, subjects: Subjects | None
) -> tuple[Rounded, list[np.ndarray], Subjects | None]:
    """Return times as numbers, their rows by subject, and the subjects if they are by subject."""
    if any(isinstance(each, Variable) for each in (times if isinstance(times, list) else [times])):
        raise TypeError(
            f"{label} are a variable, but they must be fixed. For a time to be inferred, put the "
            "table in ml.Lagged(table, lag), or write a switch such as (t > start) in drift."
        )
    numbers = Rounded(np.zeros(0), np.zeros(0))
    if not isinstance(times, pd.MultiIndex):
        times = [times] if np.ndim(times) == 0 and times is not None else times
        numbers = clock.read(label, times) if np.size(times) else numbers
        return numbers, [np.arange(len(numbers.times))], None
    if subjects is None or times.nlevels != 2:
        raise ValueError(
            f"{label} are an index of the levels {list(times.names)}. Give times alone, or with "
            "subjects=, an index of (subject, time)."
        )
    first, second = times.names
    if (first is not None and first == clock.column) or (
        second is not None and second == subjects.column
    ):
        raise ValueError(
            f"{label} are an index of the levels {list(times.names)}, but the subject must come "
            "first: use .swaplevel()."
        )
    groups = grouped(subjects.numbers_of(label, times.get_level_values(0)), len(subjects))
    if len(times):
        numbers = clock.read(label, times.get_level_values(1), ordered=False)
    subjects.check_order(label, numbers.times, groups)
    return numbers, groups, subjects
