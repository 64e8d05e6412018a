"""The chain that moves all the coordinates and keys at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymc_mlsrk.adaptation.filter_settings import with_best_count
from pymc_mlsrk.adaptation.particle_count import REPEATS, repeats_in, variance_of
from pymc_mlsrk.adaptation.record import Paused, Record
from pymc_mlsrk.adaptation.search.summit import Summit
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.mcmc.base import Choice, Kernel
from pymc_mlsrk.mcmc.hamiltonian import CorrectedHamiltonian, Whitening
from pymc_mlsrk.mcmc.modes import ModeHopping
from pymc_mlsrk.mcmc.pseudo_marginal import PseudoMarginal
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.posterior.density import Density
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target


def measure_variance(density: Density, positions: np.ndarray, record: Record) -> Paused[float]:
    """Repeat a filter at some positions; return its variance there, and at earlier typical ones."""
    if density.is_noiseless:
        return 0.0
    for position in positions:
        yield from record.repeat(density, position, REPEATS)
    return variance_of(repeats_in(record.calls[record.first_typical :], density.choice))


class JointChain(TunedChain):
    """Particle marginal Metropolis-Hastings, with proposals for the whole position."""

    @staticmethod
    def suits(target: Target) -> bool:
        """Return True: any target can be sampled in this way."""
        return True

    @staticmethod
    def tuning_at(density: Density, summit: Summit) -> Tuning:
        """Return a summit's shape, with a density's filter."""
        return Tuning(summit.centre, summit.covariance, **density.choice._asdict())

    @staticmethod
    def density_with(target: Target, level: Level, choices: Sequence[FilterChoice]) -> Density:
        """Return the density with the least of the counts, from which the others are rounded up."""
        return Density(target, level, min(choices, key=lambda choice: choice.particles))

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

    def with_best_count(
        self, tuning: Tuning, positions: np.ndarray, record: Record
    ) -> Paused[Tuning]:
        """Return the settings with one particle count for all the series."""
        variance = yield from measure_variance(self.density, positions, record)
        return with_best_count(self.target, self.level, tuning, (tuning.particles, variance))
