"""What passes from stage to stage: the log-likelihood so far, and the state's normal law."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.compiler import fast
from pymc_mlsrk.compiler.expression import ZERO, Expr, apply, substitute, where
from pymc_mlsrk.compiler.logarithms import Logarithms
from pymc_mlsrk.compiler.reverse import change_in
from pymc_mlsrk.compiler.squares import Squares, as_squares
from pymc_mlsrk.compiler.symbolic import as_array, as_matrix
from pymc_mlsrk.gaussian.rules import Rule
from pymc_mlsrk.gaussian.shape import Shape
from pymc_mlsrk.gaussian.stage import block
from pymc_mlsrk.guiding.moments import SINGULAR, Moments

#: A variance below this counts as zero.
NO_VARIANCE = 1e-100
#: Stands for a variance of zero, where that would multiply a derivative away. It is far below
#: `NO_VARIANCE`, yet its square is still a float.
TINY_VARIANCE = 1e-140
LEAST_RATIO = 0.01  #: Of a positive state to itself a step before. A step may overshoot zero.
# A share of each variance that pooling adds. Without it a conserved total would leave a pivot of
# pure rounding, whose derivative is noise.
_JITTER = 1e-10
# The least standard deviation, as a share of the mean. Points that lay closer would differ by
# little more than rounding, which a derivative then divides by their distance.
_LEAST_SPREAD = 1e-9


def root(variance: Expr) -> Expr:
    """Return a standard deviation. Rounding may have left the variance just below zero."""
    return apply("sqrt", where(variance < NO_VARIANCE, 0, variance))


def inverse_root(variance: Expr) -> Expr:
    """Return the reciprocal of a standard deviation, or zero if there is no variance."""
    return where(variance < NO_VARIANCE, 0, apply("rsqrt", variance))


@dataclass(frozen=True)
class Coordinates:
    """The coordinates in which the law is taken to be normal, and how that law is stored."""

    states: int  #: With one more for each of the `vague` normals, which come last.
    logged: tuple[int, ...]  #: The states that are held as logarithms.
    is_point: bool  #: Whether nothing is random, so that only the mean is stored.
    #: Other states that cannot be negative, and whose logarithm is in a channel's density.
    logged_at_rows: tuple[int, ...] = ()
    truncated: tuple[int, ...] = ()  #: Plain states that the model sees as zero if they are below.
    has_shape: bool = False  #: Whether a `Shape` is stored too. `compile_gaussian` decides.
    vague: tuple[int, ...] = ()  #: The places of the start's normals that `focus.py` searches for.
    lanes: int = 1  #: For a mixture's components, in each entry.
    #: The entries after the law: each counted kind's expected events so far, and the gap's length.
    tallies: int = 0
    first: int = 0  #: The entry at which the law stands in a stage's `x`.

    @property
    def symbols(self) -> list[Expr]:
        """The symbols for which the model's expressions are written."""
        return fast.rows_of("x", self.states)

    def of_held(self, expressions: Any) -> np.ndarray:
        """Rewrite expressions of the states, so that `symbols` stand for the held coordinates."""
        array = np.array(expressions, dtype=object)
        held = Logarithms(self.symbols, self.logged).of(array.flat)
        return np.array(held, dtype=object).reshape(array.shape)

    def squares_of(self, density: Expr) -> Squares | None:
        """Return a log density as `Squares`, if it is normal while no state is truncated."""
        if self.truncated and not self.has_shape:
            [density] = substitute([density], {self.symbols[n] < 0: 0 for n in self.truncated})
        return as_squares(density, self.symbols)

    def at(self, expressions: Any, point: Any) -> np.ndarray:
        """Evaluate expressions of the `symbols`."""
        return substituted(expressions, dict(zip(self.symbols, np.ravel(point), strict=True)))

    @property
    def size(self) -> int:
        """The entries of a law."""
        factors = 0 if self.is_point else self.states * (self.states + 1) // 2
        return 1 + self.states + factors + 2 * self.has_shape + self.tallies

    @property
    def _entries(self) -> list[Expr]:
        return block("x", self.size, self.first, self.lanes)

    def load(self) -> tuple[Expr, Moments]:
        """Return the log-likelihood and the law that a stage's `x` holds."""
        (log_likelihood, *entries), count = self._entries, self.states
        moments = Moments.at(as_matrix(entries[:count]))
        if not self.is_point:
            moments.pivots.set(as_matrix(entries[count : 2 * count]))
            above = np.triu_indices(count, 1)
            as_array(moments.upper)[above] = entries[2 * count :][: len(above[0])]
        return log_likelihood, moments

    def load_shape(self) -> Shape:
        """Return the shape that a stage's `x` holds, after the one state's mean and variance."""
        return Shape(*self._entries[3:]) if self.has_shape else Shape()

    def load_tally(self) -> list[Expr]:
        """Return the tallies that a stage's `x` holds."""
        return self._entries[self.size - self.tallies :]

    def stored(
        self,
        log_likelihood: Expr,
        moments: Moments,
        shape: Shape | None = None,
        tally: Sequence[Expr] | None = None,
    ) -> list[Expr]:
        """Return the entries that `load` reads. By default the law is normal, and tallies stay."""
        mean, upper, pivots = map(as_array, moments)
        factors = [] if self.is_point else [*pivots.flat, *upper[np.triu_indices(self.states, 1)]]
        rest = [*(shape or Shape()) * self.has_shape, *(tally or self.load_tally())]
        return [log_likelihood, *mean.flat, *factors, *rest]


class Part(NamedTuple):
    """One normal law in a mixture, or one in each SIMD lane."""

    weight: Expr
    mean: np.ndarray
    covariance: np.ndarray


def pooled(
    parts: Iterable[Part], rule: Rule | None = None, carried: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Return a mixture's mean and covariance: over some parts, and over the lanes of any rule.

    The last entries are the `carried` normals of a vague start, whose variance gets no jitter.
    """
    weights, means, covariances = map(np.array, zip(*parts, strict=True))

    def average(values: np.ndarray) -> Expr:
        if len(set(values)) == 1 and not (rule and values[0].varying):
            return values[0]
        return rule.mean(weights @ values) if rule else weights @ values

    mean, count = np.array(list(map(average, means.T))), means.shape[1]
    deviations, covariance = means - mean, np.full((count, count), ZERO)
    for i, j in zip(*np.triu_indices(count), strict=True):
        product = average(deviations[:, i] * deviations[:, j] + covariances[:, i, j])
        covariance[i, j] = covariance[j, i] = product * (1 + _JITTER * (i == j < count - carried))
    for n, least in enumerate((_LEAST_SPREAD * mean) * (_LEAST_SPREAD * mean)):
        covariance[n, n] = where(covariance[n, n] < least, least, covariance[n, n])
    return mean, covariance


def with_covariance(mean: np.ndarray, covariance: np.ndarray) -> Moments:
    """Return the law that has these moments.

    This is `Moments.set_covariance`, but for one thing. A zero pivot would multiply away the
    derivatives of its state's covariances, which are not zero where a coupling is. So it becomes
    `TINY_VARIANCE`, and its row carries them.
    """
    moments, rest = Moments.at(as_matrix(np.ravel(mean))), covariance.copy()
    _, upper, pivots = map(as_array, moments)
    for j in range(len(rest)):
        is_zero = rest[j, j] <= SINGULAR * covariance[j, j] + NO_VARIANCE
        pivots[j] = where(is_zero, TINY_VARIANCE if j + 1 < len(rest) else 0, rest[j, j])
        inverse = where(is_zero, 0, 1 / rest[j, j])
        for i in range(j + 1, len(rest)):
            factor = rest[j, i] * inverse
            rest[i, i:] -= rest[j, i:] * factor
            upper[j, i] = factor + where(is_zero, change_in(rest[j, i]) * (1 / TINY_VARIANCE), 0)
    return moments


def split_off(moments: Moments, directions: Iterable[Any]) -> np.ndarray:
    """Condition on some linear combinations; return the loadings of their whitened innovations."""
    loadings = []
    for direction in map(as_matrix, directions):
        cross = as_array(moments.covariance_times(direction))[:, 0]
        sd = root(moments.observe(direction, ZERO, TINY_VARIANCE))  # type: ignore[arg-type]
        loadings.append(cross * where(sd <= 0, 0, 1 / sd))
    return np.array(loadings).T


def substituted(expressions: Any, replacements: dict[Expr, Any]) -> np.ndarray:
    """Return an array of expressions with some symbols replaced."""
    array = np.array(expressions, dtype=object)
    return np.array(substitute(array.flat, replacements), dtype=object).reshape(array.shape)
