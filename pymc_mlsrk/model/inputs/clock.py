"""Times as the user gives them, numbers or dates, and the numbers that the model sees."""

from __future__ import annotations

import functools
import numbers
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_mlsrk.errors import positive_number, warn
from pymc_mlsrk.model.inputs.data import refuse_any, to_floats
from pymc_mlsrk.model.inputs.durations import (
    DURATIONS,
    check_spelling,
    parse_duration,
    read_length,
)
from pymc_mlsrk.model.inputs.frames import as_pandas
from pymc_mlsrk.model.inputs.grid import typical_gap
from pymc_mlsrk.model.inputs.rounding import Rounded

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_DOUBTFUL_SHIFT = 0.01  # Of the typical gap. Times that are further apart may be meant to be.


def holds_dates(index: pd.Index) -> bool:
    """Return whether an index holds dates, periods or durations."""
    kinds = ("date", "datetime", "datetime64", "period", "timedelta", "timedelta64")
    return index.dtype.kind in "mM" or index.inferred_type in kinds


def as_index(name: str, times: Any) -> pd.Index:
    """Return times as an index of numbers, dates, periods or durations."""
    times = as_pandas(name, times)
    if isinstance(times, Variable):
        raise TypeError(f"{name} is a variable, but it must be fixed: give numbers or dates.")
    if np.asarray(times).dtype == "f2":
        times = to_floats(name, times).astype("f4")  # pandas has no index of half precision.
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
        #: The relative error in times that is tolerated in counting steps. It is part of the stored
        #: formats, since a replay needs the same steps.
        self.precision = float(np.finfo("f4" if self.labels.dtype == "f4" else "f8").eps)
        if not self.is_dated and time_unit is not None:
            raise ValueError(
                f"time_unit={time_unit!r} is for dates, and times holds numbers: drop it."
            )
        if self.is_dated:
            self._unit = read_length("time_unit", time_unit, self._gaps_in_seconds)
            self._origin = _instants(self.labels)[0] if t0 is None else self._instant(t0)
        elif not (t0 is None or (isinstance(t0, numbers.Real) and np.isfinite(float(t0)))):
            raise ValueError(f"t0={t0!r} is not allowed: give a finite number, as times holds.")
        #: The data's times.
        self.rounded = self.read("times", times, ordered=False)
        #: The times onto which `aligned` moves others. The rows come first, and have precedence.
        self._landmarks = [self.rounded]
        self.t0 = None if t0 is None else 0.0
        if t0 is not None and not self.is_dated:
            self.t0 = float(self.starts([t0], np.zeros(1, int))[0])

    @property
    def kind(self) -> str:
        """What each of the times is, for a message."""
        return {"m": "duration", "M": "date", "O": "date"}.get(self.labels.dtype.kind, "number")

    @property
    def _gaps_in_seconds(self) -> np.ndarray:
        instants = _instants(self.labels.dropna()).unique().sort_values()
        ticks = instants.asi8.astype(object)
        return np.diff(ticks).astype(float) * _NANOSECONDS[instants.unit] / 1e9

    def _instant(self, t0: Any) -> Any:
        is_number = isinstance(t0, numbers.Number) and not isinstance(t0, np.timedelta64)
        if self.kind == "duration" and is_number and t0 == 0:
            return pd.Timedelta(0)
        read: Any = parse_duration if self.kind == "duration" else pd.Timestamp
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
            check_spelling("t0", t0, self._gaps_in_seconds)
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
        if self.is_dated and self._origin is pd.NaT:
            check_times(name, np.where(index.isna(), np.nan, 0), index)
        if self.is_dated and not _are_comparable(_instants(index), self._origin):
            raise unlike
        values = self._units_since_origin(_instants(index)) if self.is_dated else index
        return check_times(name, np.array(values, dtype=float), index, ordered=ordered)

    def _units_since_origin(self, instants: Any) -> np.ndarray:
        """Count in Python's integers, since 64 bits of nanoseconds span only 292 years."""
        tick = min(_NANOSECONDS[each.unit] for each in (instants, self._origin, self._unit))
        origin, unit = (
            int(each.asm8.view("i8")) * _NANOSECONDS[each.unit] // tick
            for each in (self._origin, self._unit)
        )
        ticks = instants.asi8.astype(object) * (_NANOSECONDS[instants.unit] // tick)
        return np.where(instants.isna(), np.nan, (ticks - origin).astype(float) / float(unit))

    def read(self, name: str, times: Any, *, ordered: bool = True) -> Rounded:
        """Return times as the model's `t`, with a bound on the rounding error of each."""
        values = self.numbers(name, times, ordered=ordered)
        return Rounded(values, 0 * values) if self.is_dated else Rounded.of(values, times)

    def aligned(self, name: str, given: Rounded, *, remember: bool = True) -> np.ndarray:
        """Move each time onto a row or an event from which it differs only by rounding.

        With `remember`, times that are read later are moved onto these in turn.
        """
        times = given.times
        for landmarks in reversed(self._landmarks):
            matches = given.matches(landmarks)
            times = np.where(np.isnan(matches), times, matches)
        shifts = abs(times - given.times)
        if shifts.any() and shifts.max() > _DOUBTFUL_SHIFT * self._typical_gap:
            row = shifts.argmax()
            warn(
                f"{name} has the time {given.times[row]:.10g}, which is taken to be "
                f"{times[row]:.10g}, the time of a row or an event, since float32 or float16 "
                "cannot tell them apart. Make all times in float64, or count from a nearer origin."
            )
        if remember:
            self._landmarks.append(Rounded(times, given.errors))
        return times

    @property
    def _typical_gap(self) -> float:
        return typical_gap(np.diff(np.unique(self.rounded.times)))

    def starts(self, t0: Any, first_rows: np.ndarray) -> np.ndarray:
        """Return each series' `t0`, moved onto its first row if only rounding puts it later."""
        given, firsts = self.read("t0", t0, ordered=False), self.rounded.select(first_rows)
        is_early_enough = given.times - firsts.times <= np.maximum(given.errors, firsts.errors)
        times = np.where(is_early_enough, np.minimum(given.times, firsts.times), given.times)
        self._landmarks.append(Rounded(times, np.broadcast_to(given.errors, times.shape)))
        return times

    @functools.cached_property
    def relative_error(self) -> float:
        """The largest relative rounding error among the rows, the starts and the events."""
        times, errors = np.concatenate(self._landmarks, axis=1)
        return float((errors[times != 0] / abs(times[times != 0])).max(initial=0))

    @property
    def declared(self) -> np.ndarray:
        """The data's times as they were declared, as the model's `t`."""
        return self.rounded.times.copy()

    def labels_at(self, times: np.ndarray) -> pd.Index:
        """Return values of the model's `t` as numbers, dates or durations, as the user's are."""
        if not self.is_dated:
            return pd.Index(times)
        # Microseconds span any calendar. Over centuries, a float resolves only tens of them.
        counts = times * (self._unit / pd.Timedelta(1, "us"))
        digits = int(np.ceil(np.log10(max(4 * np.spacing(abs(counts).max(initial=0)), 1))))
        offsets = np.rint(counts / 10**digits).astype(np.int64) * 10**digits
        origin = self._origin.as_unit("us")
        origin = origin if origin == self._origin else self._origin
        return origin + pd.TimedeltaIndex(offsets.astype("m8[us]"))

    def describe(self, t: float) -> str:
        """Return a time as the user would write it, for a message."""
        return str(self.labels_at(np.array([t]))[0]) if self.is_dated else f"t={t:g}"

    def describe_span(self, first: float, last: float) -> str:
        """Return a stretch of the model's `t` as the user would write it, for a message."""
        return f"from {self.describe(first)} to {self.describe(last).removeprefix('t=')}"

    def span(self, name: str, value: Any) -> float:
        """Return a length of time in the model's unit."""
        if self.is_dated and isinstance(value, DURATIONS):
            return read_length(name, value, self._gaps_in_seconds) / self._unit
        return positive_number(name, value)


def _instants(index: pd.Index) -> Any:
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def _are_comparable(instants: pd.Index, origin: Any) -> bool:
    """Return whether both are durations, both dates with a zone, or both dates without one."""
    if isinstance(instants, pd.DatetimeIndex) and isinstance(origin, pd.Timestamp):
        return (instants.tz is None) == (origin.tz is None)
    return isinstance(instants, pd.TimedeltaIndex) and isinstance(origin, pd.Timedelta)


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
