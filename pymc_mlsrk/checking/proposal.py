"""The proposal distribution from which importance sampling draws positions."""

from __future__ import annotations

import numpy as np

from pymc_mlsrk.adaptation.tuning import positive_definite
from pymc_mlsrk.mcmc.student import Student
from pymc_mlsrk.weights import kish_ess, normalised

#: Fewer draws leave too short a tail to find its Pareto k.
FEWEST_DRAWS = 100
# The first part is close to a normal posterior, and the second is defensive.
_PARTS = {"degrees": (10.0, 3.0), "scales": (1.0, 1.6), "shares": (0.85, 0.15)}
_CELL_VARIANCE = 1 / 12  # A discrete value stands for the unit interval around it.
_DRAWS_A_COORDINATE = 10  # Effective draws for a refit. Fewer give a degenerate covariance.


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
        a target that is constant over the unit interval around each integer.
        """
        student = Student(size := len(self._centre), **_PARTS)
        standard = student.stretches((count, 1), rng) * rng.standard_normal((count, size))
        log_scale = np.log(self._factor.diagonal()).sum()
        log_density = student.log_density((standard**2).sum(axis=1)) - log_scale
        positions = self._centre + standard @ self._factor.T
        return np.where(self._discrete, np.rint(positions), positions), log_density

    def refitted(self, positions: np.ndarray, log_weights: np.ndarray) -> Proposal:
        """Return a proposal with the moments of an importance sample.

        The weights are tempered, by a power below one, until their effective sample size is enough
        to estimate a covariance. If too few are positive for that, nothing changes.
        """
        needed = _DRAWS_A_COORDINATE * (len(self._centre) + 1)
        if np.isfinite(log_weights).sum() <= needed:
            return self
        while kish_ess(weights := normalised(log_weights)) < needed:
            log_weights = 0.8 * log_weights
        return Proposal(positions, self._discrete, weights)
