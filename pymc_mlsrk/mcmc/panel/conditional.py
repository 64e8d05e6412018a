"""A normal approximation to each subject's specific coordinates, given the shared ones.

It is the product of two normal factors, for the prior and for the likelihood, and runs no filter.
It is a pure function of the shared coordinates and only shapes proposals, so a poor approximation
costs speed, and never accuracy.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.compiler.expression import ONE, ZERO, Expr, apply, as_expr, symbol
from pymc_mlsrk.compiler.reverse import adjoints
from pymc_mlsrk.compiler.source import write_function
from pymc_mlsrk.compiler.tensor_ops import cholesky, each, solve_lower
from pymc_mlsrk.filtering.job import padded
from pymc_mlsrk.mcmc.hamiltonian import Whitening
from pymc_mlsrk.native.routine import Routine
from pymc_mlsrk.posterior.structure import Structure

_ROUTINE = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p, ctypes.c_int64] * 2, ctypes.c_int64)


@dataclass(frozen=True)
class Surrogate:
    """Two quadratics in each subject's coordinates u, which stand for its log posterior.

        -|L^-1 (u - prior_mean)|^2 / 2  +  pull' A u - (A u)' curvature (A u) / 2

    L is the lower triangle of `prior_root`, and A is `stretch`, each `with_exp_diagonal`. Those
    two, `prior_mean` and `pull` are linear in the shared coordinates: their last axis has the value
    at `centre`, and then the slopes. That is exact for a normal hierarchy with a normal likelihood,
    whether it is centred, so that L follows the spread, or not, so that A does.
    """

    centre: np.ndarray
    prior_root: np.ndarray
    prior_mean: np.ndarray
    stretch: np.ndarray
    pull: np.ndarray
    curvature: np.ndarray

    @classmethod
    def fixed(cls, centre: np.ndarray, means: np.ndarray, sds: np.ndarray) -> Surrogate:
        """Return independent normals that ignore the shared coordinates."""
        first, diagonal = np.eye(1 + len(centre))[0], np.eye(means.shape[1])
        root = (np.log(sds)[:, None] * diagonal)[..., None] * first
        mean = means[..., None] * first
        return cls(centre, root, mean, 0 * root, 0 * mean, 0 * root[..., 0])


def with_exp_diagonal(matrices: np.ndarray, exp: Callable[[Any], Any] = np.exp) -> np.ndarray:
    """Return matrices with the exponential of each entry on their diagonals."""
    is_diagonal = np.eye(matrices.shape[-1], dtype=bool)
    return np.where(is_diagonal, exp(matrices.diagonal(0, -2, -1))[..., None], matrices)


class Normal(NamedTuple):
    """By subject: specific coordinates are `mean + factor @ residuals`."""

    mean: np.ndarray
    factor: np.ndarray  #: Triangular.
    whiten: np.ndarray  #: The factor's inverse.
    log_scale: float  #: The log of all the factors' determinants.

    def residuals(self, specific: np.ndarray) -> np.ndarray:
        """Standardise the coordinates."""
        return (self.whiten @ (specific - self.mean)[..., None])[..., 0]

    def specific(self, residuals: np.ndarray) -> np.ndarray:
        """Undo `residuals`."""
        return self.mean + (self.factor @ residuals[..., None])[..., 0]


class _Routines(NamedTuple):
    """Each reads rows with a column a subject: a surrogate's arrays, residuals and a gradient."""

    normal: Routine  #: Gives the log scale, the mean, the factor and its inverse.
    position: Routine  #: Gives the log scale and the specific coordinates.
    pull_back: Routine  #: Gives the gradient in all the rows but the last, of those two outputs.


@functools.cache
def _routines(size: int) -> _Routines:
    shapes = [(size, size), (size,), (size, size), (size,), (size, size), (size,), (size,)]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    rows = np.array([symbol(f"x[{n}, i]", varying=True) for n in range(ends[-1])])
    root, prior_mean, stretch, pull, curvature, residuals, gradient = (
        part.reshape(shape) for part, shape in zip(np.split(rows, ends[:-1]), shapes, strict=True)
    )
    exp = functools.partial(each, functools.partial(apply, "exp"))
    identity, stretch = each(as_expr, np.eye(size)), with_exp_diagonal(stretch, exp)
    whitening = solve_lower(with_exp_diagonal(root, exp), identity)
    lower = cholesky(whitening.T @ whitening + stretch.T @ (curvature @ stretch))
    factor = solve_lower(lower, identity).T
    shift = solve_lower(lower, whitening.T @ (whitening @ prior_mean) + stretch.T @ pull)
    specific = factor @ (shift + residuals)
    log_scale = -sum((apply("log", entry) for entry in lower.diagonal()), ZERO)
    seeds = [(log_scale, ONE), *zip(specific, gradient, strict=True)]
    found = adjoints(seeds, lambda expr: expr.op == "symbol", 1, [log_scale, *specific])

    def routine(outputs: Sequence[Expr]) -> Routine:
        stores = {f"out[{n}, i]": as_expr(output) for n, output in enumerate(outputs)}
        return Routine(write_function("by_subject(x: Rows, out: Rows, count: int)", stores))

    return _Routines(
        routine([log_scale, *(factor @ shift), *factor.flat, *lower.T.flat]),
        routine([log_scale, *specific]),
        routine([found.get(row, ZERO) for row in rows[:-size]]),
    )


class Conditional:
    """Evaluates a surrogate, with the subjects in SIMD lanes. An instance serves one thread."""

    def __init__(self, structure: Structure, surrogate: Surrogate) -> None:
        self.structure, self._centre = structure, surrogate.centre
        self._count, self._size = count, size = structure.specific.shape
        linear = (
            surrogate.prior_root,
            surrogate.prior_mean,
            surrogate.stretch,
            surrogate.pull,
        )
        table = np.zeros((2 * size * (size + 1), padded(count), 1 + len(self._centre)))
        table[:, :count] = np.hstack([a.reshape(count, -1, a.shape[-1]) for a in linear]).swapaxes(
            0, 1
        )
        self._inputs = np.zeros((len(table) + size * (size + 2), padded(count)))
        self._outputs = np.zeros_like(self._inputs)
        self._inputs[: len(table)] = table[..., 0]
        self._inputs[len(table) : -2 * size, :count] = surrogate.curvature.reshape(count, -1).T
        # Most entries do not depend on the shared coordinates at all.
        table = table.reshape(-1, table.shape[-1])
        self._moving = np.flatnonzero(table[:, 1:].any(axis=1))
        self._at_centre, self._slopes = table[self._moving, 0], table[self._moving, 1:]
        subjects, numbers = np.nonzero(structure.is_specific)
        cells = numbers * padded(count) + subjects
        self._specific = cells + padded(count)
        self._residuals = cells + (len(self._inputs) - 2 * size) * padded(count)
        self._gradient = self._residuals + size * padded(count)

    def _run(self, routine: Routine) -> None:
        self._bound(routine)()

    @functools.cached_property
    def _bound(self) -> Callable[[Routine], Callable[[], None]]:
        width = self._inputs.shape[1]
        arguments = (self._inputs.ctypes.data, width, self._outputs.ctypes.data, width, width)
        return functools.cache(lambda r: functools.partial(_ROUTINE(r.address()), *arguments))

    def _condition_on(self, shared: np.ndarray) -> None:
        self._inputs.put(self._moving, self._at_centre + self._slopes @ (shared - self._centre))

    def __call__(self, shared: np.ndarray) -> Normal:
        """Return the approximation."""
        self._condition_on(shared)
        self._run(_routines(size := self._size).normal)
        outputs = self._outputs[: 1 + size + 2 * size**2, : self._count].T.copy()
        factor, whiten = outputs[:, 1 + size :].reshape(-1, 2, size, size).swapaxes(0, 1)
        return Normal(outputs[:, 1 : 1 + size], factor, whiten, float(outputs[:, 0].sum()))

    def position(self, shared: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the position and the `log_scale`, given the residuals in one vector."""
        self._condition_on(shared)
        self._inputs.put(self._residuals, residuals)
        self._run(_routines(self._size).position)
        position = self.structure.assemble(shared, self._outputs.take(self._specific))
        return position, float(self._outputs[0].sum())

    def pull_back(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Carry a gradient at the latest `position` to its arguments, and add the log scale's."""
        self._inputs.put(self._gradient, gradient[self.structure.specific_places])
        self._run(_routines(self._size).pull_back)
        by_shared = (
            gradient[self.structure.shared] + self._outputs.take(self._moving) @ self._slopes
        )
        return by_shared, self._outputs.take(self._residuals)


class PanelWhitening(Whitening):
    """The shared coordinates, whitened, and then the subjects' standardised residuals.

    Unless it `moves_subjects`, the residuals are left out, and held as `whitened` last found them.
    """

    def __init__(
        self, of_shared: Whitening, conditional: Conditional, *, moves_subjects: bool
    ) -> None:
        self._of_shared, self._size = of_shared, len(of_shared.centre)
        self.conditional, self._moves_subjects = conditional, moves_subjects
        self._held = np.zeros(len(conditional.structure.specific_places))

    def whitened(self, position: np.ndarray) -> np.ndarray:
        """Return a position's coordinates."""
        structure = self.conditional.structure
        shared = position[structure.shared]
        residuals = self.conditional(shared).residuals(structure.split(position))
        self._held, whitened = residuals[structure.is_specific], self._of_shared.whitened(shared)
        return np.concatenate([whitened, self._held]) if self._moves_subjects else whitened

    def position(self, whitened: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the position, and the log of the map's Jacobian but for a constant."""
        shared, log_jacobian = self._of_shared.position(whitened[: self._size])
        residuals = whitened[self._size :] if self._moves_subjects else self._held
        position, log_scale = self.conditional.position(shared, residuals)
        return position, log_jacobian + log_scale

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient at the latest `position` into that of the whitened log density."""
        by_shared, by_residuals = self.conditional.pull_back(gradient)
        by_whitened = self._of_shared.pull_back(by_shared)
        return np.concatenate([by_whitened, by_residuals]) if self._moves_subjects else by_whitened
