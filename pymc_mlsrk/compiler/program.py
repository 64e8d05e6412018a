"""Choose the fast or the general path for each of a model's three routines."""

from __future__ import annotations

from typing import NamedTuple

import pytensor.tensor as pt

from pymc_mlsrk.compiler import fast, general
from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.expression import UnsupportedError
from pymc_mlsrk.compiler.graphs import replace
from pymc_mlsrk.compiler.layout import Layout, Reader
from pymc_mlsrk.compiler.vector_function import VectorFunction
from pymc_mlsrk.filtering.kernel import EntryPoint, Kernel
from pymc_mlsrk.native.routine import Routine
from pymc_mlsrk.schemes.base import Scheme


class Program(NamedTuple):
    """A compiled model."""

    kernel: Kernel
    slow_because: list[str]  #: What sent a routine down the general path.


def compile_equations(equations: Equations, scheme: Scheme) -> Program:
    """Generate a model's routines. Machine code is made later, when a filter first runs."""
    layout, slow_because = Layout(), []
    start: EntryPoint
    move: EntryPoint
    weigh: EntryPoint
    try:
        source, start_noises = fast.start_source(equations, layout)
        start = Routine(source)
    except UnsupportedError:  # It runs once a call, so it is not worth a word.
        start, start_noises = general.Start(equations, layout), 0
    try:
        source, operations = fast.move_source(equations, scheme, layout)
        move = Routine(source)
    except UnsupportedError as reason:
        move, operations = general.Move(equations, scheme, layout), 5_000 * equations.states
        slow_because.append(f"drift or diffusion has {reason}")
    try:
        weigh = Routine(fast.weigh_source(equations, layout))
    except UnsupportedError as reason:
        weigh = general.Weigh(equations, layout)
        slow_because.append(f"observation has {reason}")

    kernel = Kernel(
        _precomputation(equations, layout),
        start,
        move,
        weigh,
        states=equations.states,
        start_noises=start_noises,
        step_noises=scheme.normals_per_step(equations.brownian_motions),
        brownian_motions=equations.brownian_motions,
        accumulators=equations.accumulators,
        step_operations=operations,
        calls_python=not all(isinstance(each, Routine) for each in (start, move, weigh)),
    )
    return Program(kernel, slow_because)


def _precomputation(equations: Equations, layout: Layout) -> VectorFunction:
    """Return the function from the parameters, as `flatten` joins them, to the routines' `p`."""
    read = Reader(equations.parameters)
    parameters = pt.tensor(dtype="float64", shape=(read.size + 1,))
    [output] = replace(
        [layout.vector()], dict(zip(equations.parameters, read(parameters), strict=True))
    )
    return VectorFunction(parameters, output)
