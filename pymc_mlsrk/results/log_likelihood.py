"""The likelihood at given parameters, and the code that computes it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_mlsrk.adaptation.guide_choice import (
    POINTS,
    Comparison,
    choose_for_all,
    describe_shortfall,
)
from pymc_mlsrk.errors import warn, whole_number
from pymc_mlsrk.filtering.records import FINE
from pymc_mlsrk.model.inputs.grid import check_particles
from pymc_mlsrk.model.key import DEFAULT_PARTICLES, KEY_LIMIT, FilterChoice
from pymc_mlsrk.model.parameters import Parameters
from pymc_mlsrk.model.rounding import describe_collapse, ran_particles, warn_of_rounding
from pymc_mlsrk.model.series import Series, by_sde, find_series, pick_series
from pymc_mlsrk.native.routine import Routine
from pymc_mlsrk.sampling.health import describe_losses


def choose_filters(
    group: Sequence[Series],
    parameters: np.ndarray,
    level: int | None,
    particles: int | None,
    rng: np.random.Generator,
) -> list[FilterChoice]:
    """Return the most precise filter for its work, at one point, and warn if it is failing.

    The `group` is one SDE's series, whose subjects share the choice.
    """
    sde = group[0].sde
    if particles is None:
        particles = sde.particles or DEFAULT_PARTICLES
    particles, guide = check_particles(particles, sde.states.count), sde.guides[-1]
    nearest = {series.nearest_guide(level, guide) for series in group}
    # No pilot runs are needed if the guide is safe, and is the fullest or the only one allowed.
    if not all(sde.cannot_miss_paths(g) and (g == "all" or len(sde.guides) == 1) for g in nearest):
        points = [[parameters] * len(group)] * POINTS
        first, *others = Comparison.in_groups(group, level, points, rng, particles)
        (guide, _), shortfall = choose_for_all(first, others)
        if message := describe_shortfall(guide, shortfall):
            warn(message)
    return [FilterChoice(series.nearest_guide(level, guide), particles) for series in group]


def log_likelihood(
    params: Mapping[str, Any],
    *,
    repeats: int = 1,
    random_seed: Any = None,
    model: pm.Model | None = None,
    level: int | None = None,
    particles: int | None = None,
) -> np.ndarray:
    """Estimate the log-likelihood of the model's SDEs, with all normalising constants.

    Each estimate is unbiased for the likelihood, not for its log: combine them as
    `scipy.special.logsumexp(estimates) - np.log(repeats)`. Under `guide="auto"`, about a hundred
    small pilot runs first choose the guide, so for a single estimate a declared guide is quicker.

    Parameters
    ----------
    params : dict
        Untransformed values of the free variables that the SDEs depend on, by name.
    repeats : int, default 1
        How many independent estimates to make.
    random_seed : int or numpy.random.Generator, optional
        Makes the estimates reproducible.
    model : pymc.Model, optional
        By default, the model of the enclosing `with`.
    level, particles : int, optional
        Override what the SDEs declare. Where neither sets a particle count, it is 1,024.

    Returns
    -------
    numpy.ndarray
        The estimates, of shape `(repeats,)`; `-inf` where every particle died.
    """
    model = pm.modelcontext(model)
    totals, lost = np.zeros(whole_number("repeats", repeats, 1, 10**8)), 0.0
    all_series, collapses = find_series(model), []
    parameters, rng = Parameters(model).of_params(params), np.random.default_rng(random_seed)
    for name, group in by_sde(all_series).items():
        choices = choose_filters(group, parameters[name], level, particles, rng)
        by_particles, collapse = [], None
        for series, choice in zip(group, choices, strict=True):
            likelihood = series.likelihood(level, choice)
            for repeat, key in enumerate(rng.integers(KEY_LIMIT, size=len(totals)).tolist()):
                estimate = likelihood.estimate(parameters[name], key)
                totals[repeat] += estimate.log_likelihoods[FINE]
                lost += estimate.lost[FINE]
            if ran_particles(likelihood):
                by_particles.append(series.case(level))
                collapse = collapse or describe_collapse(name, likelihood, parameters[name])
        if not warn_of_rounding(by_particles, parameters[name]) and collapse:
            collapses.append(collapse)
    schemes = (series.sde.numerics.scheme.name for series in all_series)
    losses = describe_losses(lost / len(totals), schemes)
    for message in [losses] if losses else collapses:  # Lost particles explain a collapse.
        warn(message)
    return totals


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
    return "\n\n".join(each.source for each in routines if isinstance(each, Routine))
