"""From a trace's untransformed draws back to a chain's positions."""

from __future__ import annotations

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_mlsrk.compiler.graphs import interpreted, replace, shape_of
from pymc_mlsrk.compiler.layout import flatten
from pymc_mlsrk.model.trace_labels import check_trace_fits
from pymc_mlsrk.posterior.target import is_key


def check_draws(model: pm.Model, draws: xr.Dataset) -> None:
    """Refuse draws that are not of this model's free variables."""
    for rv in (each for each in model.free_RVs if not is_key(each)):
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
    check_trace_fits(model, draws, [rv for rv in model.free_RVs if not is_key(rv)])


def positions_of(model: pm.Model, draws: xr.Dataset) -> np.ndarray:
    """Return the transformed draws of all but the keys, by chain, draw and coordinate."""
    check_draws(model, draws)
    free = [rv for rv in model.free_RVs if not is_key(rv)]
    forms = [pt.tensor(dtype=rv.dtype, shape=shape_of(rv)) for rv in free]
    transformed = [
        rv if (rule := model.rvs_to_transforms[rv]) is None else rule.forward(rv, *rv.owner.inputs)
        for rv in free
    ]
    given = dict(zip(free, forms, strict=True))
    given |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    forward = interpreted(forms, [flatten(replace(transformed, given))])
    arrays = [draws[rv.name].transpose("chain", "draw", ...).values.astype(rv.dtype) for rv in free]
    shape = draws.sizes["chain"], draws.sizes["draw"]
    rows = [forward(*(each[place] for each in arrays))[0][:-1] for place in np.ndindex(shape)]
    return np.reshape(rows, (*shape, len(rows[0])))
