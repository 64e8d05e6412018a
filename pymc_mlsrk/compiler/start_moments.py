"""Replace the draws in `x0` by normal or log-normal ones with the same moments."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.tensor.random.op import RandomVariable

from pymc_mlsrk.compiler.draws import RandomFunction, with_plain_draws
from pymc_mlsrk.compiler.expression import UnsupportedError
from pymc_mlsrk.compiler.families import FAMILIES, family_of
from pymc_mlsrk.compiler.graphs import Graph, is_random, rewrite_each, shape_of
from pymc_mlsrk.compiler.start import FROM_NORMALS

_DRAWS = 4000  # They give a mean to a sixtieth of its sd.
_FAR = 30.0  # In sds: a bound that cuts nothing off, in place of an infinite one.


def _truncated_normal(mu: Graph, sigma: Graph, lower: Graph, upper: Graph) -> tuple[Graph, Graph]:
    ends = [
        pt.switch(pt.isinf(end), far, (pt.switch(pt.isinf(end), 0, end) - mu) / sigma)
        for end, far in ((lower, -_FAR), (upper, _FAR))
    ]
    side = pt.switch(ends[0] > 0, 1, -1)  # The nearer tail keeps its digits.
    first, last = (pt.erfc(side * end / np.sqrt(2.0)) / 2 for end in ends)
    low, high = (pt.exp(-(end**2) / 2) / np.sqrt(2 * np.pi) / abs(first - last) for end in ends)
    variance = 1 + ends[0] * low - ends[1] * high - (low - high) ** 2
    return mu + sigma * (low - high), sigma * pt.sqrt(variance)


def _inverse_gamma(shape: Graph, scale: Graph) -> tuple[Graph, Graph]:
    """With a shape under 3, the moments are only stand-ins."""
    mean = scale / pt.maximum(shape - 1, 2 * shape / 3)
    return mean, mean / pt.sqrt(pt.maximum(shape - 2, shape / 3))


def _weibull(shape: Graph, scale: Graph = 1) -> tuple[Graph, Graph]:
    mean = pt.gamma(1 + 1 / shape)
    return scale * mean, scale * pt.sqrt(pt.gamma(1 + 2 / shape) - mean**2)


#: The mean and sd by family. `FAMILIES` cannot gain any, since that would change stored guides.
_MOMENTS: dict[str, Callable[..., tuple[Graph, Graph]]] = {
    **{name: family.moments for name, family in FAMILIES.items() if family.moments},
    "truncated_normal": _truncated_normal,
    "invgamma": _inverse_gamma,
    "weibull": _weibull,
    "binomial": lambda n, p: (n * p, pt.sqrt(n * p * (1 - p))),
    "gumbel": lambda mu, scale: (mu + np.euler_gamma * scale, scale * np.pi / np.sqrt(6.0)),
    "cauchy": lambda mu, scale: (mu, 1.48 * scale),  # It has none. These give its quartiles.
}
_POSITIVE = {"exponential", "gamma", "beta", "invgamma", "weibull", "geometric"}


def with_normal_draws(x0: Graph) -> Graph:
    """Return the first state with only such draws as are simple functions of normals."""

    def replaced(node: Any) -> Graph | None:
        draws = list(filter(is_random, node.outputs))
        return _stand_in(draws[-1]) if draws and type(node.op) not in FROM_NORMALS else None

    try:
        return rewrite_each([x0], replaced)[0]
    except TypeError:  # A stand-in is not a whole number.
        raise UnsupportedError("x0 chosen by a random index, as in a mixture") from None


def _stand_in(draw: Graph) -> Graph:
    node, family = draw.owner, family_of(draw)
    if family in _MOMENTS:
        parameters = [pt.cast(each, "float64") for each in node.op.dist_params(node)]
        mean, sd = _MOMENTS[family](*parameters)
        is_positive = family in _POSITIVE
        if family == "truncated_normal":
            is_positive = parameters[2] >= 0
        return _with_moments(mean, sd, pt.random.normal(size=shape_of(draw)), is_positive)
    if not any(hasattr(each, "dtype") for each in explicit_graph_inputs([draw])):
        return _like_draws(draw)
    if not isinstance(node.op, RandomVariable) and (plain := with_plain_draws(draw)) is not None:
        return with_normal_draws(plain)
    raise UnsupportedError(f"x0 drawn from the family {family!r}, whose moments are not known")


def _with_moments(mean: Graph, sd: Graph, normal: Graph, is_positive: Any) -> Graph:
    """Return a log-normal function of a standard normal, or else a linear one."""
    if is_positive is False:
        return mean + sd * normal
    of_log = pt.log1p((sd / mean) ** 2)
    skewed = pt.exp(pt.log(mean) - of_log / 2 + pt.sqrt(of_log) * normal)
    return skewed if is_positive is True else pt.switch(is_positive, skewed, mean + sd * normal)


def _like_draws(draw: Graph) -> Graph:
    """Return what has the moments of seeded draws from a law that depends on no variable."""
    shape = shape_of(draw)
    draws = RandomFunction(draw, [], [])(_DRAWS, [], [], seed=0).reshape(_DRAWS, -1)
    is_positive = bool((draws > 0).all())
    draws = np.log(draws) if is_positive else draws
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
    normals = pt.random.normal(size=math.prod(shape))
    value = draws.mean(axis=0) + (axes * np.sqrt(np.maximum(variances, 0)) * normals).sum(axis=1)
    return (pt.exp(value) if is_positive else value).reshape(shape)
