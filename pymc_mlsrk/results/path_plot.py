"""The figure of the data, the latent paths and the forecast."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_mlsrk.compat import unstacked
from pymc_mlsrk.errors import one_of
from pymc_mlsrk.model.key import holds_keys
from pymc_mlsrk.results.channels import NO_STATE, place_channels
from pymc_mlsrk.results.layout import OBSERVED_SUFFIX
from pymc_mlsrk.results.paths import sample_paths
from pymc_mlsrk.results.plots import new_figure
from pymc_mlsrk.results.time_axis import TimeAxis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12


def _draws(array: xr.DataArray) -> np.ndarray:
    """Return the values by draw, time and state."""
    return array.values.reshape(-1, array.shape[2], array.shape[3] if array.ndim > 3 else 1)


def _times(array: xr.DataArray) -> pd.Index:
    return array.indexes[array.dims[2]]


def _bands(array: xr.DataArray, probability: float) -> np.ndarray:
    """Return the low, middle and high quantiles, by state, quantile and time."""
    points = [(1 - probability) / 2, 0.5, (1 + probability) / 2]
    return np.nanquantile(_draws(array), points, axis=0).transpose(2, 0, 1)


def plot_paths(
    paths: Any,
    forecast: xr.Dataset | None = None,
    *,
    name: str | None = None,
    probability: float = 0.9,
    model: pm.Model | None = None,
) -> Figure:
    """Plot each state's median and band, with the data and a forecast.

    A channel of data is drawn on the state that its distribution is centred on, or else in a panel
    of its own. At most twelve states are drawn.

    Parameters
    ----------
    paths : xarray.Dataset, InferenceData or DataTree
        From `sample_paths`, or a trace to draw them from.
    forecast : xarray.Dataset, optional
        From `forecast`.
    name : str, optional
        Which SDE; by default, the first.
    probability : float, default 0.9
        The share of draws within each band.
    model : pymc.Model, optional
        Needed only with a trace; by default, the model of the enclosing `with`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not 0 < probability < 1:
        raise ValueError(
            f"probability={probability!r} is not allowed: give a number between 0 and 1."
        )
    if not (forecast is None or isinstance(forecast, xr.Dataset)):
        raise TypeError(
            f"forecast is a {type(forecast).__name__}: pass what forecast(trace, times) returned."
        )
    if not isinstance(paths, xr.Dataset) or any(map(holds_keys, paths.values())):
        paths = sample_paths(paths, model=model)
    paths, forecast = unstacked(paths), None if forecast is None else unstacked(forecast)
    name = one_of("name", name or next(iter(paths)), list(paths))
    time_axis = TimeAxis(_times(paths[name]))
    labels = list(map(str, paths[paths[name].dims[3]].values)) if paths[name].ndim > 3 else [name]
    labels = [f"{name}[{label}]" if label.isdigit() else label for label in labels[:_MOST_PANELS]]

    placed = []
    if (observed := paths.coords.get(name + OBSERVED_SUFFIX)) is not None:
        channels = observed[observed.dims[1]].values[:_MOST_PANELS]
        states = place_channels(observed, _draws(paths[name])[..., :_MOST_PANELS])
        for channel, values, state in zip(channels, observed.values.T, states, strict=False):
            if state == NO_STATE:
                labels.append("data" if len(channels) == 1 else f"data: {channel}")
            placed.append((len(labels) - 1 if state == NO_STATE else state, values))

    figure, panels = new_figure(len(labels), 1, (9, 1.2 + 2.2 * len(labels)), sharex=True)
    layers = [("given the data", paths[name])]
    if forecast is not None:
        layers.append(("forecast", forecast[name]))
    for n, (label, array) in enumerate(layers):
        when, quantiles = time_axis.positions(_times(array)), _bands(array, probability)
        for axes, (low, middle, high) in zip(panels, quantiles[:_MOST_PANELS], strict=False):
            axes.fill_between(when, low, high, color=f"C{n}", alpha=0.25, lw=0)
            axes.plot(
                when, middle, color=f"C{n}", label=f"{label}: median and {probability:.0%} band"
            )
    times = time_axis.positions(_times(paths[name]))
    for panel, channel in placed:
        panels[panel].plot(times, channel, ".", color="0.15", label="data")
    for axes, label in zip(panels, labels, strict=True):
        axes.set(ylabel=label)
    time_axis.label(panels[-1])
    entries = {line.get_label(): line for axes in panels for line in axes.lines}
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=3, frameon=False)
    return figure
