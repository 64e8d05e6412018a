"""Read the columns, frames and labels of pandas, xarray, Polars and pyarrow alike."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import narwhals as nw
import pandas as pd
import xarray as xr


def as_pandas(name: str, value: Any) -> Any:
    """Return a column or a frame of Polars or pyarrow in pandas, and anything else as it is."""
    library = type(value).__module__.partition(".")[0]
    if library == "pyarrow":
        import pyarrow as pa

        # Narwhals knows only the chunked forms.
        if isinstance(value, pa.Array):
            value = pa.chunked_array([value])
        elif isinstance(value, pa.RecordBatch):
            value = pa.Table.from_batches([value])
    elif library not in ("polars", "narwhals"):
        return value
    table = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        raise TypeError(f"{name} is a LazyFrame, which holds no values yet: call its .collect().")
    if isinstance(table, nw.DataFrame):
        return pd.DataFrame({column.name: _column(column) for column in table.iter_columns()})
    return _column(table) if isinstance(table, nw.Series) else value


def _column(column: nw.Series[Any]) -> Any:
    values = (column.cast(nw.Float64) if column.dtype == nw.Decimal else column).to_numpy()
    if values.ndim > 1:
        return values
    series = pd.Series(values, name=column.name or None)
    zone = getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


def row_labels(table: Any) -> pd.Index | None:
    """Return the labels of a table's rows, if it has any."""
    if isinstance(table, (pd.Series, pd.DataFrame)):
        return table.index
    return _coordinate(table, 0)


def column_labels(table: Any) -> list[Any] | None:
    """Return the labels of a table's columns, if it has any."""
    labels = table.columns if isinstance(table, pd.DataFrame) else _coordinate(table, 1)
    return None if labels is None else list(labels)


def _coordinate(table: Any, axis: int) -> pd.Index | None:
    has_axis = isinstance(table, xr.DataArray) and axis < table.ndim
    return table.indexes.get(table.dims[axis]) if has_axis else None


def named_tables(argument: str, tables: Any) -> dict[str, Any]:
    """Return the entries of a dict, or the columns of a frame."""
    if tables is None:
        return {}
    tables = as_pandas(argument, tables)
    if not isinstance(tables, (Mapping, pd.DataFrame)):
        raise TypeError(f"{argument} is a {type(tables).__name__}: give a dict or a DataFrame.")
    return {str(name): table for name, table in tables.items()}
