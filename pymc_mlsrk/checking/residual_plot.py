"""The figure of the one-step residuals."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import betaincinv, ndtri

from pymc_mlsrk.results.layout import subjects_along
from pymc_mlsrk.results.plots import new_figure
from pymc_mlsrk.results.time_axis import TimeAxis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CHANNELS = 12  # As many as `plot_paths` draws.
_ENDS = np.array([0.025, 0.975])  # Of each band.
_BAND: dict[str, Any] = {"color": "0.88", "lw": 0, "zorder": 0}
_FEWEST_VALUES = 4  # Fewer have no autocorrelation worth the name.
_DRAW_DIMS = ("chain", "draw", "sample")


def plot_residuals(one_step_result: xr.Dataset) -> Figure:
    """Plot each channel's residuals in time, their autocorrelation and their normal quantiles.

    Under a right model, about 95% of the points in each panel lie in its grey band. Correlated
    residuals point to the drift, correlated sizes to the diffusion, and a bent quantile plot to the
    observation's distribution. For a trace, each residual is its median over the draws. At most
    twelve channels are drawn. A panel's subjects are drawn together, and correlated only within.

    Parameters
    ----------
    one_step_result : xarray.Dataset
        From `one_step`, or a selection of its times or channels.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(one_step_result, xr.Dataset) or "residual" not in one_step_result:
        raise TypeError(
            f"one_step_result is a {type(one_step_result).__name__} with no residuals: pass what "
            "one_step(trace) returned."
        )
    residuals = one_step_result["residual"]
    if over := [dim for dim in _DRAW_DIMS if dim in residuals.dims]:
        # Zero stands in for a value that no draw has, since NumPy warns of those.
        known = residuals.notnull().any(over)
        residuals = residuals.where(known, 0).median(over).where(known)
    subjects = np.zeros(len(residuals), int)
    for name in subjects_along(residuals):
        codes = pd.factorize(residuals[name].values)[0]
        residuals, subjects = residuals[np.argsort(codes, kind="stable")], np.sort(codes)
    times = residuals.indexes[residuals.dims[0]]
    names = ["residual"] if residuals.ndim == 1 else residuals[residuals.dims[1]].values.tolist()
    names = [f"channel {n}" if isinstance(n, int) else str(n) for n in names[:_MOST_CHANNELS]]

    size = (12, 0.9 + 2.4 * len(names))
    figure, panels = new_figure(len(names), 3, size, width_ratios=(2.2, 1.2, 1), sharex="col")
    time_axis, channels = TimeAxis(times), residuals.values.reshape(len(times), -1).T
    for row, name, values in zip(panels.reshape(-1, 3), names, channels, strict=False):
        row[0].axhspan(*ndtri(_ENDS), **_BAND)
        row[0].axhline(0, color="0.5", lw=0.8)
        row[0].plot(time_axis.positions(times), values, ".", color="C0")
        row[0].set(ylabel=name)
        seen = values[np.isfinite(values)]
        _plot_autocorrelation(row[1], seen, subjects[np.isfinite(values)])
        _plot_quantiles(row[2], seen)
    time_axis.label(panels[-3])
    panels[-2].set(xlabel="lag, in observations")
    panels[-1].set(xlabel="normal quantile")
    titles = ("Residuals", "Autocorrelation", "Quantiles")
    for axes, title in zip(panels, titles, strict=False):
        axes.set_title(title, loc="left")
    entries = {line.get_label(): line for axes in panels[1::3] for line in axes.lines}
    entries = {label: line for label, line in entries.items() if not label.startswith("_")}
    entries["95% of points, if the model is right"] = panels[0].patches[0]
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _autocorrelation(values: np.ndarray, subjects: np.ndarray, lags: np.ndarray) -> np.ndarray:
    centred = values - values.mean()
    sums = [centred[n:] * (subjects[n:] == subjects[:-n]) @ centred[:-n] for n in lags]
    return np.array(sums) / (centred @ centred or 1)


def _plot_autocorrelation(axes: Any, values: np.ndarray, subjects: np.ndarray) -> None:
    if (count := len(values)) < _FEWEST_VALUES:
        return
    longest = int(np.bincount(subjects).max())
    lags = np.arange(1, min(int(10 * math.log10(count)), longest // 2) + 1)  # As R's `acf`.
    pairs = np.sum(subjects[1:] == subjects[:-1]) + 1
    axes.axhspan(*ndtri(_ENDS) * math.sqrt(pairs) / count, **_BAND)
    axes.axhline(0, color="0.5", lw=0.8)
    for shift, series, style, label in (
        (-0.15, values, "C0o", "residuals"),
        (0.15, abs(values), "C1s", "their sizes"),
    ):
        correlations = _autocorrelation(series, subjects, lags)
        axes.vlines(lags + shift, 0, correlations, color=style[:2], lw=1)
        axes.plot(lags + shift, correlations, style, ms=3, label=label)
    axes.locator_params(axis="x", integer=True)


def _plot_quantiles(axes: Any, values: np.ndarray) -> None:
    # The k-th smallest of n uniforms is Beta(k, n + 1 - k).
    ranks = np.arange(1, len(values) + 1)
    low, high, middle = ndtri(betaincinv(ranks, ranks[::-1], np.append(_ENDS, 0.5)[:, None]))
    axes.fill_between(middle, low, high, **_BAND)
    axes.plot(middle, middle, color="0.5", lw=0.8)
    axes.plot(middle, np.sort(values), ".", color="C0")
