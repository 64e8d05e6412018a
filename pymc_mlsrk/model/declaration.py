"""The checks of a new SDE that need all its parts together."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_mlsrk.compiler.graphs import inputs_among, interpreted, random_variables
from pymc_mlsrk.compiler.stationary import check_stationary
from pymc_mlsrk.errors import warn
from pymc_mlsrk.jumping.model import MOST_EVENTS
from pymc_mlsrk.jumping.module import JumpRoutine
from pymc_mlsrk.model.dims import check_channel_labels
from pymc_mlsrk.model.event_advice import (
    warn_if_resets_end,
    warn_of_missed_impulses,
    warn_of_unknown_history,
)
from pymc_mlsrk.model.exact_data import OR_SOME_ERROR
from pymc_mlsrk.model.exact_inverse import check_invertible
from pymc_mlsrk.model.exact_start import check_exact_start
from pymc_mlsrk.model.grid_advice import warn_of_pulses, warn_of_waste, warn_of_windows
from pymc_mlsrk.model.inputs.data import to_floats
from pymc_mlsrk.model.inputs.frames import column_labels
from pymc_mlsrk.model.inputs.labels import warn_if_misaligned
from pymc_mlsrk.model.sde import SDE
from pymc_mlsrk.model.timeline import Timeline
from pymc_mlsrk.model.tracing.equations import Traced, initial_parameters
from pymc_mlsrk.model.tracing.functions import known_value
from pymc_mlsrk.model.tracing.tracer import Inputs

_SHIFTS = (0.0, 0.0137)  # Added to the initial point, where two parameters may be equal by design.


def check_declaration(
    model: pm.Model, sde: SDE, traced: Traced, inputs: Inputs, observed: Any, dims: Any
) -> np.ndarray:
    """Return the data as floats, all NaN if there are none, or say what is wrong."""
    times = sde.clock.numbers("times", sde.clock.labels, ordered=not sde.subjects)
    timelines = sde.timelines(times)
    max(timelines, key=lambda each: each.coarsest.all_steps).grid(sde.numerics.level)
    _check_start(sde)
    _check_exact_counts(sde)
    if sde.equations.stationary is not None:
        check_stationary(sde.equations, sde.states.names)
    warn_of_missed_impulses(sde, timelines)
    warn_of_unknown_history(model.root, sde, timelines)
    warn_if_resets_end(sde, timelines)
    table = np.full((len(times), len(sde.observation.lowest_count)), np.nan)
    values = table[:, 0] if table.shape[1] == 1 else table
    if observed is not None:
        values = to_floats("observed", observed)
        table = sde.check_data(times, values)
        warn_if_misaligned("observed", observed, sde.clock)
        if sde.subjects:
            sde.subjects.warn_if_misaligned("observed", observed)
        check_channel_labels(model, sde, column_labels(observed), dims)
        warn_of_windows(sde, times, table)

    example = functools.partial(initial_parameters, model.root, traced.parameters)
    inputs.per_observation.check(sde.equations, times, table, lambda: sde.values(example()))
    if sde.equations.exact and observed is not None:
        examples = list(map(example, _SHIFTS))
        check_invertible(sde, times, table, examples)
        check_exact_start(sde, times, table, examples)
    guide = sde.numerics.guide
    sde.compiled("off" if guide == "auto" else guide)  # Raises if the guide cannot be compiled.
    _check_intensities(sde, timelines)
    if traced.switches.unplaced:
        warn_of_pulses(sde, timelines, traced.switches.unplaced, map(example, _SHIFTS))
    if not sde.has_exact_steps:
        warn_of_waste(sde, timelines)
    _warn_if_slow(sde)
    return values


def _check_intensities(sde: SDE, timelines: Sequence[Timeline]) -> None:
    """Refuse a known rate that gives a step more events than it can take one by one."""
    given, move = sde.equations, sde.program.compiled.move
    if not isinstance(move, JumpRoutine):
        return
    longest = max(each.grid(sde.numerics.level).longest_step for each in timelines)
    for kind in move.jumps.kinds:
        is_in_turn = not kind.is_summed or (given.exact and kind.is_steered)
        rate = known_value(given.jumps[kind.number].rate)
        if is_in_turn and rate is not None and rate * longest >= MOST_EVENTS:
            is_regime = given.regimes and kind.number == len(given.jumps) - 1
            raise ValueError(
                f"A rate of {'regimes' if is_regime else 'jumps'} is {rate:g}, so a step of "
                f"{longest:.3g} has {rate * longest:.3g} events, where {MOST_EVENTS:,.0f} is the "
                "most. Check that it is in the unit of times. So many events act as a drift and a "
                "diffusion: write them as those."
            )


def _check_exact_counts(sde: SDE) -> None:
    if sde.equations.flows and sde.equations.exact:
        raise ValueError(
            f"observation sees the channel(s) {list(sde.equations.exact)} exactly, but beside "
            "flows_as='counts' that is possible only for counts that no drift or diffusion moves. "
            f"Use flows_as='diffusion', or {OR_SOME_ERROR}."
        )


def _check_start(sde: SDE) -> None:
    """Check that each known constant in `x0` lies within its bounds, and is whole if a count."""
    given, known = sde.equations, sde.events.known_values
    if not (sde.states.given or given.flows) or random_variables([given.x0]):
        return
    if not all(
        "float" in each.dtype or each in known
        for each in inputs_among([given.x0], given.parameters)
    ):
        return
    unrounded = given.x0 if given.unrounded_x0 is None else given.unrounded_x0
    x0 = interpreted(given.parameters, [given.x0, unrounded])
    unknown = [
        np.full(p.type.shape, np.nan if "float" in p.dtype else 0, p.dtype)
        for p in given.parameters
    ]
    for subject in range(len(sde.places)):
        pairs = zip(given.parameters, unknown, strict=True)
        with sde.naming(subject):
            whole, value = x0(*(known[p][subject] if p in known else v for p, v in pairs))
            for state in np.flatnonzero(np.isnan(whole) & ~np.isnan(value))[:1]:
                raise ValueError(
                    f"x0 is {value[state]:g} for the state {sde.states.names[state]!r}, but "
                    "flows_as='counts' moves whole individuals. Give a whole number that is not "
                    "negative, or use flows_as='diffusion' or 'mean'."
                )
            sde.states.check_start(whole)


def _warn_if_slow(sde: SDE) -> None:
    if sde.program.slow_because:
        warn(
            f"{sde.name!r} takes the general path, which is right but much slower: its "
            f"{', and its '.join(sde.program.slow_because)}. For the fast path, write it with "
            "arithmetic, indexing and elementary functions, or make it smaller."
        )
