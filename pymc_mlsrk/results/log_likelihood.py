"""The likelihood at given parameters, and the code that computes it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mlsrk.errors import warn, whole_number
from pymc_mlsrk.filtering.records import FINE
from pymc_mlsrk.jumping.module import JumpRoutine
from pymc_mlsrk.likelihood import Likelihood
from pymc_mlsrk.memory import check_memory
from pymc_mlsrk.model.impossible_rows import describe_impossible_row
from pymc_mlsrk.model.key import KEY_LIMIT
from pymc_mlsrk.model.rounding import describe_collapse, ran_particles, warn_of_rounding
from pymc_mlsrk.model.series import Series, by_sde, find_series, pick_series
from pymc_mlsrk.native.routine import Routine
from pymc_mlsrk.results.filters import Filters
from pymc_mlsrk.results.many_points import read_many
from pymc_mlsrk.sampling.health import describe_losses
from pymc_mlsrk.weights import log_mean_exp


def log_likelihood(
    params: Any,
    *,
    repeats: int = 1,
    random_seed: Any = None,
    model: pm.Model | None = None,
    level: int | None = None,
    particles: int | None = None,
) -> Any:
    """Estimate the log-likelihood of the model's SDEs, with all normalising constants.

    Each estimate is unbiased for the likelihood, not for its log: combine them as
    `scipy.special.logsumexp(estimates) - np.log(repeats)`. Under `guide="auto"`, about a hundred
    small pilot runs first choose the guide, and whether to sort the particles, at up to eight of
    the points. So give all the points of a profile in one call, or declare a guide.

    Parameters
    ----------
    params : dict, Dataset, InferenceData or DataTree
        Untransformed values of the free variables that the SDEs depend on, by name. For many
        points, give a trace, or a Dataset in which some variables have more dims than their own.
        Those are broadcast, so `xr.Dataset(coords={"a": values, "b": values})` is a grid.
    repeats : int, default 1
        How many independent estimates to make at each point.
    random_seed : int or numpy.random.Generator, optional
        Makes the estimates reproducible.
    model : pymc.Model, optional
        By default, the model of the enclosing `with`.
    level, particles : int, optional
        Override what the SDEs declare, or a multilevel result's finest level. Where neither sets a
        particle count, it is 1,024. A warning says if half the step would change the estimates,
        unless `level` asks for the value at one level.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        The estimates; `-inf` where every particle died, with a warning that names the row if all
        are. For one point they have the shape `(repeats,)`. For many, they are a DataArray with
        the points' dims, and `repeat`.
    """
    model, repeats = pm.modelcontext(model), whole_number("repeats", repeats, 1, 10**8)
    filters = Filters.of(model)
    layout, points, finest = read_many(params, model, filters.parameters)
    checks_step, level = level is None, finest if level is None else level
    check_memory(
        len(points) * repeats, f"{repeats:,} repeats at {len(points):,} points", "Lower repeats."
    )
    totals, lost = np.zeros((len(points), repeats)), np.zeros(len(points))
    rng, collapses, dead, profiles = np.random.default_rng(random_seed), [], None, []
    for name, group in by_sde(filters.series).items():
        vectors, own = [point[name] for point in points], np.zeros(totals.shape)
        choices, likelihoods = filters.likelihoods(group, vectors, level, particles)
        for series, likelihood, choice in zip(group, likelihoods, choices, strict=True):
            keys, logs = rng.integers(KEY_LIMIT, size=totals.shape).tolist(), np.zeros(totals.shape)
            for n, vector in enumerate(vectors):
                estimates = [likelihood.estimate(vector, key) for key in keys[n]]
                logs[n] = [each.log_likelihoods[FINE] for each in estimates]
                lost[n] += sum(each.lost[FINE] for each in estimates) / repeats
            totals += logs
            own += logs
            # Only if no estimate is left: a profile may well have some impossible points.
            if not dead and totals.max() == -np.inf:
                n, repeat = divmod(int(logs.argmin()), repeats)
                dead = describe_impossible_row(series, vectors[n], level, choice, keys[n][repeat])
        # Far from the data every filter is poor, so it is judged where the likelihood is highest.
        best = vectors[int(log_mean_exp(totals, axis=1).argmax())]
        collapses += _check_filters(group, likelihoods, level, best, has_run=len(points) == 1)
        profiles.append((group, vectors, own.max(axis=1), choices[0]))
    schemes = (series.sde.numerics.scheme.name for series in filters.series)
    failure = " ".join(filter(None, [dead, describe_losses(float(lost.max()), schemes)]))
    messages = [failure] if failure else []
    for group, vectors, values, choice in profiles if checks_step and not failure else ():
        if message := filters.step_check(group, level).describe_profile(vectors, values, choice):
            messages.append(message)
    for message in messages or collapses:  # Any of those explains a collapse.
        warn(message)
    if layout is None:
        return totals[0]
    totals = totals.reshape(*layout.shape, repeats)
    return xr.DataArray(totals, layout.coords, [*layout.dims, "repeat"], "log_likelihood")


def _check_filters(
    group: Sequence[Series],
    likelihoods: Sequence[Likelihood],
    level: int | None,
    parameters: np.ndarray,
    *,
    has_run: bool,
) -> list[str]:
    """Warn of rounding at a point, or else return any warning that the weights collapse there."""
    by_particles, collapse = [], None
    for series, likelihood in zip(group, likelihoods, strict=True):
        if not has_run:
            likelihood.estimate(parameters, 0)
        if ran_particles(likelihood):
            by_particles.append(series.case(level))
            collapse = collapse or describe_collapse(series.name, likelihood, parameters)
    return [collapse] if not warn_of_rounding(by_particles, parameters) and collapse else []


def generated_source(name: str | None = None, *, model: pm.Model | None = None) -> str:
    """Return the source that was generated for an SDE, to read.

    Parameters
    ----------
    name : str, optional
        Which SDE, if the model has several.
    model : pymc.Model, optional
        By default, the model of the enclosing `with`.

    Returns
    -------
    str
        The functions `start`, `move` and `weigh`. One that takes the general path is left out.
    """
    series = pick_series(find_series(pm.modelcontext(model), observed=False), name)
    compiled = series[0].sde.program.compiled
    routines = (compiled.start, compiled.move, compiled.weigh)
    return "\n\n".join(each.source for each in routines if isinstance(each, Routine | JumpRoutine))
