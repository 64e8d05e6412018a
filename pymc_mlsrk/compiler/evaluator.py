"""Evaluate a PyTensor graph with NumPy, with nothing to compile.

PyTensor still prepares the graph, checks the arguments' types and explains errors. Only the work
at each node differs: an operation that `array_ops` knows is one NumPy call on whole arrays, and
any other runs its own Python implementation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.link.basic import Container, PerformLinker
from pytensor.link.utils import gc_helper, map_storage, raise_with_op
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_mlsrk.compiler.array_ops import array_operation
from pymc_mlsrk.compiler.xtensors import lowered


class Evaluator:
    """A function from inputs to a list of arrays, in which NaN and infinity pass in silence.

    It can be pickled, and serves one thread at a time.

    Parameters
    ----------
    inputs, outputs
        The graph's variables.
    rewrite
        Whether PyTensor first infers shapes and applies its numerically stable forms.
    strict
        Whether to raise, as PyTensor's Python mode does, on broadcasting an axis that is not
        declared to have length one, and on casting NaN to an integer. Turn it off for a graph
        whose shapes are known to be right, and that must get past invalid values.
    """

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        *,
        rewrite: bool = False,
        strict: bool = True,
    ) -> None:
        linker = _ArrayLinker()
        linker.strict = strict
        mode = Mode(linker, "stabilize" if rewrite else None)
        self._function = pytensor.function(
            list(inputs), lowered(outputs), mode=mode, on_unused_input="ignore"
        )

    def __call__(self, *values: Any) -> list[np.ndarray]:
        """Return the outputs, in new memory."""
        with np.errstate(all="ignore"):
            return self._function(*values)


class _ArrayLinker(PerformLinker):
    """Turns a graph into a list of calls, each of which reads and writes one-element lists."""

    strict = True

    def make_all(
        self, input_storage: Any = None, output_storage: Any = None, storage_map: Any = None
    ) -> Any:
        graph: Any = self.fgraph
        nodes = self.schedule(graph)
        if self.strict and any(isinstance(node.op, RNGConsumerOp) for node in nodes):
            # Stored keys replay these draws, so their parameters may not change even by rounding.
            return super().make_all(input_storage, output_storage, storage_map)
        inputs, outputs, cells = map_storage(
            graph, nodes, input_storage, output_storage, storage_map
        )
        thunks = [_thunk(node, cells, self.strict) for node in nodes]
        run = _Program(graph, nodes, thunks, cells)
        return (
            run,
            [Container(*pair) for pair in zip(graph.inputs, inputs, strict=True)],
            [Container(*pair, readonly=True) for pair in zip(graph.outputs, outputs, strict=True)],
            thunks,
            nodes,
        )


class _Program:
    """Runs the calls in order, and frees each intermediate array after its last use."""

    allow_gc = True  # Asks PyTensor to let go of the outputs, so that no call overwrites them.

    def __init__(self, graph: Any, nodes: list[Any], thunks: list[Any], cells: Any) -> None:
        computed, last_user = gc_helper(nodes)
        temporary = computed.difference(graph.outputs)
        freed = [
            [cells[v] for v in node.inputs if v in temporary and last_user[v] is node]
            for node in nodes
        ]
        self._graph, self._steps = graph, list(zip(nodes, thunks, freed, strict=True))
        self._outputs, self.storage_map = [cells[v] for v in graph.outputs], cells

    def __call__(self) -> list[Any]:
        for node, thunk, freed in self._steps:
            try:
                thunk()
            except Exception:
                raise_with_op(self._graph, node, thunk)
            for cell in freed:
                cell[0] = None
        return [cell[0] for cell in self._outputs]


def _thunk(node: Any, cells: Any, strict: bool) -> Callable[[], Any]:
    """Return the call that computes a node's outputs from its inputs."""
    if (function := array_operation(node, strict=strict)) is None:
        done = {variable: [True] for variable in node.inputs}
        done |= {variable: [False] for variable in node.outputs}
        return node.op.make_thunk(node, cells, done, [], impl="py")
    inputs, output = [cells[v] for v in node.inputs], cells[node.out]
    first, last, dtype = inputs[0], inputs[-1], np.dtype(node.out.dtype)

    # Arrays are often short, so listing the arguments would be a good part of the time.
    def unary() -> None:
        output[0] = np.asarray(function(first[0]), dtype)

    def binary() -> None:
        output[0] = np.asarray(function(first[0], last[0]), dtype)

    def general() -> None:
        output[0] = np.asarray(function(*[cell[0] for cell in inputs]), dtype)

    return {1: unary, 2: binary}.get(len(inputs), general)
