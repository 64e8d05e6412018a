"""Look-ups in an array that lies among a compiled routine's parameters."""

from __future__ import annotations

import math

from llvmlite import ir

from pymc_mlsrk.native.lanes import (
    FLOAT,
    INTEGER,
    Buffer,
    Lanes,
    Operand,
    Variable,
    call,
    lane_by_lane,
    repeat,
    when,
    where,
)


def whole(number: Lanes) -> Lanes:
    """Return a float's value as an integer."""
    return number.as_integer()


def lookup(parameters: Buffer, offset: Lanes, size: Lanes, index: Operand) -> Lanes:
    """Return `table[index]`, or NaN where the index is not within the table."""

    def read(first: Lanes, position: Lanes) -> Lanes:
        inside = (position >= 0.0) & (position < size)
        return where(inside, parameters[whole(first + where(inside, position, 0.0))], math.nan)

    return lane_by_lane(read, offset, index)


def add_to_table(
    adjoints: Buffer, offset: Lanes, size: Lanes, index: Lanes, amount: Operand
) -> None:
    """Add to `table[index]`, lane by lane, where the index is within the table."""

    def add(position: Lanes, part: Lanes) -> Lanes:
        with when((position >= 0.0) & (position < size)):
            adjoints[whole(offset + position)] += part
        return part

    lane_by_lane(add, index, amount)


def count_below(parameters: Buffer, offset: Lanes, size: Lanes, value: Operand) -> Lanes:
    """Return how many entries of a sorted table are below `value`."""
    return lane_by_lane(lambda first, x: _bisect(parameters, first, size, x, False), offset, value)


def count_up_to(parameters: Buffer, offset: Lanes, size: Lanes, value: Operand) -> Lanes:
    """Return how many entries of a sorted table are at most `value`."""
    return lane_by_lane(lambda first, x: _bisect(parameters, first, size, x, True), offset, value)


def _bisect(parameters: Buffer, offset: Lanes, size: Lanes, value: Lanes, equal: bool) -> Lanes:
    first, length = whole(offset), whole(size)
    leading_zeros = call(length, "llvm.ctlz.i64", length.value, ir.IntType(1)(0))
    count, one = Variable(Lanes(value.builder, INTEGER(0))), Lanes(value.builder, INTEGER(1))
    for round_ in repeat(64 - leading_zeros):
        trial = count.get() + (one << (63 - leading_zeros - round_))
        inside = trial <= length
        entry = parameters[first + where(inside, trial, 1) - 1]
        passed = entry <= value if equal else entry < value
        count.set(where(inside & passed, trial, count.get()))
    return value.emit("sitofp", count.get().value, FLOAT)
