"""How the law of a single state departs from the normal.

A curved step skews the law, and a filter that forgets this misjudges each row's evidence. With one
state the next two cumulants cost little to carry. They act to first order, as in Edgeworth's
series, in forms that stay valid however large they grow.
"""

from __future__ import annotations

from typing import NamedTuple

from pymc_mlsrk.compiler.expression import ONE, ZERO, Expr, apply, where
from pymc_mlsrk.gaussian.rules import Rule

# The series says little about larger cumulants, so they act as if they were at most these.
_MOST_SKEWNESS, _MOST_KURTOSIS = 1.5, 2.0


def _limited(value: Expr, most: float) -> Expr:
    return value * apply("rsqrt", 1 + value * value * most**-2)


def _positive(change: Expr) -> Expr:
    """Return `1 + change` to first order. It is positive, and its logarithm is odd."""
    larger = where(change < 0, -change, change) + apply("sqrt", 1 + change * change)
    return where(change < 0, 1 / larger, larger)


class Shape(NamedTuple):
    """The third and fourth cumulants of a standardised state."""

    skewness: Expr = ZERO
    kurtosis: Expr = ZERO

    @classmethod
    def of(cls, rule: Rule, z: Expr, ratio: Expr = ONE) -> Shape:
        """Return the shape of standardised values, with the rule's weights times a ratio."""
        cubes = ratio * z * z * z
        return cls(rule.mean(cubes), rule.mean(cubes * z) - 3)

    def diluted(self, share: Expr) -> Shape:
        """Return the shape of a sum, of whose variance this law has a share. The rest is normal."""
        return Shape(self.skewness * share * apply("sqrt", share), self.kurtosis * share * share)

    def _coefficients(self) -> tuple[Expr, Expr]:
        return (
            _limited(self.skewness, _MOST_SKEWNESS) * (1 / 6),
            _limited(self.kurtosis, _MOST_KURTOSIS) * (1 / 24),
        )

    def warped(self, z: Expr) -> Expr:
        """Return a standard normal, bent to about this shape (Cornish and Fisher, 1938)."""
        third, fourth = self._coefficients()
        bent = z + third * (z * z - 1) + fourth * (z * (z * z - 3))
        return bent * apply("rsqrt", 1 + 2 * third * third + 6 * fourth * fourth)

    def _series(self, z: Expr) -> tuple[Expr, Expr, Expr]:
        """Return the Hermite terms of the density's ratio to the normal's, and two derivatives."""
        third, fourth = self._coefficients()
        second_term, third_term = z * z - 1, z * (z * z - 3)
        return (
            third * third_term + fourth * (z * third_term - 3 * second_term),
            3 * third * second_term + 4 * fourth * third_term,
            6 * third * z + 12 * fourth * second_term,
        )

    def ratio(self, z: Expr) -> Expr:
        """Return the density at a standardised value, over the standard normal's."""
        third, fourth = self._coefficients()
        # Making the series positive adds about half its variance to the density's integral.
        excess = 6 * third * third + 24 * fourth * fourth
        return _positive(self._series(z)[0]) * apply("rsqrt", 1 + excess)

    def corrections(self, z: Expr, odds: Expr) -> tuple[Expr, Expr]:
        """Return what this shape of a noisy observation does to the Kalman filter's update.

        `z` is the standardised innovation, and `odds` the error's variance over the state's. By
        Tweedie's formulae, the mean moves by the first result times the error's variance over the
        innovation's sd. The second is a factor of the variance.
        """
        series, slope, curvature = self._series(z)
        damping = apply("rsqrt", 1 + series * series)
        slope = slope * damping
        return slope, _positive(odds * damping * (curvature - series * slope * slope))

    def stepped(self, rule: Rule, deviation: Expr, noise: Expr) -> Shape:
        """Return the shape after a step from the rule's `warped` nodes.

        At each node, `deviation` is the step's standardised mean and `noise` its share of variance.
        """
        square, found = deviation * deviation, Shape.of(rule, self.warped(rule.nodes[0]))
        # The points have this shape only roughly. Left in, the error would grow with the steps.
        missed = Shape(self.skewness - found.skewness, self.kurtosis - found.kurtosis)
        missed = missed.diluted(rule.mean(square))
        fourth = rule.mean(square * square + 3 * noise * (2 * square + noise)) - 3
        return Shape(
            missed.skewness + rule.mean(deviation * (square + 3 * noise)), missed.kurtosis + fourth
        )
