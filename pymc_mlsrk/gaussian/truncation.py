"""Mend the Kalman filter's update for a state that its channels see only as `max(x, 0)`.

Above zero, the linear update's law is right. All that the prediction had below zero is seen as
zero, and has the likelihood of that point. So the law is a truncated normal and an atom, whose
moments have a closed form (after Tobin, 1958). Several states are mended in turn.
"""

from __future__ import annotations

import math

import numpy as np

from pymc_mlsrk.compiler.expression import Expr, apply, where
from pymc_mlsrk.compiler.symbolic import as_array
from pymc_mlsrk.gaussian.belief import inverse_root, root, split_off, with_covariance
from pymc_mlsrk.guiding.moments import Moments

_FAR = 8.0  # In sds. Beyond it a normal has no mass that a float could add to one.
_ASYMPTOTIC = 25.0  # From here on, erfc nears underflow, and four terms give nine digits.


def _mills_ratio(z: Expr) -> Expr:
    """Return a standard normal's mass above z, over its density there."""
    z = where(z < -_FAR, -_FAR, z)
    direct = math.sqrt(math.pi / 2) * apply("erfc", z / math.sqrt(2)) * apply("exp", 0.5 * z * z)
    square = 1 / (z * z)
    return where(z < _ASYMPTOTIC, direct, (1 - square * (1 - square * (3 - 15 * square))) / z)


def truncated(predicted: Moments, updated: Moments, state: int) -> tuple[Expr, Moments]:
    """Return the change in the row's log density, and the law with the state as it is seen."""
    before, variance_before = (
        as_array(m)[state, 0] for m in (predicted.mean, predicted.variances())
    )
    mean, variance = as_array(updated.mean)[:, 0].copy(), as_array(updated.variances())[state, 0]
    scale = inverse_root(variance)
    zero = -mean[state] * scale  # In the updated law's sds.
    is_clear = apply("|", zero < -_FAR, scale <= 0)

    # The masses above zero and at it, over the standard normal's density at `zero`.
    above = _mills_ratio(zero)
    atom = _mills_ratio(before * inverse_root(variance_before)) * root(variance_before) * scale
    height = (1 - zero * above) / (above + atom)
    spread = ((1 + zero * zero) * above - zero) / (above + atom) - height * height
    change = apply("log", (above + atom) / math.sqrt(2 * math.pi)) - 0.5 * zero * zero

    remainder = updated.copy()
    loadings = split_off(remainder, np.eye(len(mean))[[state]])[:, 0]
    covariance = as_array(remainder.covariance())
    covariance = covariance + np.outer(loadings, loadings) * where(is_clear, 1, spread)
    mean = mean + loadings * where(is_clear, 0, zero + height)
    return where(is_clear, 0, change), with_covariance(mean, covariance)
