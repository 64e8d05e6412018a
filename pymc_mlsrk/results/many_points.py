"""Read one point of the parameters, or an array of them from a trace or a Dataset."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mlsrk import compat
from pymc_mlsrk.compiler.graphs import Graph
from pymc_mlsrk.model.inputs.data import refuse_any, to_floats
from pymc_mlsrk.model.parameters import Parameters
from pymc_mlsrk.model.trace_labels import check_trace_fits
from pymc_mlsrk.multilevel.storage.result import read_result


class ManyPoints(NamedTuple):
    """Each SDE's parameters at some points."""

    layout: xr.DataArray | None  #: It has the points' dims and coords; None for a single point.
    parameters: list[dict[str, np.ndarray]]
    level: int | None = None  #: That of a multilevel result.


def read_many(given: Any, model: pm.Model, parameters: Parameters) -> ManyPoints:
    """Return the points of a trace, a Dataset or a dict."""
    level = None
    if isinstance(given, xr.DataTree) and not given.children:
        given = given.to_dataset()
    if isinstance(given, xr.DataTree) or (
        callable(getattr(given, "groups", None)) and not isinstance(given, xr.Dataset)
    ):
        finest = read_result(given).levels[-1].level
        given, level = compat.groups_of(given)["posterior"], None if finest < 0 else finest
    if not isinstance(given, xr.Dataset):
        return ManyPoints(None, [parameters.of_params(given)])
    if missing := [name for name in parameters.names if name not in given]:
        raise ValueError(
            f"params lacks {missing}. Give untransformed values for {parameters.names}."
        )
    firsts = {rv.name: _first_element(given, rv, model, parameters) for rv in parameters.variables}
    sizes: dict[Any, int] = {
        dim: given.sizes[dim] for dim in ("chain", "draw", "sample") if dim in given.dims
    }
    sizes |= {dim: length for each in firsts.values() for dim, length in each.sizes.items()}
    if not sizes:
        return ManyPoints(None, [parameters.of_params({name: given[name] for name in firsts})])
    if "repeat" in sizes or 0 in sizes.values():
        raise ValueError(
            f"params has the dims {sizes}: give at least one point, and no dim named 'repeat'."
        )
    check_trace_fits(model, given.isel(dict.fromkeys(sizes, 0)), parameters.variables)

    arrays = {}
    for rv in parameters.variables:
        name, own = rv.name, {d: n for d, n in given[rv.name].sizes.items() if d not in sizes}
        values = to_floats(f"params[{name!r}]", given[name].values)
        is_allowed = np.isfinite(values) & ("float" in rv.dtype or values == np.rint(values))
        refuse_any(f"params[{name!r}]", values, ~is_allowed, f"but it must be a finite {rv.dtype}.")
        arrays[name] = xr.Variable(given[name].dims, values).set_dims(sizes | own).values
    shape = tuple(sizes.values())
    points = [
        parameters.of_draw({n: a[place] for n, a in arrays.items()}) for place in np.ndindex(shape)
    ]
    coords = given.drop_dims([dim for dim in given.dims if dim not in sizes]).coords
    return ManyPoints(xr.DataArray(np.zeros(shape), coords, list(sizes)), points, level)


def _first_element(
    given: xr.Dataset, rv: Graph, model: pm.Model, parameters: Parameters
) -> xr.Variable:
    """Return a variable without its own dims: those that the model names, or else its last."""
    values, shape = given[rv.name].variable, parameters.elements[rv.name].shape
    declared = model.named_vars_to_dims.get(rv.name) or [None] * len(shape)
    own = [dim or f"{rv.name}_dim_{n}" for n, dim in enumerate(declared)]
    if not set(own) <= set(values.dims):
        others = [dim for dim in values.dims if dim not in ("chain", "draw", "sample")]
        own = others[max(len(others) - len(shape), 0) :]
    if tuple(values.sizes[dim] for dim in values.dims if dim in own) != shape:
        raise ValueError(
            f"params[{rv.name!r}] has the dims {dict(values.sizes)}, but in this model it has "
            f"shape {shape}. Give it dims of those lengths, after any that number the points."
        )
    return values.isel(dict.fromkeys(own, 0))
