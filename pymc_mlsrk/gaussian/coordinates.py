"""Choose, for each state, whether it or its logarithm is taken to be normal."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace

from pymc_mlsrk.compiler import fast
from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.expression import ZERO, symbol
from pymc_mlsrk.compiler.layout import Layout
from pymc_mlsrk.compiler.logarithms import seen_in_logarithms
from pymc_mlsrk.gaussian.belief import Coordinates
from pymc_mlsrk.gaussian.channels import independent_parts


def choose_coordinates(
    equations: Equations, positive: Collection[int], from_zero: Collection[int], *, is_point: bool
) -> Coordinates:
    """Return the coordinates, given the states that stay above zero and those that may be zero.

    A positive state is held as a logarithm, unless it is truncated at zero and a linear channel
    adds it to others. The data then often put it at zero, which a logarithm cannot follow.
    """
    count = equations.states - (equations.regimes is not None)
    truncated = [b.state for b in equations.boundaries if b[1:] == (0, math.inf, False)]
    plain = Coordinates(count, (), is_point, truncated=tuple(truncated))
    y = [symbol(f"y[{n}]") for n in range(equations.y.type.shape[0])]
    added: set[int] = set()
    for _, part in independent_parts(fast.log_density(equations, Layout()), y):
        for row in found.coefficients if (found := plain.squares_of(part)) else ():
            seen = [n for n, coefficient in enumerate(row) if coefficient is not ZERO]
            added.update(seen if len(seen) > 1 else ())
    logged = [n for n in positive if n < count and not (n in added and n in truncated)]
    return replace(
        plain,
        logged=tuple(logged),
        logged_at_rows=tuple(sorted(seen_in_logarithms(equations) & {*from_zero} - {count})),
        truncated=tuple(n for n in truncated if n not in logged),
    )
