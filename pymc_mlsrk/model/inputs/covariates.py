"""Known inputs of a model's functions, as tables in time."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_mlsrk.compiler.graphs import Graph
from pymc_mlsrk.model.inputs.clock import Clock, as_index, holds_dates
from pymc_mlsrk.model.inputs.data import check_rows, refuse_any, to_floats
from pymc_mlsrk.model.inputs.frames import as_pandas, named_tables, row_labels
from pymc_mlsrk.model.inputs.labels import check_not_row_numbers


def _indexed_by_time(tables: Any, clock: Clock) -> Any:
    """Make an index of a frame's column of times, since Polars and pyarrow have no other way."""
    frame = as_pandas("covariates", tables)
    if not isinstance(frame, pd.DataFrame):
        return tables
    dated = [name for name, column in frame.items() if holds_dates(pd.Index(column))]
    if len(dated) == 1:
        return frame.set_index(dated[0])
    if frame is tables:
        return frame
    if clock.column not in frame.columns:
        raise ValueError(
            f"covariates has the columns {list(frame.columns)}, and it is not clear which holds "
            "its times. Name that one as the column of times is named, or give a dict of pairs "
            "(times, values)."
        )
    return frame.set_index(clock.column)


class Covariates:
    """Tables that are interpolated linearly in time."""

    def __init__(self, tables: Any, clock: Clock) -> None:
        self.tables: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._clock = clock
        for name, table in named_tables("covariates", _indexed_by_time(tables, clock)).items():
            label = f"covariates[{name!r}]"
            if (index := row_labels(table)) is not None:
                check_not_row_numbers(label, index, clock)
                table = (index, table)
            if not (isinstance(table, tuple) and len(table) == 2):
                raise TypeError(f"{label} must be a Series indexed by time, or (times, values).")
            knots_label = f"the times of {label}"
            times = as_index(knots_label, table[0])
            knots, values = clock.numbers(knots_label, times), to_floats(label, table[1])
            check_rows(label, values.shape, len(knots))
            refuse_any(label, values, ~np.isfinite(values), "but it must be known: drop that row.")
            refuse_any(knots_label, times, np.diff(knots) == 0, "as is the next: keep only one.")
            self.tables[name] = (knots, values)

    def at(self, t: Graph) -> dict[str, Graph]:
        """Return each table's value at a time."""
        interpolated = {}
        for name, (knots, values) in self.tables.items():
            slopes = np.zeros_like(values)
            slopes[:-1] = (np.diff(values, axis=0).T / np.diff(knots)).T
            row = pt.maximum(pt.searchsorted(knots, t, side="right") - 1, 0)
            start, value, slope = (pt.as_tensor(each)[row] for each in (knots, values, slopes))
            interpolated[name] = value + slope * (t - start)
        return interpolated

    def check_span(self, first: float, last: float) -> None:
        """Refuse to extrapolate."""
        slack = 1e-9 * (last - first)
        for name, (knots, _) in self.tables.items():
            if knots[0] > first + slack or knots[-1] < last - slack:
                span = self._clock.describe_span
                raise ValueError(
                    f"covariates[{name!r}] runs {span(knots[0], knots[-1])}, but is needed "
                    f"{span(first, last)}. Extend the table."
                )
