"""Blocks whose every float is a vector, with a subject in each SIMD lane.

The functions here also serve plain blocks, so that one stage's source compiles for both.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from pymc_mlsrk.native.lanes import (
    FLOAT,
    INTEGER,
    WIDTH,
    Buffer,
    Lanes,
    Operand,
    lane_by_lane,
    where,
)
from pymc_mlsrk.native.tables import whole


def in_lanes(block: Buffer, numbers: Sequence[float]) -> Lanes:
    """Return a constant vector."""
    return Lanes(block.builder, ir.Constant(ir.VectorType(FLOAT, len(numbers)), list(numbers)))


def width_of(block: Buffer) -> int:
    """Return how many subjects a block holds."""
    return getattr(block.address(0).type.pointee, "count", 1)


def widened(floats: Buffer, used: Lanes) -> Buffer:
    """Return the room after the first floats as vectors. Aligning it skips fewer than `WIDTH`."""
    address, size = used.emit("ptrtoint", floats.address(used), INTEGER), 8 * WIDTH
    skipped = ((0 - address) & (size - 1)) >> 3
    pointer = ir.VectorType(FLOAT, WIDTH).as_pointer()
    return Buffer(floats.builder, floats.builder.bitcast(floats.address(used + skipped), pointer))


class OneLane(Buffer):
    """One subject's floats in a wide block."""

    def __init__(self, block: Buffer, lane: Lanes) -> None:
        super().__init__(block.builder, block.builder.bitcast(block.address(0), FLOAT.as_pointer()))
        self._lane = lane

    def address(self, index: Any) -> ir.Value:
        """Return a pointer to a number."""
        return super().address(index * WIDTH + self._lane)


def for_each_subject(function: Callable[..., Lanes | None]) -> Callable[..., Lanes | None]:
    """Let a function of a table take a wide one."""

    def apply(table: Buffer, *operands: Operand) -> Lanes | None:
        def in_one(lane: Lanes, *own: Lanes) -> Lanes:
            result = function(OneLane(table, whole(lane)), *own)
            return lane if result is None else result

        if width_of(table) == 1:
            return function(table, *operands)
        return lane_by_lane(in_one, in_lanes(table, range(WIDTH)), *operands)

    return apply


def first(value: Lanes) -> Lanes:
    """Return the first lane."""
    return value.emit("extract_element", value.value, INTEGER(0)) if value.is_vector else value


def largest(value: Lanes) -> Lanes:
    """Return the largest lane."""
    while half := value.width // 2:
        kept = value.width - half  # An odd middle lane meets itself.
        low, high = value.pick(range(kept)), value.pick(range(half, value.width))
        value = where(low < high, high, low)
    return first(value)


def in_any(condition: Lanes) -> Lanes:
    """Return whether a condition holds in some lane."""
    if not condition.is_vector:
        return condition
    return condition.emit("bitcast", condition.value, ir.IntType(condition.width)) != 0
