"""A function from one vector to another, with as little overhead a call as can be had."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor.basic import Join, Split
from pytensor.tensor.subtensor import IncSubtensor

from pymc_mlsrk.compiler.evaluator import Evaluator
from pymc_mlsrk.compiler.expression import Expr, UnsupportedError, in_order, symbol
from pymc_mlsrk.compiler.graphs import Graph, dependents, interpreted, shape_of
from pymc_mlsrk.compiler.layout import Layout
from pymc_mlsrk.compiler.scalarise import Scalariser
from pymc_mlsrk.compiler.source import MAX_OPERATIONS, write_function
from pymc_mlsrk.native.routine import Routine

# PYFUNCTYPE keeps the GIL, whose release would cost more than the call.
_ENTRY_POINT = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
MOST_UNROLLED = 2000  # Outputs. Beyond this, array operations are as quick, and compile sooner.
LARGE_PANEL = 300  # Inputs. Unrolling this many takes about a second.


def joined_parts(vector: Graph) -> list[Graph]:
    """Return the vectors that were joined to make this one."""
    is_joined = vector.owner is not None and isinstance(vector.owner.op, Join)
    return [part for part in vector.owner.inputs if part.ndim == 1] if is_joined else [vector]


def bound_routine(routine: Routine, *arrays: np.ndarray) -> Callable[[], None]:
    """Return the call of a routine on its input, its constants and its output."""
    pointers = (array.ctypes.data_as(ctypes.c_void_p) for array in arrays)  # They keep them alive.
    return functools.partial(_ENTRY_POINT(routine.address()), *pointers)


class PriorScalariser(Scalariser):
    """Also adds to one element and splits an array, as PyMC's priors for covariances and walks do.

    A model's own routines leave those to the general path, whose random stream is a stored format.
    """

    def _outputs(self, node: Any) -> Sequence[Any]:
        if type(node.op) is IncSubtensor and not node.op.set_instead_of_inc:
            whole, part, *indices = node.inputs
            setter = IncSubtensor(node.op.idx_list, set_instead_of_inc=True)
            return self._inline(
                [whole + setter(pt.zeros(self._shape(whole), whole.dtype), part, *indices)]
            )
        if type(node.op) is Split:
            whole, *axis, sizes = node.inputs  # PyTensor 2 has the axis as an input.
            along = int(self.numbers(axis[0])) if axis else node.op.axis
            return np.split(self(whole), np.cumsum(self.numbers(sizes))[:-1], axis=along)
        return super()._outputs(node)


class VectorFunction:
    """Evaluates a graph that has one input, alike in every process. An instance serves one thread.

    Constant parts of the output are computed once. Small ones are unrolled and compiled like a
    model's routines, in a tenth of a second where PyTensor takes several. PyTensor compiles any
    others with `compile_kwargs`, or interprets them if that is None. A large panel's function
    is all interpreted, since its arrays are long and its filters cost more.
    """

    def __init__(
        self,
        vector: Graph,
        output: Graph,
        compile_kwargs: dict[str, Any] | None = None,
        *,
        is_panel: bool = False,
    ) -> None:
        parts = joined_parts(output)
        ends = itertools.accumulate((shape_of(part)[0] for part in parts), initial=0)
        places = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.input_size, self.output_size = vector.type.shape[0], places[-1].stop
        varying = set(dependents(parts, [vector]))
        fixed = [n for n, part in enumerate(parts) if part not in varying]

        is_large = is_panel and self.input_size > LARGE_PANEL
        layout = Layout()
        scalariser = PriorScalariser(
            {vector: [symbol(f"q[{n}]") for n in range(self.input_size)]}, layout
        )
        unrolled: dict[str, Expr] = {}
        operations: set[Expr] = set()
        left = []
        for n in (n for n, part in enumerate(parts) if part in varying):
            positions = range(places[n].start, places[n].stop)
            with contextlib.suppress(UnsupportedError):
                if len(unrolled) + len(positions) <= MOST_UNROLLED and not is_large:
                    [elements] = scalariser.unroll([parts[n]])
                    new = in_order(elements, skip=operations)
                    if len(operations) + len(new) <= MAX_OPERATIONS:
                        operations.update(new)
                        unrolled |= {
                            f"out[{i}]": e for i, e in zip(positions, elements, strict=True)
                        }
                        continue
            left.append(n)

        header = "evaluate(q: Floats, p: Floats, out: Floats)"
        source = write_function(header, unrolled, per_particle=False)
        self._routine = Routine(source) if unrolled else None
        self._constants, *values = interpreted([], [layout.vector(), *(parts[n] for n in fixed)])()
        self._template = np.zeros(self.output_size)
        for n, value in zip(fixed, values, strict=True):
            self._template[places[n]] = value
        self._other_places, others = [places[n] for n in left], [parts[n] for n in left]
        self._others: Any = None
        if others and (is_large or compile_kwargs is None):
            rewrite = compile_kwargs is not None
            self._others = Evaluator([vector], others, rewrite=rewrite, strict=not is_large)
        elif others:
            options = {"on_unused_input": "ignore", "trust_input": True} | (compile_kwargs or {})
            self._others = pytensor.function([vector], others, **options)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_bound"}

    def bind(self) -> tuple[np.ndarray, np.ndarray, Callable[[], None]]:
        """Return new arrays for the input and the output, and what computes one from the other."""
        argument, result = np.zeros(self.input_size), self._template.copy()
        native = self._routine and bound_routine(self._routine, argument, self._constants, result)

        def in_parts() -> None:
            if native:
                native()
            if self._others is not None:
                with np.errstate(all="ignore"):
                    values = self._others(argument)
                for place, value in zip(self._other_places, values, strict=True):
                    result[place] = value

        return argument, result, native if native and self._others is None else in_parts

    def native(self) -> tuple[int, np.ndarray] | None:
        """Return the address of a routine that does all the work, or 0, and its constants."""
        if self._others is not None:
            return None
        return self._routine.address() if self._routine else 0, self._constants

    @functools.cached_property
    def _bound(self) -> tuple[np.ndarray, np.ndarray, Callable[[], None]]:
        return self.bind()

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        """Return the output, in memory that the next call overwrites."""
        argument, result, compute = self._bound
        argument[:] = vector
        compute()
        return result
