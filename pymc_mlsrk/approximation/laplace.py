"""`laplace`: normal draws about the approximate posterior's highest mode."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pymc as pm

from pymc_mlsrk import compat
from pymc_mlsrk.adaptation.record import Record, finished
from pymc_mlsrk.adaptation.search.ascent import ascend
from pymc_mlsrk.adaptation.search.by_gradient import approximate_summits
from pymc_mlsrk.adaptation.search.starts import CANDIDATES, candidates, describe_dead_start
from pymc_mlsrk.adaptation.warmup import OPTIONS as WARMUP
from pymc_mlsrk.approximation import checks
from pymc_mlsrk.errors import warn, whole_number
from pymc_mlsrk.multilevel.estimation.quantities import Quantities, named_dataset
from pymc_mlsrk.multilevel.storage.result import data_groups
from pymc_mlsrk.posterior.gaussian_filter import is_approximate
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target, free_variables
from pymc_mlsrk.version import __version__

FORMAT_VERSION = 1
_FOUND = 1e-3  # Twice the rise in log density that may be left at the mode.


def laplace(
    draws: int = 1000, *, model: pm.Model | None = None, random_seed: Any = None
) -> compat.Trace:
    """Take a first look at the posterior: a normal at the highest mode of `approximate()`.

    The mode is the best of several searches, on the transformed scale. The result is then checked,
    by its shape, by a few dozen particle filter calls and by halving the time step, and a warning
    says if it misleads. `refine` turns it into the exact answer.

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
    point, sampled = model.initial_point(0), [model.rvs_to_values[v] for v in free_variables(model)]
    if (target := Target(model, point, sampled)).approximation is None:
        raise target.refusal
    posterior, given = target.approximate_at(Level()), target.gather(point, target.names)
    starts, record = (
        list(itertools.islice(candidates(target, given, rng), CANDIDATES)),
        Record(rng, WARMUP.work),
    )
    summits = finished(approximate_summits(target, posterior, starts, record, is_joint=True))
    if not summits:
        raise ValueError(_describe_failure(target, starts))
    # A climb that ends at no top, as down a funnel, may be higher than any mode.
    best, *others = sorted(summits, key=lambda each: (not each.is_level, -each.log_density))
    mode = finished(ascend(posterior, best.position, best.root, tolerance=_FOUND))

    quantities = Quantities(model, point, sampled)
    normals = rng.standard_normal((max(count, checks.SHAPE_DRAWS), target.size))
    positions = mode.position + normals @ mode.root.T
    values, tried = quantities(positions[None]), positions[: checks.SHAPE_DRAWS]
    heights = np.array(list(map(posterior.value, tried)))
    messages = [
        checks.describe_mode(mode, others, target.owners)
        or checks.describe_shape(heights, normals[: checks.SHAPE_DRAWS])
    ]
    if np.isfinite(heights).sum() > 2 and any(is_approximate(each.sde) for each in target.series):
        messages.append(checks.describe_error(target, tried[np.isfinite(heights)], rng))

    attrs = {
        "inference_library": "pymc_mlsrk",
        "inference_library_version": __version__,
        "mlsrk_laplace_format_version": FORMAT_VERSION,
    }
    at_mode = {name: each[0, 0] for name, each in quantities(mode.position[None, None]).items()}
    groups = {
        "posterior": quantities.labelled({n: v[:, :count] for n, v in values.items()}).assign_attrs(
            attrs
        ),
        "mode": named_dataset(at_mode, model, sampled=False).assign_attrs(
            log_density=mode.log_density
        ),
        **data_groups(model),
    }
    for message in filter(None, [*messages, *checks.describe_steps(model, target.series, at_mode)]):
        warn(message)
    return compat.make_trace(groups, attrs)


def _check_variables(model: pm.Model) -> None:
    free = free_variables(model)
    if not free:
        raise ValueError(
            "The model has no parameters to infer: give one a prior, or use log_likelihood."
        )
    if discrete := [rv.name for rv in free if "float" not in rv.dtype]:
        raise ValueError(
            f"laplace needs continuous variables, but {discrete} are discrete. Fix them with "
            "pm.do, or use pm.sample()."
        )


def _describe_failure(target: Target, starts: list[np.ndarray]) -> str:
    """Say whether the gradient is at fault, the Gaussian filter, or the model itself."""
    for start in starts:
        value, gradient = target.approximate_at(Level()).with_gradient(start)
        if np.isfinite(value):
            names = sorted(set(itertools.compress(target.owners, ~np.isfinite(gradient))))
            return (
                f"The approximate posterior is finite, but its gradient in {names} is infinite or "
                "NaN at every start. That comes of a negative number raised to a variable power, "
                "of an operation whose own gradient is not finite, or of chaotic dynamics, whose "
                "derivatives overflow. Rewrite that term, or use pm.sample(), which can do without "
                "a gradient."
            )
    cause = describe_dead_start(target, Level(), starts[0]) or (
        "The particle filter has one at the initial point, so the Gaussian filter is at fault: its "
        "normal law reaches states at which the model is undefined or unstable, as under the "
        "logarithm of a state near zero. Set boundary='truncate', or use pm.sample()."
    )
    return (
        "The approximate posterior has no finite density at the initial point, or at "
        f"{len(starts) - 1} other starts. {cause}"
    )
