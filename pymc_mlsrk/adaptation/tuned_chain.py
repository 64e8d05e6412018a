"""A chain that builds its kernel from a `Tuning`, and the questions that warm-up asks of it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from pymc_mlsrk.adaptation.record import Paused, Record
from pymc_mlsrk.adaptation.search.starts import NoStartError
from pymc_mlsrk.adaptation.search.summit import Summit
from pymc_mlsrk.adaptation.trajectories import Trajectories, with_metric, with_warp
from pymc_mlsrk.adaptation.tuning import UNMOVED, Snapshot, Tuning, positive_definite
from pymc_mlsrk.filtering.records import Selection
from pymc_mlsrk.mcmc.base import Info, Kernel
from pymc_mlsrk.mcmc.chain import Chain
from pymc_mlsrk.mcmc.hamiltonian import HAMILTONIAN, Dynamics, Site, Whitening
from pymc_mlsrk.mcmc.proposals import CRANK_NICOLSON, WALK, Mixture
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.posterior.approximate import ApproximatePosterior
from pymc_mlsrk.posterior.density import Density, State, density_at
from pymc_mlsrk.posterior.gaussian_filter import is_approximate
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

_RENEWALS = 10  # Tries for a finite estimate. A filter that dies so often cannot be used.
# The most degrees of freedom of the Crank-Nicolson proposal's Student t, which follow the
# dimension. Heavy tails reach a shelf beside the mode, or a far fit by a step that overshoots. They
# cost little in a few dimensions, and are wasted in many.
_FREEDOM = 6.0
# A draw costs PyMC about as much as a small filter call, so cheap updates share that cost, up to
# this much work and this many updates.
_WORK_PER_DRAW, _MOST_CHEAP_UPDATES = 1e6, 12


class TunedChain(Chain, ABC):
    """One way to sample a posterior: how its kernel is built, started and tuned.

    `chains.py` lists the ways. Warm-up, the step and the driver know only this interface.
    """

    tuning_type: ClassVar[type[Tuning]] = Tuning
    #: Whether it moves all the coordinates at once, and not the subjects apart.
    is_joint: ClassVar[bool] = True

    def __init__(
        self,
        target: Target,
        level: Level,
        tuning: Tuning,
        state: State,
        seed: int,
        updates: int = 0,
        density: Density | None = None,
    ) -> None:
        self.target, self.level = target, level
        super().__init__(
            self._density_for(tuning, density), self._adopt(tuning), state, seed, updates
        )

    @staticmethod
    @abstractmethod
    def suits(target: Target) -> bool:
        """Return whether this kind of chain should sample a target."""

    @staticmethod
    @abstractmethod
    def tuning_at(density: Density, summit: Summit) -> Tuning:
        """Return the settings that have a summit's shape and a density's filter."""

    @staticmethod
    @abstractmethod
    def density_with(target: Target, level: Level, choices: Sequence[FilterChoice]) -> Density:
        """Return the density under which such a chain would draw keys that name these choices."""

    @abstractmethod
    def build_kernel(self) -> Kernel:
        """Return the kernel for the present `tuning` and `density`."""

    @abstractmethod
    def with_best_count(
        self, tuning: Tuning, positions: np.ndarray, record: Record
    ) -> Paused[Tuning]:
        """Measure the present filter at typical positions; return the settings that suit them."""

    @abstractmethod
    def whitening(self, tuning: Tuning) -> Whitening:
        """Return the coordinates in which trajectories with these settings move."""

    @classmethod
    def at_summit(cls, density: Density, summit: Summit, rng: np.random.Generator) -> Self:
        """Return a chain at a summit, which has no estimate yet."""
        position = np.where(density.discrete, np.rint(summit.position), summit.position)
        tuning, state = cls.tuning_at(density, summit), State.dead(position, [])
        return cls(
            density.target, density.level, tuning, state, int(rng.integers(2**63)), 0, density
        )

    @classmethod
    def at_draws(cls, density: Density, draws: np.ndarray, rng: np.random.Generator) -> Self:
        """Return a chain at the last of some posterior draws, with the shape of them all."""
        offsets = draws - draws.mean(axis=0)
        is_still = np.ptp(draws, axis=0) == 0
        covariance = offsets.T @ offsets / len(draws) + np.diag(UNMOVED * is_still)
        summit = Summit.at(draws[-1], 0.0, np.linalg.cholesky(positive_definite(covariance)))
        chain = cls.at_summit(density, summit, rng)
        chain.retune(replace(chain.tuning, centre=chain.tuning.proposed(draws.mean(axis=0))))
        if not chain.renew_estimate(rng):
            raise NoStartError(
                "Every particle dies at the trace's draws: pass the model that was sampled."
            )
        return chain

    @property
    def present(self) -> Any:
        """The settings, with the scales as they have been adapted."""
        return self.snapshot().tuning

    @property
    def updates_per_draw(self) -> float:
        """How many to make for a recorded draw: the autocorrelation time, or more if cheap."""
        span = self.tuning.autocorrelation
        cheap = min(_WORK_PER_DRAW / self.work, _MOST_CHEAP_UPDATES, 2 * span)
        if not self.tuning.trajectories:
            return max(span, cheap)
        # Rounded down: the slowest of many noisy estimates is too slow, and a trajectory is dear.
        # But a filter's noise makes a chain stick, which that estimate misses.
        return math.floor(max(span + min(self.tuning.estimator_variance, 1), cheap))

    @property
    def work(self) -> float:
        """The mean work of an update."""
        return self.tuning.work_per_update(self.target, self.level)

    @property
    def may_need_no_correction(self) -> bool:
        """Whether the Gaussian filter should give the very likelihood of the chain's level."""
        return not (self.level.coupled or any(is_approximate(s.sde) for s in self.target.series))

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
        settings = self.tuning.trajectories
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
        correction = tuning.trajectories.correction
        return Dynamics(self.approximate_posterior, self.whitening(tuning), correction)

    def with_metric(self, tuning: Tuning, sites: Sequence[Site]) -> Tuning:
        """Return the settings with the trajectories' coordinates fitted to some draws."""
        assert tuning.trajectories is not None
        if len(sites) < 2:
            return tuning
        draws = tuning.proposed(np.array([site.position for site in sites]))
        # A warp could not be carried to another mode.
        settings = tuning.trajectories if tuning.modes else with_warp(tuning.trajectories, draws)
        dynamics = self.dynamics(replace(tuning, trajectories=settings))
        return tuning.with_trajectories(with_metric(settings, dynamics, sites))

    def adjust_trajectories(self, **changes: Any) -> None:
        """Change some settings of the Hamiltonian moves."""
        settings = replace(self.present.trajectories, **changes)
        self.retune(replace(self.present, trajectories=settings))

    def refitted(self, positions: np.ndarray, rng: np.random.Generator) -> Tuning:
        """Return the settings, refitted to the chain's recent positions."""
        return self.present.refitted(positions[None], self.target.discrete)

    def learn(self, info: Info) -> None:
        """Adapt to an update's record any step sizes that are not among the `scales`."""

    def retune(self, tuning: Tuning) -> None:
        """Change the settings. After a new filter, the state needs a new estimate."""
        self.use(self._density_for(tuning, self.density), self._adopt(tuning))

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
        # Under the paper's weight, far modes belong to neither level's posterior, and trap a chain.
        least = _FREEDOM if self.level.selection == Selection.MAX else 2
        return Mixture(
            tuning.centre,
            tuning.covariance,
            discrete,
            self.scales,
            share=tuning.crank_nicolson_share,
            freedom=float(np.clip(np.sum(~discrete), least, _FREEDOM)),
            alternate_scale=alternate_scale,
        )

    def _density_for(self, tuning: Tuning, known: Density | None) -> Density:
        """Adopt the `known` density if it will do, since a large panel's takes long to set up."""
        settings = tuning.choice, tuning.log_balance, tuning.counts
        if known is None or (known.choice, known.log_balance, known.counts) != settings:
            known = density_at(self.target, self.level, *settings)
        self.density = known
        return known

    def _adopt(self, tuning: Tuning) -> Kernel:
        self.tuning = tuning
        #: The proposals' scales by name, which warm-up adapts between two refits.
        self.scales = {WALK: tuning.walk_scale, CRANK_NICOLSON: tuning.crank_nicolson_scale}
        if tuning.trajectories is not None:
            self.scales[HAMILTONIAN] = tuning.trajectories.step_size
        return self.build_kernel()
