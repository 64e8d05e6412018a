"""Times as the user gives them, numbers or dates, and the numbers that the model sees."""

from __future__ import annotations

import datetime
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_mlsrk.errors import positive_number, warn
from pymc_mlsrk.model.inputs.data import refuse_any, to_floats
from pymc_mlsrk.model.inputs.frames import as_pandas

_DURATIONS = (str, datetime.timedelta, np.timedelta64)
#: Spellings that pandas reads as a tiny length: each with that reading, and the least gap between
#: times that rules it out. "MS" is also pandas' own word for the start of a month.
_MISREAD = {
    r"[\d. ]*(MS|Ms)": ("milliseconds", pd.Timedelta(days=1)),
    r"[\d. ]*m": ("minutes", pd.Timedelta(days=28)),
    r"[\d. ]+": ("nanoseconds", pd.Timedelta(seconds=1)),
}
_UNITS = "'D', 'h', 'min', 'ms', '30.4375D' for a mean month or '365.25D' for a year"


def holds_dates(index: pd.Index) -> bool:
    """Return whether an index holds dates, periods or durations."""
    kinds = ("date", "datetime", "datetime64", "period", "timedelta", "timedelta64")
    return index.dtype.kind in "mM" or index.inferred_type in kinds


def as_index(name: str, times: Any) -> pd.Index:
    """Return times as an index of numbers, dates, periods or durations."""
    times = as_pandas(name, times)
    if np.ndim(times) != 1 or len(times) == 0:
        raise ValueError(f"{name} has shape {np.shape(times)}: give a list of at least one time.")
    if not isinstance(times, np.ma.MaskedArray):
        index = pd.Index(times if isinstance(times, (pd.Index, pd.Series)) else np.asarray(times))
        if isinstance(index.dtype, pd.ArrowDtype) and holds_dates(index):
            return as_index(name, index.array.__arrow_array__())  # type: ignore[attr-defined]
        if isinstance(index, (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)):
            return index.rename(None)
        if holds_dates(index):
            return _from_objects(index).rename(None)
        if index.dtype.kind in "iuf" and isinstance(index.dtype, np.dtype):
            return index.rename(None)
    try:
        return pd.Index(to_floats(name, times))
    except TypeError as error:
        raise TypeError(f"{error} For dates, use pd.to_datetime.") from None


def _from_objects(index: pd.Index) -> pd.Index:
    kinds = {"period": pd.PeriodIndex, "timedelta": pd.TimedeltaIndex}
    return kinds.get(index.inferred_type.removesuffix("64"), pd.DatetimeIndex)(index)


def _duration(name: str, value: Any) -> pd.Timedelta:
    text = f"1{value}" if isinstance(value, str) and value.isalpha() else value
    try:
        duration = pd.Timedelta(text) if isinstance(value, _DURATIONS) else pd.NaT
    except ValueError:
        duration = pd.NaT
    if not duration > pd.Timedelta(0):
        raise ValueError(
            f"{name}={value!r} is not a fixed, positive length of time. With dates, give one such "
            f"as {_UNITS}."
        )
    return duration  # type: ignore[return-value]


class Clock:
    """Converts times to the model's `t`. Dates count in `time_unit`s from `t0`."""

    def __init__(self, times: Any, t0: Any, time_unit: Any) -> None:
        if isinstance(t0, Variable):
            raise TypeError(
                "t0 is a variable, but the steps are laid out from it, so it must be fixed. For "
                "an unknown start, set t0 to the earliest possible time, and multiply both drift "
                "and diffusion by (t > start), where start is the variable."
            )
        self.labels = as_index("times", times)
        #: The index of the frame whose column the times are, if they are one.
        self.rows = times.index if isinstance(times, pd.Series) else None
        #: The name of that column.
        self.column = getattr(as_pandas("times", times), "name", None)
        self.is_dated = self.labels.dtype.kind not in "iuf"
        #: The relative rounding error of the times as given.
        self.precision = float(np.finfo("f4" if self.labels.dtype == "f4" else "f8").eps)
        if not self.is_dated and time_unit is not None:
            raise ValueError(
                f"time_unit={time_unit!r} is for dates, and times holds numbers: drop it."
            )
        if self.is_dated:
            self._unit = self._length("time_unit", time_unit)
            self._origin = _instants(self.labels)[0] if t0 is None else self._instant(t0)
            self.t0 = None if t0 is None else 0.0
        elif t0 is None or (isinstance(t0, numbers.Real) and np.isfinite(float(t0))):
            self.t0 = None if t0 is None else float(t0)
        else:
            raise ValueError(f"t0={t0!r} is not allowed: give a finite number, as times holds.")

    @property
    def kind(self) -> str:
        """What each of the times is, for a message."""
        return {"m": "duration", "M": "date", "O": "date"}.get(self.labels.dtype.kind, "number")

    def _length(self, name: str, value: Any) -> pd.Timedelta:
        length = _duration(name, value)
        for spelling, (reading, telling_gap) in _MISREAD.items():
            if not (isinstance(value, str) and re.fullmatch(spelling, value)):
                continue
            message = f"pandas reads {name}={value!r} as {reading}. Give a unit such as {_UNITS}."
            gaps = np.diff(np.unique(plain_labels(self.labels.dropna())))
            if len(gaps) and gaps.min() >= telling_gap:
                raise ValueError(message)
            if reading != "minutes":
                warn(message)
        return length

    def _instant(self, t0: Any) -> Any:
        is_number = isinstance(t0, numbers.Number) and not isinstance(t0, np.timedelta64)
        if self.kind == "duration" and is_number and t0 == 0:
            return pd.Timedelta(0)
        read = pd.Timedelta if self.kind == "duration" else pd.Timestamp
        try:
            instant: Any = read(t0.to_timestamp() if isinstance(t0, pd.Period) else t0)
        except (TypeError, ValueError):
            instant = pd.NaT
        if is_number or instant is pd.NaT:
            raise ValueError(
                f"t0={t0!r} is not allowed: give a {self.kind}, as times holds, such as "
                f"'{self.labels[0]}'."
            )
        if self.kind == "duration":
            return instant
        zone = getattr(self.labels, "tz", None)
        return instant if instant.tz else instant.tz_localize(zone)

    def numbers(self, name: str, times: Any, *, ordered: bool = True) -> np.ndarray:
        """Return times as the model's `t`, after checking that they are finite and in order."""
        index = as_index(name, times)
        unlike = ValueError(
            f"{name} holds {index.dtype} values, which cannot be compared with the model's t0 and "
            f"its times ({self.labels.dtype}). Give all as numbers, all as durations, or all as "
            "dates in a like zone."
        )
        if (index.dtype.kind not in "iuf") != self.is_dated:
            raise unlike
        try:
            values = (_instants(index) - self._origin) / self._unit if self.is_dated else index
        except TypeError:
            raise unlike from None
        return check_times(name, np.array(values, dtype=float), index, ordered=ordered)

    @property
    def declared(self) -> np.ndarray:
        """The data's times as they were declared, as the model's `t`."""
        return self.numbers("times", self.labels, ordered=False)

    def labels_at(self, times: np.ndarray) -> pd.Index:
        """Return values of the model's `t` as numbers, dates or durations, as the user's are."""
        if not self.is_dated:
            return pd.Index(times)
        return self._origin + pd.to_timedelta(times * self._unit.total_seconds(), "s").round("us")

    def describe(self, t: float) -> str:
        """Return a time as the user would write it, for a message."""
        return str(self.labels_at(np.array([t]))[0]) if self.is_dated else f"t={t:g}"

    def describe_span(self, first: float, last: float) -> str:
        """Return a stretch of the model's `t` as the user would write it, for a message."""
        return f"from {self.describe(first)} to {self.describe(last).removeprefix('t=')}"

    def span(self, name: str, value: Any) -> float:
        """Return a length of time in the model's unit."""
        if self.is_dated and isinstance(value, _DURATIONS):
            return self._length(name, value) / self._unit
        return positive_number(name, value)


def _instants(index: pd.Index) -> Any:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def plain_labels(index: pd.Index) -> np.ndarray:
    """Return times as NetCDF and Matplotlib take them: periods by their start, zones in UTC."""
    instants = _instants(index)
    return np.asarray(instants.tz_convert(None) if getattr(instants, "tz", None) else instants)


def check_times(
    name: str, times: np.ndarray, labels: pd.Index | None = None, *, ordered: bool = True
) -> np.ndarray:
    """Return the times if they are finite and in order. An error shows the labels, if given."""
    shown = times if labels is None else labels
    refuse_any(name, shown, ~np.isfinite(times), "but every time must be known: drop that row.")
    backwards = (np.diff(times, prepend=-np.inf) < 0) & ordered
    refuse_any(name, shown, backwards, "earlier than the time before it: sort the rows by time.")
    return times
