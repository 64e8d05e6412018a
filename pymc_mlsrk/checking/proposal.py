"""The distribution from which importance sampling draws positions, and its weights' health."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from pymc_mlsrk.adaptation.tuning import positive_definite
from pymc_mlsrk.weights import NEGLIGIBLE_SHARE, pareto_k, pareto_limit

#: Fewer draws leave too short a tail to find its Pareto k.
FEWEST_DRAWS = 100
_FEWEST_EFFECTIVE = 50  # With fewer, the weights' variance is too ill known to give an error bar.
# Share, degrees of freedom and scale of two Student t's. The first is close to a normal posterior.
# The second is defensive (Hesterberg, 1995): it bounds the weights in tails that the first misses.
_SHARES, _DEGREES, _SCALES = np.array([[0.85, 0.15], [10.0, 3.0], [1.0, 1.6]])
_CELL_VARIANCE = 1 / 12  # A discrete value stands for the unit interval around it.
_DRAWS_A_COORDINATE = 10  # Effective draws that a refit needs, or it would collapse the shape.


class Proposal:
    """A mixture of Student t's with the moments of some positions, which may be weighted."""

    def __init__(
        self, positions: np.ndarray, discrete: np.ndarray, weights: np.ndarray | None = None
    ) -> None:
        weights = np.full(len(positions), 1 / len(positions)) if weights is None else weights
        self._discrete, self._centre = discrete, weights @ positions
        offsets = positions - self._centre
        covariance = offsets.T * weights @ offsets + np.diag(_CELL_VARIANCE * discrete)
        self._factor = np.linalg.cholesky(positive_definite(covariance))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return positions, and the log density of each.

        Discrete coordinates are rounded. The density is that before rounding, which is right for
        a target that is constant over each one's interval.
        """
        size, part = len(self._centre), rng.choice(len(_SHARES), count, p=_SHARES)
        stretch = _SCALES[part] * np.sqrt(_DEGREES[part] / rng.chisquare(_DEGREES[part]))
        standard = rng.standard_normal((count, size)) * stretch[:, None]
        squares = (standard**2).sum(axis=1, keepdims=True) / _SCALES**2
        log_parts = (
            gammaln((_DEGREES + size) / 2)
            - gammaln(_DEGREES / 2)
            - size / 2 * np.log(math.pi * _DEGREES * _SCALES**2)
            - (_DEGREES + size) / 2 * np.log1p(squares / _DEGREES)
        )
        log_density = (
            logsumexp(log_parts, axis=1, b=_SHARES) - np.log(self._factor.diagonal()).sum()
        )
        positions = self._centre + standard @ self._factor.T
        return np.where(self._discrete, np.rint(positions), positions), log_density

    def refitted(self, positions: np.ndarray, log_weights: np.ndarray) -> Proposal:
        """Move towards weighted positions, by a power of the weights that leaves enough of them."""
        needed = _DRAWS_A_COORDINATE * (len(self._centre) + 1)
        if np.isfinite(log_weights).sum() <= needed:
            return self
        while effective_draws(log_weights) < needed:
            log_weights = 0.8 * log_weights
        return Proposal(positions, self._discrete, softmax(log_weights))


def effective_draws(log_weights: np.ndarray) -> float:
    """Return Kish's effective sample size."""
    return 1 / float((softmax(log_weights) ** 2).sum()) if np.isfinite(log_weights.max()) else 0.0


class Mean(NamedTuple):
    """The log of the mean of some weights, and how far it can be trusted."""

    log: float
    error: float
    ess: float
    pareto_k: float
    draws: int

    @classmethod
    def of(cls, log_weights: np.ndarray) -> Mean:
        """Average independent weights."""
        count, ess = len(log_weights), effective_draws(log_weights)
        if not ess:
            return cls(-math.inf, math.inf, 0.0, math.inf, count)
        error = math.sqrt(max(count / ess - 1, 0) / (count - 1))
        log = float(logsumexp(log_weights)) - math.log(count)
        # The Pareto k ignores scale, so it finds heavy tails in weights that hardly differ. While
        # every weight is negligible, even a k of 0.7 hides only about 0.02 of the mean.
        has_tail = log_weights.max() - log > math.log(NEGLIGIBLE_SHARE * count)
        return cls(log, error, ess, pareto_k(log_weights) if has_tail else 0.0, count)

    @property
    def is_sound(self) -> bool:
        """Whether the mean and its error can be trusted."""
        return self.pareto_k <= pareto_limit(self.draws) and self.ess >= _FEWEST_EFFECTIVE

    def describe(self) -> str:
        """Return what is wrong with the weights, for a warning."""
        return (
            f"the importance weights have {self.ess:.0f} effective draws, where "
            f"{_FEWEST_EFFECTIVE} are needed, and a Pareto k of {self.pareto_k:.2f}, where "
            f"{pareto_limit(self.draws):.2f} is the most for {self.draws:,} draws"
        )
