"""The first state, as a function of standard normals."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.random import basic as random

from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.expression import ZERO, Expr, UnsupportedError, in_order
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


class FirstState(NamedTuple):
    """A first state in terms of standard normals."""

    x: list[Expr]
    normals: list[Expr]
    #: The log of the normals' true density over a standard normal's, unless those are the same.
    log_weight: Expr | None = None


def _gamma(z: Graph, shape: Graph) -> tuple[Graph, Graph]:
    """Return a gamma variate of scale one as a power of a normal, and that one's log weight.

    The cube root is nearly normal (Wilson and Hilferty, 1931). A smaller shape takes a higher root,
    whose density is bounded at zero. So the weights are bounded.
    """
    power = 1 / pt.minimum(shape, 1 / 3)
    least = pt.maximum(shape, 1 / 3)
    centre = least ** (1 / 3)
    sd = centre / (3 * pt.sqrt(least))
    root = centre * (1 - 1 / (9 * least)) + sd * z
    log_root = pt.log(pt.maximum(root, 1e-100))
    value = pt.exp(power * log_root)
    constant = pt.log(math.sqrt(2 * math.pi) * sd * power) - pt.gammaln(shape)
    log_weight = constant + (power * shape - 1) * log_root - value + z**2 / 2
    return pt.maximum(value, 1e-300), pt.switch(root > 0, log_weight, -np.inf)


#: The families that are made from gamma variates, given a function from a shape to a variate.
_FROM_GAMMAS: dict[str, Any] = {
    "gamma": lambda gamma, shape, scale: scale * gamma(shape),
    "exponential": lambda gamma, scale: scale * gamma(pt.as_tensor(1.0)),
    "beta": lambda gamma, a, b: 1 / (1 + gamma(b) / gamma(a)),
}


def first_state(equations: Equations, layout: Layout, *, weighted: bool = False) -> FirstState:
    """Return the first state. More families can be written so if they may be `weighted`."""
    if equations.stationary is not None:
        sparsity = stationary_dynamics(equations, layout).sparsity()
        z = rows_of("z", len(sparsity.noisy))
        return FirstState(sparsity.draw(list(layout.elements(equations.stationary)), z), z)
    normals: dict[Graph, np.ndarray] = {}
    log_weights: list[Graph] = []

    def normal_like(draw: Graph) -> Graph:
        z = pt.tensor(dtype="float64", shape=shape_of(draw))
        rows = rows_of("z", math.prod(z.type.shape), sum(each.size for each in normals.values()))
        normals[z] = np.reshape(np.array(rows), z.type.shape)
        return z

    def gamma_like(draw: Graph, shape: Graph) -> Graph:
        value, log_weight = _gamma(normal_like(draw), shape.astype("float64"))
        log_weights.append(log_weight.sum())
        return value

    def from_normals(node: Any) -> Graph | None:
        draw = node.outputs[-1]
        if not any(map(is_random, node.outputs)):
            return None
        if type(node.op) in FROM_NORMALS:
            return FROM_NORMALS[type(node.op)](normal_like(draw), *node.op.dist_params(node))
        if weighted and (family := _FROM_GAMMAS.get(getattr(node.op, "name", ""))):
            return family(functools.partial(gamma_like, draw), *node.op.dist_params(node))
        raise UnsupportedError(f"x0 drawn from {node.op}")

    [x0] = rewrite_each([equations.x0], from_normals)
    if not normals:  # A fixed start is all parameters, zeros too, so that all share one function.
        return FirstState(list(layout.elements(x0)), [])
    x, *logs = Scalariser(normals, layout).unroll([x0, *log_weights])
    z = [each for own in normals.values() for each in own.flat]
    return FirstState(list(x), z, sum((each.item() for each in logs), ZERO) if logs else None)


def folded(x: Sequence[Expr], normals: Sequence[Expr]) -> tuple[int, ...]:
    """Return the places of the normals that a first state uses only through their sizes."""
    used = {*x, *(arg for each in in_order(x) if each.op != "abs" for arg in each.args)}
    return tuple(n for n, z in enumerate(normals) if z not in used)


def start_source(equations: Equations, layout: Layout, *, weighted: bool) -> tuple[str, int]:
    """Return the function that sets the first state, and how many normals it takes."""
    x, normals, _ = first_state(equations, layout, weighted=weighted)
    header = "start(x: Rows, z: Rows, count: int, p: Floats, key: int)"
    return write_function(header, into_state(x)), len(normals)
