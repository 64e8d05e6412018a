"""What a call does before any particle moves: place the moving events, and find the exact laws."""

from __future__ import annotations

import numpy as np

from pymc_mlsrk.filtering.grid import CUT
from pymc_mlsrk.filtering.intrinsics import call, compiled
from pymc_mlsrk.filtering.job import ESS, LOG_LIKELIHOOD, LOST, Job

SAME_TIME = 16 * np.finfo(float).eps  # Relative. An event this near to a row is meant to be at it.


@compiled
def prepare(job: Job) -> bool:
    """Fill in all that depends on the parameters; return False if their density is zero."""
    if len(job.moving_times) and not _place_moving_events(job):
        return False
    if job.stationary != 0:
        law = job.parameters[job.stationary_place :]
        call(job.stationary_coefficients, job.linear, job.parameters, job.times[0])
        call(job.stationary, job.linear, law, job.linear_scratch)
        if np.isnan(law[0]):
            return False
    if job.transition != 0:
        _find_transitions(job)
    return True


@compiled
def give_zero_density(job: Job) -> None:
    """Leave the outputs of a filter whose particles all died at once, with no paths."""
    for path in range(len(job.lost)):
        job.log_likelihoods[path], job.lost[path] = -np.inf, 0.0
    job.report[0, LOG_LIKELIHOOD], job.report[0, ESS], job.report[0, LOST] = -np.inf, 0.0, 0.0
    for states in (job.cloud, job.history, job.trail):
        for slot in range(len(states)):
            for state in range(len(job.bounds)):
                for particle in range(job.particles):
                    states[slot, state, particle] = np.nan


@compiled
def _find_transitions(job: Job) -> None:
    for interval in range(job.first_intervals[len(job.observations)]):
        start, first = job.edges[interval], job.first_steps[interval]
        steps = job.first_steps[interval + 1] - first
        h = (job.edges[interval + 1] - start) / steps
        for step in range(steps):
            midpoint = start + (step + 0.5) * h
            call(job.transition_coefficients, job.linear, job.parameters, midpoint)
            law, memo = job.transitions[first + step], job.memo
            call(job.transition, job.linear, h, memo[0], len(memo), law, job.linear_scratch)


@compiled
def _sort_moving_events(job: Job) -> bool:
    """Find the events' times and their order; return False if a time is NaN.

    The order of the last call is nearly right, so an insertion sort is quick. Ties go by the
    events' numbers, so the outcome does not depend on that call.
    """
    times, order = job.moved_times, job.moved_order
    first_shift = np.int64(job.parameters[job.shifts_place])
    for event in range(len(times)):
        times[event] = (
            job.moving_times[event] + job.parameters[first_shift + job.moving_shifts[event]]
        )
        if np.isnan(times[event]):
            return False
    for end in range(1, len(order)):
        event, place = order[end], end
        while place > 0 and (times[order[place - 1]], order[place - 1]) > (times[event], event):
            order[place] = order[place - 1]
            place -= 1
        order[place] = event
    return True


@compiled
def _place_moving_events(job: Job) -> bool:
    """Write the grid in which an interval begins at each moving event.

    Each fixed interval is one step of level 0, and each part of it takes as many steps as the
    whole did. A part shrinks to nothing as its event reaches an edge, so the likelihood is
    continuous in the event's time. Return False if an event that must happen falls before `t0`.
    """
    if not _sort_moving_events(job):
        return False
    times, order = job.moved_times, job.moved_order
    tolerance = SAME_TIME * max(abs(job.times[0]), abs(job.times[len(job.observations)]))
    placed = intervals = events = 0
    while placed < len(order) and times[order[placed]] < job.times[0] - tolerance:
        if job.moving_required[order[placed]]:
            return False
        placed += 1

    for row in range(len(job.observations)):
        for fixed in range(job.fixed_first_intervals[row], job.fixed_first_intervals[row + 1]):
            intervals = _begin_interval(job, intervals, job.fixed_edges[fixed], events)
            for event in range(job.fixed_first_events[fixed], job.fixed_first_events[fixed + 1]):
                job.event_states[events] = job.fixed_event_states[event]
                job.event_amounts[events] = job.fixed_event_amounts[event]
                events += 1
            while (
                placed < len(order)
                and times[order[placed]] < job.fixed_edges[fixed + 1] - tolerance
            ):
                event = order[placed]
                if times[event] > job.edges[intervals - 1] + tolerance:
                    intervals = _begin_interval(job, intervals, times[event], events)
                if job.moving_states[event] != CUT:
                    job.event_states[events] = job.moving_states[event]
                    job.event_amounts[events] = job.moving_amounts[event]
                    events += 1
                placed += 1
        job.first_intervals[row + 1] = intervals
    _begin_interval(job, intervals, job.times[len(job.observations)], events)
    return True


@compiled
def _begin_interval(job: Job, interval: int, time: float, first_event: int) -> int:
    job.edges[interval], job.first_events[interval] = time, first_event
    return interval + 1
