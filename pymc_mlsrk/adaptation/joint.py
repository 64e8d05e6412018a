"""The chain that moves all the coordinates and keys at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from pymc_mlsrk.adaptation import filter_settings
from pymc_mlsrk.adaptation.particle_count import measure_variance
from pymc_mlsrk.adaptation.search.modes import best_mode
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.tuning import Tuning, positive_definite
from pymc_mlsrk.mcmc.base import Kernel
from pymc_mlsrk.mcmc.pseudo_marginal import PseudoMarginal
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.posterior.density import Density, work_per_update
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

# A draw costs PyMC about as much as a small filter call, so cheap updates share that cost: up to
# this much work, this many updates, and this many autocorrelation times, beyond which they add
# nothing.
_WORK_PER_DRAW, _MOST_CHEAP_UPDATES, _MOST_AUTOCORRELATIONS = 1e6, 12, 2


class JointChain(TunedChain):
    """Particle marginal Metropolis-Hastings, with one proposal for the whole position."""

    @staticmethod
    def suits(target: Target) -> bool:
        """Return True: any target can be sampled in this way."""
        return True

    @classmethod
    def search(
        cls, target: Target, level: Level, position: np.ndarray, rng: np.random.Generator
    ) -> Self:
        """Return a chain at the highest of the modes that several starts lead to."""
        return best_mode(cls, target, level, position, rng)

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
        """Return the pseudo-marginal kernel.

        Where every state is seen exactly, resampling changes nothing, so one key gives nearly the
        same error at two positions. Every other update then keeps the keys.
        """
        sdes = (series.sde for series in self.target.series)
        is_seen_exactly = all(len(sde.equations.exact) >= sde.states.count for sde in sdes)
        return PseudoMarginal(self.density, self.proposal(), key_life=2 if is_seen_exactly else 1)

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

    @property
    def updates_per_draw(self) -> float:
        """The autocorrelation time, or more where updates are cheap."""
        work = work_per_update(self.target, self.level, self.tuning.choice)
        span = self.tuning.autocorrelation
        cheap = min(_WORK_PER_DRAW / work, _MOST_CHEAP_UPDATES, _MOST_AUTOCORRELATIONS * span)
        return max(span, cheap)
