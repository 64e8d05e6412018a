"""From a trace's untransformed draws back to a chain's positions."""

from __future__ import annotations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_mlsrk.compiler.graphs import Graph, interpreted, replace, row_by_row, shape_of
from pymc_mlsrk.compiler.layout import flatten
from pymc_mlsrk.model.trace_labels import check_trace_fits
from pymc_mlsrk.posterior.target import free_variables


def check_draws(model: pm.Model, draws: xr.Dataset) -> None:
    """Refuse draws that are not of this model's free variables."""
    for rv in free_variables(model):
        if rv.name not in draws:
            raise ValueError(
                f"The trace lacks {[rv.name]}. Pass the model that was sampled, and keep all its "
                "free variables in var_names when sampling."
            )
        shape = draws[rv.name].transpose("chain", "draw", ...).shape
        if shape[2:] != shape_of(rv) or 0 in shape:
            raise ValueError(
                f"The trace has draws of shape {shape} for {rv.name!r}, whose own is "
                f"{shape_of(rv)}. Pass the model that was sampled, and at least one draw."
            )
    check_trace_fits(model, draws, free_variables(model))


def initial_values(model: pm.Model) -> dict[Graph, np.ndarray]:
    """Return each free variable's untransformed value at the model's initial point."""
    point, graphs = model.initial_point(random_seed=0), model.replace_rvs_by_values(model.free_RVs)
    values = interpreted(model.value_vars, graphs)(*(point[v.name] for v in model.value_vars))
    return dict(zip(model.free_RVs, values, strict=True))


def positions_of(model: pm.Model, draws: xr.Dataset) -> np.ndarray:
    """Return the transformed draws of all but the keys, by chain, draw and coordinate."""
    check_draws(model, draws)
    free = free_variables(model)
    if not free:
        return np.zeros((draws.sizes["chain"], draws.sizes["draw"], 0))
    forms = [pt.tensor(dtype=rv.dtype, shape=shape_of(rv)) for rv in free]
    transformed = [
        rv if (rule := model.rvs_to_transforms[rv]) is None else rule.forward(rv, *rv.owner.inputs)
        for rv in free
    ]
    given = dict(zip(free, forms, strict=True))
    given |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    joined = flatten(replace(transformed, given))
    stacks = [
        draws[rv.name]
        .transpose("chain", "draw", ...)
        .values.astype(rv.dtype)
        .reshape(-1, *form.type.shape)
        for rv, form in zip(free, forms, strict=True)
    ]
    [rows] = row_by_row([joined], forms)(*stacks)
    return rows[:, :-1].reshape(draws.sizes["chain"], draws.sizes["draw"], -1)
