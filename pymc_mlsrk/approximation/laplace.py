"""`laplace`: normal draws about the approximate posterior's highest mode."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm

from pymc_mlsrk import compat
from pymc_mlsrk.approximation import checks
from pymc_mlsrk.approximation.density import ApproximateDensity
from pymc_mlsrk.approximation.mode import fit_normal, highest
from pymc_mlsrk.approximation.model import approximate_copy
from pymc_mlsrk.compiler.graphs import inputs_among
from pymc_mlsrk.errors import warn, whole_number
from pymc_mlsrk.model.series import by_sde, find_series
from pymc_mlsrk.multilevel.estimation.quantities import Quantities, named_dataset
from pymc_mlsrk.multilevel.storage.result import data_groups
from pymc_mlsrk.posterior.target import draw_from_prior, is_key
from pymc_mlsrk.version import __version__

FORMAT_VERSION = 1
# Searches start from the initial point, and from the best of so many other candidates.
_CANDIDATES, _STARTS = 30, 4


def laplace(
    draws: int = 1000, *, model: pm.Model | None = None, random_seed: Any = None
) -> compat.Trace:
    """Take a first look at the posterior: a normal at the highest mode of `approximate()`.

    The mode is the best of several searches, on the transformed scale. The result is then checked,
    by its shape and by a few dozen particle filter calls, and a warning says if it misleads.
    `refine` turns it into the exact answer.

    Parameters
    ----------
    draws : int, default 1000
        How many independent draws to give.
    model : pymc.Model, optional
        The model with its `ObservedSDE`; by default, that of the enclosing `with`.
    random_seed : int or numpy.random.Generator, optional
        Fixes the starts, the draws and the checks.

    Returns
    -------
    InferenceData or DataTree
        As from `pm.sample`, with one chain. The group `mode` holds the variables at the mode.

    Examples
    --------
    >>> az.summary(laplace(), kind="stats")
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    count = whole_number("draws", draws, 1, 10**8)
    _check_variables(model)
    smooth = approximate_copy(model, series := find_series(model))
    density = ApproximateDensity(smooth, list(by_sde(series)))
    is_hyper = np.isin(density.owners, _hyperparameters(model))
    starts, scales = _starts(smooth, density, is_hyper, rng)
    best, *others = highest(density, starts, scales, is_hyper)
    normal = fit_normal(density, best, scales)

    quantities = Quantities(smooth, density.point, smooth.value_vars)
    normals = rng.standard_normal((max(count, checks.SHAPE_DRAWS), len(scales)))
    positions = normal.position + normals @ normal.root.T
    values = quantities(positions[None])
    totals = density.values(positions[: checks.SHAPE_DRAWS])
    messages = [
        checks.describe_mode(normal, others, density.owners)
        or checks.describe_shape(totals, normals[: checks.SHAPE_DRAWS])
    ]
    tried = np.flatnonzero(np.isfinite(totals))[: checks.FILTER_DRAWS]
    if len(tried) > 2 and any(checks.is_approximate(each.sde) for each in series):
        points = [{name: each[0, n] for name, each in values.items()} for n in tried]
        likelihoods = density.likelihoods(positions[tried])
        messages.append(checks.describe_gap(model, series, points, likelihoods, rng))

    attrs = {
        "inference_library": "pymc_mlsrk",
        "inference_library_version": __version__,
        "mlsrk_laplace_format_version": FORMAT_VERSION,
    }
    at_mode = {name: each[0, 0] for name, each in quantities(normal.position[None, None]).items()}
    groups = {
        "posterior": quantities.labelled({n: v[:, :count] for n, v in values.items()}).assign_attrs(
            attrs
        ),
        "mode": named_dataset(at_mode, model, sampled=False).assign_attrs(
            log_density=normal.log_density
        ),
        **data_groups(model),
    }
    for message in filter(None, messages):
        warn(message)
    return compat.make_trace(groups, attrs)


def _check_variables(model: pm.Model) -> None:
    free = [rv for rv in model.free_RVs if not is_key(rv)]
    if not free:
        raise ValueError(
            "The model has no parameters to infer: give one a prior, or use log_likelihood."
        )
    if discrete := [rv.name for rv in free if "float" not in rv.dtype]:
        raise ValueError(
            f"laplace needs continuous variables, but {discrete} are discrete. Fix them with "
            "pm.do, or use pm.sample()."
        )


def _hyperparameters(model: pm.Model) -> list[str]:
    """Return the free variables on which another's prior depends."""
    of_priors = [each for rv in model.free_RVs for each in rv.owner.inputs]
    return [rv.name for rv in inputs_among(of_priors, model.free_RVs)]


def _starts(
    model: pm.Model, density: ApproximateDensity, is_hyper: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions from which to search, and the coordinates' rough scales."""
    seeds = rng.integers(2**30, size=_CANDIDATES).tolist()
    candidates = draw_from_prior(model, model.free_RVs, density.names, density.point, seeds)
    low, high = np.nan_to_num(np.nanquantile(candidates, [0.16, 0.84], axis=0), posinf=0, neginf=0)
    is_spread = high > low
    # A flat prior has no draws, and a vague one says little of the scale.
    scales = np.where(is_spread, np.minimum((high - low) / 2, 1 + abs(density.start)), 1)
    if not is_spread.all():
        jitter = rng.standard_normal((_CANDIDATES, len(scales)))
        candidates = np.where(is_spread, candidates, density.start + jitter)
    candidates = np.vstack([density.start, np.where(is_hyper, density.start, candidates)])
    totals = density.values(candidates)
    order = [0, *(1 + np.argsort(-totals[1:], kind="stable"))]
    usable = [n for n in order if np.isfinite(totals[n]) and np.isfinite(density(candidates[n])[0])]
    if not usable:
        raise ValueError(
            "The approximate posterior has no finite density and gradient at the initial point, "
            f"or at {_CANDIDATES} draws from the prior. Give the variables an initval at which the "
            "model follows the data, or raise its level."
        )
    return candidates[usable[:_STARTS]], scales
