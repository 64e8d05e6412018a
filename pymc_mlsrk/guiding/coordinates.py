"""Between a particle's state and the coordinates in which the guide is Gaussian.

Those are the state itself, but for the logarithms of the states in `GuideModel.logged`. The
reference path, the potentials and the gains are all in the coordinates. The particles never are.
"""

from __future__ import annotations

import math
import sys

from pymc_mlsrk.guiding.model import GuideModel
from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import where
from pymc_mlsrk.native.matrices import Matrix


def coordinates_of(model: GuideModel, x: Matrix, reference: Matrix | None = None) -> Matrix:
    """Return a state's coordinates.

    A step of the scheme can take a positive state to zero or below. It then has the coordinate of
    the `reference`, or else NaN. Any function of the state leaves the estimate unbiased, and the
    reference's coordinate neither kills such a particle nor steers it hard.
    """
    u = x.copy() if model.logged else x
    for n in model.logged:
        has_log = (x[n] >= sys.float_info.min) & (x[n] < math.inf)
        log = maths.log_normal_float(x[n])
        u[n] = where(has_log, log, math.nan if reference is None else reference[n])
    return u


def slopes_of(model: GuideModel, x: Matrix, by_noise: Matrix) -> Matrix:
    """Return the coordinates' derivative in some normals, given the state's."""
    slopes = by_noise.copy() if model.logged else by_noise
    for n in model.logged:
        slopes.row(n).set(by_noise.row(n) * (1.0 / x[n]))
    return slopes


def state_at(model: GuideModel, u: Matrix) -> Matrix:
    """Return the state that has these coordinates."""
    x = u.copy() if model.logged else u
    for n in model.logged:
        x[n] = maths.exp(u[n])
    return x
