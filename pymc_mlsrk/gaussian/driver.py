"""The machine code that runs a model's stages by the schedule, for a value and a gradient."""

from __future__ import annotations

import ctypes
import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_mlsrk.gaussian.passes import BatchPass, IteratedPass, Pass
from pymc_mlsrk.gaussian.program import Stages
from pymc_mlsrk.gaussian.schedule import LINE, Sizes
from pymc_mlsrk.gaussian.tape import Tape
from pymc_mlsrk.gaussian.wide import widened
from pymc_mlsrk.native import machine
from pymc_mlsrk.native.lanes import (
    Buffer,
    Variable,
    repeat,
    when,
    where,
)
from pymc_mlsrk.native.maths import SparingModule
from pymc_mlsrk.native.routine import FLOATS, INT, INTEGERS, function_body
from pymc_mlsrk.native.tables import whole

#: Whether to differentiate; the vector, the data, the moving events, the schedule, the places and
#: the `Sizes`; and the tape's values, adjoints and entries.
_ARGUMENTS = (INT, *[FLOATS] * 4, INTEGERS, INTEGERS, FLOATS, FLOATS, INTEGERS)
_C_TYPE = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 9)
_MOST_INLINED = 128  # Vector functions. A call to a shared copy costs a quarter more.
_MOST_INLINED_IN_A_BATCH = 16  # A model with one series compiles these in vain.


def _module_text(stages: Stages) -> str:
    """Return the LLVM module.

    Its function leaves the value in `values[0]`, and the gradient at the start of `bars`.
    Parameters at which the filter breaks get minus infinity and zeros.
    """
    module = SparingModule()
    module.inlined_left = _MOST_INLINED
    with function_body(module, "evaluate", _ARGUMENTS) as arguments:
        differentiates, vector, data, moving, lines, places, lengths, values, bars, flows = (
            arguments
        )
        sizes = Sizes(*(lengths[n] for n in range(len(Sizes._fields))))
        gathered = sizes.subjects * sizes.parameters
        for n in repeat(sizes.vector):
            values[n], bars[n] = vector[n], 0.0
        for n in repeat(gathered):
            values[sizes.vector + n], bars[sizes.vector + n] = vector[places[n]], 0.0
        for n in repeat(sizes.flows):
            flows[n] = 0
        used, entries = sizes.vector + gathered, Buffer(values.builder, flows.address(sizes.flows))

        writer = Pass if stages.focus is None else IteratedPass
        alone = writer(stages, Tape(values, used, entries), sizes, data, moving, flows)
        alone.follow_all(lines)
        total = Variable(values[alone.state.get()])
        with when(differentiates != 0):
            alone.differentiate(bars)

        if stages.choice is not None:
            module.inlined_left = _MOST_INLINED_IN_A_BATCH
            head, wide_values, wide_bars = (
                Variable(sizes.lines),
                widened(values, used),
                widened(bars, used),
            )
            for _ in repeat(sizes.batches):
                count, length = (lines[LINE * head.get() + k] for k in (1, 2))
                own = Buffer(lines.builder, lines.address(LINE * (head.get() + 1)))
                head.set(head.get() + 1 + whole(count * length))
                batch = BatchPass(
                    stages, Tape(wide_values, sizes.parameters, entries), sizes, data, moving, flows
                )
                total.set(total.get() + batch.run(own, count, length, values))
                with when(differentiates != 0):
                    batch.differentiate(wide_bars)
                    batch.hand_back(wide_bars, bars, count)

        is_finite = abs(total.get()) < math.inf
        with when((differentiates != 0) & is_finite):
            for n in repeat(gathered):
                bars[places[n]] += bars[sizes.vector + n]
        values[0] = where(is_finite, total.get(), -math.inf)
    return str(module)


class Driver:
    """A model's Gaussian filter, compiled when its address is first needed."""

    def __init__(self, stages: Stages) -> None:
        self._stages = stages
        #: Tells this code from that of any other model.
        self.name = "mlsrk_" + hashlib.sha256(repr(stages).encode()).hexdigest()
        self.code = machine.PortableCode(self.name)

    def address(self) -> int:
        """Return where the machine code is in this process."""
        return machine.load(self.name, lambda: _module_text(self._stages), "evaluate")

    def bind(self, *inputs: Any) -> tuple[Callable[[bool], None], np.ndarray, np.ndarray]:
        """Return a call on these arrays and their `Sizes`, with its own tape's values and adjoints.

        The call's argument says whether to differentiate.
        """
        sizes = inputs[-1]
        values, bars = np.empty((2, sizes.floats))
        arrays = (*map(np.ascontiguousarray, inputs), values, bars, np.empty(sizes.integers, int))
        pointers = [
            each.ctypes.data_as(ctypes.c_void_p) for each in arrays
        ]  # They keep them alive.
        evaluate = _C_TYPE(self.address())
        return lambda differentiates: evaluate(differentiates, *pointers), values, bars
