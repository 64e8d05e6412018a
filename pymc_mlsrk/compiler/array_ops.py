"""PyTensor's operations as NumPy calls on whole arrays.

PyTensor's Python mode runs these one element, or one member of a batch, at a time, which can be a
hundred times slower. Only a slice, a transposition or a new shape returns a view of its input.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape
from pytensor.tensor.subtensor import Subtensor, indices_from_subtensor
from scipy.special import logsumexp

Operation = Callable[..., Any]

_FOLDED = {"Add": np.add, "Mul": np.multiply}
_OF_ANY_TYPE: dict[str, Operation] = {
    "Cast": np.copy,
    "Identity": np.copy,
    # NumPy's `clip` would let the upper bound win where the two cross.
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Second": lambda like, value: np.broadcast_arrays(like, value)[1].copy(),
}
_OF_DOUBLES: dict[str, Operation] = {
    "Softplus": lambda x: np.logaddexp(0, x),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


def array_operation(node: Any, *, strict: bool) -> Operation | None:
    """Return the function of a node's inputs, whose result may need a cast, if there is one.

    With `strict` there is none for a node at which NumPy could overlook an error.
    """
    if isinstance(node.op, Elemwise):
        function, axes = _elementwise(node, strict), node.outputs[0].ndim
    elif isinstance(node.op, Blockwise):
        function, axes = _blockwise(node, strict), node.op.batch_ndim(node)
    else:
        return _view(node)
    if strict and function and len(node.inputs) > 1:
        return _with_declared_broadcasting(function, node, axes)
    return function


def _with_declared_broadcasting(function: Operation, node: Any, axes: int) -> Operation:
    """Refuse to broadcast any of the first `axes` unless its type gives it length one."""
    unknown = [
        (n, axis)
        for n, variable in enumerate(node.inputs)
        for axis, length in enumerate(variable.type.shape[:axes])
        if length is None
    ]

    def checked(*arrays: np.ndarray) -> Any:
        result = function(*arrays)
        for n, axis in unknown:
            if arrays[n].shape[axis] != result.shape[axis]:
                node.op._check_runtime_broadcast(node, arrays)  # Raises PyTensor's own error.
        return result

    return checked if unknown else function


def _view(node: Any) -> Operation | None:
    """Return NumPy's form of a new shape, a transposition or a fixed slice."""
    op = node.op
    if type(op) is Reshape:
        return lambda array, shape: array.reshape(shape.tolist())
    if type(op) is DimShuffle and not op.drop:
        order, axes = op.shuffle, [None if n == "x" else slice(None) for n in op.new_order]
        return lambda array: array.transpose(order)[*axes]
    if type(op) is Subtensor and all(isinstance(each, Constant) for each in node.inputs[1:]):
        index = indices_from_subtensor([v.data.item() for v in node.inputs[1:]], op.idx_list)
        return lambda array, *_: array[index]
    return None


def _elementwise(node: Any, strict: bool) -> Operation | None:
    scalar_op, dtypes = node.op.scalar_op, [each.dtype for each in node.inputs]
    if not type(scalar_op).__module__.startswith("pytensor."):  # A user's may have the same name.
        return None
    kind, dtype = type(scalar_op).__name__, node.outputs[0].dtype
    if kind in _FOLDED and len(dtypes) > 1:
        # NumPy would add two truths, or multiply two small integers, in their own type.
        fold = _FOLDED[kind]
        if dtypes == [dtype, dtype]:
            return fold
        return lambda first, *rest: functools.reduce(fold, rest, np.asarray(first, dtype))
    if strict and kind == "Cast" and "int" in dtype and not np.can_cast(dtypes[0], dtype):
        return None
    if kind in _OF_ANY_TYPE:
        return _OF_ANY_TYPE[kind]
    if "float64" not in dtypes:
        return None
    name, count, results = getattr(scalar_op, "nfunc_spec", None) or ("", 0, 0)
    fits = (count, results) == (len(dtypes), 1)
    return _OF_DOUBLES.get(kind, getattr(np, name, None) if fits else None)


def _blockwise(node: Any, strict: bool) -> Operation | None:
    """Return NumPy's form of an operation that `vectorize_graph` has given leading batch axes."""
    core, batch = node.op.core_op, node.op.batch_ndim(node)
    if not type(core).__module__.startswith("pytensor."):
        return None
    if strict and any(None in v.type.shape[batch:] for v in (*node.inputs, *node.outputs)):
        return None
    name = type(core).__name__
    if name == "Alloc":
        return functools.partial(_fill, batch)
    if name == "MakeVector":
        return lambda *elements: np.stack(np.broadcast_arrays(*elements), axis=-1)
    if name == "Join":
        return functools.partial(_join, batch, getattr(core, "axis", None))
    if (
        name == "SearchsortedOp"
        and len(node.inputs) == 2
        and all(node.inputs[0].broadcastable[:batch])
    ):
        return lambda knots, values: np.searchsorted(knots.ravel(), values, core.side)
    if name == "LogSumExp" and core.axis is not None:
        return functools.partial(logsumexp, axis=tuple(batch + n for n in core.axis))
    if name in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
        indices = node.inputs[1:]
        has_slice = any(isinstance(i, slice) for i in getattr(core, "idx_list", ()))
        are_whole = all("int" in getattr(each, "dtype", "") for each in indices)
        if are_whole and not has_slice:
            return functools.partial(_pick, batch)
    return None


def _padded(array: np.ndarray, batch: int, ndim: int) -> np.ndarray:
    """Add axes after the batch axes, until the array has `ndim`."""
    return np.expand_dims(array, tuple(range(batch, batch + ndim - array.ndim)))


def _fill(batch: int, value: np.ndarray, *lengths: np.ndarray) -> np.ndarray:
    leading = np.broadcast_shapes(value.shape[:batch], *(each.shape for each in lengths))
    shape = (*leading, *(each.item(0) for each in lengths))
    return np.broadcast_to(_padded(value, batch, len(shape)), shape).copy()


def _join(batch: int, axis: int | None, *arrays: np.ndarray) -> np.ndarray:
    if axis is None:  # Older releases have it as the first input.
        axis, arrays = int(arrays[0].item(0)), arrays[1:]
    leading = np.broadcast_shapes(*(each.shape[:batch] for each in arrays))
    whole = [np.broadcast_to(each, leading + each.shape[batch:]) for each in arrays]
    return np.concatenate(whole, axis=axis if axis < 0 else batch + axis)


def _pick(batch: int, table: np.ndarray, *indices: np.ndarray) -> np.ndarray:
    ndim = max(each.ndim for each in indices)
    places = (*np.indices(table.shape[:batch], sparse=True), *indices)
    return table[tuple(_padded(each, batch, ndim) for each in places)]
