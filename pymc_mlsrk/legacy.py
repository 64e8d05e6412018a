"""All that exists only so that what earlier releases stored still opens, replays and extends.

| Release | What it did otherwise |
|---|---|
| 8718cc1 | its steps did not end at switches or corners; it had no guides, panels or reweighting |
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pymc_mlsrk.errors import warn
from pymc_mlsrk.model.series import Series, series_of
from pymc_mlsrk.posterior.target import Target

#: Stats of Metropolis, Slice and their kin. In a trace of 8718cc1, only they show that another
#: step sampled some of an SDE's parameters.
STATS_OF_OTHER_STEPS = frozenset({"accept", "nstep_in", "p_jump"})


def upgraded_checkpoint_entry(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return a checkpoint's entry for one task, with the fields that its format may lack."""
    address = {"source": None, "stride": 1} | entry["address"]
    tuning = {"guide": "off", "shortfall": 0.0, "panel": None, "warp": None} | entry["tuning"]
    return {**entry, "address": address, "tuning": tuning}


def as_first_released(series: Sequence[Series]) -> list[Series] | None:
    """Return the series with no step ending at a switch or a corner, if that changes any."""
    former = list(map(_without_cuts, series))
    return [old or new for old, new in zip(former, series, strict=True)] if any(former) else None


def _without_cuts(series: Series) -> Series | None:
    sde, timeline = series.sde, series.timeline
    has_corners = any(map(len, timeline.corners(timeline.times).values()))
    if sde.subjects or not (sde.events.switches or has_corners):
        return None
    drift, diffusion = sde.as_written
    equations = replace(sde.equations, drift=drift, diffusion=diffusion)
    events = replace(sde.events, switches=(), cuts_at_corners=False)
    former = replace(sde, equations=equations, events=events)
    return series_of(former, series.key_name, series.all_times, series.table)[0]


def warn_of_former_steps(stored: str) -> None:
    """Say that a stored "trace" or "checkpoint" keeps the first release's steps."""
    warn(
        f"The {stored} comes from the first release, whose steps could straddle a switch in time "
        "or miss a covariate's spike. Its own steps are kept, so its posterior may be biased: "
        "sample afresh."
    )


def resume_first_release(target: Target) -> None:
    """Keep a format 1 checkpoint's steps, and its way of moving all the series together."""
    target.structure = None
    if (former := as_first_released(target.series)) is not None:
        target.series = former
        warn_of_former_steps("checkpoint")
