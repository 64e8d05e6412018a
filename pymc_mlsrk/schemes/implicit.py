"""An L-stable scheme for stiff drifts.

The drift takes Alexander's (1977) two-stage diagonally implicit Runge-Kutta method, of order 2.
The noise is explicit: Milstein's increment, of mean zero, forces both stages, which damp it as they
damp the state. Each stage takes a fixed number of Newton iterations, so the step has no loop. A
Rosenbrock method is cheaper, but it diverges after a dose or a start off the slow manifold.
"""

from __future__ import annotations

import math
from typing import Any

from pymc_mlsrk.schemes.base import (
    Increments,
    NoiseStructure,
    Scheme,
    System,
    Vector,
    combine,
    scaled,
)

#: The diagonal of the tableau, and the share of the step that the first stage covers.
_GAMMA = 1 - math.sqrt(0.5)
#: The second stage starts this many times as far from the state as the first one ended.
_REACH = (1 - _GAMMA) / _GAMMA
#: The weight, in the first stage, of the Brownian bridge's mean, whose variance is h / 12. Weak
#: order 2 needs the variance of the stages' noise to average h / 2.
_BRIDGE = math.sqrt(12 * ((0.5 - _GAMMA) / (1 - _GAMMA) - _GAMMA**2))
#: Newton iterations in each stage. After a fast dimerisation from far off its equilibrium, three in
#: the first stage leave 20 times the error of four, which is near that of the converged method.
_ITERATIONS = (4, 3)
#: A state that overshoots a bound by less than this share of all states' sizes has died away.
_NEGLIGIBLE = 1e-10
#: A relative distance from a bound that survives rounding.
_INSET = 1e-14


class Implicit(Scheme):
    """Implicit in the Itô drift, and explicit in the noise."""

    name = "implicit"
    uses_time_integrals = True

    def weak_order(self, noise: NoiseStructure) -> int:
        """Return 2 under additive noise, else 1."""
        return 2 if noise.additive else 1

    def step(self, system: System, x: Vector, t: Any, noise: Increments) -> Vector:
        """Return the state one step on."""
        return self.step_near_bounds(system, x, t, noise, [])

    def step_near_bounds(
        self, system: System, x: Vector, t: Any, noise: Increments, margins: Vector
    ) -> Vector:
        """Return the state one step on, without Milstein's term where a margin is negative."""
        h, early = noise.h, t + _GAMMA * noise.h
        shock, bridge = _forcing(system, x, t, noise, margins)
        first_noise = combine(scaled(_GAMMA, shock), [(_BRIDGE, bridge)])
        start = combine(x, [(1, first_noise)])
        first = _solve_stage(system, start, _GAMMA * h, early, x, _ITERATIONS[0])

        # Where the extrapolation is unsafe, a backward Euler step covers the rest of the step.
        reach, share = _REACH, _GAMMA
        ahead = combine(x, [(_REACH, _difference(first, x))])
        if hazards := _hazards(system, x, ahead, early, _GAMMA * h):
            reach, share = system.if_any_negative(hazards, [1.0, 1 - _GAMMA], [reach, share])
        # The first stage's drift is read off its equation: evaluating it would multiply what is
        # left of Newton's error by the fast rates.
        start = combine(x, [(1, scaled(reach, _difference(first, start))), (1, shock)])
        return _solve_stage(system, start, share * h, t + h, first, _ITERATIONS[1])


def _difference(a: Vector, b: Vector) -> Vector:
    return [left - right for left, right in zip(a, b, strict=True)]


def _forcing(
    system: System, x: Vector, t: Any, noise: Increments, margins: Vector
) -> tuple[Vector, Vector]:
    """Return the step's noise, and the diffusion times the mean of the Brownian bridge."""
    middle, length = t + 0.5 * noise.h, _GAMMA * noise.h
    if not system.additive:
        # A fast state leaves its start at once, so its noise is that of where the drift takes it.
        x = _stopped(system, x, _newton(system, x, length, t + length, x))
    shock = system.diffusion(x, middle, noise.brownian)
    if not system.additive:
        full = combine(shock, [(1, system.milstein_term(x, middle, noise))])
        shock = system.if_any_negative(margins, shock, full) if margins else full
    bridge = {p: mean - 0.5 * noise.brownian[p] for p, mean in noise.mean_brownian.items()}
    return shock, system.diffusion(x, middle, bridge)


def _solve_stage(
    system: System, start: Vector, length: Any, t: Any, guess: Vector, iterations: int
) -> Vector:
    """Solve `y = start + length * drift(y, t)`, or return NaN if a mode grows too fast for it."""
    if not system.has_linear_drift:
        for _ in range(iterations - 1):
            guess = _stopped(system, guess, _newton(system, start, length, t, guess))
    # The last iteration is a full one, which restores every linear conservation law.
    return _newton(system, start, length, t, guess, checked=True)


def _newton(
    system: System, start: Vector, length: Any, t: Any, guess: Vector, *, checked: bool = False
) -> Vector:
    guess = _inside_mirrors(system, guess)
    residual = combine(_difference(start, guess), [(1, scaled(length, system.drift(guess, t)))])
    change, determinants = system.solve_linearised(guess, t, length, residual)
    new = combine(guess, [(1, change)])
    if not checked:
        return new
    # Past a determinant of zero, the step turns a growing mode's sign and then damps it.
    [factor] = system.if_any_negative(determinants, [math.nan], [1.0])
    return scaled(factor, new)


def _inside_mirrors(system: System, x: Vector) -> Vector:
    """Bring each reflected state just inside its bounds, where the drift is then linearised.

    In the mirror image a fast decay is a fast growth, and a stage's equation has no solution.
    """
    result = list(x)
    for row, low, high, _ in (each for each in system.boundaries if each.reflects):
        ends = [(bound, side) for bound, side in ((low, 1), (high, -1)) if math.isfinite(bound)]
        inset = _INSET * max(_INSET, *(abs(bound) for bound, _ in ends))
        for bound, side in ends:
            inner = bound + side * inset
            room = side * (result[row] - inner)
            [result[row]] = system.if_any_negative([room], [inner], [result[row]])
    return result


def _stopped(system: System, old: Vector, new: Vector) -> Vector:
    """Stop each state where it would cross one of its bounds, or zero if it has none.

    From where a rate such as `x / (K + x)` is saturated, Newton's method would leap over the pole
    to a false root. A state that does have to cross goes on at the next iteration.
    """
    if system.has_linear_drift:
        return new
    result, bounds = list(new), {row: (low, high) for row, low, high, _ in system.boundaries}
    for row in range(system.states):
        for stop in filter(math.isfinite, bounds.get(row, (0.0,))):
            crossing = (old[row] - stop) * (result[row] - stop)
            [result[row]] = system.if_any_negative([crossing], [stop], [result[row]])
    return result


def _hazards(system: System, x: Vector, ahead: Vector, t: Any, length: Any) -> Vector:
    """Return tests, of which one is negative if the drift cannot pull an overshoot back.

    A fast decay is extrapolated past its end, and the second stage relies on the drift there. That
    fails beyond a bound, and beyond zero for a rate that saturates, which is far stiffer at zero.
    """
    tests: list[Any] = []
    negligible = _NEGLIGIBLE * sum(abs(each) for each in x)
    for row, low, high, _ in system.boundaries:
        for bound, side in ((low, 1), (high, -1)):
            if math.isfinite(bound):
                before, after = (side * (each[row] - bound) + negligible for each in (x, ahead))
                tests += system.if_any_negative([before], [0.0], [after])
    if not system.has_linear_drift:
        slopes = system.own_slopes(x, t), system.own_slopes(_stopped(system, x, ahead), t)
        for row, stiffening in enumerate(_difference(*slopes)):
            tests += system.if_any_negative([x[row] * ahead[row]], [1 - length * stiffening], [0.0])
    return tests
