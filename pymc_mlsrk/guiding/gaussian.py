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
_FOUND = 1e-8  # In sds: a search that ends so near to a value has found it.


def is_tame(*matrices: Matrix) -> Lanes:
    """Return whether no entry is NaN or huge."""
    first, *others = (matrix.map(abs).sum() for matrix in matrices)
    return sum(others, first) < HUGE


def tamed(matrix: Matrix) -> Matrix:
    """Return a derivative with zero where it does not exist, as at the zero of a square root."""
    return matrix.map(lambda entry: where(abs(entry) < HUGE, entry, 0.0))


class LogProduct:
    """The log of a long product of shares, for which a logarithm of each would be slow."""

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
    """Stands for the density of the data still to come, given the state.

    Its log is `slope' (x - centre) - (x - centre)' curvature (x - centre) / 2`.
    """

    centre: Matrix
    slope: Matrix
    curvature: Matrix

    @classmethod
    def of(cls, record: Any) -> Potential:
        """Return the potential in a step's or a row's record."""
        return cls(record.centre, record.slope, record.curvature)

    def slope_at(self, x: Matrix) -> Matrix:
        """Return the gradient of the log."""
        return self.slope - self.curvature @ (x - self.centre)

    def log_at(self, x: Matrix) -> Lanes:
        """Return the log."""
        offset = x - self.centre
        return offset.dot(self.slope - self.curvature @ offset * 0.5)

    def set(self, other: Potential | float) -> None:
        """Overwrite it."""
        for n, matrix in enumerate(self):
            matrix.set(other[n] if isinstance(other, Potential) else other)


class Normals:
    """The law of standard normals `z`, tilted by a potential of `by_noise @ z`."""

    def __init__(self, by_noise: Matrix, curvature: Matrix) -> None:
        information = by_noise.T @ (curvature @ by_noise)
        #: How much the potential says of any one normal, against its own precision of one.
        self.information = information.largest_on_diagonal()
        identity = by_noise.space.identity(by_noise.columns)
        self._precision = information + identity
        #: Of each normal, given the later ones. Their product is the covariance's determinant.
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
        """Return that of `factor`."""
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
        """Return what a state lacks in each channel."""
        return self._row.values - self._row.coefficients @ x

    def least_change(self, misses: Matrix) -> Matrix:
        """Return the shortest `e` that makes up each column of misses."""
        space, directions = misses.space, self._directions
        change = space.zeros(directions.rows, misses.columns, max(misses.width, directions.width))
        for j in space.indices(0, misses.rows):
            left = (misses.row(j) - self._by_noise.row(j) @ change) * self._precisions[j]
            change.set(change + directions.column(j) @ left)
        return change

    def free_part(self, normals: Matrix) -> Matrix:
        """Return the part of some normals that changes no channel."""
        return normals - self.least_change(self._by_noise @ normals)

    def log_scale(self, x: Matrix, *, must_fit: bool = False) -> Lanes:
        """Return the log of the normalising factors and the Jacobians, at a state that fits.

        A channel that no noise reaches has probability one if it fits, and zero if not. With
        `must_fit`, the state was searched for, and no channel has a density unless it fits.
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
