"""A chain that builds its kernel from a `Tuning`, and the questions that warm-up asks of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from pymc_mlsrk.adaptation.search import Search
from pymc_mlsrk.adaptation.search.ascent import Summit
from pymc_mlsrk.adaptation.trajectories import Trajectories, with_metric, with_warp
from pymc_mlsrk.adaptation.tuning import Snapshot, Tuning
from pymc_mlsrk.filtering.records import Selection
from pymc_mlsrk.mcmc.base import Info, Kernel
from pymc_mlsrk.mcmc.chain import Chain
from pymc_mlsrk.mcmc.hamiltonian import HAMILTONIAN, Dynamics, LogDensity, Site, Whitening
from pymc_mlsrk.mcmc.proposals import CRANK_NICOLSON, WALK, Mixture
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.series import stepping_levels
from pymc_mlsrk.posterior.approximate import ApproximatePosterior
from pymc_mlsrk.posterior.density import Density, State, density_at
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

_BLIND_WORK = 0.05  # The share of the work left to other proposals, as a way out of a trap.
_RENEWALS = 10  # Tries for a finite estimate. A filter that dies so often cannot be used.
_COARSE_LEVEL = 1  # At two steps between observations or fewer, a stable drift can overshoot.
# Degrees of freedom of the Crank-Nicolson proposal's Student t. Heavy tails cost little in a few
# dimensions and are wasted in many, so where they are needed they follow the dimension.
_HEAVIEST_TAILS, _LIGHTEST_TAILS = 2.0, 6.0
# A draw costs PyMC about as much as a small filter call, so cheap updates share that cost: up to
# this much work, this many updates, and this many autocorrelation times, beyond which they add
# nothing.
_WORK_PER_DRAW, _MOST_CHEAP_UPDATES, _MOST_AUTOCORRELATIONS = 1e6, 12, 2


class TunedChain(Chain, ABC):
    """One way to sample a posterior: how its kernel is built, started and tuned.

    `chains.py` lists the ways. Warm-up, the step and the driver know only this interface.
    """

    tuning_type: ClassVar[type[Tuning]] = Tuning

    def __init__(
        self,
        target: Target,
        level: Level,
        tuning: Tuning,
        state: State,
        seed: int,
        updates: int = 0,
    ) -> None:
        self.target, self.level = target, level
        super().__init__(self._density_for(tuning), self._adopt(tuning), state, seed, updates)

    @staticmethod
    @abstractmethod
    def suits(target: Target) -> bool:
        """Return whether this kind of chain should sample a target."""

    @classmethod
    @abstractmethod
    def search_by_filter(
        cls,
        target: Target,
        level: Level,
        position: np.ndarray,
        rng: np.random.Generator,
        hint: Summit | None = None,
    ) -> Search[Self]:
        """Find the posterior's bulk without derivatives, from a position that may be poor.

        A `hint` is a mode of an approximation that proved too poor to rely on.
        """

    @staticmethod
    @abstractmethod
    def summit_from(
        target: Target,
        density: LogDensity,
        start: np.ndarray,
        scales: np.ndarray,
        known: Sequence[Summit],
    ) -> Summit | None:
        """Climb the approximate posterior; return the summit, unless it is among those `known`."""

    @classmethod
    @abstractmethod
    def at_summit(
        cls, target: Target, level: Level, summit: Summit, rng: np.random.Generator
    ) -> Self | None:
        """Return a chain with a summit's position and shape, unless every particle dies there."""

    @staticmethod
    @abstractmethod
    def density_with(target: Target, level: Level, choices: Sequence[FilterChoice]) -> Density:
        """Return the density under which such a chain would draw keys that name these choices."""

    @classmethod
    @abstractmethod
    def tuning_from(
        cls, density: Density, draws: np.ndarray, probes: int, rng: np.random.Generator
    ) -> Tuning:
        """Return settings that fit posterior draws, trying the filter at `probes` of them."""

    @abstractmethod
    def build_kernel(self) -> Kernel:
        """Return the kernel for the present `tuning` and `density`."""

    @abstractmethod
    def with_best_guide(
        self, tuning: Tuning, positions: np.ndarray, rng: np.random.Generator
    ) -> Tuning:
        """Compare the guides at typical positions, and check the winner."""

    @abstractmethod
    def retune_particles(
        self, tuning: Tuning, positions: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Adopt some settings, with the particles that suit these typical positions."""

    @abstractmethod
    def whitening(self, tuning: Tuning) -> Whitening:
        """Return the coordinates in which trajectories with these settings move."""

    @property
    def can_hop(self) -> bool:
        """Whether its kernel can move between a tuning's `modes`."""
        return False

    @property
    def updates_per_draw(self) -> float:
        """How many to make for a recorded draw: the autocorrelation time, or more if cheap."""
        span = self.tuning.autocorrelation
        cheap = min(_WORK_PER_DRAW / self.work, _MOST_CHEAP_UPDATES, _MOST_AUTOCORRELATIONS * span)
        return round(max(span, cheap)) if self.tuning.trajectories else max(span, cheap)

    @property
    def work(self) -> float:
        """The mean work of an update."""
        return self.tuning.work_per_update(self.target, self.level)

    @property
    def work_ratio(self) -> float:
        """The work of an update with a trajectory, over that of one without."""
        return 1 + self.trajectories.work / (self.work - self.tuning.trajectory_work)

    @property
    def final_share(self) -> float:
        """The trajectories' share of the updates, once they have been found to pay."""
        return 1.0 if self.needs_no_correction else 1 / (1 + _BLIND_WORK * self.work_ratio)

    @property
    def needs_no_correction(self) -> bool:
        """Whether it makes trajectories on the true posterior itself."""
        settings, approximation = self.tuning.trajectories, self.target.approximation
        if not (settings and approximation and settings.is_exact) or self.level.coupled:
            return False
        pairs = zip(approximation.filters, settings.levels, strict=True)
        return all(f.sde.has_exact_steps or n == self.level.number_for(f.sde) for f, n in pairs)

    def exact_state(self, position: np.ndarray, keys: Sequence[int]) -> State | None:
        """Stand in for the density where there is nothing to correct, and run no other filter."""
        log_prior, log_likelihood = self.approximate_posterior.terms(position)
        return self.density.state_of(position, keys, log_prior, [log_likelihood], [0.0])

    @property
    def trajectories(self) -> Trajectories:
        """The settings of its Hamiltonian moves, which it must have."""
        settings = self.snapshot().tuning.trajectories
        assert settings is not None
        return settings

    @property
    def approximate_posterior(self) -> ApproximatePosterior:
        """The density that its trajectories follow."""
        assert self.target.approximation is not None
        assert self.tuning.trajectories is not None
        return self.target.approximation.at(self.tuning.trajectories.levels)

    def dynamics(self, tuning: Tuning) -> Dynamics:
        """Return the motion of trajectories with these settings."""
        assert tuning.trajectories is not None
        slope = np.zeros(self.target.size)
        slope[tuning.proposed(np.arange(self.target.size))] = tuning.trajectories.gap_slope
        return Dynamics(self.approximate_posterior, self.whitening(tuning), slope)

    def with_metric(self, tuning: Tuning, sites: Sequence[Site]) -> Tuning:
        """Return the settings with the trajectories' coordinates fitted to some draws."""
        assert tuning.trajectories is not None
        draws = tuning.proposed(np.array([site.position for site in sites]))
        # A warp could not be carried to another mode.
        settings = tuning.trajectories if tuning.modes else with_warp(tuning.trajectories, draws)
        dynamics = self.dynamics(replace(tuning, trajectories=settings))
        return tuning.with_trajectories(with_metric(settings, dynamics, sites))

    def adjust_trajectories(self, **changes: Any) -> None:
        """Change some settings of the Hamiltonian moves."""
        settings = replace(self.trajectories, **changes)
        self.retune(replace(self.snapshot().tuning, trajectories=settings))

    def refitted(self, positions: np.ndarray, rng: np.random.Generator) -> Tuning:
        """Return the settings, refitted to the chain's recent positions."""
        return self.snapshot().tuning.refitted(positions[None], self.target.discrete)

    def learn(self, info: Info) -> None:
        """Adapt to an update's record any step sizes that are not among the `scales`."""

    def retune(self, tuning: Tuning) -> None:
        """Change the settings. After a new filter, the state needs a new estimate."""
        if (tuning.choice, tuning.counts) != (self.density.choice, self.density.counts):
            self._density_for(tuning)
        self.use(self.density, self._adopt(tuning))

    def switch(self, wanted: Tuning, otherwise: Tuning, rng: np.random.Generator) -> None:
        """Change the settings, unless every particle of the wanted filter dies at the state."""
        before = self.density
        self.retune(wanted)
        if self.density is not before and not self.renew_estimate(rng):
            self.retune(otherwise)

    def renew_estimate(self, rng: np.random.Generator) -> bool:
        """Draw fresh keys at the present position; return whether some gave a positive estimate."""
        for keys in self.density.draw_keys(rng, _RENEWALS):
            if state := self.density(self.state.position, keys):
                self.state = state
                return True
        return False

    def snapshot(self) -> Snapshot:
        """Return the chain as plain values."""
        walk, crank_nicolson = self.scales[WALK], self.scales[CRANK_NICOLSON]
        tuning = replace(self.tuning, walk_scale=walk, crank_nicolson_scale=crank_nicolson)
        if tuning.trajectories is not None:
            settings = replace(tuning.trajectories, step_size=self.scales[HAMILTONIAN])
            tuning = replace(tuning, trajectories=settings)
        return Snapshot(tuning, self.state, self.seed, self.updates)

    def proposal(self, tuning: Tuning, alternate_scale: float = 1.0) -> Mixture:
        """Return the mixture of proposals that has the tuning's shape, and follows the `scales`."""
        discrete = tuning.proposed(self.target.discrete)
        freedom = float(np.clip(np.sum(~discrete), _HEAVIEST_TAILS, _LIGHTEST_TAILS))
        return Mixture(
            tuning.centre,
            tuning.covariance,
            discrete,
            self.scales,
            share=tuning.crank_nicolson_share,
            freedom=freedom if self._needs_far_modes() else _LIGHTEST_TAILS,
            alternate_scale=alternate_scale,
        )

    def _needs_far_modes(self) -> bool:
        """Return whether proposals need heavy tails, which can cost a fifth of the speed.

        A time step that overshoots can fit the data at a second, distant set of parameters. Such
        a mode counts at a coarse level, and in all the driver's levels, whose sum is wrong unless
        they visit the same modes. Under `coupling="max"` the distant modes belong to neither
        level's posterior, and only trap a chain.
        """
        levels = stepping_levels(self.target.series)
        if self.level.number is None:
            return any(level <= _COARSE_LEVEL for level in levels)
        return bool(levels) and self.level.selection != Selection.MAX

    def _density_for(self, tuning: Tuning) -> Density:
        self.density = density_at(
            self.target, self.level, tuning.choice, tuning.log_balance, tuning.counts
        )
        return self.density

    def _adopt(self, tuning: Tuning) -> Kernel:
        self.tuning = tuning
        #: The proposals' scales by name, which warm-up adapts between two refits.
        self.scales = {WALK: tuning.walk_scale, CRANK_NICOLSON: tuning.crank_nicolson_scale}
        if tuning.trajectories is not None:
            self.scales[HAMILTONIAN] = tuning.trajectories.step_size
        return self.build_kernel()
