"""Estimate how far rounding could take a guided filter's log-likelihood from the right one.

Whatever steers a particle, its weight is right. But a particle that misses a precise value by many
sds has next to no weight, and then almost every estimate is far too low.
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
#: Of the rounding in a sum of precisions, over a backward pass. It was measured on random linear
#: models, against a Kalman filter in long decimals.
_GROWTH = 100.0


def _record(call: Call, rounding: Lanes) -> None:
    """Keep the largest estimate. NaN is a fault of the model's, which shows as lost particles."""
    worst = call.start.rounding
    worst[0] = where(rounding > worst[0], rounding, worst[0])


def check_row(call: Call, x: Matrix, noise: Matrix, precisions: Matrix) -> None:
    """Allow for a row's errors being small beside the state, or beside the noise of its gap.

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
    """Allow for a start that is so vague that its own precision is lost beside the data's."""
    _record(call, where(normals.information > 1.0, _GROWTH * EPSILON * normals.condition(), 0.0))
