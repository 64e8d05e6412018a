"""Refuse a random variable that neither the sampler nor the filter would integrate out.

The sampler draws the model's variables, and the filter draws `x0`. Any other random variable, such
as a `.dist()` among the amounts of a dose, would be frozen at one unseeded draw.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape

from pymc_mlsrk.compiler.graphs import Graph
from pymc_mlsrk.model.inputs.covariates import Held
from pymc_mlsrk.model.inputs.lags import Lagged


def refuse_stray_randomness(model: pm.Model, arguments: Mapping[str, Any]) -> None:
    """Refuse any of the arguments that depends on a random variable outside the model."""
    sampled = set(model.root.basic_RVs)

    def value_inputs(graph: Graph) -> list[Graph]:
        """Leave out the inputs of which only the shape is used, as by `zeros_like`."""
        node = graph.owner
        if node is None or graph in sampled or isinstance(node.op, Shape):
            return []
        fills = type(getattr(node.op, "scalar_op", None)).__name__ == "Second"
        return node.inputs[1:] if fills else node.inputs

    for argument, value in arguments.items():
        for label, graph in _variables(argument, value):
            # Looking for the generator also finds draws within a scan or a compound Op.
            if any(isinstance(each.type, RandomType) for each in walk([graph], value_inputs)):
                raise TypeError(
                    f"{label} holds a random variable that is not part of this model, such as a "
                    ".dist(), which would be frozen at one draw. Declare it in the model with a "
                    "name, as in pm.Normal('size', 0, 1), so that it is sampled."
                )


def _variables(label: str, value: Any) -> Iterator[tuple[str, Graph]]:
    """Yield each PyTensor variable within nested containers, with the name of its table."""
    if isinstance(value, Variable):
        yield label, value
    elif isinstance(value, Held):
        yield from _variables(label, value.table)
    elif isinstance(value, Lagged):
        yield from _variables(label, [value.table, value.lag])
    elif isinstance(value, (Mapping, pd.DataFrame)):
        for key, part in value.items():
            yield from _variables(f"{label}[{key!r}]", part)
    elif isinstance(value, (list, tuple)):
        for part in value:
            yield from _variables(label, part)
    elif isinstance(value, (np.ndarray, pd.Series, xr.DataArray)) and value.dtype == object:
        yield from _variables(label, np.asarray(value).tolist())
