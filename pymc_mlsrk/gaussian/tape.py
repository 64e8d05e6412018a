"""Run stages in machine code, record them, and play them backwards.

All blocks lie in one array, `values`, and are known by their offsets. Their adjoints lie at the
same offsets in `bars`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from pymc_mlsrk.gaussian.schedule import ENTRY
from pymc_mlsrk.gaussian.stage import Stage
from pymc_mlsrk.native import tables
from pymc_mlsrk.native.lanes import FLOAT, INTEGER, Buffer, Lanes, Operand, Variable, repeat
from pymc_mlsrk.native.routine import FLOATS, define, function_body

_BACKWARD = ir.FunctionType(ir.VoidType(), FLOATS * 7)


def _in_lanes(block: Buffer, numbers: Sequence[float]) -> Lanes:
    return Lanes(block.builder, ir.Constant(ir.VectorType(FLOAT, len(numbers)), list(numbers)))


def _lane_sum(value: Lanes) -> Lanes:
    while value.width % 2 == 0 and value.width > 2:
        half = value.width // 2
        value = value.pick(range(half)) + value.pick(range(half, value.width))
    first, *others = (
        value.emit("extract_element", value.value, INTEGER(n)) for n in range(value.width)
    )
    return sum(others, first)


_NAMES = {
    "in_lanes": _in_lanes,
    "sum": _lane_sum,
    "add_to_table": tables.add_to_table,
    "change_in": lambda value: value - value,
}


class Tape:
    """Writes the instructions that run and record stages, into the driver's function."""

    def __init__(self, values: Buffer, used: Lanes, entries: Buffer) -> None:
        self.values, self._entries, self._builder = values, entries, values.builder
        self._used, self._length = Variable(used), Variable(self.integer(0))
        self._functions: dict[str, ir.Function] = {}

    def integer(self, value: int) -> Lanes:
        """Return a constant."""
        return Lanes(self._builder, INTEGER(value))

    @property
    def used(self) -> Lanes:
        """How many floats the blocks have taken."""
        return self._used.get()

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
        if source not in self._functions:
            module, name = self._builder.module, f"stage{len(self._functions)}"
            with function_body(module, name, [FLOATS] * arguments) as blocks:
                define(source, **_NAMES)(*blocks)
            self._functions[source] = module.globals[name]
        return self._functions[source]

    def call(self, source: str, *blocks: Lanes) -> None:
        """Run a function of `x`, `p`, `c` and its output, and do not record it."""
        self._builder.call(self._function(source, 4), [self.values.address(b) for b in blocks])

    def run(self, stage: Stage, x: Lanes, p: Lanes, c: Lanes) -> Lanes:
        """Run and record a stage, and return its output."""
        out, entry = self.reserve(stage.size), self._length.get()
        self.call(stage.forward, x, p, c, out)
        backward = x.emit("ptrtoint", self._function(stage.backward, 7), INTEGER)
        for n, number in enumerate((backward, x, p, c, out)):
            self._entries[entry + n] = number
        self._length.set(entry + ENTRY)
        return out

    def play_backwards(self, bars: Buffer, result: Lanes) -> None:
        """Fill `bars` with the derivatives of one float."""
        builder, length = self._builder, self._length.get()
        memset = builder.module.declare_intrinsic("llvm.memset", [FLOATS[0], INTEGER])
        arguments: list[Any] = [bars.address(0), ir.IntType(8)(0), (8 * self.used).value]
        builder.call(memset, [*arguments, ir.IntType(1)(0)])
        bars[result] = 1.0
        for n in repeat(length.emit("sdiv", length.value, INTEGER(ENTRY))):
            backward, x, p, c, out = (
                self._entries[length - ENTRY * (n + 1) + k] for k in range(ENTRY)
            )
            blocks = [*map(self.values.address, (x, p, c)), *map(bars.address, (out, x, p, c))]
            builder.call(builder.inttoptr(backward.value, _BACKWARD.as_pointer()), blocks)
