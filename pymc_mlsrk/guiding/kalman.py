"""The likelihood of a linear Gaussian model, from the guide's forward pass alone.

The guide to all rows leaves such a model's particles no noise, so whoever wants only the likelihood
need not run them. This covariance form rounds worse than they do where data are very precise. It
keeps a bound on its rounding, and gives NaN, which calls in the particles, if that could show.
"""

from __future__ import annotations

import math

from pymc_mlsrk.guiding.call import Call, Row
from pymc_mlsrk.guiding.exact import set_constraints
from pymc_mlsrk.guiding.gaussian import is_tame
from pymc_mlsrk.guiding.records import RowRecord
from pymc_mlsrk.guiding.reference import move_moments
from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import Lanes, Variable, when, where
from pymc_mlsrk.native.matrices import Matrix, clipped_cholesky

# In units of a float's precision: a tenth of what a replay allows, absolutely and relatively.
_MOST_ROUNDING, _MOST_RELATIVE_ROUNDING = 5e8, 5e5
_CLIPPED = 1e-12  # A share of the curvature. If its factor misses more, it is not a normal's.


class KalmanFilter:
    """The state's moments, and the log-likelihood so far."""

    def __init__(self, call: Call, mean: Matrix, covariance: Matrix) -> None:
        self._call, self._mean, self._covariance = call, mean, covariance
        self._log, self._rounding = (Variable(call.space.number(0.0)) for _ in range(2))
        self._widest = call.space.zeros(mean.rows)  #: Each state's largest variance so far.

    def log_likelihood(self) -> Lanes:
        """Run through the rows, and leave each one's log density first in its record."""
        call, mean, covariance = self._call, self._mean, self._covariance
        for row in call.rows():
            before = self._log.get()
            move_moments(call, row, mean, covariance, record=False)
            if call.model.exact:
                self._condition(row)
            self._update(row)
            call.row_array[row.number * RowRecord.size(call.model)] = self._log.get() - before
        log = self._log.get()
        is_sound = self._rounding.get() < _MOST_ROUNDING + _MOST_RELATIVE_ROUNDING * abs(log)
        return where(is_sound & is_tame(mean, covariance) & (abs(log) < math.inf), log, math.nan)

    def _add(self, log: Lanes, rounding: Lanes) -> None:
        self._log.set(self._log.get() + log)
        self._rounding.set(self._rounding.get() + rounding)

    def _condition(self, row: Row) -> None:
        """Take in the exact channels."""
        mean, covariance, record = self._mean, self._covariance, row.record
        set_constraints(self._call, row, mean)
        self._widest.set(self._widest.map(lambda a, b: where(a > b, a, b), covariance.diagonal()))
        for n in mean.space.indices(0, record.values.rows):
            coefficients = record.coefficients.row(n).T
            miss = record.values[n] - coefficients.dot(mean)
            size = (coefficients * coefficients).dot(self._widest)
            # A channel that is missing, or that no noise has yet reached, has only to fit.
            with when(~((size == 0.0) & (abs(miss) <= record.tolerances[n]))):
                cross = covariance @ coefficients
                precision = 1.0 / coefficients.dot(cross)
                square = miss * miss * precision
                log_scale = 0.5 * maths.log(precision * (0.5 / math.pi)) - record.log_slopes[n]
                self._add(log_scale - 0.5 * square, size * precision * (1.0 + square))
                mean.set(mean + cross * (miss * precision))
                covariance.set(covariance - cross * precision @ cross.T)

    def _update(self, row: Row) -> None:
        """Take in the noisy channels, whose log density is quadratic in the state."""
        call, mean, covariance = self._call, self._mean, self._covariance
        space, model, count = call.space, call.model, len(call.model.measured)
        value, gradient = space.empty(1), space.empty(model.states)
        curvature = space.empty(count, count)
        number = row.number.as_float()
        model.curvature(mean, call.p, row.y, row.t, number, value, gradient, curvature)
        compact, factor = clipped_cholesky(curvature), space.zeros(model.states, count)
        for n, state in enumerate(model.measured):
            factor.row(state).set(compact.row(n))
        missed = (compact @ compact.T - curvature).map(abs).sum()
        sharpness = ((factor * factor).T @ covariance.diagonal()).sum()

        determinant = Variable(space.number(1.0))
        for n in space.indices(0, count):
            cross = covariance @ factor.column(n)
            growth = 1.0 + factor.column(n).dot(cross)
            determinant.set(determinant.get() * growth)
            covariance.set(covariance - cross * (1.0 / growth) @ cross.T)
        covariance.set(covariance.symmetric())
        shift = covariance @ gradient
        mean.set(mean + shift)
        log = value[0] + 0.5 * (gradient.dot(shift) - maths.log(determinant.get()))
        is_normal = missed <= _CLIPPED * curvature.map(abs).sum()
        self._add(where(is_normal, log, math.nan), sharpness * (1.0 + abs(value[0])))
