"""`update`: the posterior of more data, from a trace of fewer."""

from __future__ import annotations

import contextlib
import logging
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_mlsrk import compat
from pymc_mlsrk.adaptation.record import Record, finished
from pymc_mlsrk.checking.progress import Bar
from pymc_mlsrk.errors import warn, whole_number
from pymc_mlsrk.model.inputs.data import to_floats
from pymc_mlsrk.model.series import by_sde, stepping_levels
from pymc_mlsrk.multilevel.driver import Problem, prepare
from pymc_mlsrk.multilevel.from_draws import by_chain_and_draw, has_one_step
from pymc_mlsrk.multilevel.storage.result import read_result
from pymc_mlsrk.posterior.positions import positions_of
from pymc_mlsrk.sampling.health import describe_losses, describe_variance
from pymc_mlsrk.sampling.stats import kernel_stat, may_be_stale
from pymc_mlsrk.sampling.step_check import StepCheck, check_budget
from pymc_mlsrk.updating import changes
from pymc_mlsrk.updating.carried import Carried, Matching
from pymc_mlsrk.updating.old_rows import OldRows
from pymc_mlsrk.updating.resample_move import (
    DistantMassError,
    NoReweightingError,
    ResampleMove,
)
from pymc_mlsrk.updating.trace import write_trace

FORMAT_VERSION = 1
_STATS_TO_REWEIGHT = ("log_prior", "log_likelihood_estimate", "updates")
# MLSRK goes on past it if the model needs that, but PyMC's own steps need their usual warm-up.
_SHORT_TUNE, _USUAL_TUNE = 200, 1000
_log = logging.getLogger("pymc")


class _ChangedError(NoReweightingError):
    """The model differs from the trace's in more than new data."""


def update(
    trace: compat.Trace,
    draws: int | None = None,
    *,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> compat.Trace:
    """Return the posterior of a model whose data extend those that a trace was fitted to.

    The model may have later rows, new subjects, or both. Where the news is small, the old draws
    are reweighted, resampled and moved, until they are as good as a fresh fit's. Otherwise new
    chains start from them. Either way the answer is exact, and the attribute `mlsrk_update` of
    the posterior says which was done, and why. If the old rows, the priors or the SDE have
    changed, a warning says so, and new chains run. They also run if the posterior has mass where
    the old draws are not, as when a constraint has been removed.

    Parameters
    ----------
    trace : InferenceData or DataTree
        From `pm.sample` or `update`, with all its groups. It may have been saved and loaded. Any
        other trace, as from `sample_multilevel` or `laplace`, serves as a start.
    draws : int, optional
        For each chain; by default, as many as the trace has.
    cores : int, optional
        As for `pm.sample`, if new chains run.
    random_seed : int or numpy.random.Generator, optional
        Makes the result reproducible.
    progressbar : bool, default True
        Whether to show progress.
    model : pymc.Model, optional
        The model with all the data, old and new; by default, that of the enclosing `with`. A
        subject with no data yet has a row of NaN.

    Returns
    -------
    InferenceData or DataTree
        What `pm.sample` returns, with as many chains as the trace has.

    Examples
    --------
    >>> with build(cases[:113]):
    ...     trace = pm.sample()
    >>> with build(cases[:120]):
    ...     trace = update(trace)
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    if draws is not None:
        draws = whole_number("draws", draws, 1)
    if cores is not None:
        cores = whole_number("cores", cores, 1)
    groups = _read_groups(trace)
    old, stats = by_chain_and_draw(groups["posterior"], groups.get("sample_stats", xr.Dataset()))
    matching, problem = Matching(model, old, stats), prepare(model, None, 1)
    old_rows = _read_old_rows(problem, matching, groups.get("observed_data", xr.Dataset()))
    carried, count = matching.first, draws or old.sizes["draw"]
    try:
        _check_reusable(problem, matching.first, old, stats, old_rows)
        carried, positions = _verified(problem, matching, old, stats, old_rows)
        with Bar(progressbar) as bar:
            result, method = _reweight(problem, carried, positions, stats, count, rng, bar)
        _log.info(method)
        _check_convergence(result, problem)
    except NoReweightingError as reason:
        method = f"New chains start from the old draws, since {reason}."
        if isinstance(reason, _ChangedError):
            warn(
                f"update() cannot reuse the trace, since {reason}. New chains sample this model "
                "instead, so the result is its posterior. If you meant only to add data, check the "
                "model."
            )
        _log.info(method)
        result = pm.sample(
            count,
            tune=_SHORT_TUNE if has_one_step(model) else _USUAL_TUNE,
            chains=old.sizes["chain"],
            cores=cores,
            initvals=_starts(problem, carried, reason),
            random_seed=rng,
            progressbar=progressbar,
            model=model,
        )
    result.posterior.attrs.update(mlsrk_update=method, mlsrk_update_format_version=FORMAT_VERSION)
    return result


def _read_groups(trace: compat.Trace) -> dict[str, xr.Dataset]:
    read_result(trace)  # It refuses what holds no posterior.
    groups = compat.groups_of(trace)
    posterior = groups["posterior"]
    if (version := posterior.attrs.get("mlsrk_update_format_version", 0)) > FORMAT_VERSION:
        raise ValueError(
            f"The trace has format version {version}, which is newer than this release: upgrade "
            "pymc_mlsrk."
        )
    if not (posterior.sizes["chain"] and posterior.sizes["draw"]):
        raise ValueError("trace has no draws: pass what pm.sample returned.")
    return groups


def _read_old_rows(problem: Problem, matching: Matching, observed: xr.Dataset) -> list[OldRows]:
    """Return the rows to which each SDE was fitted, where the trace has them."""
    return [
        OldRows(
            group,
            to_floats(name, observed[name].values),
            matching.subjects.get(group[0].key_name, np.arange(len(group))),
        )
        for name, group in by_sde(problem.target.series).items()
        if name in observed
    ]


def _check_reusable(
    problem: Problem, carried: Carried, old: xr.Dataset, stats: xr.Dataset, old_rows: list[OldRows]
) -> None:
    """Raise for what rules out reweighting, however the elements are matched."""
    target = problem.target
    for changed in filter(None, (each.describe_change() for each in old_rows)):
        raise _ChangedError(changed)
    if carried.dropped:
        raise _ChangedError(f"the model lacks some of the trace's elements of {carried.dropped}")
    if absent := [name for name in problem.quantities.free_names if name not in old]:
        raise _ChangedError(f"the priors have changed: the trace has no draws of {absent}")

    has_stats = all(name in stats and stats[name].ndim == 2 for name in _STATS_TO_REWEIGHT)
    has_keys = all(name in old for name in target.key_places)
    if not (has_stats and has_keys and len(old_rows) == len(by_sde(target.series))):
        raise NoReweightingError("the trace lacks the keys, data or sampler stats to reweight")
    if may_be_stale(stats) or not has_one_step(problem.model):
        raise NoReweightingError("another step method samples some of the variables")


def _verified(
    problem: Problem,
    matching: Matching,
    old: xr.Dataset,
    stats: xr.Dataset,
    old_rows: list[OldRows],
) -> tuple[Carried, np.ndarray]:
    """Return the draws and their positions, matched so as to give the trace's own densities."""
    target, counts = problem.target, [each.counts() for each in old_rows]

    def checked(carried: Carried) -> tuple[Carried, np.ndarray]:
        if not _only_subjects_are_new(problem, carried):
            raise NoReweightingError(
                "some new elements of the variables are not a new subject's own"
            )
        positions = positions_of(problem.model, carried.draws)
        if not changes.has_same_prior(target, carried, positions, old, stats):
            raise _ChangedError("the priors have changed, or data that are not an SDE's")
        if changes.has_same_likelihood(target, carried, old, stats, counts):
            return carried, positions
        if not all(each.is_exhausted for each in old_rows):
            raise NoReweightingError("the data repeat so often that the old rows cannot be found")
        raise _ChangedError(
            "the old rows no longer give the likelihood that the trace holds: their times or "
            "inputs have changed, or the SDE or its settings"
        )

    try:
        return checked(matching.first)
    except NoReweightingError:
        for other in matching.others(target.series):
            with contextlib.suppress(NoReweightingError):
                return checked(other)
        raise


def _only_subjects_are_new(problem: Problem, carried: Carried) -> bool:
    """Return whether the coordinates that the trace lacks are just those of its new subjects."""
    target, owners = problem.target, np.array(problem.target.owners)
    is_new, expected = np.full((2, target.size), False)
    for name in problem.quantities.free_names:
        if (elements := carried.is_new[name].ravel()).any():
            if len(elements) != np.sum(owners == name):  # A transform ties them together.
                return False
            is_new[owners == name] = elements
    if target.structure is not None:
        specific = target.structure.specific[changes.new_series(target, carried)]
        expected[specific[specific >= 0]] = True
    return bool((is_new == expected).all())


def _reweight(
    problem: Problem,
    carried: Carried,
    positions: np.ndarray,
    stats: xr.Dataset,
    count: int,
    rng: np.random.Generator,
    bar: Bar,
) -> tuple[compat.Trace, str]:
    """Return the new trace, and a sentence on how it was made. Warn as `MLSRK` would."""
    target = problem.target
    keys = np.dstack([carried.draws[name].values for name in target.key_places])
    step = ResampleMove(
        problem, positions, keys, changes.new_series(target, carried), stats, rng, bar
    )
    draws = step.run(count)
    every, chain = [draw for own in draws for draw in own], step.chain
    lost = float(np.mean([draw.state.lost_fine for draw in every]))
    messages = [
        describe_variance(chain.tuning.estimator_variance, chain.density.most_used.particles),
        describe_losses(lost, (series.sde.numerics.scheme.name for series in target.series)),
    ]
    if stepping_levels(target.series):
        record = Record(rng, check_budget(chain.updates_per_draw * chain.work, len(every)))
        messages.append(
            finished(StepCheck(chain, [each.state for each in every], record).warning())
        )
    for message in filter(None, messages):
        warn(message)
    moves = float(np.mean([len(draw.moves) for draw in every]))
    # With no moves no kernel was chosen, and the next update needs to know the trace's.
    kernel = kernel_stat(chain) if moves or "kernel" not in stats else int(stats["kernel"].max())
    method = (
        f"The old draws were reweighted, which kept {step.share:.0%} of their worth, and were "
        f"resampled. Then each had {moves:.2g} moves on average."
    )
    return write_trace(problem, draws, step.densities, kernel), method


def _check_convergence(trace: compat.Trace, problem: Problem) -> None:
    """Log PyMC's own warnings, but not for the keys, whose signs differ with the chains' guides."""
    groups = compat.groups_of(trace)
    groups["posterior"] = groups["posterior"][problem.quantities.free_names]
    log_warnings(run_convergence_checks(compat.make_trace(groups, {}), problem.model))


def _starts(problem: Problem, carried: Carried, reason: NoReweightingError) -> list[dict[str, Any]]:
    """Return each chain's last draw, unless the model gives it no density.

    Every second chain starts in any distant mass instead, so that R-hat shows if they do not mix.
    """
    positions = positions_of(problem.model, carried.draws.isel(draw=[-1]))
    if isinstance(reason, DistantMassError):
        positions[1::2] = reason.position
    starts: list[dict[str, Any]] = [{} for _ in positions]
    for start, position in zip(starts, positions, strict=True):
        if np.isfinite(position).all() and problem.target(position[0]):
            values = problem.quantities(position[None])
            start.update({name: values[name][0, 0] for name in problem.quantities.free_names})
    return starts
