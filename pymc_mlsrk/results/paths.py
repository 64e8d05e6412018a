"""Latent paths given the data, and beyond its end."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mlsrk import compat
from pymc_mlsrk.errors import warn
from pymc_mlsrk.filtering.kernel import Grid
from pymc_mlsrk.filtering.records import FINE
from pymc_mlsrk.model.inputs.clock import as_index
from pymc_mlsrk.model.key import KEY_LIMIT
from pymc_mlsrk.model.series import Series
from pymc_mlsrk.multilevel.storage.result import read_result
from pymc_mlsrk.results.channels import MEASURED_STATE, measured_states
from pymc_mlsrk.results.layout import (
    OBSERVED_SUFFIX,
    dim_name,
    empty_states,
    finished,
    labelled,
)
from pymc_mlsrk.results.replay import Replay

# A forecast that passes both takes minutes at least, and is nearly always a slip in the unit.
_MOST_STEPS_A_DRAW, _MOST_STEPS = 10**7, 10**9


def _replay(trace: compat.Trace, model: pm.Model) -> tuple[Replay, xr.Dataset]:
    finest, groups = read_result(trace).levels[-1], compat.groups_of(trace)
    posterior = groups["posterior"]
    return Replay(model, posterior, groups.get("sample_stats", finest.stats[[]])), posterior


def sample_paths(trace: compat.Trace, *, model: pm.Model | None = None) -> xr.Dataset:
    """Draw the latent states at the observation times, given the data.

    Each draw's filter is replayed from its key, so the paths belong with the parameters, and are
    the same at every call.

    Parameters
    ----------
    trace : InferenceData, DataTree or Dataset
        From `pm.sample`, or from `sample_multilevel`, whose finest level is then used. What
        `az.extract` makes of either will do, and gives `sample` in place of `chain` and `draw`.
    model : pymc.Model, optional
        The model that was sampled; by default, that of the enclosing `with`.

    Returns
    -------
    xarray.Dataset
        A variable for each SDE, with the dims `chain`, `draw`, `time` and, for a vector state,
        `state`. With several SDEs, the last two are `<name>_time` and `<name>_state`. The data are
        the coordinate `<name>_observed`.
    """
    model = pm.modelcontext(model)
    replay, posterior = _replay(trace, model)
    states = [empty_states(replay.shape, len(each.times), each) for each in replay.series]
    for place, repeats in replay.distinct():
        for array, path in zip(states, replay.fine_paths(place), strict=True):
            array[repeats] = path

    paths = xr.Dataset()
    for series, array in zip(replay.series, states, strict=True):
        paths[series.name] = labelled(array, series, replay.series, series.labels, posterior)
        time, channel = (dim_name(dim, series, replay.series) for dim in ("time", "channel"))
        measured = {MEASURED_STATE: measured_states(series.sde)}
        paths.coords[series.name + OBSERVED_SUFFIX] = (time, channel), series.table, measured
        dims = model.named_vars_to_dims.get(series.name, ())
        if len(dims) == 2 and model.coords.get(dims[1]) is not None:
            paths.coords[channel] = list(model.coords[dims[1]])
    return finished(paths, trace)


def forecast(
    trace: compat.Trace, times: Any, *, random_seed: Any = None, model: pm.Model | None = None
) -> xr.Dataset:
    """Draw the latent states beyond the end of the data.

    Each draw goes on from the end of its path in `sample_paths`, with fresh noise.

    Parameters
    ----------
    trace : InferenceData, DataTree or Dataset
        From `pm.sample`, or from `sample_multilevel`, whose finest level is then used. What
        `az.extract` makes of either will do, and gives `sample` in place of `chain` and `draw`.
    times : array_like or dict
        Times at or after the last observation, in order; dates if the model has dates. With
        several SDEs, a dict by name gives each its own. Accumulators reset after each time.
    random_seed : int or numpy.random.Generator, optional
        Makes the forecast reproducible.
    model : pymc.Model, optional
        The model that was sampled; by default, that of the enclosing `with`.

    Returns
    -------
    xarray.Dataset
        Laid out as `sample_paths` lays out its own.
    """
    replay, posterior = _replay(trace, pm.modelcontext(model))
    names = [series.name for series in replay.series]
    by_name = times if isinstance(times, Mapping) else dict.fromkeys(names, times)
    if set(by_name) != set(names):
        raise ValueError(f"times has the keys {list(by_name)}: give times for each of {names}.")
    grids = [_grid_ahead(series, by_name[series.name], replay) for series in replay.series]
    states, simulators = [], []
    for series, grid in zip(replay.series, grids, strict=True):
        states.append(empty_states(replay.shape, len(grid.steps) - 1, series))
        simulators.append(series.sde.simulator(grid, 1, record=True, given_start=True))

    rng = np.random.default_rng(random_seed)
    for first, repeats in replay.distinct():
        parts = zip(
            simulators, states, replay.fine_paths(first), replay.parameters(first), strict=True
        )
        for simulator, array, path, parameters in parts:
            for place in zip(*repeats, strict=True):
                simulator.start_at(path[-1])
                simulator.run(parameters, int(rng.integers(KEY_LIMIT)))
                array[place] = simulator.history().states[1:, FINE, :, 0]

    result = xr.Dataset()
    for series, array in zip(replay.series, states, strict=True):
        if broken := np.mean(~np.isfinite(array).all(axis=(2, 3))):
            warn(
                f"{broken:.1%} of the forecasts of {series.name!r} turned NaN or infinite. Sample "
                "at a higher level, or set boundary if a state must stay positive."
            )
        labels = as_index("times", by_name[series.name])
        result[series.name] = labelled(array, series, replay.series, labels, posterior)
    return finished(result, trace)


def _grid_ahead(series: Series, times: Any, replay: Replay) -> Grid:
    sde = series.sde
    ahead = sde.clock.numbers("times", times)
    if ahead[0] < series.times[-1]:
        raise ValueError(
            f"times begins at {as_index('times', times)[0]}, before the last observation of "
            f"{series.name!r}, at {series.labels[-1]}. For states within the data use "
            "sample_paths; for a time between observations, add a row of NaN there."
        )
    grid = sde.grid(series.times, replay.level.number, ahead)
    steps = int(grid.steps.sum())
    if steps > _MOST_STEPS_A_DRAW and steps * math.prod(replay.shape) > _MOST_STEPS:
        raise ValueError(
            f"times ends at {as_index('times', times)[-1]}, which is {steps:.2g} steps beyond the "
            f"data of {series.name!r}, for each of {math.prod(replay.shape):,} draws. Check that "
            f"it is in the unit of the data, which end at {series.labels[-1]}; or forecast less "
            "far, or from fewer draws."
        )
    return grid
