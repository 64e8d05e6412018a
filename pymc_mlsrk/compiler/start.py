"""The first state, as a function of standard normals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random import basic as random

from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.expression import Expr, UnsupportedError, in_order
from pymc_mlsrk.compiler.fast import into_state, rows_of
from pymc_mlsrk.compiler.graphs import Graph, is_random, rewrite_each, shape_of
from pymc_mlsrk.compiler.layout import Layout
from pymc_mlsrk.compiler.scalarise import Scalariser
from pymc_mlsrk.compiler.source import write_function
from pymc_mlsrk.compiler.stationary import stationary_dynamics

#: The families whose draws are simple functions of standard normals.
FROM_NORMALS: dict[type, Any] = {
    random.NormalRV: lambda z, mu, sigma: mu + sigma * z,
    random.LogNormalRV: lambda z, mu, sigma: pt.exp(mu + sigma * z),
    random.HalfNormalRV: lambda z, low, sigma: low + sigma * abs(z),
    random.UniformRV: lambda z, low, high: low + (high - low) * pt.erfc(z / np.sqrt(2.0)) / 2,
    random.MvNormalRV: lambda z, mu, cov: mu + (pt.linalg.cholesky(cov) * z[..., None, :]).sum(-1),
}


def first_state(equations: Equations, layout: Layout) -> tuple[list[Expr], list[Expr]]:
    """Return the first state, and the normals that it is made from."""
    if equations.stationary is not None:
        sparsity = stationary_dynamics(equations, layout).sparsity()
        z = rows_of("z", len(sparsity.noisy))
        return sparsity.draw(list(layout.elements(equations.stationary)), z), z
    normals: dict[Graph, np.ndarray] = {}

    def from_normals(node: Any) -> Graph | None:
        draw = node.outputs[-1]
        if not any(map(is_random, node.outputs)):
            return None
        if type(node.op) not in FROM_NORMALS:
            raise UnsupportedError(f"x0 drawn from {node.op}")
        z = pt.tensor(dtype="float64", shape=shape_of(draw))
        rows = rows_of("z", math.prod(z.type.shape), sum(each.size for each in normals.values()))
        normals[z] = np.reshape(np.array(rows), z.type.shape)
        return FROM_NORMALS[type(node.op)](z, *node.op.dist_params(node))

    [x0] = rewrite_each([equations.x0], from_normals)
    # A fixed start is all parameters, zeros too, so that every such model shares one function.
    x = Scalariser(normals, layout).unroll([x0])[0] if normals else layout.elements(x0)
    return list(x), [z for each in normals.values() for z in each.flat]


def folded(x: Sequence[Expr], normals: Sequence[Expr]) -> tuple[int, ...]:
    """Return the places of the normals that a first state uses only through their sizes."""
    used = {*x, *(arg for each in in_order(x) if each.op != "abs" for arg in each.args)}
    return tuple(n for n, z in enumerate(normals) if z not in used)


def start_source(equations: Equations, layout: Layout) -> tuple[str, int]:
    """Return the function that sets the first state, and how many normals it takes."""
    x, normals = first_state(equations, layout)
    header = "start(x: Rows, z: Rows, count: int, p: Floats, key: int)"
    return write_function(header, into_state(x)), len(normals)
