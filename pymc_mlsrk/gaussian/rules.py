"""Quadrature rules for a standard normal vector, with a point in each SIMD lane."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_mlsrk.compiler.expression import Expr, apply, symbol
from pymc_mlsrk.native.lanes import WIDTH


class Rule(NamedTuple):
    """Points and weights. Spare lanes repeat the first point, with no weight."""

    nodes: list[Expr]  #: For each dimension.
    weights: Expr
    lanes: int

    @classmethod
    def of(cls, nodes: np.ndarray, weights: np.ndarray) -> Rule:
        """Return a rule from its nodes, by point and dimension, and their relative weights."""
        spare = -len(weights) % WIDTH
        nodes = np.vstack([nodes, np.repeat(nodes[:1], spare, axis=0)])
        shares = np.pad(weights / weights.sum(), (0, spare))
        return cls([_in_lanes(each) for each in nodes.T], _in_lanes(shares), len(shares))

    def mean(self, value: Expr) -> Expr:
        """Return the weighted mean of an expression of the nodes."""
        return apply("sum", self.weights * value) if value.varying else value


def _in_lanes(numbers: np.ndarray) -> Expr:
    # Rounded, so that the source is the same under every version of NumPy.
    return symbol(f"in_lanes(x, {[float(f'{each:.14g}') for each in numbers]})", varying=True)


def gauss_hermite(count: int, dimensions: int = 1) -> Rule:
    """Return the product of Gauss-Hermite rules that have so many nodes each."""
    nodes, weights = (list(itertools.product(a, repeat=dimensions)) for a in hermegauss(count))
    return Rule.of(np.array(nodes), np.prod(weights, axis=1))


def axis_points(dimensions: int) -> np.ndarray:
    """Return the equally weighted points of a rule of degree 3 (Arasaratnam and Haykin, 2009)."""
    axes = np.sqrt(dimensions) * np.eye(dimensions)
    return np.vstack([axes, -axes])


def _on_axes(dimensions: int) -> Rule:
    return Rule.of(axis_points(dimensions), np.ones(2 * dimensions))


def sigma_points(dimensions: int) -> Rule:
    """Return the rule by which a law is carried through a step. All its weights are positive."""
    if dimensions == 1:
        return gauss_hermite(7)
    if dimensions == 2:  # A hexagon and its centre, of degree 5 (Stroud, 1971).
        angles = np.arange(6) * np.pi / 3
        corners = 2 * np.column_stack([np.cos(angles), np.sin(angles)]).round(14)
        return Rule.of(np.vstack([[0, 0], corners]), np.array([6.0, *[1] * 6]))
    return _on_axes(dimensions)


def in_pairs() -> tuple[Rule, Expr]:
    """Return a rule for one state, with each node in two lanes, and signs that tell those apart.

    More nodes would reach so far into a skewed law's tail that a stiff step would overflow there.
    """
    nodes, weights = (np.repeat(each, 2) for each in hermegauss(WIDTH // 2))
    return Rule.of(nodes[:, None], weights), _in_lanes(np.resize([1.0, -1.0], WIDTH))


def about_a_mode(dimensions: int) -> Rule:
    """Return the rule for an update. In many dimensions it is little more than Laplace's method."""
    counts = {1: 8, 2: 4, 3: 3}
    return (
        gauss_hermite(counts[dimensions], dimensions)
        if dimensions in counts
        else _on_axes(dimensions)
    )
