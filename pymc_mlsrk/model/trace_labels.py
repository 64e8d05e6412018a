"""Check that a trace's draws belong to a model: their shapes, and the order of their labels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_mlsrk.compiler.graphs import Graph, shape_of
from pymc_mlsrk.errors import warn
from pymc_mlsrk.model.inputs.subject_order import places_among
from pymc_mlsrk.model.series import sde_variables


def check_trace_fits(model: pm.Model, draws: xr.Dataset, variables: Iterable[Graph]) -> None:
    """Refuse draws of another shape than a variable's, and warn of draws for other subjects."""
    panels = panel_labels(model)
    for variable in (each for each in variables if each.name in draws):
        name, values = variable.name, draws[variable.name]
        dims = [dim for dim in values.dims if dim not in ("chain", "draw")]
        if (shape := tuple(values.sizes[dim] for dim in dims)) != shape_of(variable):
            raise ValueError(
                f"The trace's draws of {name!r} have shape {shape}, but in this model it has shape "
                f"{shape_of(variable)}. Pass the model that was sampled."
                + " For a new subject, add its rows to the table and call ml.update(trace); a row "
                "of NaN will do." * bool(panels)
            )
        declared = model.named_vars_to_dims.get(name) or [None] * len(dims)
        for dim, own in zip(dims, declared, strict=True):
            if dim == own and model.coords.get(own) is not None and dim in values.indexes:
                warn_if_relabelled(f"The trace's {name!r}", values.indexes[dim], own, model)
                continue
            # An axis without labels follows the subjects, whose labels the trace's keys have.
            for key, labels in panels.items():
                stored = labels_of_keys(draws, key)
                if len(stored) == len(labels) == values.sizes[dim]:
                    _warn_if_unlike(f"The trace's {name!r}", stored, labels)


def warn_if_relabelled(name: str, labels: pd.Index, dim: Any, model: pm.Model) -> None:
    """Warn if values have a dimension's labels in another order, or those of other subjects."""
    coords = model.coords.get(dim)
    if coords is None or len(coords) != len(labels):
        return
    are_subjects = any(
        places_among(each, coords).min() >= 0 for each in panel_labels(model).values()
    )
    if are_subjects or places_among(labels, coords).min() >= 0:
        _warn_if_unlike(name, labels.tolist(), list(coords))


def _warn_if_unlike(name: str, labels: list[Any], expected: list[Any]) -> None:
    for row in np.flatnonzero(places_among(labels, expected) != np.arange(len(labels)))[:1]:
        warn(
            f"{name} has the label {labels[row]!r} where this model has {expected[row]!r}. Values "
            "are matched by position, so one gets the other's. Use the model that they belong to, "
            "or put them in this model's order."
        )


def panel_labels(model: pm.Model) -> dict[str, list[Any]]:
    """Return the subjects of each panel, by the name of its keys."""
    nodes = (variable.owner for variable in sde_variables(model))
    return {
        node.op.dist_params(node)[0].name: node.op.sde.subjects.labels.tolist()
        for node in nodes
        if node.op.sde.subjects
    }


def labels_of_keys(draws: xr.Dataset, key: str) -> list[Any]:
    """Return the subjects for which a trace has keys."""
    indexes = draws[key].indexes.items() if key in draws else ()
    return next((each.tolist() for dim, each in indexes if dim not in ("chain", "draw")), [])
