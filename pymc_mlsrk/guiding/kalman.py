"""The Kalman filter's likelihood for a linear Gaussian model.

For such a model, the particle filter that looks ahead to all rows gives an estimate with zero
variance, so a caller who wants only the likelihood need not run particles. The Kalman filter
estimates its rounding error, and returns NaN if that error could matter. The particle filter is
then run instead, and `rounding.py` says whether its estimate can be trusted.
"""

from __future__ import annotations

import math

from pymc_mlsrk.guiding.call import Call, Row
from pymc_mlsrk.guiding.exact import set_constraints
from pymc_mlsrk.guiding.gaussian import LogProduct
from pymc_mlsrk.guiding.moments import Moments
from pymc_mlsrk.guiding.records import RowRecord
from pymc_mlsrk.guiding.reference import Gap, Residuals, predict
from pymc_mlsrk.guiding.rounding import EPSILON, TOLERANCE
from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import Lanes, Variable, when, where
from pymc_mlsrk.native.matrices import Matrix

_RELATIVE_TOLERANCE = 1e-9  # For a log-likelihood so low that its last units do not matter.


def _larger(a: Lanes, b: Lanes) -> Lanes:
    return where(a > b, a, b)


class KalmanFilter:
    """The state's moments, and the log-likelihood so far."""

    def __init__(self, call: Call, moments: Moments) -> None:
        space = call.space
        self._call, self._moments = call, moments
        self._log, self._squared_rounding = (Variable(space.number(0.0)) for _ in range(2))
        #: The variance that rounding may have added to each state, at any row so far.
        self._blur = space.zeros(call.model.states)

    def log_likelihood(self) -> Lanes:
        """Return the log-likelihood, and store each row's term as the first float of its record."""
        call, moments = self._call, self._moments
        total = Variable(call.space.number(0.0))
        for row in call.rows():
            self._log.set(call.space.number(0.0))
            self._add_blur(predict(call, row, moments, record=False))
            if call.model.exact:
                self._condition(row)
            self._update(row)
            call.row_array[row.number * RowRecord.size(call.model)] = self._log.get()
            total.set(total.get() + self._log.get())
        log, rounding = total.get(), maths.sqrt(self._squared_rounding.get())
        is_sound = rounding < TOLERANCE + _RELATIVE_TOLERANCE * abs(log)
        return where(is_sound & (abs(log) < math.inf), log, math.nan)

    def _add_blur(self, gap: Gap) -> None:
        """Allow for the rounding of the predicted mean, of its factors, and of the gap's noise."""
        moments = self._moments
        blur = moments.mean * moments.mean * EPSILON**2
        if moments.mean.rows > 1:  # A single variance is only ever scaled and added to.
            # The noise is summed as a covariance, so a pivot is known to EPSILON of its variance.
            is_lost = gap.variances.map(
                lambda variance, pivot: where(pivot * TOLERANCE**2 < EPSILON * variance, 1.0, 0.0),
                gap.pivots,
            )
            blur = blur + moments.variances() * EPSILON**2 + is_lost * gap.variances * EPSILON
        self._blur.set(self._blur.map(_larger, blur))

    def _add(self, log: Lanes) -> None:
        self._log.set(self._log.get() + log)

    def _observe(self, coefficients: Matrix, innovation: Lanes, error: Lanes | float) -> Lanes:
        """Update on one channel, and return the innovation's precision.

        The log-likelihood gains the quadratic term. The caller adds the normalising constant.
        """
        precision = 1.0 / self._moments.observe(coefficients, innovation, error)
        square = innovation * innovation * precision
        self._add(-0.5 * square)
        # An innovation of z sds that is off by e sds changes the log density by z e + e**2 / 2.
        share = (coefficients * coefficients).dot(self._blur) * precision
        self._squared_rounding.set(self._squared_rounding.get() + share * (1.0 + square))
        mean = self._moments.mean
        self._blur.set(self._blur.map(_larger, mean * mean * EPSILON**2))
        return precision

    def _condition(self, row: Row) -> None:
        """Condition on the channels that are observed without error."""
        moments, record = self._moments, row.record
        set_constraints(self._call, row, moments.mean)
        variances = moments.variances()
        for n in self._call.space.indices(0, record.values.rows):
            coefficients = record.coefficients.row(n).T
            innovation = record.values[n] - coefficients.dot(moments.mean)
            is_fixed = (coefficients * coefficients).dot(variances) == 0.0
            # A channel that is missing, or that no noise has yet reached, has only to fit.
            with when(~(is_fixed & (abs(innovation) <= record.tolerances[n]))):
                precision = self._observe(coefficients, innovation, 0.0)
                self._add(0.5 * maths.log(precision * (0.5 / math.pi)) - record.log_slopes[n])

    def _update(self, row: Row) -> None:
        """Update on the channels that are observed with Gaussian error."""
        residuals = Residuals(self._call, row, self._moments.mean)
        shares = LogProduct(self._call.space)  # Of error variance over innovation variance.
        for coefficients, innovation, error in residuals.channels(self._moments.mean):
            shares.include(error * self._observe(coefficients, innovation, error))
        self._add(where(residuals.are_normal(), residuals.constant + 0.5 * shares.log(), math.nan))
