"""All that exists only so that what earlier releases stored still opens, replays and extends.

A key fixes a likelihood estimate only together with the model's time steps. If a release lays out
a declaration's steps differently, stored draws therefore belong to a *former form* of the model.
`CHANGES` says how to undo each such change, and `former_forms` undoes one after another. The first
form that reproduces the stored run is used, with a warning. Some changes need no such search, since
keys and checkpoints say whether they predate them: see `before_fitted_steps`, `with_plain_guides`
and `has_former_filters`.

| Release | How it differed |
|---|---|
| 9bc9f2f | guides could miss jumps or vague starts; the kinds of jump that they steer came last |
| ceb75b9 | no guide held a state as a logarithm |
| ceb75b9 | Heun at level 3 was the default for linear dynamics too; steps straddled change points |
| ceb75b9 | an event whose time differed from a row's only by float32 rounding kept its own time |
| 8718cc1 | steps did not end at switches or corners; there were no guides, panels or reweighting |
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pymc_mlsrk.compiler import graphs
from pymc_mlsrk.compiler.graphs import Graph
from pymc_mlsrk.errors import MLSRKWarning, warn
from pymc_mlsrk.model.inputs.covariates import Covariate, Covariates
from pymc_mlsrk.model.inputs.impulses import Impulses
from pymc_mlsrk.model.inputs.tables import TimeTable
from pymc_mlsrk.model.key import NEW_STEPS_MARK, choice_in
from pymc_mlsrk.model.numerics import STEPPING_LEVEL
from pymc_mlsrk.model.sde import SDE
from pymc_mlsrk.model.series import Series, by_sde
from pymc_mlsrk.posterior.target import Target
from pymc_mlsrk.schemes.tableau import HEUN

#: Stats of Metropolis, Slice and their kin. In a trace of 8718cc1, only these stats show that
#: another step method sampled some of an SDE's parameters.
STATS_OF_OTHER_STEPS = frozenset({"accept", "nstep_in", "p_jump"})
_KEYS_TO_READ = 64
_STEPS_OF_AN_SD = 0.2  # What ceb75b9 stored as a panel's steps for finite differences.


def upgraded_checkpoint_entry(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's entry for one task, with the fields that its format may lack."""
    address = {"source": None, "stride": 1} | entry["address"]
    tuning = {"guide": "off", "shortfall": 0.0, "panel": None, "warp": None} | entry["tuning"]
    tuning = dict.fromkeys(("trajectories", "modes", "missed_mode")) | {"sampling": 0} | tuning
    return {**entry, "address": address, "tuning": tuning}


def subjects_in_checkpoint(panel: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and sds of the subjects' coordinates, from a panel's entry in format 2."""
    return np.array(panel["anchor"]), np.array(panel["steps"]) / _STEPS_OF_AN_SD


class Change(NamedTuple):
    """A change between releases in how a declaration is stepped."""

    #: From the series of one SDE to that SDE before the change, or None if it is not affected.
    undo: Callable[[Sequence[Series]], SDE | None]
    origin: str  #: Completes "The trace comes from ...".


class FormerForm(NamedTuple):
    """A model's series as an earlier release stepped them."""

    series: list[Series]
    origin: str  #: That of the oldest change that was undone.

    def warn(self, stored: str) -> None:
        """Say that a stored "trace" or "checkpoint" keeps the steps of this form."""
        warn(
            f"The {stored} comes from {self.origin}. Its own steps are kept, so its posterior may "
            "be biased: sample afresh."
        )


def former_forms(series: Sequence[Series]) -> list[FormerForm]:
    """Return the forms that earlier releases gave to a model, newest first; usually none."""
    forms: list[FormerForm] = []
    for change in CHANGES:
        groups = by_sde(forms[-1].series if forms else series).values()
        undone = [_undone(change.undo, group) for group in groups]
        if any(undone):
            pairs = zip(undone, groups, strict=True)
            forms.append(FormerForm([s for old, new in pairs for s in old or new], change.origin))
    return forms


def find_former_form(
    series: Sequence[Series], stored: str, *tests: Callable[[list[Series]], bool]
) -> list[Series]:
    """Return the form of a model that fits a stored run, with a warning if it is a former one.

    Each of the `tests`, strictest first, is tried on every form, newest first. If no form passes
    any, the present one is returned, and the caller reports the mismatch.
    """
    present, forms = list(series), former_forms(series)
    for fits in tests if forms else ():
        if fits(present):
            break
        for form in forms:
            if fits(form.series):
                form.warn(stored)
                return form.series
    return present


def before_fitted_steps(series: Sequence[Series]) -> list[Series]:
    """Return the series as they were stepped before exact steps and moving change points."""
    groups = by_sde(series).values()
    return [each for group in groups for each in _undone(_with_plain_steps, group) or group]


def with_plain_guides(series: Sequence[Series]) -> list[Series]:
    """Return the series as they were guided before any state was held as a logarithm."""
    return [replace(each, sde=each.sde.with_plain_guide) for each in series]


def has_plain_guides(series: Sequence[Series], draws: xr.Dataset) -> bool:
    """Return whether a trace's last keys name a plain guide, where there is now another."""
    firsts = (group[0] for group in by_sde(series).values())
    last = ((s.sde, draws[s.key_name].isel(draw=-1)) for s in firsts if s.key_name in draws)
    forms = ((sde, sde.for_key(int(key))) for sde, keys in last for key in keys.values.flat)
    return any(form.logged_states != sde.logged_states for sde, form in forms)


def with_filters_of(series: Sequence[Series], keys: Sequence[int]) -> list[Series]:
    """Return the series with the filters that a stored key of each stands for."""
    return [replace(s, sde=s.sde.for_key(int(key))) for s, key in zip(series, keys, strict=True)]


def has_former_filters(series: Sequence[Series], keys: Sequence[int]) -> bool:
    """Return whether some of a state's keys stand for filters that have since been revised."""
    pairs = zip(series, keys, strict=False)  # A state that has no density yet has no keys.
    return any(s.sde.for_key(int(key)).is_revised != s.sde.is_revised for s, key in pairs)


def has_former_keys(series: Series, draws: xr.Dataset) -> bool:
    """Return whether a trace's keys show that it predates the steps that a series now takes.

    Such keys lack the mark, and were drawn from a positive prior or name a filter.
    """
    if not series.sde.has_new_steps:
        return False
    mark = series.sde.key_mark
    keys = draws[series.key_name].values.ravel()[:_KEYS_TO_READ].tolist()
    is_marked = (choice_in(key, mark) and abs(key) & NEW_STEPS_MARK for key in keys)
    return not all(is_marked) and all(key >= 0 or choice_in(key) for key in keys)


def form_of_keys(series: Sequence[Series], draws: xr.Dataset) -> list[Series]:
    """Return the series in the form that a trace's keys belong to."""
    is_former = any(has_former_keys(group[0], draws) for group in by_sde(series).values())
    return before_fitted_steps(series) if is_former else list(series)


def resume_first_release(target: Target) -> None:
    """Keep a format 1 checkpoint's steps, and its joint update of all the series."""
    target.structure = None
    if forms := former_forms(target.series):
        target.series = forms[-1].series
        forms[-1].warn("checkpoint")


def _undone(
    undo: Callable[[Sequence[Series]], SDE | None], group: Sequence[Series]
) -> list[Series] | None:
    """Return the series of one SDE before a change, or None if there were no others."""
    if (sde := undo(group)) is None:
        return None
    try:
        # Advice on this form's steps would reach users whose runs never had them.
        with warnings.catch_warnings(action="ignore", category=MLSRKWarning):
            timelines = sde.timelines(group[0].all_times)
    except ValueError:  # The earlier release refused this model, so it stored no run of it.
        return None
    return [replace(s, sde=sde, timeline=t) for s, t in zip(group, timelines, strict=True)]


def _with_plain_steps(group: Sequence[Series]) -> SDE | None:
    """Take Heun's steps by default, and let steps straddle the change points."""
    sde, numerics = group[0].sde, group[0].sde.numerics
    # A lag, or a scheme that is exact by name, was never stored by an earlier release.
    has_lags = sde.equations.shifts is not None and sde.events.change_points.start > 0
    if sde.equations.jumps:
        return None
    if not sde.has_new_steps or has_lags or (sde.has_exact_steps and not numerics.is_default):
        return None
    if numerics.is_default:
        numerics = replace(numerics, scheme=HEUN, level=STEPPING_LEVEL)
    drift, diffusion = sde.with_known_switches
    equations = replace(sde.equations, drift=drift, diffusion=diffusion, shifts=None)
    events = replace(sde.events, change_points=range(0))
    return replace(sde, equations=equations, events=events, numerics=numerics)


def _with_unaligned_events(group: Sequence[Series]) -> SDE | None:
    """Put impulses, resets and the jumps of covariates back at the times that the user gave."""
    sde, given, events = group[0].sde, group[0].sde.equations, group[0].sde.events
    moved = [c for c in events.covariates.by_name.values() if (c.knots != c.table.times).any()]
    tables = [*(table for _, table, _ in events.impulses.tables), *events.impulses.resets.values()]
    if not moved and all(t is None or np.array_equal(t.times, t.given_times) for t in tables):
        return None
    knots = {graph: _given_knots(c, graph) for c in moved for graph in c.knot_graphs}

    def restored(graph: Graph) -> Graph:
        return graphs.replace([graph], knots)[0]

    equations = replace(
        given,
        drift=restored(given.drift),
        diffusion=restored(given.diffusion),
        log_density=restored(given.log_density),
        exact={column: restored(value) for column, value in given.exact.items()},
    )
    events = replace(
        events,
        covariates=_each_covariate(events.covariates, _unaligned_covariate),
        impulses=_unaligned_impulses(events.impulses),
        switches=[replace(each, argument=restored(each.argument)) for each in events.switches],
    )
    drift, diffusion = map(restored, sde.as_written)
    return replace(sde, equations=equations, events=events, as_written=(drift, diffusion))


def _given_knots(covariate: Covariate, knots: Graph) -> Graph:
    """Return the times as given, in place of the graph of a covariate's aligned knots."""
    if covariate.table.subjects is None:
        return pt.as_tensor(covariate.table.times)
    # Each subject's knots reach the graph as parameters, so they are looked up by value.
    aligned, rows = np.unique(covariate.knots, return_index=True)
    return pt.as_tensor(covariate.table.times[rows])[pt.searchsorted(aligned, knots)]


def _unaligned_covariate(covariate: Covariate) -> Covariate:
    former = copy.copy(covariate)
    former.knots = covariate.table.times
    return former


def _unaligned_impulses(impulses: Impulses) -> Impulses:
    def as_given(table: TimeTable) -> TimeTable:
        return replace(table, times=table.given_times)

    former = copy.copy(impulses)
    former.tables = [(state, as_given(table), first) for state, table, first in impulses.tables]
    former.resets = {state: table and as_given(table) for state, table in impulses.resets.items()}
    return former


def _without_cuts(group: Sequence[Series]) -> SDE | None:
    """Let steps straddle the switches in time and the corners of covariates."""
    sde, timeline = group[0].sde, group[0].timeline
    has_corners = any(map(len, timeline.corners(timeline.times).values()))
    if sde.subjects or not (sde.events.switches or has_corners):
        return None
    drift, diffusion = sde.as_written
    equations = replace(sde.equations, drift=drift, diffusion=diffusion)
    covariates = _each_covariate(sde.events.covariates, _CovariateWithoutCorners)
    events = replace(sde.events, switches=(), covariates=covariates)
    return replace(sde, equations=equations, events=events)


class _CovariateWithoutCorners(Covariate):
    def __init__(self, covariate: Covariate) -> None:
        vars(self).update(vars(covariate))

    def corners(self, subject: int, times: np.ndarray, dt: float) -> np.ndarray:
        return np.zeros(0)


def _each_covariate(covariates: Covariates, undo: Callable[[Covariate], Covariate]) -> Covariates:
    former = copy.copy(covariates)
    former.by_name = {name: undo(each) for name, each in covariates.by_name.items()}
    return former


#: Newest first. Each change is undone on top of those before it in this list.
CHANGES = (
    Change(
        _with_unaligned_events,
        "an earlier release, in which the rounding of float32 could decide the order of a row and "
        "an event at the same time",
    ),
    Change(
        _without_cuts,
        "the first release, whose steps could straddle a switch in time or miss a covariate's "
        "spike",
    ),
)
