"""Latent paths given the data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mlsrk import compat
from pymc_mlsrk.errors import one_of
from pymc_mlsrk.model.series import Series, by_sde
from pymc_mlsrk.multilevel.storage.result import read_result
from pymc_mlsrk.results.channels import MEASURED_STATE, measured_states
from pymc_mlsrk.results.layout import (
    OBSERVED_SUFFIX,
    Times,
    dim_name,
    empty_states,
    finished,
    labelled,
    regimes_of,
)
from pymc_mlsrk.results.replay import Replay


def replay_of(
    trace: compat.Trace, model: pm.Model, *, every_step: bool = False
) -> tuple[Replay, xr.Dataset]:
    """Return the `Replay` of a trace's filters, and the trace's posterior."""
    finest, groups = read_result(trace).levels[-1], compat.groups_of(trace)
    posterior = groups["posterior"]
    stats = groups.get("sample_stats", finest.stats[[]])
    return Replay(model, posterior, stats, every_step=every_step), posterior


def sample_paths(
    trace: compat.Trace, *, every_step: bool = False, model: pm.Model | None = None
) -> xr.Dataset:
    """Draw the latent states at the observation times, given the data.

    Each draw's filter is replayed from its key, so the paths belong with the parameters, and are
    the same at every call.

    Parameters
    ----------
    trace : InferenceData, DataTree or Dataset
        From `pm.sample`, or from `sample_multilevel`, whose finest level is then used. What
        `az.extract` makes of either will do, and gives `sample` in place of `chain` and `draw`.
    every_step : bool, default False
        Whether to give the same paths at every step as well, from `t0`. The time of an impulse
        or a reset then stands twice, for before and after it. Steps that are exact by default are
        filled in at eight times to a `dt`. Around a moving event, other steps are interpolated.
    model : pymc.Model, optional
        The model that was sampled; by default, that of the enclosing `with`.

    Returns
    -------
    xarray.Dataset
        A variable for each SDE, with the dims `chain`, `draw`, `time` and, for a vector state,
        `state`. With several SDEs, the last two are `<name>_time` and `<name>_state`. The data are
        the coordinate `<name>_observed`. A panel has an entry of `time` for each row, with the
        coordinate `subject`, so `.sel(subject=label)` gives one path. With regimes, `<name>_regime`
        has each path's.
    """
    model = pm.modelcontext(model)
    replay, posterior = replay_of(
        trace, model, every_step=one_of("every_step", every_step, (True, False))
    )
    groups = by_sde(replay.series)
    times, data = {}, {}
    for name, group in groups.items():
        times[name], data[name] = _at_steps(group, replay) if every_step else _at_rows(group)
    states = {n: empty_states(replay.shape, len(data[n]), g[0]) for n, g in groups.items()}
    for place, repeats in replay.distinct():
        paths = iter(replay.fine_paths(place))
        for name, group in groups.items():
            states[name][repeats] = times[name].arranged([next(paths) for _ in group])

    result = xr.Dataset()
    for name, (series, *_) in groups.items():
        result[name] = labelled(states[name], series, replay.series, times[name], posterior)
        result.update(regimes_of(states[name], series, result[name]))
        dims = [dim_name(dim, series, replay.series) for dim in ("time", "channel")]
        measured = {MEASURED_STATE: measured_states(series.sde)}
        result.coords[name + OBSERVED_SUFFIX] = dims, data[name], measured
        label_channels(result, dims[1], name, model)
    return finished(result, trace)


def label_channels(result: xr.Dataset, dim: str, name: str, model: pm.Model) -> None:
    """Give a dimension the labels of an SDE's channels, if the model has any."""
    dims = model.named_vars_to_dims.get(name, ())
    if len(dims) == 2 and model.coords.get(dims[1]) is not None:
        result.coords[dim] = list(model.coords[dims[1]])


def _at_rows(group: Sequence[Series]) -> tuple[Times, np.ndarray]:
    times = Times.of_rows(group)
    return times, times.arranged([series.table for series in group])


def _at_steps(group: Sequence[Series], replay: Replay) -> tuple[Times, np.ndarray]:
    """Return the times, and the data with NaN between the rows."""
    labels, tables = [], []
    for series, reader in zip(replay.series, replay.readers, strict=True):
        if series.name != group[0].name:
            continue
        grid = reader.grid
        empty_states(replay.shape, grid.all_steps, series)  # Refuses what cannot fit.
        points = grid.points()
        labels.append(series.sde.clock.labels_at(points.times))
        is_row = points.slots < grid.rows
        tables.append(np.where(is_row[:, None], series.table[points.rows], np.nan))
    return Times.joined(group, labels), np.concatenate(tables)
