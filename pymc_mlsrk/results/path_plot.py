"""The figure of the data, the latent paths and the forecast."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_mlsrk.compat import unstacked
from pymc_mlsrk.errors import one_of
from pymc_mlsrk.model.key import holds_keys
from pymc_mlsrk.results.channels import NO_STATE, place_channels
from pymc_mlsrk.results.layout import (
    OBSERVATION_SUFFIX,
    OBSERVED_SUFFIX,
    REGIME_SUFFIX,
    subjects_along,
)
from pymc_mlsrk.results.paths import sample_paths
from pymc_mlsrk.results.plots import new_figure
from pymc_mlsrk.results.time_axis import TimeAxis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12  # For one subject.
_MOST_AXES, _MOST_COLUMNS = 24, 4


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
    of its own. Any regimes' probabilities come last. At most twelve states are drawn. Of a panel,
    the first subjects are drawn, in up to 24 plots: pass `paths.sel(subject=label)` for another.

    Parameters
    ----------
    paths : xarray.Dataset, InferenceData or DataTree
        From `sample_paths`, or a trace to draw them from.
    forecast : xarray.Dataset, optional
        From `forecast`, with or without observations.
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
    layers = {"given the data": paths[name]}
    if forecast is not None:
        layers["forecast"] = forecast[name]
    observed = paths.coords.get(name + OBSERVED_SUFFIX)
    future = None if forecast is None else forecast.get(name + OBSERVATION_SUFFIX)
    labels, placed = _panels(paths[name], observed, name)
    regimes = [
        each[name + REGIME_SUFFIX]
        for each in (paths, forecast or xr.Dataset())
        if name + REGIME_SUFFIX in each
    ]
    labels += ["regime probability"] * bool(regimes)

    owners = subjects_along(paths[name])
    named = (
        each.values for key, each in paths[name].coords.items() if str(key).endswith("subject")
    )
    subjects = pd.unique(np.ravel(next(named, np.array(None))))[: max(_MOST_AXES // len(labels), 1)]
    columns = min(len(subjects), _MOST_COLUMNS)
    bands = math.ceil(len(subjects) / columns)
    rows = bands * len(labels)
    size = (9, 1.2 + 2.2 * rows) if columns == 1 else (3 * columns, 1.2 + 1.9 * rows)
    figure, every = new_figure(
        rows, columns, size, sharex=not owners, sharey="row" if owners else False
    )
    by_subject = (
        every.reshape(bands, len(labels), columns).transpose(0, 2, 1).reshape(-1, len(labels))
    )
    for panels in by_subject[len(subjects) :].flat:
        panels.set_visible(False)
    for number, (subject, panels) in enumerate(zip(subjects, by_subject, strict=False)):
        time_axis = TimeAxis(_times(_of(subject, paths[name])))
        for n, (label, array) in enumerate(layers.items()):
            text = f"{label}: median and {probability:.0%} band"
            _draw_bands(panels, _of(subject, array), time_axis, probability, f"C{n}", text)
        if observed is not None:
            _draw_data(panels[placed], _of(subject, observed), time_axis)
        if future is not None:
            _draw_future_data(panels[placed], _of(subject, future), time_axis, probability)
        for array in regimes:
            _draw_regimes(panels[-1], _of(subject, array), time_axis)
        for axes, label in zip(panels, labels, strict=True):
            axes.set(ylabel=label if number % columns == 0 else None)
        if owners:
            for axes in panels[1:]:
                axes.sharex(panels[0])
            panels[0].set_title(f"subject {subject}", fontsize="medium")
        time_axis.label(panels[-1])
    entries = {line.get_label(): line for axes in every for line in axes.lines}
    figure.legend(
        entries.values(),
        entries,
        loc="outside upper center",
        ncols=2 if len(entries) > 3 else 3,
        frameon=False,
    )
    return figure


def _panels(
    paths: xr.DataArray, observed: xr.DataArray | None, name: str
) -> tuple[list[str], list[int]]:
    """Return the label of each of a subject's panels, and the panel of each channel."""
    labels = list(map(str, paths[paths.dims[3]].values)) if paths.ndim > 3 else [name]
    labels = [f"{name}[{label}]" if label.isdigit() else label for label in labels[:_MOST_PANELS]]
    if observed is None:
        return labels, []
    channels, placed = observed[observed.dims[1]].values[:_MOST_PANELS], []
    states = place_channels(observed, _draws(paths)[..., :_MOST_PANELS])
    for channel, state in zip(channels, states, strict=False):
        if state == NO_STATE:
            labels.append("data" if len(channels) == 1 else f"data: {channel}")
        placed.append(len(labels) - 1 if state == NO_STATE else state)
    return labels, placed


def _draw_bands(
    panels: Any, array: xr.DataArray, axis: TimeAxis, probability: float, colour: str, label: str
) -> None:
    if not array.size:  # A forecast need not have every subject.
        return
    when, quantiles = axis.positions(_times(array)), _bands(array, probability)
    for axes, (low, middle, high) in zip(panels, quantiles[:_MOST_PANELS], strict=False):
        axes.fill_between(when, low, high, color=colour, alpha=0.25, lw=0)
        axes.plot(when, middle, color=colour, label=label)


def _draw_regimes(axes: Any, regimes: xr.DataArray, axis: TimeAxis) -> None:
    """Stack each regime's share of the draws, at each time."""
    if not regimes.size:
        return
    numbers = range(regimes.attrs.get("regimes", int(regimes.max()) + 1))
    shares = [(_draws(regimes)[..., 0] == n).mean(axis=0) for n in numbers]
    colours = ["0.88", *(f"C{n + 2}" for n in numbers[1:])]
    axes.stackplot(axis.positions(_times(regimes)), shares, colors=colours, lw=0, step="mid")
    for n, colour in zip(numbers, colours, strict=True):
        axes.plot([], [], "s", color=colour, label=f"regime {n}")
    axes.set(ylim=(0, 1))


def _draw_data(panels: Any, observed: xr.DataArray, axis: TimeAxis) -> None:
    when = axis.positions(observed.indexes[observed.dims[0]])
    for axes, channel in zip(panels, observed.values.T, strict=False):
        axes.plot(when, channel, ".", color="0.15", label="data")


def _draw_future_data(panels: Any, draws: xr.DataArray, axis: TimeAxis, probability: float) -> None:
    if not draws.size:
        return
    when, label = axis.positions(_times(draws)), f"future data: {probability:.0%} band"
    for axes, (low, _, high) in zip(panels, _bands(draws, probability), strict=False):
        for edge in (low, high):
            axes.plot(
                when, edge, ":", marker="_" if len(when) == 1 else "", color="C1", label=label
            )


def _of(subject: Any, array: xr.DataArray) -> xr.DataArray:
    """Return a subject's part of a panel's array, and any other array whole."""
    for name in subjects_along(array):
        return array.isel({array[name].dims[0]: array[name].values == subject})
    return array
