"""Evaluate a graph with NumPy, for a function that is called often and is too large to unroll.

PyTensor's Python mode checks each elementwise operation's shapes, and takes a sum or a product of
three arrays one element at a time. Here those, slices and new shapes are plain NumPy calls.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape
from pytensor.tensor.subtensor import Subtensor, indices_from_subtensor

from pymc_mlsrk.compiler.graphs import Graph, interpreted

_FOLDED = {"Add": np.add, "Mul": np.multiply}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "Cast": np.copy,
    "Identity": np.copy,
    # Not NumPy's own, which lets the upper bound win where the two cross.
    "Clip": lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
    "Second": lambda like, value: np.broadcast_arrays(like, value)[1],
    "Softplus": lambda x: np.logaddexp(0, x),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


def elementwise_in_numpy(node: Any) -> Callable[..., Any] | None:
    """Return an elementwise node's function of whole arrays, whose result may need a cast."""
    kind = type(node.op.scalar_op).__name__
    if kind in _FOLDED:
        # NumPy would add two truths, or multiply two small integers, in their own type.
        fold, dtype = _FOLDED[kind], node.out.dtype
        if [each.dtype for each in node.inputs] == [dtype, dtype]:
            return fold
        return lambda first, *rest: functools.reduce(fold, rest, np.asarray(first, dtype))
    if kind in _ELEMENTWISE:
        return _ELEMENTWISE[kind]
    name, count, results = getattr(node.op.scalar_op, "nfunc_spec", None) or ("", 0, 0)
    is_double = any(each.dtype == "float64" for each in node.inputs)
    return (
        getattr(np, name, None) if is_double and (count, results) == (len(node.inputs), 1) else None
    )


def _in_numpy(node: Any) -> Callable[..., Any] | None:
    """Return NumPy's form of a fixed slice, a new shape, or an elementwise operation."""
    if type(node.op) is Reshape:
        return lambda array, shape: array.reshape(shape.tolist())
    if type(node.op) is DimShuffle and not node.op.drop:
        order, axes = (
            node.op.shuffle,
            [None if n == "x" else slice(None) for n in node.op.new_order],
        )
        return lambda array: array.transpose(order)[*axes]
    if type(node.op) is Subtensor and all(hasattr(each, "data") for each in node.inputs[1:]):
        index = indices_from_subtensor([v.data.item() for v in node.inputs[1:]], node.op.idx_list)
        return lambda array, *_: array[index]
    return elementwise_in_numpy(node) if isinstance(node.op, Elemwise) else None


def _thunk(node: Any, cells: dict[Graph, list[Any]]) -> Callable[[], Any]:
    if (function := _in_numpy(node)) is None:
        done = {variable: [True] for variable in (*node.inputs, *node.outputs)}
        return node.op.make_thunk(node, cells, done, [], impl="py")
    inputs, output = [cells[v] for v in node.inputs], cells[node.out]
    first, last, kind = inputs[0], inputs[-1], np.dtype(node.out.dtype)

    # Arrays are short, so listing the arguments would be a good part of the time.
    def unary() -> None:
        output[0] = np.asarray(function(first[0]), kind)

    def binary() -> None:
        output[0] = np.asarray(function(first[0], last[0]), kind)

    def general() -> None:
        output[0] = np.asarray(function(*[cell[0] for cell in inputs]), kind)

    return {1: unary, 2: binary}.get(len(inputs), general)


class Interpreter:
    """A function of one vector, whose outputs the next call may overwrite."""

    def __init__(self, vector: Graph, outputs: Sequence[Graph], *, rewrite: bool) -> None:
        self._function = interpreted([vector], outputs, rewrite=rewrite).function

    def __getstate__(self) -> dict[str, Any]:
        return {"_function": self._function}

    @functools.cached_property
    def _program(self) -> tuple[list[Any], list[Callable[[], Any]], list[list[Any]]]:
        graph = self._function.maker.fgraph
        cells: dict[Graph, list[Any]] = defaultdict(lambda: [None])
        cells |= {each: [each.data] for each in graph.variables if hasattr(each, "data")}
        for variable, given in zip(graph.inputs, self._function.input_storage, strict=True):
            cells[variable] = given.storage
        thunks = [_thunk(node, cells) for node in graph.toposort()]
        return cells[graph.inputs[0]], thunks, [cells[each] for each in graph.outputs]

    def __call__(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return the outputs."""
        argument, thunks, outputs = self._program
        argument[0] = vector
        for thunk in thunks:
            thunk()
        return [cell[0] for cell in outputs]
