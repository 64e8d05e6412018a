"""An SDE's `observation`, evaluated for many states at each row at once."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.basic import (
    BetaBinomialRV,
    BinomialRV,
    CategoricalRV,
    HyperGeometricRV,
    MvNormalRV,
)
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import random_generator_type

from pymc_mlsrk.compiler.counts import has_real_count
from pymc_mlsrk.compiler.draws import RandomFunction, with_plain_draws
from pymc_mlsrk.compiler.evaluator import Evaluator
from pymc_mlsrk.compiler.graphs import Graph, random_variables, shape_of, simplified, soften_checks
from pymc_mlsrk.errors import warn
from pymc_mlsrk.model.key import KEY_LIMIT
from pymc_mlsrk.model.sde import SDE
from pymc_mlsrk.model.tracing.exactness import exact_values, with_some_noise


class Cloud(NamedTuple):
    """Many states at each of some rows, with all else that `observation` depends on."""

    states: np.ndarray  #: By row, particle and component.
    times: np.ndarray
    rows: np.ndarray  #: The rows' numbers.
    parameters: list[np.ndarray]

    @property
    def arguments(self) -> list[np.ndarray]:
        """The inputs of a batched graph. What a row's particles share is computed once for them."""
        return [self.states, self.times[:, None], self.rows[:, None], *self.parameters]

    def select(self, rows: np.ndarray | slice) -> Cloud:
        """Return some of the rows."""
        return Cloud(self.states[rows], self.times[rows], self.rows[rows], self.parameters)


class _ArrayCategorical(CategoricalRV):
    """Inverts the distribution function for all draws at once, where PyTensor loops in Python."""

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, p: np.ndarray, size: Any) -> np.ndarray:
        totals = np.cumsum(p, axis=-1)
        return (rng.random((*size, 1)) * totals[..., -1:] >= totals).sum(axis=-1)


class Part:
    """One of the distributions that `observation` returns, over one or more channels."""

    def __init__(self, sde: SDE, graph: Graph, first: int) -> None:
        self._sde, self._graph, given = sde, graph, sde.equations
        self._size = int(np.prod(shape_of(graph)))
        self.channels = slice(first, first + self._size)
        exact = exact_values(graph)
        #: Which of the channels are seen without error.
        self.is_exact = np.isin(range(self._size), list(exact))
        self._noisy = with_some_noise(graph) if exact and not self.is_exact.all() else graph
        if isinstance(graph.owner.op, MvNormalRV):  # Its margins are all that a residual needs.
            mean, covariance = graph.owner.op.dist_params(graph.owner)
            self._noisy = pm.Normal.dist(mean, pt.sqrt(pt.diagonal(covariance)))
        self._stacks = {
            given.x: pt.tensor(dtype="float64", shape=(None, None, given.states)),
            given.t: pt.tensor(dtype="float64", shape=(None, 1)),
            given.row: pt.tensor(dtype="int64", shape=(None, 1)),
        }
        self._inputs = [*self._stacks.values(), *given.parameters]

    def _batched(
        self, output: Graph, more: dict[Graph, Graph], inputs: Sequence[Graph]
    ) -> Callable[..., list[np.ndarray]]:
        return Evaluator(
            [*self._inputs, *inputs], [vectorize_graph(output, self._stacks | more)], strict=False
        )

    @functools.cached_property
    def _allows(self) -> Callable[..., list[np.ndarray]]:
        checks = []
        if not self.is_exact.all():
            ones = np.ones(shape_of(self._noisy), self._noisy.dtype)
            nodes = toposort([pm.logp(self._noisy, ones, warn_rvs=False)])
            checks = [c for n in nodes if isinstance(n.op, CheckAndRaise) for c in n.inputs[1:]]
        allowed = functools.reduce(pt.and_, map(pt.all, checks), pt.as_tensor(np.array(True)))
        return self._batched(_without_checks(allowed), {}, [])

    def allows(self, cloud: Cloud) -> np.ndarray:
        """Return, by row and particle, whether the state is finite and the parameters valid."""
        return np.isfinite(cloud.states).all(axis=2) & self._allows(*cloud.arguments)[0]

    @functools.cached_property
    def _log_cdf(self) -> Callable[..., list[np.ndarray]] | None:
        part = self._noisy
        is_multivariate = getattr(part.owner.op, "ndim_supp", 0)
        if is_multivariate or self.is_exact.all():
            return None
        # Ranks among draws serve where PyMC's distribution function is a sum over the support, or
        # leaves out the mass that a count which is not whole takes from the density.
        is_real = has_real_count([part])
        ops = [getattr(v.owner.op, "base_rv_op", v.owner.op) for v in random_variables([part])]
        is_summed = any(isinstance(op, (BetaBinomialRV, HyperGeometricRV)) for op in ops)
        if is_summed or (is_real and not isinstance(part.owner.op, BinomialRV)):
            return None
        y = pt.tensor(dtype="float64", shape=(self._size,))
        try:
            log_cdf = pm.logcdf(part, (y if part.ndim else y[0]).astype(part.dtype), warn_rvs=False)
        except (NotImplementedError, RuntimeError):
            return None
        if is_real:
            most = pt.floor(part.owner.op.dist_params(part.owner)[0])
            log_cdf = pt.minimum(log_cdf - pm.logcdf(part, most, warn_rvs=False), 0)
        stack = pt.tensor(dtype="float64", shape=(None, 1, self._size))
        return self._batched(_without_checks(_as_row(log_cdf)), {y: stack}, [stack])

    def log_cdfs(self, cloud: Cloud, y: np.ndarray) -> list[np.ndarray]:
        """Return log P(Y <= y) by row, particle and channel, if PyMC has it.

        Where a single value may have a probability, log P(Y < y) follows.
        """
        if self._log_cdf is None:
            return []
        points = [y]
        if "float" not in self._graph.dtype:
            points.append(y - 1)
        elif not isinstance(self._graph.owner.op, RandomVariable):  # Censored, say.
            points.append(np.nextafter(y, -np.inf))
        shape = (*cloud.states.shape[:2], self._size)
        return [
            np.broadcast_to(self._log_cdf(*cloud.arguments, each[:, None])[0], shape)
            for each in points
        ]

    @functools.cached_property
    def _all_at_once(self) -> tuple[Callable[..., list[np.ndarray]], int] | None:
        """A function that draws, and how many generators it takes."""
        if (graph := with_plain_draws(_as_row(self._graph))) is None:
            warn(
                f"The observation of {self._sde.name!r} has a distribution that is drawn by "
                "rejection, one value at a time, which is right but slow. Ask for fewer draws or "
                "particles."
            )
            return None
        batch, generators = tuple(self._inputs[0].shape[:2]), []
        stacked: dict[Graph, Graph] = {}
        for draw in random_variables([graph]):
            node, op = draw.owner, draw.owner.op
            generators.append(random_generator_type())
            parameters = vectorize_graph(list(op.dist_params(node)), self._stacks | stacked)
            size = (*batch, *shape_of(draw)[: op.batch_ndim(node)])
            op = _ArrayCategorical() if isinstance(op, CategoricalRV) else op
            stacked[draw] = op.make_node(generators[-1], size, *parameters).outputs[1]
        return self._batched(graph, stacked, generators), len(generators)

    @functools.cached_property
    def _one_by_one(self) -> RandomFunction:
        return RandomFunction(
            pt.specify_shape(_as_row(self._graph), self._size),
            list(self._stacks),
            self._sde.equations.parameters,
        )

    def draw(self, cloud: Cloud, rng: np.random.Generator) -> np.ndarray:
        """Return a draw by row, particle and channel. The distribution must allow the states."""
        rows, particles, states = cloud.states.shape
        if self._all_at_once is not None:
            function, generators = self._all_at_once
            seeds = rng.integers(KEY_LIMIT, size=generators)
            try:
                [draws] = function(*cloud.arguments, *map(np.random.default_rng, seeds))
                return np.broadcast_to(draws, (rows, particles, self._size))
            except ValueError:  # NumPy refuses some values that PyMC allows, such as a vast rate.
                pass
        shared = (np.repeat(each, particles) for each in (cloud.times, cloud.rows))
        varying = [cloud.states.reshape(-1, states), *shared]
        seed = int(rng.integers(KEY_LIMIT))
        draws = self._one_by_one(rows * particles, varying, cloud.parameters, seed)
        return draws.reshape(rows, particles, self._size)


def _as_row(graph: Graph) -> Graph:
    graph = pt.cast(graph, "float64")
    return graph if graph.ndim else graph[None]


def _without_checks(graph: Graph) -> Graph:
    return simplified(soften_checks([graph], CheckAndRaise, np.nan)[0])


def parts_of(sde: SDE) -> list[Part]:
    """Return the distributions of one row, side by side."""
    parts: list[Part] = []
    for graph in sde.observation.parts:
        parts.append(Part(sde, graph, parts[-1].channels.stop if parts else 0))
    return parts
