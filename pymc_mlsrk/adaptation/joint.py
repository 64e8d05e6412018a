"""The chain that moves all the coordinates and keys at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from pymc_mlsrk.adaptation import filter_settings
from pymc_mlsrk.adaptation.particle_count import FIRST_PARTICLES, measure_variance
from pymc_mlsrk.adaptation.search import Search
from pymc_mlsrk.adaptation.search.ascent import Summit, summit_from
from pymc_mlsrk.adaptation.search.by_filter import best_mode
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.tuning import NEAR_NORMAL, Tuning, positive_definite
from pymc_mlsrk.mcmc.base import Choice, Kernel
from pymc_mlsrk.mcmc.hamiltonian import CorrectedHamiltonian, LogDensity, Whitening
from pymc_mlsrk.mcmc.modes import ModeHopping
from pymc_mlsrk.mcmc.pseudo_marginal import PseudoMarginal
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.posterior.density import Density, State
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target


class JointChain(TunedChain):
    """Particle marginal Metropolis-Hastings, with proposals for the whole position."""

    @staticmethod
    def suits(target: Target) -> bool:
        """Return True: any target can be sampled in this way."""
        return True

    @classmethod
    def search_by_filter(
        cls,
        target: Target,
        level: Level,
        position: np.ndarray,
        rng: np.random.Generator,
        hint: Summit | None = None,
    ) -> Search[Self]:
        """Find a chain at the highest of the modes that several starts lead to."""
        return best_mode(cls, target, level, position, rng, hint)

    @staticmethod
    def summit_from(
        target: Target,
        density: LogDensity,
        start: np.ndarray,
        scales: np.ndarray,
        known: Sequence[Summit],
    ) -> Summit | None:
        """Climb in all the coordinates at once."""
        return summit_from(density, start, scales, target.is_spread, known)

    @classmethod
    def at_summit(
        cls, target: Target, level: Level, summit: Summit, rng: np.random.Generator
    ) -> Self | None:
        """Return a chain under the guide that looks best at the summit."""
        first = FilterChoice(filter_settings.guides_for(target, level)[0], FIRST_PARTICLES)
        choice = filter_settings.for_search(
            Density(target, level, first), summit.position, rng
        ).choice
        tuning = Tuning(
            summit.position, summit.covariance, choice.particles, choice.guide, **NEAR_NORMAL
        )
        chain = cls(
            target, level, tuning, State.dead(summit.position, []), int(rng.integers(2**63))
        )
        return chain if chain.renew_estimate(rng) else None

    @staticmethod
    def density_with(target: Target, level: Level, choices: Sequence[FilterChoice]) -> Density:
        """Return the density with the least of the counts, from which the others are rounded up."""
        return Density(target, level, min(choices, key=lambda choice: choice.particles))

    @classmethod
    def tuning_from(
        cls, density: Density, draws: np.ndarray, probes: int, rng: np.random.Generator
    ) -> Tuning:
        """Return the draws' mean and covariance, with the density's own filter."""
        guide, particles = density.choice
        covariance = positive_definite(np.atleast_2d(np.cov(draws.T)))
        variance = measure_variance(density, rng.choice(draws, probes), rng)
        return Tuning(draws.mean(axis=0), covariance, particles, guide, estimator_variance=variance)

    def build_kernel(self) -> Kernel:
        """Return the main mode's kernel, or one that also hops between modes."""
        if (modes := self.tuning.modes) is None:
            return self._kernel_for(self.tuning)
        kernels = [self._kernel_for(self.tuning.at_mode(n)) for n in range(len(modes))]
        across = PseudoMarginal(self.density, self.proposal(self.tuning))
        return ModeHopping(self.density, modes, kernels, across)

    def _kernel_for(self, tuning: Tuning) -> Kernel:
        """Return the pseudo-marginal kernel, mixed with any trajectories.

        Where every state is seen exactly, resampling changes nothing, so one key gives nearly the
        same error at two positions. Every other update then keeps the keys.
        """
        sdes = (series.sde for series in self.target.series)
        is_seen_exactly = all(len(sde.equations.exact) >= sde.states.count for sde in sdes)
        blind = PseudoMarginal(self.density, self.proposal(tuning), 2 if is_seen_exactly else 1)
        if (settings := tuning.trajectories) is None:
            return blind
        density = self.exact_state if self.needs_no_correction else self.density
        hamiltonian = CorrectedHamiltonian(
            density, self.dynamics(tuning), settings.duration, self.scales
        )
        return Choice(hamiltonian, blind, settings.share)

    def whitening(self, tuning: Tuning) -> Whitening:
        """Return a map of the whole position."""
        assert tuning.trajectories is not None
        return tuning.trajectories.whitening()

    @property
    def can_hop(self) -> bool:
        """Whether the modes can be mapped onto each other, as they cannot in whole numbers."""
        return not self.target.discrete.any()

    def with_best_guide(
        self, tuning: Tuning, positions: np.ndarray, rng: np.random.Generator
    ) -> Tuning:
        """Compare the guides on all the series together."""
        return filter_settings.with_best_guide(self.density, tuning, positions, rng)

    def retune_particles(
        self, tuning: Tuning, positions: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Adopt some settings, with one particle count for all the series."""
        variance = measure_variance(self.density, positions, rng)
        measured = tuning.particles, variance
        wanted = filter_settings.with_best_count(self.target, self.level, tuning, measured)
        self.switch(wanted, replace(tuning, estimator_variance=variance), rng)
