"""A figure's axis of numbers, dates or durations."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_mlsrk.model.inputs.clock import plain_labels

_UNITS = ("days", "hours", "minutes", "seconds", "milliseconds", "microseconds")
_FEWEST_UNITS = 3  # Durations are shown in the largest unit of which they reach so many.


class TimeAxis:
    """Shows times as the data have them: dates in their own zone, durations in a named unit."""

    def __init__(self, times: pd.Index) -> None:
        self._is_dated = isinstance(times, (pd.DatetimeIndex, pd.PeriodIndex))
        self._zone = getattr(times, "tz", None)
        self._unit = None
        if isinstance(times, pd.TimedeltaIndex):
            longest = abs(times).max()
            fitting = (unit for unit in _UNITS if longest >= pd.Timedelta(_FEWEST_UNITS, unit))
            self._unit = next(fitting, _UNITS[-1])

    def positions(self, times: pd.Index) -> np.ndarray:
        """Return where on the axis some times lie."""
        return (
            np.asarray(times / pd.Timedelta(1, self._unit)) if self._unit else plain_labels(times)
        )

    def label(self, axes: Any) -> None:
        """Name the axis, and give dates short labels, which do not overlap."""
        from matplotlib import dates

        note = self._unit or self._zone
        axes.set(xlabel=f"time ({note})" if note else "time")
        if self._is_dated:
            # Dates with no zone are drawn as if in UTC, whatever Matplotlib's own zone is.
            zone = self._zone or dates.UTC
            locator = dates.AutoDateLocator(tz=zone)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
