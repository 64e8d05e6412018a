"""`refine`: the multilevel driver, started from the draws of `pm.sample`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymc_mlsrk import compat
from pymc_mlsrk.model.series import find_series
from pymc_mlsrk.multilevel.arguments import (
    read_antithetic,
    read_cores,
    read_limits,
    read_rmse,
    read_seed,
    read_tune,
)
from pymc_mlsrk.multilevel.driver import drive, prepare
from pymc_mlsrk.multilevel.execution.workers import divide_cores
from pymc_mlsrk.multilevel.inheritance import Inheritance, read_trace
from pymc_mlsrk.multilevel.settings import ChainSettings, Execution, Request
from pymc_mlsrk.posterior.target import is_key

_CHAINS_FROM_A_START = 4


def refine(
    trace: compat.Trace,
    *,
    rmse: float | Mapping[str, float] | None = None,
    tune: int | None = None,
    cores: int | None = None,
    antithetic: bool | None = None,
    max_level: int = 10,
    max_seconds: float = 3600,
    random_seed: Any = None,
    progressbar: bool = True,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mp_ctx: Any = None,
    model: pm.Model | None = None,
) -> compat.Trace:
    """Remove the time-step bias from a `pm.sample` trace, and say how much of it is left.

    The trace's chains become the first level of `sample_multilevel`, so they need no warm-up, and
    go on only if `rmse` calls for more draws. A few draws are evaluated again first. If the model
    does not give the densities that the trace holds, or its SDEs declare different levels, the
    trace serves only as a start. So does one from `laplace`, or of `approximate()`, which is
    thereby made exact. The trace is left as it is.

    Parameters
    ----------
    trace : InferenceData or DataTree
        From `pm.sample`, with its sampler stats, or from `laplace`.
    rmse : float or dict, optional
        The root mean squared error wanted in the posterior means, against the continuous-time
        posterior: for every free variable and Deterministic, or for those that a dict names. By
        default, 5% of each posterior sd.
    tune : int, optional
        As for `sample_multilevel`, for any level that needs chains of its own.
    cores, antithetic, max_level, max_seconds, progressbar, executor, checkpoint, mp_ctx
        As for `sample_multilevel`. A checkpoint belongs to one trace.
    random_seed : int or numpy.random.Generator, optional
        Fixes the new draws and the plan.
    model : pymc.Model, optional
        The model with its `ObservedSDE`; by default, that of the enclosing `with`.

    Returns
    -------
    InferenceData or DataTree
        What `sample_multilevel` returns, with as many chains as the trace has, or four if it was
        approximate.

    Examples
    --------
    >>> summary(refine(pm.sample()))
    """
    model, limits = pm.modelcontext(model), read_limits(max_level, max_seconds)
    antithetic = read_antithetic(antithetic, find_series(model))
    draws, stats = read_trace(trace, model)
    # A trace with no keys, as from `laplace`, is only a start, and may have a single chain.
    has_keys = any(rv.name in draws for rv in model.free_RVs if is_key(rv))
    chains = draws.sizes["chain"] if has_keys else _CHAINS_FROM_A_START
    processes, threads = divide_cores(read_cores(cores), chains, reweights=True)

    problem = prepare(model, None, threads if executor is None else 1)
    request = Request(None, read_rmse(rmse, problem.quantities.names), limits)
    tune = read_tune(tune, problem.target.size, chains)
    settings = ChainSettings(read_seed(random_seed), chains, tune, "mixture", antithetic)
    execution = Execution(processes, executor, mp_ctx, checkpoint, progressbar)
    return drive(problem, request, settings, execution, Inheritance.of(model, draws, stats))
