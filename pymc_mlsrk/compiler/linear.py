"""Recognise linear dynamics, and write their exact step and their stationary start."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from pymc_mlsrk.compiler.derivative import has_kink, is_smooth, jacobian
from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.expression import (
    ZERO,
    Expr,
    UnsupportedError,
    in_order,
    substitute,
    symbol,
)
from pymc_mlsrk.compiler.layout import Layout
from pymc_mlsrk.compiler.scalarise import Scalariser
from pymc_mlsrk.compiler.source import write_function
from pymc_mlsrk.linear.routines import Law, law_size
from pymc_mlsrk.schemes.base import Increments, NoiseStructure, Scheme, System, Vector

_T, _MIDPOINT = symbol("t"), symbol("midpoint")


class NotLinearError(ValueError):
    """The dynamics have no exact Gaussian transition. The text names the term at fault."""


class ChangesSmoothlyError(NotLinearError):
    """The dynamics are linear, but a coefficient changes between events."""


def _depends(expressions: Any, on: Expr) -> bool:
    return on in in_order(np.ravel(expressions))


def is_present(matrix: np.ndarray) -> np.ndarray:
    """Mark the entries that are not zero whatever the parameters are."""
    return np.array([[entry is not ZERO for entry in row] for row in matrix])


def _by_midpoint(expressions: np.ndarray) -> np.ndarray:
    """Look each covariate up at the step's middle, which is right once a step ends at each knot."""
    searches = [e for e in in_order(expressions.flat) if e.op == "count_up_to" and e.args[-1] is _T]
    settled = dict(zip(searches, substitute(searches, {_T: _MIDPOINT}), strict=True))
    return np.reshape(np.array(substitute(expressions.flat, settled)), expressions.shape)


class LinearDynamics:
    """The coefficients of `dX = (A X + b(t)) dt + G dW`, as expressions.

    Between two events, A and G must be constant, and b must be a straight line in time.
    """

    def __init__(self, equations: Equations, layout: Layout, names: Sequence[Any] = ()) -> None:
        self._names = list(names or range(equations.states))
        for boundary in equations.boundaries:
            raise NotLinearError(f"the state {self._names[boundary.state]!r} has a boundary")
        x = [symbol(f"x[{state}, i]", varying=True) for state in range(equations.states)]
        inputs = {equations.x: x, equations.t: _T, equations.midpoint: _MIDPOINT}
        try:
            unrolled = Scalariser(inputs, layout).unroll([equations.drift, equations.diffusion])
            drift, diffusion = map(_by_midpoint, unrolled)
            self.rates = jacobian(drift, x)
            self._check_state(drift, diffusion)
            self.constant = np.array(substitute(drift, dict.fromkeys(x, 0)))
            self.slope = jacobian(self.constant, [_T])[:, 0]
        except UnsupportedError as reason:
            raise NotLinearError(f"the drift or the diffusion has {reason}") from None
        self.diffusion = diffusion
        self._check_time()

    def _check_state(self, drift: np.ndarray, diffusion: np.ndarray) -> None:
        for name, entry, row, noise in zip(self._names, drift, self.rates, diffusion, strict=True):
            curved = [other for other, rate in zip(self._names, row, strict=True) if rate.varying]
            if curved or not is_smooth([entry]):
                which = f"the state {curved[0]!r}" if curved else "the state"
                raise NotLinearError(f"the drift of the state {name!r} is not linear in {which}")
            if any(each.varying for each in np.ravel(noise)):
                raise NotLinearError(f"the diffusion of the state {name!r} depends on the state")

    def _check_time(self) -> None:
        for n, name in enumerate(self._names):
            if _depends(self.diffusion[n], _T):
                raise ChangesSmoothlyError(f"the diffusion of the state {name!r} changes with t")
            if _depends(self.rates[n], _T):
                raise ChangesSmoothlyError(
                    f"a rate in the drift of the state {name!r} changes with t"
                )
            if has_kink([self.constant[n]], _T) or _depends(self.slope[n], _T):
                raise ChangesSmoothlyError(f"the drift of the state {name!r} is curved in t")

    @property
    def noise(self) -> np.ndarray:
        """`G G'`."""
        diffusion, noise = self.diffusion, np.full(self.rates.shape, ZERO)
        if diffusion.ndim == 2:
            return diffusion @ diffusion.T
        np.fill_diagonal(noise, diffusion * diffusion)
        return noise

    @property
    def changes_in_time(self) -> bool:
        """Whether any coefficient differs from one time to another."""
        entries = [*self.rates.flat, *self.diffusion.flat, *self.constant, *self.slope]
        return _depends(entries, _T) or _depends(entries, _MIDPOINT)

    @property
    def entries(self) -> list[Expr]:
        """A, `G G'`, b and the slope of b, one after another, at the time `midpoint`."""
        entries = [*self.rates.flat, *self.noise.flat, *self.constant, *self.slope]
        return substitute(entries, {_T: _MIDPOINT})

    def source(self) -> str:
        """Return the function that writes the `entries`."""
        outputs = {f"out[{n}]": entry for n, entry in enumerate(self.entries)}
        header = "coefficients(out: Floats, p: Floats, midpoint: float)"
        return write_function(header, outputs, per_particle=False)

    def sparsity(self) -> Sparsity:
        """Return which entries of a step's law are not zero whatever the parameters are."""
        rates, noise = is_present(self.rates), is_present(self.noise)
        reaches = np.isfinite(shortest_path(rates.astype(float), unweighted=True))
        covariance = reaches @ noise @ reaches.T
        _, blocks = connected_components(covariance)
        is_noisy = covariance.diagonal()
        factor = np.tril(np.equal.outer(blocks, blocks) & np.outer(is_noisy, is_noisy))
        return Sparsity(reaches, factor)


class Sparsity(NamedTuple):
    """Which entries of a `Law`'s exponential and factor may differ from zero."""

    exponential: np.ndarray
    factor: np.ndarray

    @property
    def noisy(self) -> list[int]:
        """The states that noise reaches. A step takes one normal for each."""
        return np.flatnonzero(self.factor.diagonal()).tolist()

    def draw(self, stored: Sequence[Expr], normals: Sequence[Expr], x: Vector = ()) -> list[Expr]:
        """Return a draw from the `Law` that is stored as these numbers, given the state before."""
        law = Law.split(np.array(stored), len(self.factor))
        drawn = list(law.shift[:, 0])
        terms = [(law.factor, self.factor, zip(self.noisy, normals, strict=False))]
        for matrix, present, entries in [(law.exponential, self.exponential, enumerate(x)), *terms]:
            for column, entry in entries:
                for row in np.flatnonzero(present[:, column]):
                    drawn[row] += matrix[row, column] * entry
        return drawn


class Exact(Scheme):
    """The exact transition. Its step reads its `Law` in the place of the model's parameters."""

    name = "exact"
    is_exact = reads_law = True

    def __init__(self, sparsity: Sparsity) -> None:
        self._sparsity = sparsity

    def weak_order(self, noise: NoiseStructure) -> float:
        """Return infinity: there is no bias."""
        return math.inf

    def normals_per_step(self, brownian_motions: int) -> int:
        """Return one for each state that noise reaches, however many Brownian motions there are."""
        return max(len(self._sparsity.noisy), 1)

    def increments(self, h: Any, root_h: Any, normals: Sequence[Any]) -> Increments:
        """Return the standard normals as they are."""
        return Increments(h, root_h, dict(enumerate(normals)), {})

    def step(self, system: System, x: Vector, t: Any, noise: Increments) -> Vector:
        """Return the state one step on."""
        stored = [symbol(f"p[{n}]") for n in range(law_size(system.states))]
        return self._sparsity.draw(stored, list(noise.brownian.values()), x)
