"""From values of a model's free variables to each SDE's parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_mlsrk.compiler.graphs import Graph, interpreted, replace, shape_of
from pymc_mlsrk.compiler.layout import Reader, flatten
from pymc_mlsrk.compiler.vector_function import VectorFunction, joined_parts
from pymc_mlsrk.model.inputs.data import to_floats
from pymc_mlsrk.model.inputs.frames import row_labels
from pymc_mlsrk.model.series import parameters_of, sde_variables
from pymc_mlsrk.model.trace_labels import warn_if_relabelled


class Parameters:
    """Computes each SDE's parameters from untransformed values of the free variables.

    Chains and replays must agree to the last bit, since a chaotic SDE magnifies any difference
    until the filter resamples differently. So every caller computes the parameters with this class.
    """

    def __init__(self, model: pm.Model) -> None:
        sdes = sde_variables(model)
        graphs = [parameters_of(variable) for variable in sdes]
        used = set(ancestors(graphs, blockers=model.basic_RVs))
        #: The free variables that some SDE depends on directly.
        self.variables = [rv for rv in model.free_RVs if rv in used]
        self.names = [rv.name for rv in self.variables]
        self._model = model
        self._known, self._sdes = [rv.name for rv in model.free_RVs], [rv.name for rv in sdes]
        self._forms = [pt.tensor(dtype=rv.dtype, shape=shape_of(rv)) for rv in self.variables]

        read = Reader(self._forms)
        self._values = pt.tensor(dtype="float64", shape=(read.size + 1,))
        data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self._graphs = replace(
            graphs, dict(zip(self.variables, read(self._values), strict=True)) | data
        )
        ends = itertools.accumulate(
            (int(rv.owner.op.sde.places.max()) + 1 for rv in sdes), initial=0
        )
        self._places = [slice(*pair) for pair in itertools.pairwise(ends)]
        self._subjects = [len(rv.owner.op.sde.places) for rv in sdes]
        ends = itertools.accumulate((math.prod(each.type.shape) for each in self._forms), initial=0)
        #: Where each variable's elements stand among the joined values, in its shape.
        self.elements = {
            name: np.arange(*pair).reshape(form.type.shape)
            for name, form, pair in zip(
                self.names, self._forms, itertools.pairwise(ends), strict=True
            )
        }
        self._function: VectorFunction | None = None

    def __call__(self, values: np.ndarray) -> list[np.ndarray]:
        """Return each SDE's parameters, given the free variables' values joined by `flatten`.

        The next call overwrites the returned arrays.
        """
        if self._function is None:
            # Interpret once, since compiled code cannot report a changed shape or a bad index.
            interpreted([self._values], self._graphs)(values)
            parts = [part for graph in self._graphs for part in joined_parts(graph)]
            self._function = VectorFunction(
                self._values, flatten(parts), is_panel=max(self._subjects) > 1
            )
        joined = self._function(values)
        return [joined[place] for place in self._places]

    def graphs(self, values: Graph) -> list[Graph]:
        """Return each SDE's parameters as a graph of the joined values."""
        return replace(self._graphs, {self._values: values})

    def by_series(self, parameters: Iterable[np.ndarray]) -> list[np.ndarray]:
        """Repeat each SDE's parameters for each of its subjects."""
        return list(itertools.chain(*map(itertools.repeat, parameters, self._subjects)))

    def of_draw(self, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Return the parameters by the name of their SDE, for values by name."""
        joined = np.concatenate([*(np.ravel(values[name]) for name in self.names), [0.0]])
        return {name: each.copy() for name, each in zip(self._sdes, self(joined), strict=True)}

    def of_params(self, params: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Return the parameters for values that a user typed."""
        if not isinstance(params, Mapping):
            raise TypeError(
                f"params={params!r} is not a dict: map each of {self.names} to a value."
            )
        unknown = [name for name in params if name not in self._known]
        missing = [name for name in self.names if name not in params]
        if unknown or missing:
            fault = (
                f"has {unknown}, which are not free variables" if unknown else f"lacks {missing}"
            )
            raise ValueError(f"params {fault}. Give untransformed values for {self.names}.")
        checked = {}
        for name, graph in zip(self.names, self._forms, strict=True):
            checked[name] = value = to_floats(f"params[{name!r}]", params[name])
            fits = value.shape == graph.type.shape and np.isfinite(value).all()
            if not fits or ("int" in graph.dtype and (value % 1).any()):
                raise ValueError(
                    f"params[{name!r}]={params[name]!r} is not allowed: give finite "
                    f"{graph.dtype} values of shape {graph.type.shape}."
                )
            labels, dims = row_labels(params[name]), self._model.named_vars_to_dims.get(name)
            if dims and labels is not None and (labels.name or type(labels) is not pd.RangeIndex):
                warn_if_relabelled(f"params[{name!r}]", labels, dims[0], self._model)
        return self.of_draw(checked)
