"""`sample_multilevel`, and the run that it shares with `refine`."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_mlsrk import compat, legacy
from pymc_mlsrk.adaptation.search.modes import describe_missed_mode
from pymc_mlsrk.errors import one_of, warn, whole_number
from pymc_mlsrk.model.rounding import warn_if_likelihood_rounds
from pymc_mlsrk.model.series import Series, find_series
from pymc_mlsrk.multilevel.arguments import (
    read_antithetic,
    read_cores,
    read_limits,
    read_plan,
    read_rmse,
    read_seed,
    read_tune,
)
from pymc_mlsrk.multilevel.estimation.health import describe_run
from pymc_mlsrk.multilevel.estimation.quantities import Quantities
from pymc_mlsrk.multilevel.execution.ladder import Ladder
from pymc_mlsrk.multilevel.execution.progress import Display
from pymc_mlsrk.multilevel.execution.workers import (
    OutOfTimeError,
    WorkerError,
    Workers,
    divide_cores,
)
from pymc_mlsrk.multilevel.inheritance import Inheritance
from pymc_mlsrk.multilevel.initvals import initial_point
from pymc_mlsrk.multilevel.planning.adaptive import AdaptivePlan, describe_levels
from pymc_mlsrk.multilevel.planning.levels import Layout
from pymc_mlsrk.multilevel.planning.plan import FixedPlan, OutOfReachError
from pymc_mlsrk.multilevel.settings import ChainSettings, Execution, Request
from pymc_mlsrk.multilevel.storage.checkpoint import Checkpoint, Judge, first_format
from pymc_mlsrk.multilevel.storage.fingerprint import fingerprint
from pymc_mlsrk.multilevel.storage.recognition import draws_clear
from pymc_mlsrk.multilevel.storage.result import Run, write_result
from pymc_mlsrk.posterior.target import Target, is_key
from pymc_mlsrk.sampling.notices import COMPILING, announced_if_slow, log_kernel

_MOST_CHAINS = 10_000  # More than any cluster's workers; each pays for a pilot of its own.
Plan = FixedPlan | AdaptivePlan


def sample_multilevel(
    *,
    rmse: float | Mapping[str, float] | None = None,
    levels: tuple[int, int] | None = None,
    draws: int | Sequence[int] | None = None,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    coupling: str = "mixture",
    antithetic: bool | None = None,
    max_level: int = 10,
    max_seconds: float = 3600,
    initvals: Mapping[str, Any] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mp_ctx: Any = None,
    model: pm.Model | None = None,
) -> compat.Trace:
    """Estimate the posterior without the time-step bias, and say how much of it is left.

    The first level's posterior is corrected by the differences between each later level and the
    one below it, each from a filter that runs both on one Brownian path. That filter reweights the
    first level's draws; in a fixed plan, or where the weights are poor, it has chains of its own.
    Where it pays, the draws come from the Gaussian filter, and the first level reweights them too.
    With neither `rmse` nor `levels`, the aim is an rmse of 5% of each posterior sd. Ctrl-C returns
    what has been sampled, with the attribute `complete` set to 0.

    Parameters
    ----------
    rmse : float or dict, optional
        The root mean squared error wanted in the posterior means, against the continuous-time
        posterior: for every free variable and Deterministic, or for those that a dict names. The
        driver chooses the levels and draws. If its pilots show that this is far out of reach, it
        returns them at once, with a warning that says what is within reach.
    levels : (int, int), optional
        The first and the last level of a fixed plan.
    draws : int or sequence of int, optional
        With `levels`, the draws for each chain: one number, or one a level; by default 2,000. A
        draw is one proposal.
    tune : int, optional
        The most warm-up proposals at the first level, in one chain whose settings all the chains
        share. A chain that mixes well stops sooner. Other levels start from a neighbour, in rounds
        of an eighth of this. By default it grows with the number of parameters.
    chains : int, default 4
        Chains at each level.
    cores : int, optional
        By default, all. Each runs a chain, or helps one that has a large filter; all share the
        filter calls of reweighting. Results do not depend on it.
    coupling : {"mixture", "max"}, default "mixture"
        How a pair of paths is weighted. "max" is the paper's, and collapses at coarse levels.
    antithetic : bool, optional
        Whether each fine path has an antithetic twin. By default it has where that pays: where
        the noise does not commute and the scheme is not Euler's.
    max_level : int, default 10
        The highest level that the driver may choose.
    max_seconds : float, default 3600
        When a plan that the driver chooses stops. Its first pilot, like a fixed plan, goes on
        unless the `executor` has stalled for this long.
    initvals : dict, optional
        Untransformed values from which warm-up starts.
    random_seed : int or numpy.random.Generator, optional
        Fixes the draws and the plan.
    progressbar : bool, default True
        Whether to show progress, the plan and the expected time.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run the chains, in place of `cores`.
    checkpoint : path, optional
        A folder in which to save as the run goes. The same call then picks up where it stopped,
        and more `draws` or a smaller `rmse` extend it.
    mp_ctx : str or multiprocessing context, optional
        How to start workers; by default "fork" on Linux and "spawn" elsewhere.
    model : pymc.Model, optional
        By default, the model of the enclosing `with`.

    Returns
    -------
    InferenceData or DataTree
        Whichever `pm.sample` returns. Its `posterior` holds draws from the finest level, for
        ArviZ. `summary` is more precise, since it uses every level.
    """
    model = pm.modelcontext(model)
    fixed, limits = read_plan(rmse, levels, draws), read_limits(max_level, max_seconds)
    chains = whole_number("chains", chains, 1, _MOST_CHAINS)
    coupling = one_of("coupling", coupling, ("mixture", "max"))
    processes, threads = divide_cores(
        read_cores(cores), chains * len(fixed or [0]), reweights=not fixed and coupling == "mixture"
    )
    antithetic = read_antithetic(antithetic, find_series(model))

    problem = prepare(model, initvals, threads if executor is None else 1)
    _check_grids(problem.target, max(fixed or [0]))
    request = Request(fixed, read_rmse(rmse, problem.quantities.names), limits)
    settings = ChainSettings(
        random_seed=read_seed(random_seed),
        chains=chains,
        tune=read_tune(tune, problem.target.size, chains),
        coupling=coupling,
        antithetic=antithetic,
    )
    execution = Execution(processes, executor, mp_ctx, checkpoint, progressbar)
    return drive(problem, request, settings, execution)


class Problem(NamedTuple):
    """A model as the driver sees it, and the position from which a cold warm-up starts."""

    model: pm.Model
    target: Target
    quantities: Quantities
    position: np.ndarray


def prepare(model: pm.Model, initvals: Any, threads: int) -> Problem:
    """Compile a model for chains that sample all of its variables."""
    sampled = [model.rvs_to_values[rv] for rv in model.free_RVs if not is_key(rv)]
    if not sampled:
        raise ValueError(
            "The model has no parameters to infer: give one a prior, or use log_likelihood."
        )
    point = initial_point(model, initvals)
    with announced_if_slow(COMPILING):
        target = Target(model, point, sampled, threads=threads)
        target.compile_gradient()
    quantities = Quantities(model, point, sampled)
    position = target.gather(point, target.names)
    for series, parameters in zip(target.series, target.parameters_at(position), strict=True):
        if warn_if_likelihood_rounds([series.case(0)], parameters):
            break
    return Problem(model, target, quantities, position)


def drive(
    problem: Problem,
    request: Request,
    settings: ChainSettings,
    execution: Execution,
    inheritance: Inheritance | None = None,
) -> compat.Trace:
    """Run a plan, perhaps from a trace's draws; return its result, and give its warnings."""
    model, target, quantities, position = problem
    resumable = execution.checkpoint is not None
    may_reweight = settings.coupling == "mixture"
    trace = inheritance.keyed_positions if inheritance else None
    judge = functools.partial(draws_clear, target, trace)

    def identify() -> dict[str, Any]:
        marks = fingerprint(model, target, position) if resumable else {}
        logged = {s.name: list(s.sde.logged_states) for s in target.series if s.sde.logged_states}
        marks["states that are guided in logarithms"] = logged or None
        return asdict(settings) | marks | {"trace": inheritance.mark if inheritance else None}

    def resumes_with(series: list[Series]) -> bool:
        target.series = series
        return _accepts(execution.checkpoint, identify(), judge)

    stored_format = first_format(execution.checkpoint) if resumable else None
    present, plain = target.series, legacy.with_plain_guides(target.series)
    has_logarithms = any(each.sde.logged_states for each in present)
    if stored_format is None:
        is_plain = inheritance is not None and legacy.has_plain_guides(present, inheritance.draws)
    else:
        is_plain = stored_format in (1, 2) or (has_logarithms and resumes_with(plain))
    target.series = plain if is_plain else present
    if is_former := stored_format in (1, 2):
        target.series = legacy.before_fitted_steps(target.series)
    if stored_format == 1:
        legacy.resume_first_release(target)
        may_reweight = False  # Its draws are those of coupled chains.
    elif resumable:
        target.series = legacy.find_former_form(target.series, "checkpoint", resumes_with)

    with (
        Checkpoint(execution.checkpoint, identify(), judge) as store,
        Workers(target, execution, request.limits.max_seconds) as workers,
        Display(execution.progressbar) as display,
    ):
        settings = replace(settings, random_seed=_settle_seed(store))
        ladder = Ladder(target, quantities, workers, store, display, position, settings)
        ladder.may_reweight, ladder.is_adaptive = may_reweight, not request.draws
        if is_former and not request.draws:
            ladder.keep_former_plan()
        origin = inheritance.hand_to(ladder, request.limits.max_level) if inheritance else None
        plan = _make_plan(ladder, request, resumable=resumable)
        stopped = _run(plan, request.limits.max_seconds)

    run = _collect(plan, ladder, request)
    if origin:
        run.settings["trace"] = origin
    result = write_result(run, model, complete=stopped is None)
    first = plan.outcome()[0][0]
    log_kernel(target, first.level, first.tuning)
    missed = describe_missed_mode(target, first.tuning.missed_mode)
    messages = [
        plan.shortfall(stopped),
        missed,
        *_describe_forcing(plan, ladder),
        *describe_run(run),
    ]
    for message in filter(None, messages):
        warn(message)
    return result


def _accepts(folder: Any, identity: dict[str, Any], judge: Judge) -> bool:
    """Return whether a checkpoint is empty, or holds the run that has this identity."""
    try:
        with Checkpoint(folder, identity, judge):
            return True
    except ValueError:
        return False


def _describe_forcing(plan: Plan, ladder: Ladder) -> list[str | None]:
    """Return a warning for each SDE that varies with time faster than the finest steps resolve."""
    used, checks = plan.outcome()
    finest = max(1, *(each.number for each in (*used, *checks)))
    return [each.describe(finest, plan.negligible_shift()) for each in ladder.forcing(used[0])]


def _check_grids(target: Target, level: int) -> None:
    """Refuse a level with too many steps now, and not after the levels below it have warmed up."""
    for series in target.series:
        series.grid(level)


def _settle_seed(store: Checkpoint) -> int:
    """Return the caller's seed or the checkpoint's, or else a new one, which it will store."""
    if store.identity["random_seed"] is None:
        store.identity["random_seed"] = int(np.random.default_rng().integers(2**63))
    return store.identity["random_seed"]


def _weak_order(target: Target) -> float:
    return min(series.sde.weak_order for series in target.series)


def _make_plan(ladder: Ladder, request: Request, *, resumable: bool) -> Plan:
    if request.draws:
        return FixedPlan(ladder, request.draws)
    weak_order = _weak_order(ladder.target)
    return AdaptivePlan(
        ladder, request.rmse, request.limits, resumable=resumable, weak_order=weak_order
    )


def _run(plan: Plan, max_seconds: float) -> str | None:
    """Run a plan; if it stops early with something to show, say why."""
    try:
        plan.run()
    except OutOfReachError as limit:
        return str(limit)
    except (KeyboardInterrupt, OutOfTimeError, WorkerError) as stop:
        if not plan.outcome()[0]:
            raise
        cause = {
            KeyboardInterrupt: "Sampling was interrupted",
            OutOfTimeError: f"The time budget, max_seconds={max_seconds:g}, ran out",
        }.get(type(stop), str(stop))
        return (
            f"{cause}. The result is incomplete: it holds what had been sampled. Run again for "
            "longer; with checkpoint=, a run goes on from where it stopped."
        )
    return None


def _collect(plan: Plan, ladder: Ladder, request: Request) -> Run:
    """Return the levels' draws, with the settings as `docs/formats.md` lays them out."""
    used, checks = ([ladder.record(chains) for chains in part] for part in plan.outcome())
    approximate = used.pop(0) if used[0].is_approximate else None
    layout = Layout(used[0].level, used[-1].level, used[-1].level, approximate is not None)
    chosen = describe_levels(layout, _weak_order(ladder.target))
    settings = asdict(ladder.settings) | {
        "rmse": request.rmse,
        "plan": "Fixed by the caller." if request.draws else chosen,
        "schemes": {
            series.sde.name: series.sde.numerics.scheme.name for series in ladder.target.series
        },
        "variables": ladder.quantities.names,
        "free_variables": ladder.quantities.free_names,
        "weak_order": None if (order := _weak_order(ladder.target)) == math.inf else order,
        "cost": ladder.work * 1e-9,
        **({} if request.draws else asdict(request.limits)),
    }
    return Run(used, checks, settings, approximate)
