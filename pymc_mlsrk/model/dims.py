"""Declare dims and coords for an SDE's data, and check them against the model's."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_mlsrk.compiler.graphs import shape_of
from pymc_mlsrk.model.inputs.clock import plain_labels
from pymc_mlsrk.model.inputs.frames import row_labels
from pymc_mlsrk.model.inputs.labels import warn_if_columns_cross, warn_if_reordered
from pymc_mlsrk.model.sde import SDE


def labels_of_x0(model: pm.Model, x0: Any) -> Any:
    """Return the labels of the first state's components, if it has any."""
    if isinstance(x0, Variable):
        dims = model.named_vars_to_dims.get(x0.name) or getattr(x0.type, "dims", None)
        return model.coords.get(dims[0]) if dims else None
    return row_labels(x0)


def check_channel_labels(model: pm.Model, sde: SDE, columns: Any, dims: Any) -> None:
    """Compare the names of the data's columns with their dimension's coords, and the states."""
    dim = dims[1] if isinstance(dims, (list, tuple)) and len(dims) == 2 else None
    coords, names = model.coords.get(dim), sde.states.names
    warn_if_reordered("observed", columns, f"the dimension {dim!r}", coords)
    labels = columns or coords or ()
    names_a_state = any(isinstance(label, str) and label in names for label in labels)
    if names_a_state and len(labels) == len(sde.observation.lowest_count):
        measured = sde.observation.states_by_channel(sde.equations)
        warn_if_columns_cross(labels, names, [{names[n] for n in each} for each in measured])


def declare_subjects(model: pm.Model, sde: SDE) -> tuple[str] | None:
    """Return the dimension of a panel's keys: "subject", unless that name has another use."""
    if sde.subjects is None:
        return None
    labels, dim = tuple(sde.subjects.labels.tolist()), "subject"
    while dim in model.named_vars or model.coords.get(dim, labels) != labels:
        dim = f"{sde.name}_{dim}"
    if dim not in model.coords:
        model.add_coord(dim, labels)
    return (dim,)


def declare_dims(
    model: pm.Model, sde: SDE, dims: Any, shape: tuple[int, ...], columns: list[Any] | None
) -> tuple[str, ...] | None:
    """Add the dimensions that the model lacks, with dates and column names as their coords."""
    if dims is None and not (sde.clock.is_dated or columns or sde.subjects):
        return None
    default = (f"{sde.name}_{'row' if sde.subjects else 'time'}", f"{sde.name}_channel")[
        : len(shape)
    ]
    names = default if dims is None else (dims,) if isinstance(dims, str) else tuple(dims)
    known = [
        shape_of(pt.zeros([model.dim_lengths[d]]))[0] if d in model.dim_lengths else None
        for d in names
    ]
    if len(names) != len(shape) or any(
        k not in (None, n) for k, n in zip(known, shape, strict=True)
    ):
        raise ValueError(
            f"dims={dims!r} (of lengths {known}) does not fit the data's shape, {shape}. Name each "
            "dimension, with coords of its length."
        )
    rows = np.arange(shape[0]) if sde.subjects else plain_labels(sde.clock.labels)
    for dim, length, labels in zip(names, shape, (rows, columns), strict=False):
        if dim is not None and dim not in model.dim_lengths:
            model.add_coord(dim, labels, length=length)
    return names
