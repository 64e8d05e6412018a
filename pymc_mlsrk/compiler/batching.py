"""Evaluate a graph for whole arrays of inputs at NumPy's speed, with nothing to compile.

PyTensor's interpreter runs some common operations one element at a time, in Python, which is a
hundred times slower. Those are swapped for array operations here. Any others are still right.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.basic import CategoricalRV
from scipy.special import logsumexp

from pymc_mlsrk import compat
from pymc_mlsrk.compiler.graphs import Graph, interpreted, replace, rewrite_each
from pymc_mlsrk.compiler.interpreter import elementwise_in_numpy


class _NumPyCall(Op):
    """Computes the last output of another node."""

    def __init__(self, function: Callable[..., Any], output_type: Any) -> None:
        self._function, self._type = function, output_type

    def make_node(self, *inputs: Graph) -> Apply:
        return Apply(self, inputs, [self._type()])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = np.asarray(self._function(*inputs), self._type.dtype)


def simplified(graph: Graph) -> Graph:
    """Return a copy with compound operations spelt out, shapes folded, and stable forms."""
    while node := next((n for n in toposort([graph]) if isinstance(n.op, OpFromGraph)), None):
        inner = compat.inner_graph(node.op)
        outputs = replace(inner.outputs, dict(zip(inner.inputs, node.inputs, strict=True)))
        [graph] = replace([graph], dict(zip(node.outputs, outputs, strict=True)))
    return rewrite_graph(clone_replace(graph), include=("ShapeOpt", "canonicalize", "stabilize"))


def array_function(inputs: Sequence[Graph], output: Graph) -> Callable[..., list[np.ndarray]]:
    """Return a function for a graph that `vectorize_graph` has made."""

    def swapped(node: Any) -> Graph | None:
        function = _array_operation(node)
        return _NumPyCall(function, node.outputs[-1].type)(*node.inputs) if function else None

    return interpreted(inputs, rewrite_each([output], swapped))


def _array_operation(node: Any) -> Callable[..., Any] | None:
    if isinstance(node.op, Elemwise):
        return elementwise_in_numpy(node)
    if isinstance(node.op, CategoricalRV):
        return _choose
    if not isinstance(node.op, Blockwise):
        return None
    name, batch = type(node.op.core_op).__name__, node.op.batch_ndim(node)
    if name == "Alloc":
        return functools.partial(_fill, batch)
    if name == "MakeVector":
        return lambda *elements: np.stack(np.broadcast_arrays(*elements), axis=-1)
    if name == "Join":
        return functools.partial(_join, batch, getattr(node.op.core_op, "axis", None))
    if name == "LogSumExp" and node.op.core_op.axis is not None:
        return functools.partial(logsumexp, axis=tuple(batch + n for n in node.op.core_op.axis))
    if name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
        table, *indices = node.inputs
        has_slice = any(isinstance(i, slice) for i in getattr(node.op.core_op, "idx_list", ()))
        are_whole = all("int" in getattr(each, "dtype", "") for each in indices)
        if are_whole and not has_slice and len(indices) == table.ndim - batch:
            return functools.partial(_pick, batch)
    return None


def _padded(array: np.ndarray, batch: int, ndim: int) -> np.ndarray:
    """Add axes between the batch's and the array's own."""
    return np.expand_dims(array, tuple(range(batch, batch + ndim - array.ndim)))


def _fill(batch: int, value: np.ndarray, *lengths: np.ndarray) -> np.ndarray:
    leading = np.broadcast_shapes(value.shape[:batch], *(each.shape for each in lengths))
    shape = (*leading, *(each.item(0) for each in lengths))
    return np.broadcast_to(_padded(value, batch, len(shape)), shape)


def _join(batch: int, axis: int | None, *arrays: np.ndarray) -> np.ndarray:
    if axis is None:  # Older releases have it as the first input.
        axis, arrays = int(arrays[0].item(0)), arrays[1:]
    leading = np.broadcast_shapes(*(each.shape[:batch] for each in arrays))
    whole = [np.broadcast_to(each, leading + each.shape[batch:]) for each in arrays]
    return np.concatenate(whole, axis=axis if axis < 0 else batch + axis)


def _choose(rng: np.random.Generator, size: np.ndarray, shares: np.ndarray) -> np.ndarray:
    totals = np.cumsum(shares, axis=-1)
    return (rng.random((*size, 1)) * totals[..., -1:] >= totals).sum(axis=-1)


def _pick(batch: int, table: np.ndarray, *indices: np.ndarray) -> np.ndarray:
    ndim = max(each.ndim for each in indices)
    places = (*np.indices(table.shape[:batch], sparse=True), *indices)
    return table[tuple(_padded(each, batch, ndim) for each in places)]
