"""Guide a hidden state that sets the noise of exact data, as in a stochastic volatility model.

A linearised step carries no information about such a state. So each exact channel's squared
innovation over a gap (its "miss", squared) is treated as a noisy observation of its variance, made
at the gap's start, as in the quasi-likelihood of a GARCH model. The true density's mode is no place
to linearise, since it tends to zero volatility.
"""

from __future__ import annotations

from pymc_mlsrk.guiding.call import Call, Row
from pymc_mlsrk.guiding.gaussian import Potential, is_tame
from pymc_mlsrk.guiding.moments import Moments
from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import Lanes, Variable, repeat, when, where
from pymc_mlsrk.native.matrices import Matrix
from pymc_mlsrk.schemes.base import Boundary

# On the log variance. One step suffices if the variance is exponential in the state, and three if
# it is linear.
_NEWTON_STEPS = 3
# The share of curvature kept for a bounded state, whose long tail the full curvature would leave
# with too few particles.
_SKEWED_CURVATURE = 0.5
# A channel's variance counts as known if its squared coefficient of variation is below this.
_KNOWN = 1e-6


def _noise(call: Call, row: Row, x: Matrix) -> tuple[Matrix, Matrix]:
    """Return each exact channel's variance in one Euler step over a gap, and its gradient."""
    count, start = len(call.model.exact), call.times[row.number]
    variances, slopes = call.space.empty(count), call.space.empty(count, call.model.states)
    assert call.model.volatility is not None
    call.model.volatility(x, call.p, start, row.t - start, row.number.as_float(), variances, slopes)
    return variances, slopes


def record_misses(call: Call, row: Row, start: Matrix, predicted: Moments) -> None:
    """Record each squared innovation, and how much of its variance is due to the gap's noise."""
    record, (noises, _) = row.record, _noise(call, row, start)
    for n in call.space.indices(0, noises.rows):
        coefficients = record.coefficients.row(n).T
        miss = record.values[n] - coefficients.dot(predicted.mean)
        variance = coefficients.dot(predicted.covariance_times(coefficients))
        share = where(variance < noises[n], variance / noises[n], 1.0)  # Zero if it is missing.
        record.squares[n], record.shares[n] = miss * miss, share
        record.other_variances[n] = variance - share * noises[n]


def _length(call: Call, row: Row, n: int, x: Matrix, direction: Matrix, wanted: Lanes) -> Lanes:
    """Return how far to move `x` along a direction to give innovation n the `wanted` variance."""
    record, length = row.record, Variable(call.space.number(0.0))
    for _ in repeat(call.space.number(_NEWTON_STEPS)):
        noises, slopes = _noise(call, row, x + direction * length.get())
        variance = record.other_variances[n] + record.shares[n] * noises[n]
        slope = record.shares[n] * slopes.row(n).T.dot(direction)
        length.set(length.get() + maths.log(wanted / variance) * variance / slope)
    return length.get()


def expand(call: Call, row: Row, x: Matrix) -> None:
    """Record the squared innovations' Gaussian potential, about a state at the gap's start."""
    record, (noises, slopes) = row.record, _noise(call, row, x)
    record.gap_centre.set(x)
    record.gap_gradient.set(0.0)
    record.gap_factor.set(0.0)
    for n in call.space.indices(0, noises.rows):
        variance = record.other_variances[n] + record.shares[n] * noises[n]
        slope = slopes.row(n).T * record.shares[n]
        cross = record.gap_covariance @ slope
        doubt = slope.dot(cross)
        error = 2.0 * (variance * variance + doubt)  # The variance of a normal's square.
        wanted = variance + (record.squares[n] - variance) * (doubt / (doubt + error))
        # A linear update would take a log variance far too high after an outlier.
        gradient = slope * (_length(call, row, n, x, cross, wanted) * (1.0 + doubt / error))
        factor = slope * (1.0 / maths.sqrt(error))
        with when(is_tame(gradient, factor) & (doubt > _KNOWN * variance * variance)):
            record.gap_gradient.set(record.gap_gradient + gradient)
            record.gap_factor.column(n).set(factor)


def update(row: Row, moments: Moments) -> None:
    """Multiply the state's law at the gap's start by the potential that `expand` recorded."""
    moments.narrow(row.record.gap_factor)
    moments.mean.set(moments.mean + moments.covariance_times(row.record.gap_gradient))


def _bounded(call: Call) -> list[Boundary]:
    return [each for each in call.model.boundaries if each.state in call.model.volatile]


def add_to(potential: Potential, call: Call, row: Row) -> None:
    """Multiply the backward filter's potential at the gap's start by the one `expand` recorded."""
    record, kept = row.record, _SKEWED_CURVATURE if _bounded(call) else 1.0
    curvature = record.gap_factor @ record.gap_factor.T * kept
    own = Potential(record.gap_centre, record.gap_gradient, curvature)
    potential.slope.set(potential.slope + own.slope_at(potential.centre))
    potential.curvature.set(potential.curvature + own.curvature)


def keep_off_bounds(call: Call, row: Row, x: Matrix) -> None:
    """Keep a reference state one sd inside its bounds, roughly where a bounded law has its mean.

    At a bound the noise may vanish, and with it the data's information about the state.
    """
    for state, low, high, _ in _bounded(call):
        sd, half = maths.sqrt(abs(row.record.gap_covariance[state, state])), (high - low) / 2
        margin = where(sd < half, sd, half)
        raised = where(x[state] < margin + low, margin + low, x[state])
        x[state] = where(raised > high - margin, high - margin, raised)


def next_reference(call: Call, row: Row, old: Matrix, steered: Matrix) -> Matrix:
    """Return the next reference state: halfway from the `old` one to the `steered` one.

    The damping stops an oscillation, since a reference with too low a volatility steers to one with
    too high a volatility.
    """
    x = steered.copy()
    keep_off_bounds(call, row, x)
    return (old + x) * 0.5
