"""Turn a row's exact observations into linear constraints on the state."""

from __future__ import annotations

import math

from pymc_mlsrk.guiding.call import Call, Row
from pymc_mlsrk.guiding.gaussian import tamed
from pymc_mlsrk.guiding.model import ExactChannel
from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import Lanes, Variable, repeat_while, when, where
from pymc_mlsrk.native.matrices import Matrix

#: Where to begin if the predicted state is outside the function's domain, or its slope is zero.
_OTHER_STARTS = (0.5, -0.5, 2.0, -2.0, 1e-3, -1e-3, 1e3, -1e3)
_MOST_TRIALS = 2000  # Newton's method comes down an exponential by one unit a step.
_LONGEST_STEP = 4.0  # In units of the argument's size, or of one.
_SETTLED = 1e-14  # A step that is a smaller share of its scale is rounding.
_TOLERANCE = 1e-9  # Within this share of its scale, a value fits.


def set_constraints(call: Call, row: Row, predicted: Matrix) -> None:
    """Fill in a row's constraints, `coefficients @ x = values`.

    An observed value that no state can produce becomes the impossible constraint 0 = 1.
    """
    record = row.record
    for n, channel in enumerate(call.model.exact):
        y, coefficients = row.y[channel.column], record.coefficients.row(n)
        coefficients.set(0.0)
        record.values[n] = record.log_slopes[n] = record.tolerances[n] = 0.0
        with when(y == y):
            curve = _Curve(call, row, channel)
            u = curve.solve(y, predicted)
            value, slope = curve(u)
            tolerance = _TOLERANCE * (abs(u) + abs(y / slope))
            exists = (abs((value - y) / slope) <= tolerance) & curve.allows(u)
            record.values[n] = 1.0
            with when(exists):
                coefficients.set(curve.coefficients.T)
                size = tamed(curve.coefficients * predicted).map(abs).sum()
                record.values[n], record.tolerances[n] = u, tolerance + _TOLERANCE * size
                record.log_slopes[n] = maths.log(abs(slope))


class _Curve:
    """The monotone function through which a channel is seen."""

    def __init__(self, call: Call, row: Row, channel: ExactChannel) -> None:
        self._call, self._row, self._channel = call, row, channel
        self.coefficients = call.space.empty(call.model.states)

    def __call__(self, u: Lanes) -> tuple[Lanes, Lanes]:
        space, row = self._call.space, self._row
        argument, value, slope = space.empty(1), space.empty(1), space.empty(1)
        argument[0] = u
        self._channel.function(
            argument, self._call.p, row.t, row.number.as_float(), value, slope, self.coefficients
        )
        return value[0], slope[0]

    def allows(self, u: Lanes) -> Lanes:
        """Return whether an argument is within its bounds."""
        return (u >= self._channel.bounds[0]) & (u <= self._channel.bounds[1])

    def _first_guess(self, predicted: Matrix) -> Lanes:
        space = self._call.space
        low, high = self._channel.bounds
        others = [low + (high - low) / 2, low + 1, high - 1, *_OTHER_STARTS]
        others = [each for each in others if low < each < high]
        starts = space.empty(1 + len(others))
        starts[0] = self.coefficients.dot(predicted)
        for n, start in enumerate(others, 1):
            starts[n] = start
        guess, searching = Variable(starts[0]), Variable(space.number(0) == 0)
        for trial in repeat_while(searching, starts.rows):
            guess.set(starts[trial])
            value, slope = self(guess.get())
            usable = (abs(value) + abs(slope) < math.inf) & (slope != 0.0)
            searching.set(~(usable & self.allows(guess.get())))
        return guess.get()

    def solve(self, y: Lanes, predicted: Matrix) -> Lanes:
        """Return where the function is `y`, by Newton's method, halving steps that do not help."""
        space = self._call.space
        at_zero, _ = self(space.number(0.0))
        if self._channel.is_linear:
            return y - at_zero
        u, step = Variable(self._first_guess(predicted)), Variable(space.number(0.0))
        least_miss, searching = Variable(space.number(math.inf)), Variable(space.number(0) == 0)
        for _ in repeat_while(searching, _MOST_TRIALS):
            trial = u.get() + step.get()
            value, slope = self(trial)
            helps = (abs(y - value) < least_miss.get()) & (slope != 0.0) & self.allows(trial)
            step.set(0.5 * step.get())
            with when(helps):
                newton = (y - value) / slope
                longest = _LONGEST_STEP * where(abs(trial) > 1.0, abs(trial), 1.0)
                u.set(trial)
                least_miss.set(abs(y - value))
                step.set(where(abs(newton) > longest, newton / abs(newton) * longest, newton))
            searching.set(abs(step.get()) > _SETTLED * abs(u.get()))
        return u.get()
