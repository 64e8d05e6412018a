"""The matrix exponential of linear dynamics and its integrals, by scaling and squaring.

A Taylor series gives them over a step so short that `A h` is small, and the step is then doubled.
No inverse or eigenvector of A is used, so singular and defective matrices are no special case.
Unlike the exponential of Van Loan's (1978) block matrix, which holds `exp(-A h)`, nothing here
overflows on a stiff A.
"""

from __future__ import annotations

from pymc_mlsrk.native.lanes import Lanes, Variable, repeat, where
from pymc_mlsrk.native.matrices import Matrix

#: A step is short if the absolute entries of `A h` add up to no more than this.
SHORT = 0.25
_TERMS = 13  # On a short step, the first term left out is below rounding.


class Flow:
    """What linear dynamics do over a step of length h.

    Attributes
    ----------
    exponential
        `exp(A h)`, which maps the state at the step's start to the mean at its end.
    integral
        The integral of `exp(A (h - s))` over s in (0, h), which does the same for a constant b.
    moment
        The integral of `exp(A (h - s)) (s - h / 2)`, which does the same for the slope of b.
    covariance
        The integral of `exp(A s) G G' exp(A' s)`.
    """

    def __init__(self, rates: Matrix, noise: Matrix, h: Lanes) -> None:
        """Sum the series by Horner's rule, given A, `G G'` and a short step."""
        space, scaled = rates.space, rates * h
        identity = space.identity(rates.rows)
        series, covariance = identity.copy(), noise.copy()
        for term in repeat(space.number(_TERMS)):
            order = (_TERMS + 1 - term).as_float()
            series.set(identity + scaled @ series * (1.0 / (order + 1.0)))
            half = scaled @ covariance
            covariance.set(noise + (half + half.T) * (1.0 / order))
        # `series` is now twice the sum of (A h)^k / (k + 2)!.
        mean_exponential = identity + scaled @ series * 0.5
        change = scaled @ mean_exponential
        self.h = Variable(h)
        self.exponential, self.integral = identity + change, mean_exponential * h
        self.moment, self.covariance = (series - mean_exponential) * (0.5 * h * h), covariance * h
        #: The exponential's diagonal less one, which holds the digits of a slow state's decay.
        self._shortfall = change.diagonal()

    def double(self) -> None:
        """Become the flow over two steps in a row."""
        space, first, h = self.exponential.space, self.exponential, self.h.get()
        carried = first @ self.integral
        self.moment.set(first @ self.moment + self.moment - (carried - self.integral) * (0.5 * h))
        self.integral.set(carried + self.integral)
        self.covariance.set((first @ self.covariance @ first.T).symmetric() + self.covariance)
        self.h.set(2.0 * h)

        # Squaring a diagonal entry near one would lose a digit every three doublings, and forming
        # one near zero from its shortfall would lose them all. So each takes the better way.
        squared, coupling = first @ first, first.copy()
        for i in space.indices(0, first.rows):
            coupling[i, i] = 0.0
        for i in space.indices(0, first.rows):
            returning = (coupling.row(i) @ coupling.column(i))[0]
            shortfall = self._shortfall[i] * (2.0 + self._shortfall[i]) + returning
            is_near_one = abs(shortfall) < 0.5
            squared[i, i] = where(is_near_one, 1.0 + shortfall, squared[i, i])
            self._shortfall[i] = where(is_near_one, shortfall, squared[i, i] - 1.0)
        first.set(squared)
