"""Many independent draws from a random graph, as a pure function of a seed."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_mlsrk.compiler.counts import drawable
from pymc_mlsrk.compiler.graphs import (
    Graph,
    interpreted,
    random_variables,
    replace,
    shape_of,
    simplified,
)


def _seeded(inputs: Sequence[Graph], output: Graph) -> Callable[..., np.ndarray]:
    """Return a function of a seed and the inputs."""
    stored = [v for v in graph_inputs([output]) if isinstance(v.type, RandomGeneratorType)]
    generators = [v.type() for v in stored]
    outputs = replace([output], dict(zip(stored, generators, strict=True)))
    return functools.partial(_call, interpreted([*generators, *inputs], outputs), len(stored))


def _call(
    function: Callable[..., list], generators: int, seed: list[int], *values: object
) -> np.ndarray:
    return function(*(np.random.default_rng([*seed, n]) for n in range(generators)), *values)[0]


def with_plain_draws(graph: Graph) -> Graph | None:
    """Spell out compound distributions, such as censored ones, so that they can be batched.

    Return None if one of them is drawn by rejection.
    """
    graph = simplified(drawable(graph))
    return None if any(type(node.op).__name__ == "Scan" for node in toposort([graph])) else graph


class RandomFunction:
    """Draws `output` once for each row of the `varying` inputs, given the `shared` ones."""

    def __init__(self, output: Graph, varying: Sequence[Graph], shared: Sequence[Graph]) -> None:
        self._output, self._varying, self._shared = drawable(output), varying, shared

    @functools.cached_property
    def _one_by_one(self) -> Callable[..., np.ndarray]:
        return _seeded([*self._varying, *self._shared], self._output)

    @functools.cached_property
    def _all_at_once(self) -> Callable[..., np.ndarray] | None:
        count = pt.lscalar()
        stacks = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in self._varying]
        stacked = dict(zip(self._varying, stacks, strict=True))
        for draw in random_variables([self._output]):
            node, op = draw.owner, draw.owner.op
            if not isinstance(op, RandomVariable):
                return None
            parameters = vectorize_graph(list(op.dist_params(node)), stacked)
            size = (count, *shape_of(draw)[: op.batch_ndim(node)])
            stacked[draw] = op.make_node(op.rng_param(node), size, *parameters).outputs[1]
        return _seeded([count, *stacks, *self._shared], vectorize_graph(self._output, stacked))

    def examples(self, count: int, shared: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return up to so many draws of an output with no varying input, leaving out failures."""
        draws = []
        for n in range(count):
            with contextlib.suppress(ValueError):
                draws.append(self._one_by_one([0, n], *shared))
        return draws

    def __call__(
        self, count: int, varying: Sequence[np.ndarray], shared: Sequence[np.ndarray], seed: int
    ) -> np.ndarray:
        """Return the draws as floats, with NaN where the distribution's parameters are invalid."""
        draws = np.full((count, *self._output.type.shape), np.nan)
        if self._all_at_once is not None:
            with contextlib.suppress(ValueError):
                draws[:] = self._all_at_once([seed], count, *varying, *shared)
                return draws
        for row in range(count):
            with contextlib.suppress(ValueError):
                draws[row] = self._one_by_one([seed, row], *(v[row] for v in varying), *shared)
        return draws
