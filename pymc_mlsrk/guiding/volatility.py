"""What the size of exact data's noise says of a hidden state, as prices do of volatility.

A linearised step cannot see that. So the square of each exact channel's miss over a gap counts as a
noisy observation of its variance, made at the gap's start: the quasi-likelihood of a GARCH model.
The true density's mode is no place to linearise, since it runs to zero volatility.
"""

from __future__ import annotations

from pymc_mlsrk.guiding.call import Call, Row
from pymc_mlsrk.guiding.gaussian import Potential, is_tame
from pymc_mlsrk.guiding.moments import Moments
from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import Lanes, Variable, repeat, when, where
from pymc_mlsrk.native.matrices import Matrix
from pymc_mlsrk.schemes.base import Boundary

_NEWTON_STEPS = 3  # On a variance's log: one meets an exponential, and three a line.
_SKEWED_CURVATURE = 0.5  # A bounded state has a long tail, which all the curvature would starve.
_KNOWN = 1e-6  # A variance with a smaller relative variance has nothing to learn.


def _noise(call: Call, row: Row, x: Matrix) -> tuple[Matrix, Matrix]:
    """Return each exact channel's variance in one Euler step over a gap, and its gradient."""
    count, start = len(call.model.exact), call.times[row.number]
    variances, slopes = call.space.empty(count), call.space.empty(count, call.model.states)
    assert call.model.volatility is not None
    call.model.volatility(x, call.p, start, row.t - start, row.number.as_float(), variances, slopes)
    return variances, slopes


def record_misses(call: Call, row: Row, start: Matrix, predicted: Moments) -> None:
    """Compare a row with its predicted moments, and find the part that its gap's noise plays."""
    record, (noises, _) = row.record, _noise(call, row, start)
    for n in call.space.indices(0, noises.rows):
        coefficients = record.coefficients.row(n).T
        miss = record.values[n] - coefficients.dot(predicted.mean)
        variance = coefficients.dot(predicted.covariance_times(coefficients))
        share = where(variance < noises[n], variance / noises[n], 1.0)  # Zero if it is missing.
        record.squares[n], record.shares[n] = miss * miss, share
        record.other_variances[n] = variance - share * noises[n]


def _length(call: Call, row: Row, n: int, x: Matrix, direction: Matrix, wanted: Lanes) -> Lanes:
    """Return how far along a direction a channel's miss has the wanted variance."""
    record, length = row.record, Variable(call.space.number(0.0))
    for _ in repeat(call.space.number(_NEWTON_STEPS)):
        noises, slopes = _noise(call, row, x + direction * length.get())
        variance = record.other_variances[n] + record.shares[n] * noises[n]
        slope = record.shares[n] * slopes.row(n).T.dot(direction)
        length.set(length.get() + maths.log(wanted / variance) * variance / slope)
    return length.get()


def expand(call: Call, row: Row, x: Matrix) -> None:
    """Record the squared misses' potential about a state at the start of their gap."""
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
    """Take the recorded potential into the moments about which it was expanded."""
    moments.narrow(row.record.gap_factor)
    moments.mean.set(moments.mean + moments.covariance_times(row.record.gap_gradient))


def _bounded(call: Call) -> list[Boundary]:
    return [each for each in call.model.boundaries if each.state in call.model.volatile]


def add_to(potential: Potential, call: Call, row: Row) -> None:
    """Take the recorded potential into that at the gap's start."""
    record, kept = row.record, _SKEWED_CURVATURE if _bounded(call) else 1.0
    curvature = record.gap_factor @ record.gap_factor.T * kept
    own = Potential(record.gap_centre, record.gap_gradient, curvature)
    potential.slope.set(potential.slope + own.slope_at(potential.centre))
    potential.curvature.set(potential.curvature + own.curvature)


def keep_off_bounds(call: Call, row: Row, x: Matrix) -> None:
    """Keep a reference one sd inside its bounds, as the mean of a bounded law about is.

    At a bound the noise may vanish, and with it all that the data say.
    """
    for state, low, high, _ in _bounded(call):
        sd, half = maths.sqrt(abs(row.record.gap_covariance[state, state])), (high - low) / 2
        margin = where(sd < half, sd, half)
        raised = where(x[state] < margin + low, margin + low, x[state])
        x[state] = where(raised > high - margin, high - margin, raised)


def next_reference(call: Call, row: Row, old: Matrix, steered: Matrix) -> Matrix:
    """Return a state halfway to a steered one. Too low a volatility steers to too high a one."""
    x = steered.copy()
    keep_off_bounds(call, row, x)
    return (old + x) * 0.5
