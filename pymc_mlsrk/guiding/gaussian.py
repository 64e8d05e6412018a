"""The Gaussian algebra that the guide's construction and its particles share."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from pymc_mlsrk.guiding.records import RowRecord
from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import Lanes, Variable, when, where
from pymc_mlsrk.native.matrices import Matrix, Workspace, diagonalise

HUGE = 1e100  # Products of a few such numbers are still finite.
TINY = 1e-100  # The product of two such numbers is still a float.
_ROUNDING = 1e-22  # A variance that is a smaller share of its parts is what cancellation left.
_FOUND = 1e-8  # In sds: a search that ends this near to an exact observation has met it.


def is_tame(*matrices: Matrix) -> Lanes:
    """Return whether no entry is NaN or huge."""
    first, *others = (matrix.map(abs).sum() for matrix in matrices)
    return sum(others, first) < HUGE


def tamed(matrix: Matrix) -> Matrix:
    """Return a derivative with zero where it does not exist, as at the zero of a square root."""
    return matrix.map(lambda entry: where(abs(entry) < HUGE, entry, 0.0))


class LogProduct:
    """The log of a long product of factors in (0, 1], without a slow logarithm for each factor."""

    def __init__(self, space: Workspace) -> None:
        self._space = space
        self._log, self._rest = Variable(space.number(0.0)), Variable(space.number(1.0))

    def include(self, factor: Lanes) -> None:
        """Multiply by a factor of at most one."""
        self._rest.set(self._rest.get() * factor)
        with when(self._rest.get() < TINY, likely=False):
            self._log.set(self.log())
            self._rest.set(self._space.number(1.0))

    def log(self) -> Lanes:
        """Return the log of the product."""
        return self._log.get() + maths.log(self._rest.get())


class Potential(NamedTuple):
    """The twisting function psi: a Gaussian approximation to p(later data | x).

    In information form, and up to a constant,

        log psi(x) = slope' (x - centre) - (x - centre)' curvature (x - centre) / 2.
    """

    centre: Matrix
    slope: Matrix
    curvature: Matrix

    @classmethod
    def of(cls, record: Any) -> Potential:
        """Return the potential in a step's or a row's record."""
        return cls(record.centre, record.slope, record.curvature)

    def slope_at(self, x: Matrix) -> Matrix:
        """Return the gradient of log psi at x."""
        return self.slope - self.curvature @ (x - self.centre)

    def log_at(self, x: Matrix) -> Lanes:
        """Return log psi(x)."""
        offset = x - self.centre
        return offset.dot(self.slope - self.curvature @ offset * 0.5)

    def set(self, other: Potential | float) -> None:
        """Overwrite the potential with another, or fill its arrays with a number."""
        for n, matrix in enumerate(self):
            matrix.set(other[n] if isinstance(other, Potential) else other)


class Normals:
    """The covariance of standard normals z whose law is tilted by a potential of `G z`.

    With G `by_noise` and H the potential's curvature, the covariance is `(I + G' H G)^-1`.
    """

    def __init__(self, by_noise: Matrix, curvature: Matrix) -> None:
        information = by_noise.T @ (curvature @ by_noise)
        #: The most that the potential adds to the precision of one normal, which starts at one.
        self.information = information.largest_on_diagonal()
        identity = by_noise.space.identity(by_noise.columns)
        self._precision = information + identity
        # Each normal's variance given the later normals; the product is the covariance's
        # determinant.
        self._lower, self.variances = diagonalise(self._precision)

    def condition(self) -> Lanes:
        """Return about the precision's condition number, once its diagonal is scaled to one."""
        marginal = (self.variances.T @ (self._lower * self._lower)).T
        is_positive = self.variances.least() > 0.0
        return where(is_positive, self._precision.diagonal().dot(marginal), math.inf)

    def covariance_times(self, matrix: Matrix) -> Matrix:
        """Multiply by the covariance."""
        return self._lower.T @ (self._lower @ matrix).scaled_rows(self.variances)

    def factor(self) -> Matrix:
        """Return a square root of the covariance."""
        return self._lower.scaled_rows(self.variances.map(maths.sqrt)).T

    def log_determinant(self) -> Lanes:
        """Return the log determinant of `factor`, which is half that of the covariance."""
        return 0.5 * self.variances.map(maths.log).sum()


class Constraints:
    """A row's exact observations of `spread @ e`, as constraints on standard normals `e`."""

    def __init__(self, row: RowRecord, spread: Matrix) -> None:
        space, count = spread.space, row.values.rows
        self._row, self._by_noise = row, row.coefficients @ spread
        sizes = (row.coefficients * row.coefficients) @ (spread * spread)
        # By Gram and Schmidt, each constraint moves `e` in a way that keeps the earlier ones.
        self._directions = directions = self._by_noise.copy().T
        self._precisions = precisions = space.empty(count, 1, spread.width)
        for j in space.indices(0, count):
            own = directions.column(j)
            for i in space.indices(0, j):
                earlier = directions.column(i)
                own.set(own - earlier * (earlier.dot(own) * precisions[i]))
            variance = own.dot(own)
            precisions[j] = where(variance > _ROUNDING * sizes.row(j).sum(), 1.0 / variance, 0.0)

    def misses(self, x: Matrix) -> Matrix:
        """Return each exact channel's residual at a state: `values - coefficients @ x`."""
        return self._row.values - self._row.coefficients @ x

    def least_change(self, misses: Matrix) -> Matrix:
        """Return the minimum-norm `e` that cancels the residuals, for each column of `misses`."""
        space, directions = misses.space, self._directions
        change = space.zeros(directions.rows, misses.columns, max(misses.width, directions.width))
        for j in space.indices(0, misses.rows):
            left = (misses.row(j) - self._by_noise.row(j) @ change) * self._precisions[j]
            change.set(change + directions.column(j) @ left)
        return change

    def free_part(self, normals: Matrix) -> Matrix:
        """Project normals on the null space of the constraints, where they change no channel."""
        return normals - self.least_change(self._by_noise @ normals)

    def log_scale(self, x: Matrix, *, must_fit: bool = False) -> Lanes:
        """Return the log of the exact channels' Gaussian normalising constants and Jacobians.

        `x` should meet the constraints. A channel that no noise reaches contributes probability one
        if `x` reproduces its value, and zero if not. With `must_fit`, `x` came from a numerical
        search, and any channel that the search failed to meet contributes zero.
        """

        def of_channel(precision: Lanes, miss: Lanes, log_slope: Lanes, tolerance: Lanes) -> Lanes:
            fits, is_random = abs(miss) <= tolerance, precision > 0.0
            if must_fit:
                is_random &= fits | (miss * miss * precision < _FOUND**2)
            scale = 0.5 * maths.log(where(is_random, precision, 1.0) * (0.5 / math.pi)) - log_slope
            return where(is_random, scale, where(fits, 0.0, -math.inf))

        row = self._row
        return self._precisions.map(
            of_channel, self.misses(x), row.log_slopes, row.tolerances
        ).sum()
