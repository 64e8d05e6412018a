"""Find the switches in time that a user has written by hand, such as `t >= 5` or `t % 7`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pymc_mlsrk.compiler.graphs import (
    Graph,
    batched,
    dependents,
    inputs_among,
    replace,
    rewrite_each,
)

_COMPARISONS = {"LT", "LE", "GT", "GE"}
_ROUNDINGS = {
    "Floor": 0,
    "Ceil": 0,
    "Trunc": 0,
    "RoundHalfToEven": 0.5,
    "RoundHalfAwayFromZero": 0.5,
}
#: Ops whose output is a straight line in time if their inputs are.
_STRAIGHT = {"Add", "Sub", "Neg", "Cast", "DimShuffle", "Reshape", "Subtensor", "MakeVector"}
_FAR_OFF = (
    2.0**64
)  # A line's slope is measured to this time, so that its intercept costs no digits.


@dataclass(frozen=True)
class Switch:
    """A discontinuity in time: an element of `argument` crosses zero, or any whole number."""

    argument: Graph
    at_whole_numbers: bool
    #: Whether the argument is linear in time, between earlier switches and jumps.
    is_straight: bool
    inputs: tuple[Graph, ...]  #: The time, the step's midpoint, and the parameters that it uses.

    @functools.cached_property
    def follows_jumps(self) -> bool:
        """Whether the argument itself may jump."""
        return bool(inputs_among([self.argument], self.inputs[1:2]))

    @functools.cached_property
    def evaluate(self) -> Callable[..., list[np.ndarray]]:
        """The argument, by time and element, as a function of the `inputs`."""
        return batched([self.argument.ravel()], self.inputs[:2], self.inputs[2:])


def _kind(node: Any) -> str:
    return type(getattr(node.op, "scalar_op", node.op)).__name__


def _argument(node: Any) -> tuple[Graph, bool] | None:
    """Return what makes a node's output jump, and whether it does so at all whole numbers."""
    kind, inputs = _kind(node), node.inputs
    if kind in _COMPARISONS:
        return pt.cast(inputs[0], "float64") - inputs[1], False
    if kind == "Sign":
        return inputs[0], False
    if kind == "SearchsortedOp":
        return inputs[1][..., None] - inputs[0], False
    if kind in _ROUNDINGS:
        return inputs[0] + _ROUNDINGS[kind], True
    if kind == "Cast" and "int" in node.outputs[0].dtype and "float" in inputs[0].dtype:
        return inputs[0], True
    return (inputs[0] / inputs[1], True) if kind in ("Mod", "IntDiv") else None


class Switches:
    """The switches in the drift and the diffusion.

    Parameters
    ----------
    t, midpoint
        The time of a stage, and that of its step's middle.
    fixed, unknown
        The parameters whose values are known now, and the others.
    ours
        Variables that are not the user's: the covariates.
    """

    def __init__(
        self,
        t: Graph,
        midpoint: Graph,
        fixed: Sequence[Graph],
        unknown: Sequence[Graph],
        ours: Collection[Graph],
    ) -> None:
        self._t, self._midpoint, self._ours = t, midpoint, ours
        self._fixed, self._unknown = fixed, unknown
        self._remainders: set[Graph] = set()
        #: The switches at known times, each after any that its argument depends on.
        self.known: list[Switch] = []
        #: For each switch that flips once, at a time that depends on parameters: that time.
        self.change_points: list[Graph] = []
        #: The other switches whose times depend on parameters. Steps do not end at them.
        self.unplaced: list[Switch] = []

    def settle_known(self, graphs: Sequence[Graph]) -> list[Graph]:
        """Return graphs in which each known switch is evaluated at the midpoint of the step."""
        return rewrite_each(graphs, self._settled_if_known)

    def settle_change_points(self, graphs: Sequence[Graph]) -> list[Graph]:
        """Do the same, after `settle_known`, for each change point."""
        return rewrite_each(graphs, self._settled_if_change_point)

    def _switch_at(self, node: Any) -> Switch | None:
        t = self._t
        if node.outputs[-1] in self._ours or (found := _argument(node)) is None:
            return None
        argument, at_whole_numbers = found
        used = [each for each in graph_inputs([argument]) if not isinstance(each, Constant)]
        if t not in used or not {t, self._midpoint, *self._fixed, *self._unknown}.issuperset(used):
            return None
        parameters = [each for each in (*self._fixed, *self._unknown) if each in used]
        inputs = (t, self._midpoint, *parameters)
        return Switch(argument, at_whole_numbers, self._is_straight(argument), inputs)

    def _is_known(self, switch: Switch) -> bool:
        return set(self._unknown).isdisjoint(switch.inputs)

    def _settled_if_change_point(self, node: Any) -> Graph | None:
        if (switch := self._switch_at(node)) is None or self._is_known(switch):
            return None
        if switch.at_whole_numbers or switch.follows_jumps or not switch.is_straight:
            self.unplaced.append(switch)
            return None
        at_zero, far_off = (
            replace([switch.argument], {self._t: pt.as_tensor(np.float64(time))})[0]
            for time in (0, _FAR_OFF)
        )
        root = -at_zero / ((far_off - at_zero) / _FAR_OFF)
        self.change_points.append(pt.switch(abs(root) < np.inf, root, np.inf).reshape((-1,)))
        return replace([node.outputs[-1]], {self._t: self._midpoint})[0]

    def _settled_if_known(self, node: Any) -> Graph | None:
        if (switch := self._switch_at(node)) is None or not self._is_known(switch):
            return None
        self.known.append(switch)
        output, argument, t = node.outputs[-1], switch.argument, self._t
        if _kind(node) != "Mod":
            return replace([output], {t: self._midpoint})[0]
        value, period = node.inputs
        rest = value - period * replace([pt.floor(argument)], {t: self._midpoint})[0]
        # Rounding at a step's end must not take it out of its range.
        rest = pt.clip(rest, pt.minimum(period, 0), pt.maximum(period, 0))
        self._remainders.add(rest)
        return rest

    def _is_straight(self, argument: Graph) -> bool:
        in_time = set(dependents([argument], [self._t]))
        for graph in in_time - {self._t} - self._remainders:
            kind, moves = _kind(graph.owner), [each in in_time for each in graph.owner.inputs]
            is_sum = kind in _STRAIGHT and not (kind == "Subtensor" and any(moves[1:]))
            is_scaled = sum(moves) == 1 and (kind == "Mul" or (kind == "TrueDiv" and moves[0]))
            if not (is_sum or is_scaled):
                return False
        return True
