"""Read each exact channel as a monotone function of a linear combination of the states."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pymc_mlsrk.compiler import fast
from pymc_mlsrk.compiler.derivative import is_smooth, jacobian
from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.expression import (
    ONE,
    ZERO,
    Expr,
    in_order,
    substitute,
    symbol,
)
from pymc_mlsrk.compiler.layout import Layout
from pymc_mlsrk.compiler.scalarise import Scalariser

#: The linear combination.
ARGUMENT = symbol("u[0, i]", varying=True)
_ANY = (-math.inf, math.inf)


@dataclass(frozen=True)
class Constraint:
    """An exact channel: `curve` of `ARGUMENT = coefficients' x`."""

    column: int
    coefficients: list[Expr]
    curve: Expr
    slope: Expr
    is_linear: bool
    bounds: tuple[float, float]  #: The argument's bounds, if the argument is one state.

    @property
    def state(self) -> int | None:
        """The state that the channel observes, or None if it combines several."""
        used = [n for n, entry in enumerate(self.coefficients) if entry is not ZERO]
        return used[0] if len(used) == 1 else None

    @classmethod
    def all_of(cls, equations: Equations, layout: Layout) -> list[Constraint]:
        """Return the model's exact channels, or say why one cannot be used."""
        if not equations.exact:
            return []
        x = fast.rows_of("x", equations.states)
        inputs = {equations.x: x, equations.t: symbol("t"), equations.row: symbol("row")}
        unrolled = Scalariser(inputs, layout).unroll(list(equations.exact.values()))
        bounded = {x[state]: (low, high) for state, low, high, _ in equations.boundaries}
        return [
            cls._read(column, value.item(), x, bounded)
            for column, value in zip(equations.exact, unrolled, strict=True)
        ]

    @classmethod
    def _read(
        cls, column: int, value: Expr, x: list[Expr], bounded: dict[Expr, tuple[float, float]]
    ) -> Constraint:
        used = [state for state in x if state in set(in_order([value]))]
        [gradient] = jacobian([value], x)
        is_linear = is_smooth([value]) and not any(entry.varying for entry in gradient)
        bounds = bounded.get(used[0], _ANY) if len(used) == 1 else _ANY
        if used and is_linear and (bounds == _ANY or value is used[0]):
            [constant] = substitute([value], dict.fromkeys(x, 0))
            return cls(column, list(gradient), ARGUMENT + constant, ONE, True, bounds)
        if len(used) != 1:
            fault = "is not linear, and depends on several states" if used else "has no state in it"
            raise ValueError(
                f"observation(x, t) sees channel {column} exactly, but its value {fault}. An exact "
                "channel is a linear combination of states, or a monotone function of one. Make it "
                "a state of its own, or give it a small error, as in pm.Normal.dist(value, 1e-3)."
            )
        [curve] = substitute([value], {used[0]: ARGUMENT})
        coefficients = [ONE if state is used[0] else ZERO for state in x]
        return cls(column, coefficients, curve, jacobian([curve], [ARGUMENT]).item(), False, bounds)
