"""Read a normal log density as a constant less a weighted sum of squared residuals.

The gradient and Hessian hold the same information, but they sum over the channels, so rounding
loses an imprecise channel beside a precise one. They also give the likelihood only as a difference
of huge numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.compiler.derivative import is_smooth, jacobian
from pymc_mlsrk.compiler.expression import ZERO, Expr, in_order, substitute, symbol


class Squares(NamedTuple):
    """The log density `constant - sum(weights * residuals**2) / 2`, with affine residuals."""

    constant: Expr
    weights: Sequence[Expr]
    residuals: Sequence[Expr]
    coefficients: np.ndarray  #: Minus the residuals' derivatives, by residual and state.


def as_squares(density: Expr, x: Sequence[Expr]) -> Squares | None:
    """Return a log density as `Squares`, or None if it is not written in that form."""
    squares = [e for e in in_order([density]) if e.varying and e.op == "*" and len({*e.args}) == 1]
    names = [symbol(f"square{n}", varying=True) for n in range(len(squares))]
    [outer] = substitute([density], dict(zip(squares, names, strict=True)))
    if not is_smooth([density]) or not set(x).isdisjoint(in_order([outer])):
        return None
    # A density that does not depend on the state gets one residual, of no weight.
    residuals = [square.args[0] for square in squares] or [ZERO]
    weights = -2 * jacobian([outer], names)[0] if squares else [ZERO]
    coefficients = -jacobian(residuals, x)
    if any(entry.varying for entry in (*weights, *coefficients.flat)):
        return None
    [constant] = substitute([outer], dict.fromkeys(names, 0))
    return Squares(constant, list(weights), residuals, coefficients)
