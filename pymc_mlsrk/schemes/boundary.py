"""Any scheme, made safe at a boundary."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from pymc_mlsrk.schemes.base import Boundary, Increments, Scheme, System, Vector
from pymc_mlsrk.schemes.tableau import EULER

_MARGIN = 2.0  # In standard deviations of one step's noise.


def reflected(value: Any, boundary: Boundary, floor: Callable[[Any], Any]) -> Any:
    """Return a value mirrored at the bounds until it lies between them."""
    _, low, high, _ = boundary
    if high == math.inf:
        return abs(value - low) + low
    if low == -math.inf:
        return high - abs(high - value)
    period, above = 2 * (high - low), value - low
    return abs(above - period * floor(above / period + 0.5)) + low


def step_within_bounds(
    scheme: Scheme, system: System, x: Vector, t: Any, noise: Increments
) -> Vector:
    """Take the scheme's step, or Euler's where one step's noise could cross a boundary.

    The Runge-Kutta schemes follow the Stratonovich form of the SDE, which is wrong at the zero of
    a square root: for `dX = (0.2 - X) dt + 1.5 sqrt(X) dW` they converge to a mean that is 15% too
    low. Euler's scheme converges there (Lord, Koekkoek and van Dijk, 2010). The choice is made
    before the noise is seen, so it adds no drift.
    """
    if scheme is EULER or not system.boundaries:
        new = list(scheme.step(system, x, t, noise))
    else:
        variances = system.variances(x, t)
        margins = [
            room * abs(room) - _MARGIN**2 * noise.h * variances[row]
            for row, low, high, _ in system.boundaries
            for bound, room in ((low, x[row] - low), (high, high - x[row]))
            if math.isfinite(bound)
        ]
        new = list(scheme.step_near_bounds(system, x, t, noise, margins))
    for boundary in (each for each in system.boundaries if each.reflects):
        new[boundary.state] = reflected(new[boundary.state], boundary, system.floor)
    return new
