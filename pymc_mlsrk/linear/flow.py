"""The matrix exponential of linear dynamics and its integrals, by scaling and squaring.

A Taylor series gives them over a step so short that `A h` is small, and the step is then doubled.
No inverse or eigenvector of A is used, so singular and defective matrices are no special case.
Unlike the exponential of Van Loan's (1978) block matrix, which holds `exp(-A h)`, nothing here
overflows on a stiff A.
"""

from __future__ import annotations

from typing import NamedTuple

from pymc_mlsrk.native.lanes import Lanes, where
from pymc_mlsrk.native.matrices import Matrix

#: A step is short if the absolute entries of `A h` add up to no more than this.
SHORT = 0.25
TERMS = 13  #: On a short step, the first term left out is below rounding.
#: Towards the stationary law. Rates up to about 1e12 apart converge within so many, and a rate that
#: differs from zero only by rounding does not.
MOST_DOUBLINGS = 48
FORGOTTEN = 1e-30  #: The size of an exponential at which nothing is left of the first state.


class Flow(NamedTuple):
    """What linear dynamics do over a step of length h."""

    #: `exp(A h)`, which maps the state at the step's start to the mean at its end.
    exponential: Matrix
    #: The integral of `exp(A (h - s))` over s in (0, h), which does the same for a constant b.
    integral: Matrix
    #: The integral of `exp(A (h - s)) (s - h / 2)`, which does the same for the slope of b.
    moment: Matrix
    covariance: Matrix  #: The integral of `exp(A s) G G' exp(A' s)`.
    #: The exponential's diagonal less one, which holds the digits of a slow state's decay.
    shortfall: Matrix
    h: Matrix

    def double(self) -> None:
        """Become the flow over two steps in a row."""
        space, first, h = self.exponential.space, self.exponential, self.h[0]
        carried = first @ self.integral
        self.moment.set(first @ self.moment + self.moment - (carried - self.integral) * (0.5 * h))
        self.integral.set(carried + self.integral)
        self.covariance.set((first @ self.covariance @ first.T).symmetric() + self.covariance)
        self.h[0] = 2.0 * h

        # Squaring a diagonal entry near one would lose a digit every three doublings, and forming
        # one near zero from its shortfall would lose them all. So each takes the better way.
        squared, coupling = first @ first, first.copy()
        for i in space.indices(0, first.rows):
            coupling[i, i] = 0.0
        for i in space.indices(0, first.rows):
            returning = (coupling.row(i) @ coupling.column(i))[0]
            shortfall = self.shortfall[i] * (2.0 + self.shortfall[i]) + returning
            is_near_one = abs(shortfall) < 0.5
            squared[i, i] = where(is_near_one, 1.0 + shortfall, squared[i, i])
            self.shortfall[i] = where(is_near_one, shortfall, squared[i, i] - 1.0)
        first.set(squared)


class Series(NamedTuple):
    """The Taylor series of a short step, summed by Horner's rule."""

    powers: Matrix  #: In the end, twice the sum of `(A h)^k / (k + 2)!`.
    covariance: Matrix  #: In the end, the step's covariance over h.

    @classmethod
    def begun(cls, noise: Matrix) -> Series:
        """Return the innermost terms, given `G G'`."""
        return cls(noise.space.identity(noise.rows), noise.copy())

    def add_term(self, scaled: Matrix, noise: Matrix, order: Lanes) -> None:
        """Take in one more term, given `A h` and `G G'`. `order` falls from `TERMS + 1` to 2."""
        identity, half = scaled.space.identity(scaled.rows), scaled @ self.covariance
        self.powers.set(identity + scaled @ self.powers * (1.0 / (order + 1.0)))
        self.covariance.set(noise + (half + half.T) * (1.0 / order))

    def flow(self, scaled: Matrix, h: Lanes) -> Flow:
        """Return the flow, once all the terms are in."""
        identity = scaled.space.identity(scaled.rows)
        mean_exponential = identity + scaled @ self.powers * 0.5
        change = scaled @ mean_exponential
        return Flow(
            exponential=identity + change,
            integral=mean_exponential * h,
            moment=(self.powers - mean_exponential) * (0.5 * h * h),
            covariance=self.covariance * h,
            shortfall=change.diagonal(),
            h=scaled.space.identity(1) * h,
        )
