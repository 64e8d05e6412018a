"""The gradient of a weighted sum of a vector function's outputs, with nothing slow to compile."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pymc_mlsrk.compiler.expression import ZERO, Expr, UnsupportedError, in_order, symbol
from pymc_mlsrk.compiler.graph_gradient import GraphGradient
from pymc_mlsrk.compiler.graphs import Graph, dependents, interpreted, shape_of, simplified
from pymc_mlsrk.compiler.layout import Layout
from pymc_mlsrk.compiler.reverse import adjoints
from pymc_mlsrk.compiler.source import MAX_OPERATIONS, write_function
from pymc_mlsrk.compiler.vector_function import (
    LARGE_PANEL,
    MOST_UNROLLED,
    PriorScalariser,
    bound_routine,
    joined_parts,
)
from pymc_mlsrk.native.routine import Routine

_MOST_OPERATIONS = (
    MAX_OPERATIONS // 5
)  # Of the function, whose adjoint takes several times as many.


class Pullback:
    """The reverse-mode derivative of a `VectorFunction` of the same graphs.

    The parts of the output that can be unrolled are differentiated as expressions, and compiled.
    PyTensor differentiates any others, and NumPy evaluates that.
    """

    def __init__(self, vector: Graph, output: Graph, *, is_panel: bool = False) -> None:
        parts, layout = joined_parts(output), Layout()
        *firsts, self._outputs = itertools.accumulate((shape_of(p)[0] for p in parts), initial=0)
        self._inputs, varying = vector.type.shape[0], set(dependents(parts, [vector]))
        inputs = [symbol(f"q[{n}]") for n in range(self._inputs)]
        scalariser = PriorScalariser({vector: inputs}, layout)
        weights = pt.tensor(dtype="float64", shape=(self._outputs,))
        room = 0 if is_panel and self._inputs > LARGE_PANEL else MOST_UNROLLED

        seeds: list[tuple[Expr, Expr]] = []
        operations: set[Expr] = set()
        weighted, left = [], []
        for part, first in zip(parts, firsts, strict=True):
            if part not in varying:
                continue
            size = shape_of(part)[0]
            weighted.append((part * weights[first : first + size]).sum())
            with contextlib.suppress(UnsupportedError):
                if len(seeds) + size <= room:
                    [elements] = scalariser.unroll([part])
                    new = in_order(elements, skip=operations)
                    if len(operations) + len(new) <= _MOST_OPERATIONS:
                        operations.update(new)
                        places = enumerate(elements, self._inputs + first)
                        seeds += [(element, symbol(f"q[{n}]")) for n, element in places]
                        continue
            left.append(weighted[-1])

        [self._constants] = interpreted([], [layout.vector()])()
        # An output may be infinite or NaN, where the filter has no use for it.
        finite = [
            *inputs,
            *(symbol(f"p[{n}]") for n in np.flatnonzero(np.isfinite(self._constants))),
        ]
        found = adjoints(seeds, set(inputs).__contains__, 1, finite)
        stores = {f"out[{n}]": found.get(each, ZERO) for n, each in enumerate(inputs)}
        if len(in_order(stores.values())) > MAX_OPERATIONS:
            seeds, left = [], weighted
        header = "pull_back(q: Floats, p: Floats, out: Floats)"
        self._routine = (
            Routine(write_function(header, stores, per_particle=False)) if seeds else None
        )
        self._others: GraphGradient | None = None
        if left:
            # Simplified first, since the gradient of a stable form is stable too.
            total = simplified(pt.add(np.float64(0), *left))
            self._others = GraphGradient([vector, weights], total)

    def bind(self) -> tuple[np.ndarray, np.ndarray, Callable[[], np.ndarray]]:
        """Return arrays for the input and the outputs' weights, and what gives a new gradient."""
        both, unrolled = np.zeros(self._inputs + self._outputs), np.zeros(self._inputs)
        argument, weights = np.split(both, [self._inputs])
        native = self._routine and bound_routine(self._routine, both, self._constants, unrolled)

        def gradient() -> np.ndarray:
            if native:
                native()
            if self._others is None:
                return unrolled.copy()
            return unrolled + self._others(argument, weights)[1]

        return argument, weights, gradient
