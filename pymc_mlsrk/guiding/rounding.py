"""Estimate how far rounding could take a guided filter's log-likelihood from the right one.

The importance weights are valid for any proposal. But if rounding makes the particles miss a
precise observation by many sds, their weights are almost zero, and almost every estimate is far too
low.
"""

from __future__ import annotations

import math

from pymc_mlsrk.guiding.call import Call
from pymc_mlsrk.guiding.gaussian import HUGE, Normals
from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import Lanes, where
from pymc_mlsrk.native.matrices import Matrix

EPSILON = 2.0**-52
#: In log-likelihood: the rounding beyond which a result is not to be trusted.
TOLERANCE = 0.02
#: The factor by which rounding in a sum of precisions grows over a backward pass. It was measured
#: on random linear models, against a Kalman filter in high-precision arithmetic.
_GROWTH = 100.0


def _record(call: Call, rounding: Lanes) -> None:
    """Keep the largest estimate. NaN comes from the model, and is reported as lost particles."""
    worst = call.start.rounding
    worst[0] = where(rounding > worst[0], rounding, worst[0])


def check_row(call: Call, x: Matrix, noise: Matrix, precisions: Matrix) -> None:
    """Record the rounding where observation errors are tiny beside the state or the gap's noise.

    `noise` holds the variance that the gap adds to each state, and `precisions` the diagonal of
    the row's information.
    """
    model, sharpness = call.model, precisions.dot(noise)
    # A particle is placed to within the spacing of floats, here in sds of the error.
    _record(call, EPSILON * maths.sqrt(precisions.dot(x * x) + sharpness))
    # The backward pass adds precisions, of which the smaller is lost in a sum of matrices.
    if max(model.states, model.normals) > 1 or not model.density_is_quadratic:
        _record(call, _GROWTH * EPSILON * sharpness)
    # The guide leaves out a row whose information could overflow.
    _record(call, precisions.map(lambda each: where(each >= HUGE, math.inf, 0.0)).sum())


def check_start(call: Call, normals: Normals) -> None:
    """Record the rounding where the first state's prior precision is lost beside the data's."""
    _record(call, where(normals.information > 1.0, _GROWTH * EPSILON * normals.condition(), 0.0))
