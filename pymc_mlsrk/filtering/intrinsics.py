"""What the filter's Numba code needs in order to reach vector loops and model routines."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from pymc_mlsrk.native.lanes import INTEGER, Buffer, Lanes
from pymc_mlsrk.native.maths import sqrt

# Without Numba's runtime or exceptions, the compiled filter stands alone and can be cached whole.
OPTIONS = {"error_model": "numpy", "_nrt": False, "boundscheck": False}


def compiled(function: Callable[..., Any]) -> Any:
    """Make a function part of the compiled filter."""
    return register_jitable(forceinline=True, no_cfunc_wrapper=True, **OPTIONS)(function)


def _unpack(context: Any, builder: ir.IRBuilder, kinds: Any, packed: ir.Value) -> list[Any]:
    """Return each argument as a scalar, or as an array's pointer and row stride."""
    arguments = []
    for kind, value in zip(kinds, numba.core.cgutils.unpack_tuple(builder, packed), strict=True):
        if isinstance(kind, types.Array):
            array = context.make_array(kind)(context, builder, value)
            stride = builder.lshr(builder.extract_value(array.strides, 0), INTEGER(3))
            arguments.append([array.data, stride][: kind.ndim])
        else:
            arguments.append([value])
    return arguments


def vector_loop(*, returns: int) -> Callable[[Callable[..., Any]], Any]:
    """Let Numba code call a function of `Lanes` and `Buffer`s that returns so many floats."""

    def decorate(function: Callable[..., Any]) -> Any:
        result_type = types.UniTuple(types.float64, returns)

        def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
            kinds = signature.args[0]
            arguments = [
                (Buffer if isinstance(kind, types.Array) else Lanes)(builder, parts[0])
                for kind, parts in zip(
                    kinds, _unpack(context, builder, kinds, values[0]), strict=True
                )
            ]
            results = function(*arguments) or ()
            return context.make_tuple(builder, result_type, [each.value for each in results])

        @intrinsic
        def typed(_context: Any, *kinds: Any) -> Any:
            return result_type(types.StarArgTuple.from_types(kinds)), generate

        return typed

    return decorate


@intrinsic
def square_root(_context: Any, _kind: Any) -> Any:
    """Return a number's root by one instruction. Numba's own calls into its library."""

    def generate(_context: Any, builder: ir.IRBuilder, _signature: Any, values: Any) -> ir.Value:
        return sqrt(Lanes(builder, values[0])).value

    return types.float64(types.float64), generate


@intrinsic
def call(_context: Any, address: Any, *kinds: Any) -> Any:
    """Call the C function at an address; a matrix goes as its pointer and its row stride."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        unpacked = _unpack(context, builder, signature.args[1], values[1])
        arguments = [part for parts in unpacked for part in parts]
        function_type = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], function_type.as_pointer()), arguments)

    return types.void(address, types.StarArgTuple.from_types(kinds)), generate
