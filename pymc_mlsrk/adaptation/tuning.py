"""The settings that warm-up learns, and the estimate of the posterior's shape from draws."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from pymc_mlsrk.adaptation.particle_count import TOO_NOISY
from pymc_mlsrk.adaptation.trajectories import Trajectories
from pymc_mlsrk.filtering.records import Sampling
from pymc_mlsrk.mcmc.modes import Modes
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.posterior.density import State, work_per_update
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

# The step's length in Sherlock et al.'s formula. It accepts 29% with no noise, and 21% at a
# variance of one. Their own optimum, 7%, is for many dimensions and a variance of 3.3.
_SCALED_STEP = 2.1
_FULL_SCALE = 0.8  # From it on, Crank-Nicolson steps become independent draws, which cost less.
#: The variance given to a whole number that has not moved at all.
UNMOVED = 0.01
_ROUNDING = 1e-13  # Outweighs Cholesky's rounding, yet allows a ridge 1e6 times as long as wide.


def positive_definite(covariance: np.ndarray) -> np.ndarray:
    """Return a covariance, or a stack of them, that rounding cannot make singular."""
    return covariance + _ROUNDING * covariance * np.eye(covariance.shape[-1])


@dataclass(frozen=True)
class Tuning:
    """All that a chain's kernel and filters are built from."""

    #: Whether the settings can be refitted from several chains' draws, with no filter to run.
    can_be_pooled: ClassVar[bool] = True

    # The posterior's shape, in the coordinates that `proposed` picks.
    centre: np.ndarray
    covariance: np.ndarray
    particles: int
    guide: str = "off"
    sampling: Sampling = Sampling.INDEPENDENT
    counts: tuple[int, ...] | None = None  #: Each series' own particles, in place of `particles`.
    walk_scale: float = 1.0  #: Relative to `WALK_STEP`.
    crank_nicolson_scale: float = 1.0  #: From 0, which stays put, to 1, an independent draw.
    crank_nicolson_share: float = 0.5
    #: The log of the factor on the coarse likelihood, in a coupled chain's mixture.
    log_balance: float = 0.0
    #: The variance of the log-likelihood estimate, as last measured.
    estimator_variance: float = 1.0
    #: The integrated autocorrelation time in updates, as last estimated.
    autocorrelation: float = 4.0
    #: By how much the guide's log-likelihood is too low, if it is failing and there is no other.
    shortfall: float = 0.0
    #: The settings of any Hamiltonian moves.
    trajectories: Trajectories | None = None
    #: What warm-up found against them, or against the Gaussian filter. No checkpoint keeps it.
    objection: str | None = None
    #: The modes between which the chain hops, if it knows several. Each shape is the first one's.
    modes: Modes | None = None
    #: A position in a mode that has mass, and that the chain cannot reach.
    missed_mode: np.ndarray | None = None

    @property
    def choice(self) -> FilterChoice:
        """The guide, the particles and their sampling."""
        return FilterChoice(self.guide, self.particles, self.sampling)

    @property
    def wanted_acceptance(self) -> float:
        """The rate to aim for at this estimator variance (after Sherlock et al., 2015)."""
        variance = min(self.estimator_variance, TOO_NOISY)
        return math.erfc(math.sqrt((2 * variance + _SCALED_STEP**2) / 8))

    @property
    def trajectory_work(self) -> float:
        """The mean work of an update, besides that of the filter."""
        return self.trajectories.share * self.trajectories.work if self.trajectories else 0.0

    def work_per_update(self, target: Target, level: Level) -> float:
        """Count the mean work of a chain's update."""
        return work_per_update(target, level, self.choice) + self.trajectory_work

    def folded(self, positions: np.ndarray) -> np.ndarray:
        """Return positions as they would be in the main mode."""
        return self.modes.folded(positions) if self.modes else positions

    def at_mode(self, number: int) -> Self:
        """Return the settings with their shapes carried to one of the `modes`."""
        if not (self.modes and number):
            return self
        modes, stretch, settings = self.modes, self.modes.stretch(0, number), self.trajectories
        if settings is not None and not settings.levels:  # Its quadratic is of the main mode alone.
            settings = None
        if settings is not None:
            centre, root = modes.carry(settings.centre, 0, number), stretch @ settings.root
            settings = replace(settings, centre=centre, root=root, correction=None)
        return replace(
            self,
            centre=modes.carry(self.centre, 0, number),
            covariance=positive_definite(stretch @ self.covariance @ stretch.T),
            trajectories=settings,
        )

    def proposed(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the coordinates, along the last axis, that the centre and covariance describe."""
        return coordinates

    def with_trajectories(self, settings: Trajectories) -> Self:
        """Adopt their shape for the other proposals too, since gradients fit it far sooner."""
        covariance = positive_definite(settings.root @ settings.root.T)
        return replace(self, trajectories=settings, centre=settings.centre, covariance=covariance)

    def with_particles(self, particles: int) -> Self:
        """Return the settings with another particle count, unless each series has its own."""
        return self if self.counts else replace(self, particles=particles)

    def squared_jumps(self, positions: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """Return the mean square of the `counted` changes of position, in posterior variances."""
        changes = self.proposed(np.diff(positions, axis=0)[counted] ** 2)
        # Trajectories soon show the variances, where the proposals' shape is slow to trust them.
        seen = self.proposed(positions).var(axis=0) + math.ulp(0)
        return (changes / (seen if self.trajectories else self.covariance.diagonal())).mean(axis=0)

    def refitted(self, positions: np.ndarray, discrete: np.ndarray) -> Self:
        """Blend the shape with that of draws, by chain, draw and coordinate.

        The old shape counts as a couple of independent draws, so that a chain that has hardly
        moved cannot collapse the proposal.
        """
        size = len(self.centre)
        if size == 0:
            return self
        positions, discrete = self.proposed(self.folded(positions)), self.proposed(discrete)
        moves = np.diff(positions, axis=1).any(axis=2).sum()
        old_moves = 4 * size + size**2  # A walk needs about `size` moves for each coordinate.
        weight = moves / (moves + old_moves)
        tuning, pooled = self._in_proposal_space(positions.reshape(-1, size), discrete, moves)
        # The walk's scale has been making up for an error in the old covariance's size.
        scale = self.walk_scale
        old, new = self.covariance * scale**2, np.atleast_2d(np.cov(pooled.T, ddof=0))
        covariance = positive_definite(weight * new + (1 - weight) * old)
        is_full = self.crank_nicolson_scale > _FULL_SCALE
        return replace(
            tuning,
            centre=pooled.mean(axis=0),
            covariance=covariance + np.diag(UNMOVED * discrete),
            walk_scale=float(scale**weight),
            crank_nicolson_scale=1.0 if is_full else self.crank_nicolson_scale,
        )

    def _in_proposal_space(
        self, draws: np.ndarray, discrete: np.ndarray, moves: int
    ) -> tuple[Self, np.ndarray]:
        """Fit any change of variables that the proposal uses; return it, and the draws under it."""
        return self, draws


class Snapshot(NamedTuple):
    """All that rebuilds a chain, given its target and its level."""

    tuning: Tuning
    state: State
    seed: int
    updates: int
