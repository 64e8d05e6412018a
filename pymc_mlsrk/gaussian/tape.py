"""Run stages in machine code, record them, and play them backwards.

All blocks lie in one array, `values`, and are known by their offsets. Their adjoints lie at the
same offsets in `bars`.
"""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple

from llvmlite import ir

from pymc_mlsrk.gaussian import wide
from pymc_mlsrk.gaussian.schedule import ENTRY
from pymc_mlsrk.gaussian.stage import Stage
from pymc_mlsrk.native import tables
from pymc_mlsrk.native.lanes import INTEGER, Buffer, Lanes, Operand, Variable, repeat
from pymc_mlsrk.native.routine import FLOATS, define, function_body


def _lane_sum(value: Lanes) -> Lanes:
    while value.width % 2 == 0 and value.width > 2:
        half = value.width // 2
        value = value.pick(range(half)) + value.pick(range(half, value.width))
    first, *others = (
        value.emit("extract_element", value.value, INTEGER(n)) for n in range(value.width)
    )
    return sum(others, first)


_NAMES = {
    "in_lanes": wide.in_lanes,
    "largest": wide.largest,
    "sum": _lane_sum,
    **{
        name: wide.for_each_subject(getattr(tables, name))
        for name in ("lookup", "count_below", "count_up_to", "add_to_table")
    },
    "partner": lambda value: value.pick([lane ^ 1 for lane in range(value.width)]),
    "change_in": lambda value: value - value,
    "unchanging": lambda value: value,
}


class Functions(NamedTuple):
    """A stage as it stands in the module."""

    size: int
    forward: ir.Function
    backward: ir.Function


class Tape:
    """Writes the instructions that run and record stages, into the driver's function."""

    def __init__(self, values: Buffer, used: Lanes, entries: Buffer) -> None:
        self.values, self._entries, self._builder = values, entries, values.builder
        self._used, self._length = Variable(used), Variable(self.integer(0))
        #: How many subjects each block holds, and the kind of argument that a block is.
        self.width, self.kind = wide.width_of(values), (values.address(0).type,)

    def integer(self, value: int) -> Lanes:
        """Return a constant."""
        return Lanes(self._builder, INTEGER(value))

    @property
    def used(self) -> Lanes:
        """How many floats the blocks have taken."""
        return self._used.get()

    @property
    def end(self) -> tuple[Lanes, Lanes]:
        """The floats and the entries so far, for `rewind`."""
        return self._used.get(), self._length.get()

    def rewind(self, used: Lanes, length: Lanes) -> None:
        """Forget all that has run since the tape had this `end`."""
        self._used.set(used)
        self._length.set(length)

    def reserve(self, size: int) -> Lanes:
        """Return a new block."""
        first = self._used.get()
        self._used.set(first + size)
        return first

    def constants(self, *numbers: Operand) -> Lanes:
        """Return a new block that holds these floats."""
        first = self.reserve(len(numbers))
        for n, number in enumerate(numbers):
            self.values[first + n] = number
        return first

    def _function(self, source: str, arguments: int) -> ir.Function:
        module = self._builder.module
        name = f"stage_{self.width}_{hashlib.sha256(source.encode()).hexdigest()}"
        if name not in module.globals:
            with function_body(module, name, [self.kind] * arguments) as blocks:
                define(source, **_NAMES)(*blocks)
        return module.globals[name]

    def call(self, source: str, *blocks: Lanes) -> None:
        """Run a function of `x`, `p`, `c` and its output, and do not record it."""
        self._builder.call(self._function(source, 4), [self.values.address(b) for b in blocks])

    def run(self, stage: Stage | Functions, x: Lanes, p: Lanes, c: Lanes) -> Lanes:
        """Run and record a stage, and return its output."""
        if isinstance(stage, Stage):
            forward = self._function(stage.forward, 4)
            stage = Functions(stage.size, forward, self._function(stage.backward, 7))
        out, entry = self.reserve(stage.size), self._length.get()
        self._builder.call(stage.forward, [self.values.address(each) for each in (x, p, c, out)])
        backward = x.emit("ptrtoint", stage.backward, INTEGER)
        for n, number in enumerate((backward, x, p, c, out)):
            self._entries[entry + n] = number
        self._length.set(entry + ENTRY)
        return out

    def clear(self, bars: Buffer) -> None:
        """Set every block's adjoint to zero."""
        memset = self._builder.module.declare_intrinsic("llvm.memset", [FLOATS[0], INTEGER])
        start, size = self._builder.bitcast(bars.address(0), FLOATS[0]), 8 * self.width * self.used
        arguments: list[Any] = [start, ir.IntType(8)(0), size.value]
        self._builder.call(memset, [*arguments, ir.IntType(1)(0)])

    def play_backwards(self, bars: Buffer) -> None:
        """Carry the adjoints in `bars` back from each stage's output to its inputs."""
        builder, length = self._builder, self._length.get()
        pointer = ir.FunctionType(ir.VoidType(), self.kind * 7).as_pointer()
        for n in repeat(length.emit("sdiv", length.value, INTEGER(ENTRY))):
            backward, x, p, c, out = (
                self._entries[length - ENTRY * (n + 1) + k] for k in range(ENTRY)
            )
            blocks = [*map(self.values.address, (x, p, c)), *map(bars.address, (out, x, p, c))]
            builder.call(builder.inttoptr(backward.value, pointer), blocks)
