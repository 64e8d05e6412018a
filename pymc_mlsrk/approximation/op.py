"""The PyTensor Op of the Gaussian filter, which runs with no Python under Numba."""

from __future__ import annotations

from typing import Any

import llvmlite.binding as llvm
import numpy as np
import pytensor.tensor as pt
from numba import types
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_mlsrk.compat import OpWithPullback
from pymc_mlsrk.gaussian.driver import Driver
from pymc_mlsrk.gaussian.schedule import Sizes
from pymc_mlsrk.native import machine

_FLOATS, _INTEGERS = types.CPointer(types.float64), types.CPointer(types.int64)
_SIGNATURE = types.void(
    types.int64, *[_FLOATS] * 4, _INTEGERS, _INTEGERS, _FLOATS, _FLOATS, _INTEGERS
)
_FLOATS_AT, _INTEGERS_AT = map(Sizes._fields.index, ("floats", "integers"))
# The step for second derivatives, as a share of a parameter or of its standard error.
_DIFFERENCE = 1e-5


class GaussianLogLikelihood(OpWithPullback):
    """The filter's log-likelihood, and its gradient in the first input.

    The inputs are those of the `Driver`: the vector, the data, the moving events, the schedule, the
    places and the sizes. Without `differentiates`, the second output is zeros.
    """

    __props__ = ("name", "differentiates")

    def __init__(self, driver: Driver, *, differentiates: bool = True) -> None:
        self.driver, self.name, self.differentiates = driver, driver.name, differentiates

    def __str__(self) -> str:
        return "GaussianLogLikelihood"

    def make_node(self, *inputs: Any) -> Apply:
        """Take the inputs as flat arrays."""
        dtypes = ["float64"] * 4 + ["int64"] * 2
        pairs = zip(inputs, dtypes, strict=True)
        flat = [pt.as_tensor(each).astype(dtype).flatten() for each, dtype in pairs]
        return Apply(self, flat, [pt.dscalar(), flat[0].type()])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        """Store the value and the gradient. Each call has its own tape, so threads may share it."""
        sizes = Sizes(*inputs[-1])
        run, values, bars = self.driver.bind(*inputs[:-1], sizes)
        run(self.differentiates)
        output_storage[0][0], output_storage[1][0] = (
            np.array(values[0]),
            bars[: sizes.vector].copy(),
        )

    def infer_shape(self, *arguments: Any) -> Any:
        """Return the outputs' shapes, given last the inputs'."""
        return [(), arguments[-1][0]]

    def connection_pattern(self, node: Apply) -> Any:
        """Say that the outputs depend differentiably on the vector and the data alone."""
        return [[n < 2] * 2 for n in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        """Reuse the gradient. Its own derivative, for a Hessian, is a central difference."""
        (vector, data, *others), (of_value, of_gradient) = inputs, cotangents
        if not self.differentiates:  # The graph was rewritten before it was differentiated.
            full = GaussianLogLikelihood(self.driver)
            return full.pullback(inputs, full(*inputs), cotangents)
        total = pt.zeros_like(vector)
        if not isinstance(of_value.type, DisconnectedType):
            total = of_value * outputs[1]
        if not isinstance(of_gradient.type, DisconnectedType):
            total += self._hessian_times(of_gradient, *inputs)
        return [total, grad_not_implemented(self, 1, data), *(DisconnectedType()() for _ in others)]

    def _hessian_times(self, direction: Any, vector: Any, *others: Any) -> Any:
        """Return a central difference of the gradient, with a step that suits the curvature.

        A tiny entry may be a rate in small units, or a coefficient that happens to be near zero.
        A step in proportion to it is safe for the first, but is lost in rounding for the second.
        """

        def step_for(scales: Any) -> Any:
            return _DIFFERENCE / pt.maximum(abs(direction / scales).max(), 1e-300)

        def difference(step: Any) -> tuple[Any, Any]:
            up, down = (self(vector + s * direction, *others) for s in (step, -step))
            return (up[1] - down[1]) / (2 * step), up[0] + down[0] > -np.inf

        rough, _ = difference(step_for(pt.switch(pt.eq(vector, 0), 1, abs(vector))))
        by_curvature = _DIFFERENCE / pt.sqrt(pt.maximum(abs((rough * direction).sum()), 1e-300))
        fine, is_finite = difference(pt.minimum(by_curvature, step_for(pt.maximum(abs(vector), 1))))
        return pt.switch(is_finite, fine, rough)


@register_specialize
@node_rewriter([GaussianLogLikelihood])
def _drop_unused_gradient(graph: Any, node: Any) -> Any:
    if node.op.differentiates and not graph.clients[node.outputs[1]]:
        return GaussianLogLikelihood(node.op.driver, differentiates=False)(*node.inputs)
    return None


@register_funcify_and_cache_key(GaussianLogLikelihood)
def _numba_log_likelihood(op: GaussianLogLikelihood, node: Any, **_options: Any) -> tuple[Any, str]:
    # Code from Numba's cache is linked anew to a named symbol, where an address would be stale.
    symbol, differentiates = f"mlsrk_{machine.key_for(op.name)}", int(op.differentiates)
    llvm.add_symbol(symbol, op.driver.address())
    evaluate = types.ExternalFunction(symbol, _SIGNATURE)

    @numba_njit
    def log_likelihood(
        vector: Any, data: Any, moving: Any, lines: Any, places: Any, sizes: Any
    ) -> Any:
        vector, data = np.ascontiguousarray(vector), np.ascontiguousarray(data)
        moving, lines = np.ascontiguousarray(moving), np.ascontiguousarray(lines)
        places, sizes = np.ascontiguousarray(places), np.ascontiguousarray(sizes)
        values, bars = np.empty(sizes[_FLOATS_AT]), np.empty(sizes[_FLOATS_AT])
        entries = np.empty(sizes[_INTEGERS_AT], np.int64)
        evaluate(
            differentiates, vector.ctypes, data.ctypes, moving.ctypes, lines.ctypes, places.ctypes,
            sizes.ctypes, values.ctypes, bars.ctypes, entries.ctypes,
        )  # fmt: skip
        return np.asarray(values[0]), bars[: len(vector)].copy()

    return log_likelihood, f"{symbol}_{differentiates}"
