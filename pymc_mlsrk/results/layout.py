"""The labelled arrays in which paths and forecasts are returned."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_mlsrk.memory import check_memory
from pymc_mlsrk.model.inputs.clock import plain_labels
from pymc_mlsrk.model.series import Series

OBSERVED_SUFFIX = "_observed"


def _cannot_be_written(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex) or getattr(index, "tz", None) is not None


class _WithAnyTimes(xr.Dataset):
    """A Dataset that can be saved although xarray cannot write its times."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        """Save, with periods as their start, and zoned times in UTC beside their `time_zone`."""
        plain = xr.Dataset(self.data_vars, self.coords, self.attrs)
        for dim, index in self.indexes.items():
            if _cannot_be_written(index):
                zone = {"time_zone": str(index.tz)} if getattr(index, "tz", None) else {}
                plain = plain.assign_coords(
                    {dim: (dim, plain_labels(index), self[dim].attrs | zone)}
                )
        return plain.to_netcdf(*arguments, **options)


def dim_name(dim: str, series: Series, among: Sequence[Series]) -> str:
    """Return an SDE's name for a dimension, which no variable may share."""
    name = f"{series.name}_{dim}" if len(among) > 1 else dim
    while any(name == each.name for each in among):
        name = f"{series.name}_{name}"
    return name


def empty_states(shape: tuple[int, int], times: int, series: Series) -> np.ndarray:
    """Return room for an SDE's states by chain, draw and time, if there is any."""
    whole = (*shape, times, series.sde.states.count)
    check_memory(
        2 * math.prod(whole),  # They are copied once.
        f"{math.prod(shape):,} draws of {series.name!r} at {times:,} times",
        "Ask for fewer times, or thin the trace, as in trace.sel(draw=slice(None, None, 10)).",
    )
    return np.empty(whole)


def labelled(
    states: np.ndarray, series: Series, among: Sequence[Series], times: pd.Index, draws: xr.Dataset
) -> xr.DataArray:
    """Return states by chain, draw and time, as the user's functions got them, with labels."""
    coords: dict[str, Any] = {dim: draws[dim].values for dim in ("chain", "draw")}
    coords[dim_name("time", series, among)] = times
    if not series.sde.states.is_scalar:
        coords[dim_name("state", series, among)] = series.sde.states.names
    return xr.DataArray(series.sde.states.as_reported(states), coords, list(coords))


def finished(paths: xr.Dataset, trace: Any) -> xr.Dataset:
    """Return paths that can be saved, and that have the `sample` of a trace from `az.extract`."""
    if isinstance(trace, xr.Dataset) and "sample" in trace.dims:
        single = paths.isel(chain=0, drop=True).drop_vars("draw").rename(draw="sample")
        paths = single.assign_coords(trace["sample"].coords)
    if any(map(_cannot_be_written, paths.indexes.values())):
        return _WithAnyTimes(paths.data_vars, paths.coords)
    return paths
