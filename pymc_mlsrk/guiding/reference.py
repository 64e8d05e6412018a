"""The reference path, about which the guide takes the model to be linear and Gaussian."""

from __future__ import annotations

import math
from typing import NamedTuple

from pymc_mlsrk.guiding import volatility
from pymc_mlsrk.guiding.call import Call, Event, Row, Step
from pymc_mlsrk.guiding.exact import set_constraints
from pymc_mlsrk.guiding.gaussian import is_tame, narrowed, tamed
from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import Lanes, Variable, repeat, repeat_while, when, where
from pymc_mlsrk.native.matrices import Matrix, clipped_cholesky

_MOST_TRIALS = 40  # Of Newton's method at a row, halved steps included.
_TAIL = 6.0  # In sds. At 4, Student's t still gave a variance that grew with the particles.
_HARMLESS_SHARPNESS = 0.25  # So weak a row cannot make the guide much too narrow.
_LEAST_SHARE = 0.1  # Of the curvature; with none, the gradient would pull without limit.
_CLOSE_ENOUGH = 0.1  # The squared length, in sds, of a step that is taken on trust.


class _Expansion(NamedTuple):
    """A row's log density at a state, with its gradient and a factor of its clipped curvature."""

    log_density: Lanes
    gradient: Matrix
    factor: Matrix
    exists: Lanes


def _expand(call: Call, row: Row, x: Matrix) -> _Expansion:
    space, model, count = call.space, call.model, len(call.model.measured)
    value, gradient, curvature = (
        space.empty(1),
        space.empty(model.states),
        space.empty(count, count),
    )
    model.curvature(x, call.p, row.y, row.t, row.number.as_float(), value, gradient, curvature)
    compact, factor = clipped_cholesky(curvature), space.zeros(model.states, count)
    for n, state in enumerate(model.measured):
        factor.row(state).set(compact.row(n))
    return _Expansion(value[0], gradient, factor, is_tame(x, value, gradient, curvature))


def _flattened(call: Call, row: Row, x: Matrix, found: _Expansion) -> Matrix:
    """Return a row's information, less where its density has heavier tails than a normal's.

    A guide that is narrower than its target gives weights with no variance. So the curvature is
    cut to what the density shows a few sds away, on its flatter side.
    """
    if call.model.density_is_quadratic:
        return found.factor @ found.factor.T
    factor, value = found.factor.copy(), call.space.empty(1)
    for n in call.space.indices(0, factor.columns):
        cross = row.record.predicted @ factor.column(n)
        sharpness = factor.column(n).dot(cross)  # The row's precision, over the prediction's.
        with when(sharpness > _HARMLESS_SHARPNESS):
            shift = cross * (_TAIL / maths.sqrt(sharpness * (1.0 + sharpness)))
            along = found.factor.T @ shift
            share = Variable(call.space.number(1.0))
            for side in repeat(call.space.number(2)):
                offset = shift * (2.0 * side.as_float() - 1.0)
                call.model.density(x + offset, call.p, row.y, row.t, row.number.as_float(), value)
                fall = found.log_density + found.gradient.dot(offset) - value[0]
                seen = 2.0 * fall / along.dot(along)
                share.set(where(seen < share.get(), seen, share.get()))
            kept = where(share.get() > _LEAST_SHARE, share.get(), _LEAST_SHARE)
            factor.column(n).set(factor.column(n) * maths.sqrt(kept))
    return factor @ factor.T


def _linearise(
    call: Call, step: Step, x: Matrix, *, record: bool = True
) -> tuple[Matrix, Matrix, Matrix]:
    """Return a step's mean, and its derivatives in the state and in the noise."""
    space, (d, m) = call.space, (call.model.states, call.model.normals)
    mean, by_state, by_noise = space.empty(d), space.empty(d, d), space.empty(d, m)
    call.model.transition(x, call.p, step.t, step.h, mean, by_noise, by_state)
    if not call.model.step_is_linear:
        by_state, by_noise = tamed(by_state), tamed(by_noise)
    if record:
        step.record.before.set(x)
        step.record.mean.set(mean)
        step.record.by_state.set(by_state)
        step.record.by_noise.set(by_noise)
    return mean, by_state, by_noise


def move_moments(call: Call, row: Row, mean: Matrix, covariance: Matrix, *, record: bool) -> None:
    """Carry the state's moments across the gap before a row, and `record` the steps if asked."""

    def meet(event: Event) -> None:
        call.apply(event, mean)
        with when(event.resets):
            covariance.row(event.state).set(0.0)
            covariance.column(event.state).set(0.0)

    for step in call.steps(row, meet):
        predicted, by_state, by_noise = _linearise(call, step, mean, record=record)
        mean.set(predicted)
        covariance.set(by_state @ covariance @ by_state.T + by_noise @ by_noise.T)


def filter_forwards(call: Call, mean: Matrix, covariance: Matrix) -> None:
    """Take the reference from an extended Kalman filter, given the first state's moments."""
    for row in call.rows():
        if call.model.volatile:
            _learn_volatility(call, row, mean, covariance)
        move_moments(call, row, mean, covariance, record=True)
        before = covariance.diagonal()
        if call.model.exact:
            set_constraints(call, row, mean)
            _condition(row, mean, covariance)
        row.record.predicted.set(covariance)
        _update(call, row, mean, covariance)
        after = covariance.diagonal()
        explained = before.map(lambda old, new: where(old == 0.0, 1.0, 1.0 - new / old), after)
        row.record.open_share[0] = 1.0 - explained.least()


def _learn_volatility(call: Call, row: Row, mean: Matrix, covariance: Matrix) -> None:
    """Update the moments at a gap's start by how far a trial crossing misses the exact data."""
    row.record.gap_covariance.set(covariance)
    volatility.keep_off_bounds(call, row, mean)
    predicted = mean.copy(), covariance.copy()
    move_moments(call, row, *predicted, record=False)
    set_constraints(call, row, predicted[0])
    volatility.record_misses(call, row, mean, *predicted)
    volatility.expand(call, row, mean)
    volatility.update(row, mean, covariance)


def _condition(row: Row, mean: Matrix, covariance: Matrix) -> None:
    for n in mean.space.indices(0, row.record.values.rows):
        coefficients = row.record.coefficients.row(n).T
        cross = covariance @ coefficients
        variance = coefficients.dot(cross)
        gain = cross * where(variance > 0.0, 1.0 / variance, 0.0)
        mean.set(mean + gain * (row.record.values[n] - coefficients.dot(mean)))
        covariance.set(covariance - gain @ cross.T)


def _update(call: Call, row: Row, mean: Matrix, covariance: Matrix) -> None:
    """Move the moments to the mode given a row's noisy channels, and expand their density there.

    The covariance may be singular, so a state is kept as `mean + covariance @ dual`.
    """
    space, record, d = call.space, row.record, call.model.states
    x, dual, step, dual_step = mean.copy(), space.zeros(d), space.zeros(d), space.zeros(d)
    gradient, information, given = space.zeros(d), space.zeros(d, d), covariance.copy()
    height, searching = Variable(space.number(-math.inf)), Variable(space.number(0) == 0)
    is_quadratic = call.model.density_is_quadratic
    for _ in range(1) if is_quadratic else repeat_while(searching, _MOST_TRIALS):
        trial, trial_dual = x + step, dual + dual_step
        found = _expand(call, row, trial)
        trial_height = found.log_density - 0.5 * trial_dual.dot(trial - mean)
        step.set(step * 0.5)
        dual_step.set(dual_step * 0.5)
        searching.set(height.get() > -math.inf)  # A row that has no density here says nothing.
        with when(found.exists & (trial_height > height.get())):
            height.set(trial_height)
            x.set(trial)
            dual.set(trial_dual)
            gradient.set(found.gradient)
            information.set(found.factor @ found.factor.T)
            given.set(narrowed(covariance, found.factor))
            pull = gradient + information @ (x - mean)
            shift = given @ pull
            step.set(mean + shift - x)
            dual_step.set(pull - information @ shift - dual)
            searching.set((gradient - dual).dot(step) > _CLOSE_ENOUGH)
    if not is_quadratic:
        step.set(step * where(searching.get(), 0.0, 1.0))
    mean.set(x + step)
    covariance.set(given.symmetric())
    record.centre.set(tamed(mean))
    record.gradient.set(tamed(gradient - information @ step))
    record.information.set(information)


def _follow(call: Call, row: Row, step: Step, x: Matrix) -> None:
    """Take a steered step, and linearise it anew."""
    record = step.record
    normals = record.offset + record.gain @ x
    if not call.model.volatile:
        mean, _, by_noise = _linearise(call, step, x)
        x.set(mean + by_noise @ normals)
        return
    # At a new volatility the same normals would miss the data, so the old step is kept.
    moved = record.mean + record.by_state @ (x - record.before) + record.by_noise @ normals
    _linearise(call, step, volatility.next_reference(call, row, record.before, x))
    x.set(moved)


def follow_guide(call: Call) -> None:
    """Take the reference from a particle that the present guide steers, with no noise."""
    x = call.start.state.copy()
    for row in call.rows():
        if call.model.volatile:
            volatility.keep_off_bounds(call, row, x)
            halfway = volatility.next_reference(call, row, row.record.gap_centre, x)
            volatility.expand(call, row, halfway)
        for step in call.steps(row, lambda event: call.apply(event, x)):
            _follow(call, row, step, x)
        # A guide to the next row alone says nothing of where the path has come from.
        with when(call.stops_at(row)):
            x.set(row.record.centre)
        found = _expand(call, row, x)
        with when(found.exists):
            row.record.centre.set(x)
            row.record.gradient.set(found.gradient)
            row.record.information.set(_flattened(call, row, x, found))
