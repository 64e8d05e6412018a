"""Find the channels that are seen without error."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mlsrk.compiler.expression import ZERO, UnsupportedError
from pymc_mlsrk.compiler.graphs import Graph, shape_of
from pymc_mlsrk.compiler.scalarise import Unroller

#: Families whose last two parameters are a location and a scale, with their value at scale zero.
_LOCATED: dict[str, Any] = {
    **dict.fromkeys(("normal", "t", "studentt", "laplace", "cauchy", "logistic"), lambda mu: mu),
    "lognormal": pt.exp,
}


def exact_values(part: Graph) -> dict[int, Graph]:
    """Return the value of each element of a distribution that has no error."""
    node, shape = part.owner, shape_of(part)
    name = getattr(node.op, "name", None)
    if type(node.op).__name__ == "DiracDeltaRV" and "float" in part.dtype:
        value, is_exact = node.inputs[-1], np.ones(shape, bool)
    elif name in _LOCATED and hasattr(node.op, "dist_params"):
        location, scale = node.op.dist_params(node)[-2:]
        value, is_exact = _LOCATED[name](location), np.broadcast_to(is_zero(scale), shape)
    else:
        return {}
    values = pt.broadcast_to(pt.cast(value, "float64"), shape or (1,))
    return {n: values[n] for n in np.flatnonzero(is_exact).tolist()}


def is_zero(scale: Graph) -> np.ndarray:
    """Mark the elements that are zero whatever the state and the parameters are."""
    try:
        return np.vectorize(lambda element: element is ZERO, [bool])(Unroller()(scale))
    except (UnsupportedError, RecursionError):
        return np.array(False)


def with_some_noise(part: Graph) -> Graph:
    """Return a distribution with a scale of one in place of zero, so that it has a density."""
    *others, scale = part.owner.inputs
    return part.owner.op.make_node(*others, scale + is_zero(scale).astype(scale.dtype)).outputs[-1]
