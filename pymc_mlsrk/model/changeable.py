"""The data that `pm.set_data` can change, so that what was prepared for them can be renewed."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import graph_inputs


def changeable_data(model: pm.Model) -> list[SharedVariable]:
    """Return the arrays that a model's density reads, and that may be given new values."""
    graphs = [*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]
    inputs = graph_inputs(graphs)
    return [each for each in inputs if isinstance(each, SharedVariable) and hasattr(each, "dtype")]


def as_bytes(data: Iterable[SharedVariable]) -> list[bytes]:
    """Return the present values, in a form that can be kept and compared."""
    return [np.ma.filled(each.get_value(borrow=True)).tobytes() for each in data]
