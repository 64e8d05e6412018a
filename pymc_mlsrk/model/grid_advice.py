"""Warn of times and events that make the answer doubtful, or the steps needlessly many."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from pymc_mlsrk.errors import warn
from pymc_mlsrk.model.inputs.grid import same_time
from pymc_mlsrk.model.sde import SDE
from pymc_mlsrk.model.timeline import Timeline
from pymc_mlsrk.model.tracing.switches import Switch

_LONG_GAP = 8  # In units of the default dt.
_FEWEST_REPEATS = 3  # Fewer long gaps, or runs of missing rows, are no pattern.
_WASTE = 4  # Warn if close times multiply the number of steps by this factor.
_WASTE_BY_CORNERS = 16  # The same for a covariate's corners, whose steps are needed.
_STEPS_TO_SEE = 2  # A pulse that spans fewer steps is missed, or badly integrated.
_MOST_SUBJECTS = 20  # The subjects that are searched for a short pulse.


def warn_of_waste(sde: SDE, timelines: Sequence[Timeline]) -> None:
    """Say so if bursts of close times, or a rough covariate, multiply the steps."""
    dt, gaps = timelines[0].dt, np.concatenate([np.diff(each.times) for each in timelines])
    steps, long = sum(each.uncut.all_steps for each in timelines), gaps[gaps >= _LONG_GAP * dt]
    if sde.numerics.dt is None and len(long) >= _FEWEST_REPEATS * len(timelines):
        better = float(f"{np.median(long):.2g}")
        if (waste := steps / np.ceil(gaps / better - 0.01).clip(gaps > 0).sum()) >= _WASTE:
            warn(
                f"The times of {sde.name!r} come in bursts. The default dt, their median gap, is "
                f"{dt:.3g}, and makes {waste:.0f} times the steps of dt={better:g}. Give that, "
                f"unless the state changes much within {dt:.3g}; or give dt={dt:.3g}, to keep it."
            )
    for name in sde.events.covariates.by_name:
        corners = sum(len(each.corners(each.times)[name]) for each in timelines)
        if corners > _WASTE_BY_CORNERS * max(steps, 1):
            warn(
                f"covariates[{name!r}] has {corners:,} sharp corners, and a step ends at each, "
                f"which makes {sde.name!r} about {corners / max(steps, 1):.0f} times as costly. "
                "Use level=0 or 1, since its steps are short already, or smooth the table."
            )


def warn_of_windows(sde: SDE, times: np.ndarray, table: np.ndarray) -> None:
    """Warn if a total is reported more seldom than its accumulator resets."""
    every_row = {state for state, own in sde.events.impulses.resets.items() if own is None}
    if not every_row or not np.isnan(table).any():
        return
    for channel, states in enumerate(sde.observation.states_by_channel(sde.equations)):
        reports = [_reports(times[rows], table[rows, channel]) for rows in sde.rows_of(times)]
        if states & every_row and _is_regularly_missing(reports):
            state = sde.states.names[min(states & every_row)]
            warn(
                f"Channel {channel} of {sde.name!r} is regularly missing, but the accumulator "
                f"{state!r} resets at every row, so each value is taken to cover only the gap "
                f"before it. If it covers all the time since the last report, give accumulators="
                f"{{{state!r}: report_times}}. If not, list all the times there."
            )


def _reports(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return which of the distinct times have a value."""
    return np.flatnonzero(np.isin(np.unique(times), times[~np.isnan(values)]))


def _is_regularly_missing(reports: Sequence[np.ndarray]) -> bool:
    """Return whether most reports follow a missing row, or those that do are evenly spaced."""
    late = [own[np.diff(own, prepend=-1) > 1] for own in reports]
    count, spacings = sum(map(len, late)), np.concatenate([np.diff(own) for own in late])
    is_even = len(spacings) >= _FEWEST_REPEATS - 1 and np.ptp(spacings) == 0
    return is_even or (count > 1 and 2 * count > sum(map(len, reports)))


def warn_of_pulses(
    sde: SDE,
    timelines: Sequence[Timeline],
    moving: Sequence[Switch],
    examples: Iterable[np.ndarray],
) -> None:
    """Warn if switches whose times are parameters could make a pulse that falls between steps."""
    tried = timelines[:_MOST_SUBJECTS]
    widths = [min(_narrowest(sde, each, moving, values) for each in tried) for values in examples]
    step = timelines[0].dt / 2**sde.numerics.level
    if max(widths) < _STEPS_TO_SEE * step:
        warn(
            f"{sde.name!r} has repeating or curved switches in time that depend on variables or "
            "pm.Data, and its steps cannot end at those. At the initial point two are "
            f"{widths[0]:.3g} apart, and a step is up to {step:.3g} long, so the pulse between "
            "them can be missed. Write each as (t > start), or use ml.Lagged; or lower dt."
        )


def _narrowest(
    sde: SDE, timeline: Timeline, moving: Sequence[Switch], parameters: np.ndarray
) -> float:
    """Return the least time from a flip of a parameter-dependent switch to any other flip."""
    values = dict(
        zip(sde.equations.parameters, sde.values(parameters, timeline.subject), strict=True)
    )
    known = timeline.events.switches
    try:
        found = timeline.flips([*known, *moving], values, timeline.times)
    except (ValueError, IndexError):  # These parameter values are outside the model's support.
        return np.inf
    own, every = np.concatenate(found[len(known) :]), np.sort(np.concatenate(found))
    tolerance = 1e-6 * timeline.dt + same_time(timeline.times, timeline.dt, timeline.precision)
    padded = np.r_[-np.inf, every, np.inf]
    after = padded[np.searchsorted(padded, own + tolerance)] - own
    before = own - padded[np.searchsorted(padded, own - tolerance) - 1]
    return float(np.minimum(before, after).min(initial=np.inf))
