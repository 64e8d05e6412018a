"""Evaluate a graph with NumPy, for a function that is called often and is too large to unroll.

PyTensor's Python mode checks each elementwise operation's shapes, and takes a sum or a product of
three arrays one element at a time. Here those operations, and slices, are plain NumPy calls.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import Subtensor, indices_from_subtensor

from pymc_mlsrk.compiler.graphs import Graph, interpreted


def _in_numpy(node: Any) -> Callable[..., Any] | None:
    """Return NumPy's form of a fixed slice, or of an elementwise operation on doubles."""
    if type(node.op) is Subtensor and all(hasattr(each, "data") for each in node.inputs[1:]):
        index = indices_from_subtensor([v.data.item() for v in node.inputs[1:]], node.op.idx_list)
        return lambda array, *_: array[index]
    if not (isinstance(node.op, Elemwise) and any(v.dtype == "float64" for v in node.inputs)):
        return None
    name, count, results = getattr(node.op.scalar_op, "nfunc_spec", None) or ("", 0, 0)
    function: Any = getattr(np, name, None)
    if name in ("add", "multiply"):
        # NumPy would add two truths, or multiply two small integers, in their own type.
        return lambda first, *rest: functools.reduce(function, rest, np.asarray(first, float))
    return function if (count, results) == (len(node.inputs), 1) else None


def _thunk(node: Any, cells: dict[Graph, list[Any]]) -> Callable[[], Any]:
    if (function := _in_numpy(node)) is None:
        done = {variable: [True] for variable in (*node.inputs, *node.outputs)}
        return node.op.make_thunk(node, cells, done, [], impl="py")
    inputs, output, dtype = [cells[v] for v in node.inputs], cells[node.out], node.out.dtype

    def compute() -> None:
        output[0] = np.asarray(function(*[cell[0] for cell in inputs]), dtype)

    return compute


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
