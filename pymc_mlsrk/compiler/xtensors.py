"""Turn the variables of `pymc.dims`, whose axes have names, into plain tensors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors


def is_xtensor(value: Any) -> bool:
    """Return whether a value is such a variable, without importing an experimental module."""
    return isinstance(value, Variable) and hasattr(value.type, "dims")


def as_tensor(value: Any) -> Any:
    """Return an xtensor without the names of its axes, and anything else as it is."""
    return value.values if is_xtensor(value) else value


def in_place_of(original: Any, tensor: Any) -> Any:
    """Return a tensor with the names of the original's axes, if they have any."""
    if not is_xtensor(original) or is_xtensor(tensor):
        return tensor
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=original.type.dims)


def lowered(graphs: Sequence[Any]) -> list[Any]:
    """Return graphs of the same inputs, with tensor operations for those on xtensors."""
    if not any(map(is_xtensor, ancestors(graphs))):
        return list(graphs)
    tensors = clone_replace([as_tensor(graph) for graph in graphs])
    return rewrite_graph(tensors, include=("lower_xtensor",), clone=False)
