"""The figure of the data, the latent paths and the forecast."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mlsrk.errors import one_of
from pymc_mlsrk.model.clock import plain_labels
from pymc_mlsrk.results.paths import OBSERVED_SUFFIX, sample_paths
from pymc_mlsrk.results.plots import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12


def _bands(array: xr.DataArray, probability: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the times, and the low, middle and high quantiles by state and time."""
    draws = array.values.reshape(-1, array.shape[2], array.shape[3] if array.ndim > 3 else 1)
    quantiles = np.nanquantile(draws, [(1 - probability) / 2, 0.5, (1 + probability) / 2], axis=0)
    return plain_labels(array.indexes[array.dims[2]]), quantiles.transpose(2, 0, 1)


def _state_like(channel: np.ndarray, medians: np.ndarray) -> int | None:
    """Return the state that a channel tracks on its own scale, if there is one."""
    seen = ~np.isnan(channel)
    if not seen.any():
        return None
    misses = ((medians[:, seen] - channel[seen]) ** 2).mean(axis=1)
    return int(misses.argmin()) if misses.min() < 1.1 * channel[seen].var() else None


def plot_paths(
    paths: Any,
    forecast: xr.Dataset | None = None,
    *,
    name: str | None = None,
    probability: float = 0.9,
    model: pm.Model | None = None,
) -> Figure:
    """Plot each state's median and band, with the data and a forecast.

    A channel of data is drawn on the state that it tracks, or else in a panel of its own. At most
    twelve states are drawn.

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
    if not isinstance(paths, xr.Dataset):
        paths = sample_paths(paths, model=model)
    name = one_of("name", name or next(iter(paths)), list(paths))
    times, bands = _bands(paths[name], probability)
    labels = list(map(str, paths[paths[name].dims[3]].values)) if paths[name].ndim > 3 else [name]
    labels = [f"{name}[{label}]" if label.isdigit() else label for label in labels[:_MOST_PANELS]]

    placed = []
    if (observed := paths.coords.get(name + OBSERVED_SUFFIX)) is not None:
        channels = observed[observed.dims[1]].values[:_MOST_PANELS]
        for channel, values in zip(channels, observed.values.T, strict=False):
            state = _state_like(values, bands[:_MOST_PANELS, 1])
            if state is None:
                labels.append("data" if len(channels) == 1 else f"data: {channel}")
            placed.append((len(labels) - 1 if state is None else state, values))

    figure, panels = new_figure(len(labels), 1, (9, 1.2 + 2.2 * len(labels)), sharex=True)
    layers = [("given the data", times, bands)]
    if forecast is not None:
        layers.append(("forecast", *_bands(forecast[name], probability)))
    for n, (label, when, quantiles) in enumerate(layers):
        for axes, (low, middle, high) in zip(panels, quantiles[:_MOST_PANELS], strict=False):
            axes.fill_between(when, low, high, color=f"C{n}", alpha=0.25, lw=0)
            axes.plot(
                when, middle, color=f"C{n}", label=f"{label}: median and {probability:.0%} band"
            )
    for panel, channel in placed:
        panels[panel].plot(times, channel, ".", color="0.15", label="data")
    for axes, label in zip(panels, labels, strict=True):
        axes.set(ylabel=label)
    panels[-1].set(xlabel="time")
    entries = {line.get_label(): line for axes in panels for line in axes.lines}
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=3, frameon=False)
    return figure
