"""The state's Gaussian law, with the one prediction and update that every forward pass uses.

The covariance is kept as `L diag(D) L'`, with `L` unit lower triangular (Bierman, 1977). No
variance is then found by subtraction, so a precise observation or a vague start loses no digits.
"""

from __future__ import annotations

from typing import NamedTuple

from pymc_mlsrk.native.lanes import Lanes, where
from pymc_mlsrk.native.matrices import Matrix, Workspace

SINGULAR = 1e-14  # A pivot that is a smaller share of its variance is what cancellation left.


def _reciprocal(variance: Lanes) -> Lanes:
    """Return the pseudo-inverse of a variance."""
    return where(variance > 0.0, 1.0 / variance, 0.0)


class Moments(NamedTuple):
    """A mean, and the factors of a covariance."""

    mean: Matrix
    upper: Matrix  #: `L'`.
    pivots: Matrix  #: `D`: each state's variance, given the states before it.

    @classmethod
    def at(cls, mean: Matrix) -> Moments:
        """Return the law of a state that is known."""
        space: Workspace = mean.space
        return cls(mean.copy(), space.identity(mean.rows), space.zeros(mean.rows))

    def copy(self) -> Moments:
        """Return the same law in new memory."""
        return Moments(*(matrix.copy() for matrix in self))

    def set(self, other: Moments) -> None:
        """Overwrite the law."""
        for own, given in zip(self, other, strict=True):
            own.set(given)

    def covariance(self) -> Matrix:
        """Return the covariance, in which a small conditional variance may be lost to rounding."""
        return self.upper.T @ self.upper.scaled_rows(self.pivots)

    def variances(self) -> Matrix:
        """Return the covariance's diagonal."""
        return (self.pivots.T @ (self.upper * self.upper)).T

    def covariance_times(self, vector: Matrix) -> Matrix:
        """Multiply by the covariance."""
        return self.upper.T @ ((self.upper @ vector) * self.pivots)

    def set_covariance(self, covariance: Matrix) -> None:
        """Factor a covariance, which may be singular."""
        space, size, upper, rest = self.mean.space, self.mean.rows, self.upper, covariance.copy()
        for j in space.indices(0, size):
            self.pivots[j] = where(rest[j, j] <= SINGULAR * covariance[j, j], 0.0, rest[j, j])
            inverse = _reciprocal(self.pivots[j])
            for i in space.indices(j + 1, size):
                upper[j, i] = rest[j, i] * inverse
                for k in space.indices(i, size):
                    rest[i, k] -= upper[j, i] * rest[j, k]

    def add_noise(self, directions: Matrix, variances: Matrix) -> None:
        """Add `directions' diag(variances) directions` to the covariance.

        Each row of `directions` is rotated into the factors by Givens rotations without square
        roots (Gentleman, 1973).
        """
        space, last, upper, pivots = self.mean.space, self.mean.rows - 1, self.upper, self.pivots
        rest, weights = directions.copy(), variances.copy()
        for j in space.indices(0, last):
            for n in space.indices(0, rest.rows):
                entry = rest[n, j]
                pivot = pivots[j] + weights[n] * entry * entry
                inverse = _reciprocal(pivot)
                kept = where(pivot > 0.0, pivots[j] * inverse, 1.0)
                added = weights[n] * entry * inverse
                pivots[j], weights[n] = pivot, weights[n] * kept
                for k in space.indices(j + 1, last + 1):
                    old, new = upper[j, k], rest[n, k]
                    upper[j, k], rest[n, k] = kept * old + added * new, new - entry * old
        pivots[last] += (rest.column(last) * weights).dot(rest.column(last))

    def observe(self, coefficients: Matrix, innovation: Lanes, error: Lanes | float) -> Lanes:
        """Condition on `y = coefficients' x + N(0, error)`; return the innovation's variance.

        The innovation is `y - coefficients' mean`, and the error's variance may be zero. This is
        Bierman's update, which scales each pivot by a ratio of two sums of variances.
        """
        space, size, upper, pivots = self.mean.space, self.mean.rows, self.upper, self.pivots
        loadings, cross = upper @ coefficients, space.zeros(size)
        variance = space.variable(space.number(0.0) + error)
        precision = space.variable(_reciprocal(variance.get()))
        for n in space.indices(0, size):
            j = size - 1 - n
            part, before, pull = pivots[j] * loadings[j], variance.get(), precision.get()
            variance.set(before + part * loadings[j])
            precision.set(_reciprocal(variance.get()))
            pivots[j] *= where(variance.get() > 0.0, before * precision.get(), 1.0)
            cross[j] = part
            for k in space.indices(j + 1, size):
                old = upper[j, k]
                upper[j, k] = old - loadings[j] * (cross[k] * pull)
                cross[k] += part * old
        self.mean.set(self.mean + cross * (innovation * precision.get()))
        return variance.get()

    def narrow(self, factor: Matrix) -> None:
        """Add `factor @ factor.T` to the precision, and leave the mean as it is."""
        for n in factor.space.indices(0, factor.columns):
            self.observe(factor.column(n), factor.space.number(0.0), 1.0)
