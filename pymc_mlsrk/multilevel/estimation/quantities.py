"""The model's free variables and Deterministics, as columns of one table."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_mlsrk.compiler.graphs import replace, row_by_row
from pymc_mlsrk.posterior.target import free_variables


def named_dataset(
    arrays: Mapping[str, np.ndarray], model: pm.Model, *, sampled: bool
) -> xr.Dataset:
    """Give arrays the model's dims and coords; `sampled` ones begin with chain and draw."""
    variables, lead = {}, ["chain", "draw"] * sampled
    for name, array in arrays.items():
        declared = model.named_vars_to_dims.get(name) or [None] * (array.ndim - len(lead))
        variables[name] = (
            [*lead, *(d or f"{name}_dim_{n}" for n, d in enumerate(declared))],
            array,
        )
    sizes = {d: n for dims, a in variables.values() for d, n in zip(dims, a.shape, strict=True)}
    labels = {dim: model.coords.get(dim) for dim in sizes}
    return xr.Dataset(
        variables, {d: np.arange(sizes[d]) if v is None else list(v) for d, v in labels.items()}
    )


def as_columns(draws: xr.Dataset, names: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Return each scalar's label, as ArviZ writes it, and an array by chain, draw and scalar."""
    labels, columns = [], []
    for name in names:
        array = draws.variables[name].transpose("chain", "draw", ...)
        for entry in itertools.product(*(draws[dim].values for dim in array.dims[2:])):
            labels.append(f"{name}[{', '.join(map(str, entry))}]" if entry else name)
        columns.append(array.values.reshape(*array.shape[:2], -1))
    return labels, np.concatenate(columns, axis=2, dtype=float)


class Quantities:
    """Computes the untransformed variables and the Deterministics from positions."""

    def __init__(self, model: pm.Model, point: Mapping[str, Any], sampled: Sequence[Any]) -> None:
        free = free_variables(model)
        self.free_names = [rv.name for rv in free]
        self.names = [*self.free_names, *(each.name for each in model.deterministics)]
        self._model = model
        self._forms = [pt.tensor(dtype=v.dtype, shape=np.shape(point[v.name])) for v in sampled]
        values = dict(zip(sampled, self._forms, strict=True))
        graphs = replace(model.replace_rvs_by_values([*free, *model.deterministics]), values)
        self._all_at_once = row_by_row(graphs, self._forms)

    def labelled(self, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
        """Give draws of the model's variables their dims and coords."""
        return named_dataset(arrays, self._model, sampled=True)

    def __call__(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Return the quantities for positions by chain and draw."""
        flat = positions.reshape(-1, positions.shape[2])
        is_new = np.append(True, np.diff(flat, axis=0).any(axis=1))
        ends = np.cumsum([math.prod(form.type.shape) for form in self._forms])
        stacks = [
            part.reshape(-1, *form.type.shape).astype(form.dtype)
            for part, form in zip(
                np.split(flat[is_new], ends[:-1], axis=1), self._forms, strict=True
            )
        ]
        rows = (np.cumsum(is_new) - 1).reshape(positions.shape[:2])
        results = (each[rows] for each in self._all_at_once(*stacks))
        return dict(zip(self.names, results, strict=True))
