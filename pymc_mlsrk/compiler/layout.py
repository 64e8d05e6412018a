"""The vector `p`, which carries into a model's routines all that is computed once a call."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_mlsrk.compiler.expression import Expr, symbol
from pymc_mlsrk.compiler.graphs import Graph, inputs_among, interpreted, shape_of


def flatten(graphs: Sequence[Graph]) -> Graph:
    """Join variables into one vector, which is never empty."""
    parts = [pt.cast(pt.as_tensor(graph), "float64").reshape((-1,)) for graph in graphs]
    return pt.concatenate([*parts, pt.as_tensor(np.zeros(1))])


class Reader:
    """Undoes `flatten`, on numbers or on a graph."""

    def __init__(self, graphs: Sequence[Graph]) -> None:
        self._forms = [(shape_of(graph), graph.dtype) for graph in graphs]
        self.size = sum(math.prod(shape) for shape, _ in self._forms)

    def __call__(self, vector: Graph) -> list[Graph]:
        """Return the variables' values."""
        values, first = [], 0
        for shape, dtype in self._forms:
            values.append(vector[first : first + math.prod(shape)].reshape(shape).astype(dtype))
            first += math.prod(shape)
        return values


class Layout:
    """Gives each parameter its place.

    Tables come last and are found through an offset and a size among the other parameters, so
    that the generated source does not depend on their lengths.
    """

    def __init__(self) -> None:
        self._places: dict[tuple[Graph, bool], int] = {}
        self._used = 0

    def _symbols(self, graph: Graph, is_table: bool, count: int) -> list[Expr]:
        if (graph, is_table) not in self._places:
            self._places[graph, is_table] = self._used
            self._used += count
        first = self._places[graph, is_table]
        return [symbol(f"p[{first + n}]") for n in range(count)]

    def elements(self, graph: Graph) -> np.ndarray:
        """Return a symbol for each element of a parameter."""
        shape = shape_of(graph)
        return np.array(self._symbols(graph, False, math.prod(shape)), dtype=object).reshape(shape)

    def table(self, graph: Graph) -> list[Expr]:
        """Return the symbols of a table's offset and size."""
        return self._symbols(graph, True, 2)

    def place(self, graph: Graph) -> int:
        """Return where in the vector a parameter's first element stands."""
        self.elements(graph)
        return self._places[graph, False]

    def offset_place(self, graph: Graph) -> int:
        """Make a variable a table, and return where in the vector its offset stands."""
        self.table(graph)
        return self._places[graph, True]

    def constants(self, parameters: Sequence[Graph]) -> dict[Expr, float]:
        """Return the value of each symbol that depends on none of the model's `parameters`."""
        graphs = [
            g for g, is_table in self._places if not (is_table or inputs_among([g], parameters))
        ]
        pairs = zip(map(self.elements, graphs), interpreted([], graphs)(), strict=True)
        return {
            s: float(v)
            for symbols, values in pairs
            for s, v in zip(symbols.flat, np.ravel(values), strict=True)
        }

    def symbols(self) -> list[tuple[Graph, list[Expr]]]:
        """Return each graph with its elements' symbols, or a table with its offset's and size's."""
        return [
            (graph, self.table(graph) if is_table else list(self.elements(graph).flat))
            for graph, is_table in self._places
        ]

    def vector(self) -> Graph:
        """Return the graph that computes the vector."""
        return flatten(self.parts()[:-1])

    def parts(self) -> list[Graph]:
        """Return the graphs whose elements make up the vector. The last is a zero."""
        head, tables, offset = [], [], self._used
        for graph, is_table in self._places:
            if is_table:
                size = math.prod(shape_of(graph))
                head.append(np.array([offset, size], dtype=float))
                tables.append(graph)
                offset += size
            else:
                head.append(graph)
        return [pt.as_tensor(part) for part in (*head, *tables, np.zeros(1))]


class SharingLayout(Layout):
    """Gives equal constants one place, so that functions unrolled apart share their common parts.

    The particle filters keep the plain layout, since their rounding is a stored format.
    """

    def __init__(self) -> None:
        super().__init__()
        self._constants: dict[tuple[object, ...], Graph] = {}

    def elements(self, graph: Graph) -> np.ndarray:
        """Return a symbol for each element of a parameter."""
        if isinstance(graph, pt.TensorConstant):
            value = (graph.dtype, graph.data.shape, graph.data.tobytes())
            graph = self._constants.setdefault(value, graph)
        return super().elements(graph)
