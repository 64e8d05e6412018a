"""Draws from families whose count parameter is a float, as in `Binomial(state, share)`.

PyMC extends their densities to any real count through the gamma function, but NumPy draws only
with an integer. The draws here are in proportion to the extended density.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.random import basic
from scipy.special import betainc, betaincinv, gammaln

from pymc_mlsrk.compat import inner_graph
from pymc_mlsrk.compiler.graphs import Graph, replace, rewrite_each

# Rounds of rejection sampling. They run out only if the density's total mass is under about 0.01.
_MOST_REJECTIONS = 1000
_REACH = 10  # Standard deviations from a hypergeometric mean, beyond which there is no mass.


def _flat(size: Any, *parameters: np.ndarray) -> tuple[tuple[int, ...], list[np.ndarray]]:
    """Return the draws' shape, and each parameter with one entry for each draw."""
    shape = np.broadcast_shapes(*map(np.shape, parameters)) if size is None else tuple(size)
    flat = [np.broadcast_to(np.asarray(each, float), shape).ravel() for each in parameters]
    if not all(((each >= 0) & (each < 2**62)).all() for each in flat):
        raise ValueError("A parameter is negative, too large or NaN.")
    return shape, flat


def _spare_share(rng: np.random.Generator, n: np.ndarray) -> np.ndarray:
    """Draw V from Beta(n - floor(n), floor(n) + 1), which is zero for a whole n.

    The extended binomial density of y is the probability that V < 1 - p, and that then a
    Binomial(floor(n), p / (1 - V)) draw is y. That follows from the beta integral.
    """
    whole = np.floor(n)
    return np.where(n > whole, rng.beta(np.where(n > whole, n - whole, 1), whole + 1), 0)


class _Binomial(basic.BinomialRV):
    @classmethod
    def rng_fn(cls, rng: np.random.Generator, n: Any, p: Any, size: Any) -> Any:
        shape, (n, p) = _flat(size, n, p)
        whole, spare = np.floor(n), _spare_share(rng, n)
        redo = (n > whole) & (spare >= 1 - p)
        a, b = (n - whole)[redo], whole[redo] + 1
        spare[redo] = betaincinv(a, b, rng.random(len(a)) * betainc(a, b, 1 - p[redo]))
        shares = np.where(p > 1, np.nan, np.minimum(p / (1 - spare), 1))
        return rng.binomial(whole.astype(np.int64), shares).reshape(shape)


class _BetaBinomial(basic.BetaBinomialRV):
    @classmethod
    def rng_fn(cls, rng: np.random.Generator, n: Any, a: Any, b: Any, size: Any) -> Any:
        shape, (n, a, b) = _flat(size, n, a, b)
        shares, pending = np.empty(len(n)), np.arange(len(n))
        for _ in range(_MOST_REJECTIONS):
            with np.errstate(all="ignore"):
                shares[pending] = rng.beta(a[pending], b[pending]) / (
                    1 - _spare_share(rng, n[pending])
                )
            if not len(pending := pending[~(shares[pending] <= 1)]):
                break
        return rng.binomial(n.astype(np.int64), shares).reshape(shape)


class _HyperGeometric(basic.HyperGeometricRV):
    @classmethod
    def rng_fn(cls, rng: np.random.Generator, good: Any, bad: Any, n: Any, size: Any) -> Any:
        """Draw by the Gumbel-max trick, over the values near the mean."""
        shape, (good, bad, n) = _flat(size, good, bad, n)
        low, high = np.maximum(n - bad, 0), np.minimum(good, n)
        mean = n * good / np.maximum(good + bad, np.finfo(float).tiny)
        reach = int(_REACH * (1 + np.sqrt(np.minimum(mean - low, high - mean).max(initial=0))))
        draws, best = np.zeros(len(n), np.int64), np.full(len(n), -np.inf)
        for offset in range(-reach, reach + 1):
            y = np.floor(mean) + offset
            scores = rng.gumbel(size=len(n))
            for count in (y, good - y, n - y, bad - n + y):
                scores -= gammaln(count + 1)
            wins = (low <= y) & (y <= high) & (scores > best)
            draws[wins], best[wins] = y[wins], scores[wins]
        if np.isinf(best).any():
            raise ValueError("No whole number lies in the support.")
        return draws.reshape(shape)


class _Multinomial(basic.MultinomialRV):
    def rng_fn(self, rng: np.random.Generator, n: Any, p: Any, size: Any) -> Any:
        if not np.all(n % 1 == 0):
            raise ValueError("No counts add up to a total that is not whole.")
        return super().rng_fn(rng, np.asarray(n).astype(np.int64), p, size)


#: For each family, its stand-in and how many of its first parameters are counts.
_EXTENDED: dict[type, tuple[type, int]] = {
    basic.BinomialRV: (_Binomial, 1),
    basic.BetaBinomialRV: (_BetaBinomial, 1),
    basic.HyperGeometricRV: (_HyperGeometric, 3),
    basic.MultinomialRV: (_Multinomial, 1),
}


def _nodes(outputs: list[Graph]) -> Iterator[Any]:
    """Yield a graph's nodes, and those inside its compound operations."""
    for node in toposort(outputs):
        yield node
        if hasattr(node.op, "inner_outputs"):
            yield from _nodes(list(inner_graph(node.op).outputs))


def has_real_count(outputs: list[Graph]) -> bool:
    """Return whether a draw among the outputs' ancestors has a count that is a float."""
    return any(map(_takes_real_count, _nodes(outputs)))


def _takes_real_count(node: Any) -> bool:
    if type(node.op) not in _EXTENDED:
        return False
    counts = node.op.dist_params(node)[: _EXTENDED[type(node.op)][1]]
    return any("float" in each.dtype for each in counts)


def _stand_in(op: Any, inputs: list[Graph]) -> Graph:
    return _EXTENDED[type(op)][0]().make_node(*inputs).outputs[-1]


def drawable(graph: Graph) -> Graph:
    """Return a random graph in which every count parameter may be a float."""
    if not has_real_count([graph]):
        return graph
    compounds = (node for node in toposort([graph]) if isinstance(node.op, OpFromGraph))
    for node in compounds:
        op, inner = node.op, inner_graph(node.op)
        if not has_real_count(node.outputs):
            continue
        if type(getattr(op, "base_rv_op", None)) in _EXTENDED:  # A truncation, which has a loop.
            *inputs, lower, upper = node.inputs
            draw = op.rv_op(_stand_in(op.base_rv_op, inputs), lower, upper, op.max_n_steps)
            outputs = draw.owner.outputs
        else:
            outputs = replace(inner.outputs, dict(zip(inner.inputs, node.inputs, strict=True)))
        return drawable(replace([graph], dict(zip(node.outputs, outputs, strict=True)))[0])
    return rewrite_each(
        [graph], lambda node: _stand_in(node.op, node.inputs) if _takes_real_count(node) else None
    )[0]
