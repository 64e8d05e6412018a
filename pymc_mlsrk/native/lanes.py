"""Values that write LLVM instructions as Python runs over them.

A function written with `Lanes`, `Buffer` and `blocks` runs once, at compile time, and leaves
behind a loop over explicit vectors. Nothing is left to a vectoriser's heuristics, and LLVM
splits the vectors to fit whatever processor it finds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils

from pymc_mlsrk.native.machine import register_lanes

FLOAT = ir.DoubleType()
INTEGER = ir.IntType(64)
INDEX = ir.IntType(32)

#: Every row of particles is padded to a multiple of this.
WIDTH = 8

Operand: TypeAlias = "Lanes | float"


def _operator(for_floats: str | None, for_integers: str | None, *, swap: bool = False) -> Any:
    def apply(self: Lanes, other: Operand) -> Lanes:
        left, right = align(other, self) if swap else align(self, other)
        if self.element == FLOAT:
            # Fusing a multiply and an add is the one fast-math liberty: it keeps NaN and infinity.
            return self.emit(str(for_floats), left, right, flags=("contract",))
        return self.emit(str(for_integers), left, right)

    return apply


def _comparison(symbol: str) -> Any:
    def compare(self: Lanes, other: Operand) -> Lanes:
        floats = "fcmp_unordered" if symbol == "!=" else "fcmp_ordered"
        instruction = floats if self.element == FLOAT else "icmp_signed"
        return self.emit(instruction, symbol, *align(self, other))

    return compare


class Lanes:
    """A float, integer or truth value: one for all particles, or one for each of a block."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder = builder
        self.value = value
        self.is_vector = isinstance(value.type, ir.VectorType)
        self.width: int = value.type.count if self.is_vector else 1
        self.element: ir.Type = value.type.element if self.is_vector else value.type

    def emit(self, instruction: str, *operands: Any, **options: Any) -> Lanes:
        """Append an instruction, and wrap its result."""
        return Lanes(self.builder, getattr(self.builder, instruction)(*operands, **options))

    def shaped(self, element: ir.Type) -> ir.Type:
        """Return the type with this value's width and another element."""
        return ir.VectorType(element, self.width) if self.is_vector else element

    def to_bits(self) -> Lanes:
        """Read a float's bits as an integer."""
        return self.emit("bitcast", self.value, self.shaped(INTEGER))

    def to_float(self) -> Lanes:
        """Read an integer's bits as a float."""
        return self.emit("bitcast", self.value, self.shaped(FLOAT))

    def as_float(self) -> Lanes:
        """Return an integer's value as a float."""
        return self.emit("sitofp", self.value, self.shaped(FLOAT))

    def as_integer(self) -> Lanes:
        """Return a float's whole part as an integer."""
        return self.emit("fptosi", self.value, self.shaped(INTEGER))

    @property
    def is_integer(self) -> bool:
        """Whether it holds integers."""
        return self.element == INTEGER

    def filled(self, value: Operand) -> Lanes:
        """Return a number or a scalar as floats, with as many lanes as this value has."""
        return Lanes(self.builder, _widen(value, FLOAT, self))

    def first(self) -> Lanes:
        """Return a vector's first lane as a scalar."""
        return self.emit("extract_element", self.value, INDEX(0))

    def pick(self, lanes: Sequence[int]) -> Lanes:
        """Return a vector of some lanes."""
        mask = ir.Constant(ir.VectorType(INDEX, len(lanes)), list(lanes))
        return self.emit("shuffle_vector", self.value, self.value, mask)

    def moved_up(self, places: int) -> Lanes:
        """Return the vector with each lane moved up, and the first repeated below."""
        return self.pick([max(lane - places, 0) for lane in range(self.width)])

    def __neg__(self) -> Lanes:
        return self.emit("fneg", self.value)

    def __abs__(self) -> Lanes:
        return intrinsic("fabs", self)

    def __invert__(self) -> Lanes:
        return self ^ 1

    def __bool__(self) -> bool:
        raise TypeError("Lanes have no truth value at compile time; use where().")

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__ = _operator("fsub", "sub")
    __rsub__ = _operator("fsub", "sub", swap=True)
    __truediv__ = _operator("fdiv", None)
    __rtruediv__ = _operator("fdiv", None, swap=True)
    __and__ = _operator(None, "and_")
    __or__ = _operator(None, "or_")
    __xor__ = _operator(None, "xor")
    __lshift__ = _operator(None, "shl")
    __rshift__ = _operator(None, "lshr")
    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    __eq__ = _comparison("==")
    __ne__ = _comparison("!=")


def _widen(operand: Operand, element: ir.Type, like: Lanes) -> ir.Value:
    kind = like.shaped(element)
    if not isinstance(operand, Lanes):
        number = ir.Constant(element, float(operand) if element == FLOAT else operand)
        return ir.Constant(kind, [number] * like.width) if like.is_vector else number
    if operand.is_vector or not like.is_vector:
        return operand.value
    first = like.builder.insert_element(ir.Constant(kind, ir.Undefined), operand.value, INDEX(0))
    return like.builder.shuffle_vector(first, first, ir.Constant(like.shaped(INDEX), None))


def _widest(*operands: Operand) -> Lanes:
    return max((each for each in operands if isinstance(each, Lanes)), key=lambda v: v.width)


def align(*operands: Operand) -> list[ir.Value]:
    """Bring numbers, scalars and vectors to one type."""
    like = _widest(*operands)
    return [_widen(operand, like.element, like) for operand in operands]


def where(condition: Lanes, if_true: Operand, if_false: Operand) -> Lanes:
    """Choose lane by lane. A condition that is an expression makes the choice itself."""
    if not isinstance(condition, Lanes):
        return condition.choose(if_true, if_false)
    like = _widest(condition, if_true, if_false)
    element = next((v.element for v in (if_true, if_false) if isinstance(v, Lanes)), FLOAT)
    choices = [_widen(choice, element, like) for choice in (if_true, if_false)]
    return condition.emit("select", _widen(condition, condition.element, like), *choices)


def call(like: Lanes, name: str, *arguments: ir.Value) -> Lanes:
    """Call an external function whose result has the type of its first argument."""
    signature = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(like.builder.module, signature, name)
    return like.emit("call", function, arguments)


def intrinsic(name: str, *operands: Operand) -> Lanes:
    """Apply one of LLVM's floating-point intrinsics."""
    like = _widest(*operands)
    suffix = f"v{like.width}f64" if like.is_vector else "f64"
    return call(like, f"llvm.{name}.{suffix}", *align(*operands))


def lane_by_lane(function: Callable[..., Lanes], *operands: Operand) -> Lanes:
    """Apply a function of scalars to each lane in turn."""
    like = _widest(*operands)
    builder, values = like.builder, align(*operands)
    if not like.is_vector:
        return function(*(Lanes(builder, value) for value in values))
    result = Variable(like)
    for lane in repeat(Lanes(builder, INTEGER(like.width))):
        scalar = function(*(like.emit("extract_element", value, lane.value) for value in values))
        result.set(like.emit("insert_element", result.get().value, scalar.value, lane.value))
    return result.get()


class Variable:
    """A value that can change inside a loop or a branch."""

    def __init__(self, initial: Lanes) -> None:
        self._builder = initial.builder
        self._slot = cgutils.alloca_once_value(initial.builder, initial.value)

    def get(self) -> Lanes:
        """Return the current value."""
        return Lanes(self._builder, self._builder.load(self._slot))

    def set(self, value: Lanes) -> None:
        """Replace the value."""
        self._builder.store(value.value, self._slot)


class Reduction:
    """A running sum or maximum over the blocks of a loop."""

    def __init__(
        self, count: Lanes, combine: Callable[[Lanes, Lanes], Lanes], start: float
    ) -> None:
        self._combine = combine
        lanes = ir.Constant(ir.VectorType(FLOAT, WIDTH), [start] * WIDTH)
        self._partial = Variable(Lanes(count.builder, lanes))

    def _fold(self, value: Lanes, width: int) -> Lanes:
        while value.width > width:
            half = value.width // 2
            value = self._combine(value.pick(range(half)), value.pick(range(half, 2 * half)))
        return value

    def include(self, value: Lanes) -> None:
        """Take in a block's values."""
        self._partial.set(self._combine(self._partial.get(), self._fold(value, WIDTH)))

    def result(self) -> Lanes:
        """Return the scalar outcome."""
        return self._fold(self._partial.get(), 1).first()


def when(condition: Lanes, *, likely: bool | None = None) -> AbstractContextManager[Any]:
    """Run a body only if a scalar is true."""
    return condition.builder.if_then(condition.value, likely=likely)


def _any_lane(condition: Lanes) -> Lanes:
    return condition.emit("bitcast", condition.value, ir.IntType(condition.width)) != 0


def if_any(condition: Lanes) -> AbstractContextManager[Any]:
    """Run a rarely needed body only when some lane asks for it."""
    return when(_any_lane(condition), likely=False)


def is_zero(value: Operand) -> bool:
    """Return whether a value is known to be zero at compile time."""
    return not isinstance(value, Lanes) and value == 0


@dataclass(frozen=True)
class Block:
    """Consecutive positions in a row, handled as one vector."""

    first: Lanes
    width: int

    def shifted(self, offset: Lanes) -> Block:
        """Return the block `offset` positions further on."""
        return Block(self.first + offset, self.width)

    def offsets(self) -> Lanes:
        """Return 0, 1, 2, ..., one for each lane."""
        kind = ir.VectorType(INTEGER, self.width)
        return Lanes(self.first.builder, ir.Constant(kind, list(range(self.width))))


def counted(start: Lanes, stop: Lanes, step: int = 1) -> Iterator[Lanes]:
    """Loop like `range`, at run time."""
    loop = cgutils.for_range_slice(stop.builder, start.value, stop.value, INTEGER(step))
    with loop as (index, _):
        yield Lanes(stop.builder, index)


def repeat(count: Lanes) -> Iterator[Lanes]:
    """Loop from 0 to `count` at run time."""
    return counted(Lanes(count.builder, INTEGER(0)), count)


def repeat_while(condition: Variable, most: int) -> Iterator[Lanes]:
    """Loop from 0 to `most` at run time, as long as a variable is true."""
    builder = condition.get().builder
    number = Variable(Lanes(builder, INTEGER(0)))
    test, body, end = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch((condition.get() & (number.get() < most)).value, body, end)
    builder.position_at_end(body)
    yield number.get()
    number.set(number.get() + 1)
    builder.branch(test)
    builder.position_at_end(end)


def until_done(is_pending: Callable[[], Lanes], most: int) -> Iterator[Lanes]:
    """Loop from 0 to `most` at run time, as long as a condition holds in some lane."""
    goes_on = Variable(_any_lane(is_pending()))
    for number in repeat_while(goes_on, most):
        yield number
        goes_on.set(_any_lane(is_pending()))


def blocks(count: Lanes, registers: int = 1) -> Iterator[Block]:
    """Loop over a row in vectors; `count` is a multiple of `WIDTH`.

    A body that is one long chain of dependent instructions runs faster on several `registers`
    at once. It is then written several times: wide for most of the row, narrower for the rest.
    """
    start = Lanes(count.builder, INTEGER(0))
    widest = max(WIDTH, registers * register_lanes())
    for width in (widest >> halvings for halvings in range((widest // WIDTH).bit_length())):
        stop = count & -width
        for first in counted(start, stop, width):
            yield Block(first, width)
        start = stop


class Buffer:
    """Numbers in memory, indexed by a position, a slice or a block, after a row if it has rows."""

    def __init__(
        self, builder: ir.IRBuilder, pointer: ir.Value, stride: Lanes | None = None
    ) -> None:
        self.builder = builder
        self._pointer = pointer
        self._stride = stride

    def integer(self, value: int) -> Lanes:
        """Return a constant that can serve as a position."""
        return Lanes(self.builder, INTEGER(value))

    def address(self, index: Any) -> ir.Value:
        """Return a pointer to a number, or to a block of them."""
        if isinstance(index, tuple):
            row, place = index
            assert self._stride is not None
            offset = self._stride * row
            index = place.shifted(offset) if isinstance(place, Block) else place + offset
        if isinstance(index, slice):
            index = Block(self.integer(index.start), index.stop - index.start)
        if isinstance(index, Block):
            pointer_type = ir.VectorType(self._pointer.type.pointee, index.width).as_pointer()
            return self.builder.bitcast(self.address(index.first), pointer_type)
        position = index.value if isinstance(index, Lanes) else INTEGER(index)
        return self.builder.gep(self._pointer, [position])

    def __getitem__(self, index: Any) -> Lanes:
        return Lanes(self.builder, self.builder.load(self.address(index), align=8))

    def __setitem__(self, index: Any, value: Operand) -> None:
        store(self.builder, self.address(index), value)


def store(builder: ir.IRBuilder, address: ir.Value, value: Operand) -> None:
    """Write a value to memory, in every lane if it is a scalar and the place holds a vector."""
    like = Lanes(builder, ir.Constant(address.type.pointee, None))
    builder.store(_widen(value, like.element, like), address, align=8)
