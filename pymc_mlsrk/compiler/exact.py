"""Read each exact channel as a monotone function of a linear combination of the states."""

from __future__ import annotations

from dataclasses import dataclass

from pymc_mlsrk.compiler import fast
from pymc_mlsrk.compiler.derivative import is_smooth, jacobian
from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    in_order,
    substitute,
    symbol,
    where,
)
from pymc_mlsrk.compiler.layout import Layout
from pymc_mlsrk.compiler.scalarise import Scalariser

#: The linear combination.
ARGUMENT = symbol("u[0, i]", varying=True)


@dataclass(frozen=True)
class Constraint:
    """An exact channel: `curve` of `ARGUMENT = coefficients' x`."""

    column: int
    coefficients: list[Expr]
    curve: Expr
    slope: Expr
    is_linear: bool
    is_bounded: bool  #: Whether the argument is a state that may not be negative.

    @classmethod
    def all_of(cls, equations: Equations, layout: Layout) -> list[Constraint]:
        """Return the model's exact channels, or say why one cannot be used."""
        if not equations.exact:
            return []
        x = fast.rows_of("x", equations.states)
        inputs = {equations.x: x, equations.t: symbol("t"), equations.row: symbol("row")}
        unrolled = Scalariser(inputs, layout).unroll(list(equations.exact.values()))
        # Where the data lie, a boundary changes nothing.
        bounded = {where(apply("<", x[n], 0), 0, x[n]): x[n] for n in equations.truncated}
        bounded |= {abs(x[n]): x[n] for n in equations.reflected}
        values = substitute((each.item() for each in unrolled), bounded)
        return [
            cls._read(column, value, x, set(bounded.values()))
            for column, value in zip(equations.exact, values, strict=True)
        ]

    @classmethod
    def _read(cls, column: int, value: Expr, x: list[Expr], bounded: set[Expr]) -> Constraint:
        used = [state for state in x if state in set(in_order([value]))]
        [gradient] = jacobian([value], x)
        is_linear = is_smooth([value]) and not any(entry.varying for entry in gradient)
        is_bounded = len(used) == 1 and used[0] in bounded
        if used and is_linear and not (is_bounded and value is not used[0]):
            [constant] = substitute([value], dict.fromkeys(x, 0))
            return cls(column, list(gradient), ARGUMENT + constant, ONE, True, is_bounded)
        if len(used) != 1:
            fault = "is not linear, and depends on several states" if used else "has no state in it"
            raise ValueError(
                f"observation(x, t) sees channel {column} exactly, but its value {fault}. An exact "
                "channel is a linear combination of states, or a monotone function of one. Make it "
                "a state of its own, or give it a small error, as in pm.Normal.dist(value, 1e-3)."
            )
        [curve] = substitute([value], {used[0]: ARGUMENT})
        coefficients = [ONE if state is used[0] else ZERO for state in x]
        return cls(
            column, coefficients, curve, jacobian([curve], [ARGUMENT]).item(), False, is_bounded
        )
