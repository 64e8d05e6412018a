"""Unroll a tensor graph into an expression for each element."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_mlsrk.compat import inner_graph
from pymc_mlsrk.compiler import tensor_ops
from pymc_mlsrk.compiler.elementwise import scalar_function
from pymc_mlsrk.compiler.expression import Expr, UnsupportedError, apply, as_expr, symbol, where
from pymc_mlsrk.compiler.graphs import Graph, dependents, replace, shape_of
from pymc_mlsrk.compiler.layout import Layout
from pymc_mlsrk.compiler.tensor_ops import each, limit

# Other constants become parameters, so that models that differ only in them share their code.
_WRITTEN_OUT = {as_expr(value) for value in (0, 1, -1, math.inf, -math.inf, math.nan)}
_READS = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_WRITES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_unknowns = itertools.count()


def _op_name(op: Any) -> str:
    """Return the name of one of PyTensor's own Ops; a user's Op of the same name is not it."""
    if any(kind.__name__ == "CheckAndRaise" for kind in type(op).__mro__):
        return "CheckAndRaise"
    return type(op).__name__ if type(op).__module__.startswith("pytensor.") else ""


def _perform(node: Any, values: Sequence[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        with np.errstate(all="ignore"):
            node.op.perform(node, list(values), storage)
    except (NotImplementedError, TypeError) as error:
        raise UnsupportedError(f"the operation {node.op}") from error
    return [cell[0] for cell in storage]


class Unroller:
    """Follows a graph all the way to its inputs, with constants as numbers."""

    def __init__(self) -> None:
        self._known: dict[Graph, np.ndarray] = {}

    def __call__(self, graph: Graph) -> np.ndarray:
        """Return a variable as an array of expressions."""
        if graph not in self._known:
            self._known[graph] = self._unroll(graph)
        return self._known[graph]

    def _unroll(self, graph: Graph) -> np.ndarray:
        if isinstance(graph, Constant):
            return each(as_expr, np.asarray(graph.data, dtype=float))
        if graph.owner is None:
            return each(lambda _: symbol(f"unknown{next(_unknowns)}"), np.empty(shape_of(graph)))
        # NumPy stores a zero-dimensional array whole when it is assigned to an element.
        unwrapped = each(lambda v: np.asarray(v).item(), self._outputs(graph.owner)[graph.index])
        return each(as_expr, unwrapped)

    def _literal(self, graph: Graph) -> np.ndarray:
        return self(graph)

    def numbers(self, graph: Graph) -> Any:
        """Return the value of a variable that must be known now, such as an index or a shape."""
        if isinstance(graph, Constant):
            return graph.data
        if graph.owner and _op_name(graph.owner.op) == "MakeSlice":
            return slice(*map(self.numbers, graph.owner.inputs))
        elements = self._literal(graph)
        if any(element.op != "number" for element in elements.flat):
            raise UnsupportedError("an index or a shape that is only known at run time")
        return each(lambda element: element.value, elements).astype(graph.dtype)

    def _shape(self, graph: Graph) -> tuple[int, ...]:
        if None in graph.type.shape:
            with contextlib.suppress(UnsupportedError):
                return self._literal(graph).shape
        return shape_of(graph)

    def _outputs(self, node: Any) -> Sequence[Any]:
        op, inputs, name = node.op, node.inputs, _op_name(node.op)
        if name in tensor_ops.OF_EXPRESSIONS:
            return [tensor_ops.OF_EXPRESSIONS[name](op, *map(self, inputs))]
        if isinstance(op, Elemwise):
            return [self._elementwise(node)]
        if isinstance(op, CAReduce):
            dtype = node.outputs[0].dtype
            function = scalar_function(op.scalar_op, [dtype, dtype], dtype)
            empty = getattr(op.scalar_op, "identity", math.nan)
            return [tensor_ops.reduce(function, self(inputs[0]), op.axis, empty)]
        if isinstance(op, Blockwise):
            return self._blockwise(node)
        if isinstance(op, OpFromGraph):
            inner = inner_graph(op)
            return self._inline(
                replace(inner.outputs, dict(zip(inner.inputs, inputs, strict=True)))
            )
        if name in _READS:
            return [self._read(node)]
        if name in _WRITES:
            return _perform(node, [*map(self, inputs[:2]), *map(self.numbers, inputs[2:])])
        return self._reshaped(node, name) or self._folded(node)

    def _folded(self, node: Any) -> list[Any]:
        try:
            values = list(map(self.numbers, node.inputs))
        except UnsupportedError:
            raise UnsupportedError(f"the operation {node.op}") from None
        return _perform(node, values)

    def _reshaped(self, node: Any, name: str) -> list[Any] | None:
        op, inputs = node.op, node.inputs
        if name == "Shape":
            return [np.array(self._shape(inputs[0]))]
        if name == "Shape_i":
            return [self._shape(inputs[0])[op.i]]
        if name == "SpecifyShape":
            return [self(inputs[0])]
        if name in ("Reshape", "SplitDims"):
            return [self(inputs[0]).reshape(shape_of(node.outputs[0]))]
        if name == "Alloc":
            return [np.broadcast_to(self(inputs[0]), [int(self.numbers(n)) for n in inputs[1:]])]
        if name == "Join":
            axis, *parts = (op.axis, *inputs) if hasattr(op, "axis") else inputs
            axis = axis if isinstance(axis, int) else int(self.numbers(axis))
            return [np.concatenate(list(map(self, parts)), axis=axis)]
        return None

    def _inline(self, outputs: list[Graph]) -> list[np.ndarray]:
        return list(map(self, outputs))

    def _elementwise(self, node: Any) -> np.ndarray:
        scalar_op, inputs = node.op.scalar_op, node.inputs
        if _op_name(scalar_op) == "Second":
            return each(lambda _, value: value, np.empty(self._shape(inputs[0])), self(inputs[1]))
        function = scalar_function(scalar_op, [v.dtype for v in inputs], node.outputs[0].dtype)
        if _op_name(scalar_op) == "Pow":
            with contextlib.suppress(UnsupportedError):
                exponents = each(as_expr, self.numbers(inputs[1]))
                return each(function, self(inputs[0]), exponents)
        return each(function, *map(self, inputs))

    def _blockwise(self, node: Any) -> Sequence[Any]:
        op = node.op
        if op.batch_ndim(node) == 0:
            return self._inline(op.core_op.make_node(*node.inputs).outputs)
        function = tensor_ops.OF_EXPRESSIONS.get(_op_name(op.core_op))
        if function is None:
            raise UnsupportedError(f"the operation {op}")
        stacked = np.vectorize(
            lambda *arrays: function(op.core_op, *arrays), otypes=[object], signature=op.signature
        )
        return [stacked(*map(self, node.inputs))]

    def _read(self, node: Any) -> np.ndarray:
        return _perform(node, [self(node.inputs[0]), *map(self.numbers, node.inputs[1:])])[0]


class Scalariser(Unroller):
    """Unrolls what depends on the given inputs. The rest become parameters, computed once a call.

    Parameters
    ----------
    inputs
        The expressions that stand for each input's elements.
    layout
        Where the parameters are given their places.
    """

    def __init__(self, inputs: Mapping[Graph, Any], layout: Layout) -> None:
        super().__init__()
        self._known.update({v: np.asarray(value, dtype=object) for v, value in inputs.items()})
        self._inputs = list(inputs)
        self._dependent: set[Graph] = set()
        self._layout = layout
        self._unroller = Unroller()

    def unroll(self, outputs: Sequence[Graph]) -> list[np.ndarray]:
        """Return each output as an array of expressions."""
        between = dependents(outputs, self._inputs)
        self._dependent.update(between)
        # Working upwards keeps the recursion shallow. What fails may not be needed, and fails
        # again below if it is.
        for graph in between[100::100]:
            with contextlib.suppress(UnsupportedError):
                self(graph)
        return list(map(self, outputs))

    def _inline(self, outputs: list[Graph]) -> list[np.ndarray]:
        return self.unroll(outputs)

    def _literal(self, graph: Graph) -> np.ndarray:
        try:
            return self._unroller(graph)
        except RecursionError as error:
            raise UnsupportedError("a very deep graph") from error

    def _unroll(self, graph: Graph) -> np.ndarray:
        if graph in self._dependent:
            return super()._unroll(graph)
        try:
            # The zeros of a parameter such as `sigma * eye(d)` are what keeps its cost linear.
            pattern = self._literal(graph)
        except UnsupportedError:
            if not hasattr(graph, "dtype"):
                raise
            limit(math.prod(shape_of(graph)))
            return self._layout.elements(graph)
        if _WRITTEN_OUT.issuperset(pattern.flat):
            return pattern
        if all(element.op == "number" for element in pattern.flat):
            # PyTensor would compute such a constant as log(0.5) in float32.
            graph = pt.constant(each(lambda element: element.value, pattern).astype(float))
        places = self._layout.elements(graph)
        return each(lambda known, place: known if known in _WRITTEN_OUT else place, pattern, places)

    def _outputs(self, node: Any) -> Sequence[Any]:
        if _op_name(node.op) != "SearchsortedOp":
            return super()._outputs(node)
        table, values, *sorter = node.inputs
        if table in self._dependent or sorter:
            raise UnsupportedError("a search in a table that depends on the state")
        count = "count_below" if node.op.side == "left" else "count_up_to"
        return [each(lambda value: apply(count, *self._layout.table(table), value), self(values))]

    def _read(self, node: Any) -> np.ndarray:
        table, *indices = node.inputs
        try:
            list(map(self.numbers, indices))
        except UnsupportedError:
            if len(indices) > 1 or indices[0].dtype == "bool" or _has_slices(node):
                raise
            return self._read_rows(table, self(indices[0]))
        return super()._read(node)

    def _read_rows(self, table: Graph, rows: np.ndarray) -> np.ndarray:
        """Index the first axis by values that are only known at run time."""
        length, *rest = self._shape(table)
        if table in self._dependent:

            def choose(row: Expr, column: int) -> Expr:
                result = as_expr(math.nan)
                for number, entry in enumerate(self(table).reshape(length, -1)[:, column]):
                    is_it = apply("|", apply("==", row, number), apply("==", row, number - length))
                    result = where(is_it, entry, result)
                return result

        else:
            offset, size = self._layout.table(table)

            def choose(row: Expr, column: int) -> Expr:
                place = row * math.prod(rest) + column
                return apply("lookup", offset, size, where(apply("<", row, 0), place + size, place))

        columns = np.arange(math.prod(rest)).reshape(rest)
        return each(choose, rows.reshape(rows.shape + (1,) * len(rest)), columns)


def _has_slices(node: Any) -> bool:
    entries = getattr(node.op, "idx_list", None) or ()
    return any(isinstance(entry, slice) for entry in entries)
