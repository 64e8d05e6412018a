"""The distributions that a jump's size may hold: how each is drawn, and its mean and sd."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_mlsrk.compiler.expression import Expr, UnsupportedError, apply, where
from pymc_mlsrk.compiler.graphs import Graph
from pymc_mlsrk.compiler.tensor_ops import cholesky


class Family(NamedTuple):
    """A distribution of one number, with PyTensor's parameters."""

    draw: Callable[..., Expr]  #: From a stream and the parameters, as expressions.
    moments: Callable[..., tuple[Graph, Graph]] | None = None  #: From the parameters, as graphs.


def _uniform(stream: Expr, position: int = 0) -> Expr:
    return apply("uniform", stream, position)


def _normal(stream: Expr) -> Expr:
    return apply("normal_quantile", _uniform(stream))


def _exponential(stream: Expr) -> Expr:
    return -apply("log", _uniform(stream))


def _gamma(stream: Expr, shape: Expr, position: int = 1) -> Expr:
    return apply("gamma_variate", shape, apply("substream", stream, position))


def _scale(value: Expr) -> Expr:
    """Return a scale, or NaN if it is negative, which loses the particle."""
    return where(value < 0, math.nan, value)


def _share(value: Expr) -> Expr:
    return where(value > 1, math.nan, _scale(value))


def _beta(stream: Expr, a: Expr, b: Expr) -> Expr:
    return (first := _gamma(stream, a)) / (first + _gamma(stream, b, 2))


def _beta_moments(a: Graph, b: Graph) -> tuple[Graph, Graph]:
    return a / (a + b), pt.sqrt(a * b / (a + b + 1)) / (a + b)


def _lognormal_moments(mu: Graph, sigma: Graph) -> tuple[Graph, Graph]:
    return (mean := pt.exp(mu + sigma**2 / 2)), mean * pt.sqrt(pt.expm1(sigma**2))


def _student(stream: Expr, nu: Expr, mu: Expr, sigma: Expr) -> Expr:
    return mu + _scale(sigma) * _normal(stream) * apply("rsqrt", 2 * _gamma(stream, nu / 2) / nu)


def _student_moments(nu: Graph, mu: Graph, sigma: Graph) -> tuple[Graph, Graph]:
    """With under three degrees of freedom, the sd is only a stand-in."""
    return mu, sigma * pt.sqrt(nu / pt.maximum(nu - 2, nu / 3))


def _negative_binomial(stream: Expr, n: Expr, p: Expr) -> Expr:
    return apply("poisson_quantile", _gamma(stream, n) * (1 - _share(p)) / p, _uniform(stream))


def _truncated_normal(stream: Expr, mu: Expr, sd: Expr, low: Expr, high: Expr) -> Expr:
    """Invert the distribution function in the nearer tail, where it keeps its digits."""
    signed = where(mu < low, -_scale(sd), _scale(sd))
    first, last = (apply("erfc", (mu - end) / (signed * math.sqrt(2))) / 2 for end in (low, high))
    value = mu + signed * apply("normal_quantile", first + (last - first) * _uniform(stream))
    return where(value < low, low, where(value > high, high, value))


def _sign(stream: Expr) -> Expr:
    return where(_uniform(stream, 1) < 0.5, -1, 1)


FAMILIES = {
    "normal": Family(lambda s, mu, sd: mu + _scale(sd) * _normal(s), lambda mu, sd: (mu, sd)),
    "lognormal": Family(
        lambda s, mu, sd: apply("exp", mu + _scale(sd) * _normal(s)), _lognormal_moments
    ),
    "halfnormal": Family(
        lambda s, low, sd: low + _scale(sd) * abs(_normal(s)),
        lambda low, sd: (low + sd * math.sqrt(2 / math.pi), sd * math.sqrt(1 - 2 / math.pi)),
    ),
    "uniform": Family(
        lambda s, low, high: low + _scale(high - low) * _uniform(s),
        lambda low, high: ((low + high) / 2, (high - low) / math.sqrt(12)),
    ),
    "exponential": Family(lambda s, mean: _scale(mean) * _exponential(s), lambda m: (m, m)),
    "laplace": Family(
        lambda s, mu, b: mu + _scale(b) * _sign(s) * _exponential(s),
        lambda mu, b: (mu, b * math.sqrt(2)),
    ),
    "logistic": Family(
        lambda s, mu, b: mu + _scale(b) * apply("log", _uniform(s) / (1 - _uniform(s))),
        lambda mu, b: (mu, b * math.pi / math.sqrt(3)),
    ),
    "gamma": Family(
        lambda s, shape, b: _scale(b) * _gamma(s, shape), lambda a, b: (a * b, pt.sqrt(a) * b)
    ),
    "beta": Family(_beta, _beta_moments),
    "t": Family(_student, _student_moments),
    "truncated_normal": Family(_truncated_normal),
    "invgamma": Family(lambda s, shape, b: _scale(b) / _gamma(s, shape)),
    "cauchy": Family(lambda s, mu, b: mu + _scale(b) * apply("tan", math.pi * (_uniform(s) - 0.5))),
    "pareto": Family(lambda s, a, least: _scale(least) * apply("exp", _exponential(s) / _scale(a))),
    "weibull": Family(lambda s, a: apply("pow", _exponential(s), 1 / _scale(a))),
    "bernoulli": Family(
        lambda s, p: apply("floor", _uniform(s) + _share(p)),
        lambda p: (p, pt.sqrt(p * (1 - p))),
    ),
    "poisson": Family(
        lambda s, mean: apply("poisson_quantile", mean, _uniform(s)),
        lambda mean: (mean, pt.sqrt(mean)),
    ),
    "geometric": Family(
        lambda s, p: 1 + apply("floor", -_exponential(s) / apply("log1p", -_share(p))),
        lambda p: (1 / p, pt.sqrt(1 - p) / p),
    ),
    "negative_binomial": Family(
        _negative_binomial,
        lambda n, p: (n * (1 - p) / p, pt.sqrt(n * (1 - p)) / p),
    ),
    "discrete_uniform": Family(
        lambda s, low, high: low + apply("floor", _scale(high + 1 - low) * _uniform(s)),
        lambda low, high: ((low + high) / 2, pt.sqrt(((high + 1 - low) ** 2 - 1) / 12)),
    ),
}
FAMILIES["studentt"] = FAMILIES["t"]
MULTIVARIATE_NORMAL, CATEGORICAL = "multivariate_normal", "categorical"


def family_of(draw: Graph) -> str:
    """Return the name of a draw's distribution."""
    return str(draw.owner.op.name)


def is_discrete(draw: Graph) -> bool:
    """Return whether a draw is of whole numbers."""
    return "float" not in draw.dtype


def drawn(family: str, streams: np.ndarray, parameters: Sequence[np.ndarray]) -> np.ndarray:
    """Return a draw's elements, given a stream for each, and its parameters' elements."""
    if family == CATEGORICAL:
        totals = np.cumsum(parameters[0], axis=-1)
        passed = np.frompyfunc(lambda s, part, whole: where(part < whole * _uniform(s), 1, 0), 3, 1)
        return passed(streams[..., None], totals, totals[..., -1:]).sum(axis=-1)
    if family == MULTIVARIATE_NORMAL and streams.ndim == 1:
        normals = np.array(list(map(_normal, streams)))
        return parameters[0] + cholesky(parameters[1]) @ normals
    if family not in FAMILIES:
        raise UnsupportedError(f"a size drawn from the family {family!r}")
    each: Any = np.frompyfunc(FAMILIES[family].draw, 1 + len(parameters), 1)
    return np.asarray(each(streams, *parameters))
