"""Any scheme, made safe at a boundary at zero."""

from __future__ import annotations

from typing import Any

from pymc_mlsrk.schemes.base import Increments, Scheme, System, Vector
from pymc_mlsrk.schemes.tableau import EULER

_MARGIN = 2.0  # In standard deviations of one step's noise.


def step_within_bounds(
    scheme: Scheme, system: System, x: Vector, t: Any, noise: Increments
) -> Vector:
    """Take the scheme's step, or Euler's where one step's noise could cross a boundary.

    The Runge-Kutta schemes follow the Stratonovich form of the SDE, which is wrong at the zero of
    a square root: for `dX = (0.2 - X) dt + 1.5 sqrt(X) dW` they converge to a mean that is 15% too
    low. Euler's scheme converges there (Lord, Koekkoek and van Dijk, 2010). The choice is made
    before the noise is seen, so it adds no drift.
    """
    new = scheme.step(system, x, t, noise)
    if scheme is not EULER and (bounded := system.truncated + system.reflected):
        safe, variances = EULER.step(system, x, t, noise), system.variances(x, t)
        margins = [x[row] * abs(x[row]) - _MARGIN**2 * noise.h * variances[row] for row in bounded]
        new = system.if_any_negative(margins, safe, new)
    return [abs(entry) if row in system.reflected else entry for row, entry in enumerate(new)]
