"""The chain that updates the shared coordinates, and then each subject apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mlsrk.adaptation.panel import ascent, filter_settings, search
from pymc_mlsrk.adaptation.panel.base import PanelKernels
from pymc_mlsrk.adaptation.panel.fitting import with_surrogate
from pymc_mlsrk.adaptation.search import Search
from pymc_mlsrk.adaptation.search.ascent import Summit
from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.posterior.density import Density
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target


class PanelChain(PanelKernels):
    """Metropolis-within-Gibbs over the shared coordinates and the subjects."""

    @staticmethod
    def suits(target: Target) -> bool:
        """Return whether the target has many series, with few coordinates specific to each."""
        return target.structure is not None

    @classmethod
    def search_by_filter(
        cls,
        target: Target,
        level: Level,
        position: np.ndarray,
        rng: np.random.Generator,
        hint: Summit | None = None,
    ) -> Search[Any]:
        """Find a chain whose shared coordinates and subjects have climbed in turn."""
        return search.find_bulk(cls, target, level, position, rng, hint)

    summit_from = staticmethod(ascent.summit_from)

    @classmethod
    def at_summit(
        cls, target: Target, level: Level, summit: Summit, rng: np.random.Generator
    ) -> Any:
        """Return a chain with the summit's surrogate, under the guide that looks best there."""
        return search.at_summit(cls, target, level, summit, rng)

    @staticmethod
    def density_with(target: Target, level: Level, choices: Sequence[FilterChoice]) -> Density:
        """Return the density in which each subject has its own count."""
        by_count = sorted(choices, key=lambda choice: choice.particles)
        counts = tuple(choice.particles for choice in choices)
        return Density(target, level, by_count[len(choices) // 2], counts=counts)

    @classmethod
    def tuning_from(
        cls, density: Density, draws: np.ndarray, probes: int, rng: np.random.Generator
    ) -> Tuning:
        """Return settings whose shape, surrogate and counts are fitted to the draws."""
        chain = search.fitted_to(cls, density.target, density.level, draws, density.choices, rng)
        return filter_settings.with_best_counts(chain, chain.tuning, rng.choice(draws, probes), rng)

    def refitted(self, positions: np.ndarray, rng: np.random.Generator) -> Tuning:
        """Refit the shared coordinates' shape, and each subject's surrogate."""
        tuning: Any = super().refitted(positions, rng)
        return with_surrogate(self, tuning, positions, rng)

    def with_best_guide(self, tuning: Any, positions: np.ndarray, rng: np.random.Generator) -> Any:
        """Compare the guides on one group of subjects, and check the winner on all."""
        return filter_settings.with_best_guide(self, tuning, positions, rng)

    def retune_particles(
        self, tuning: Any, positions: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Adopt some settings, with a particle count for each subject."""
        self.switch(filter_settings.with_best_counts(self, tuning, positions, rng), tuning, rng)

    @property
    def updates_per_draw(self) -> float:
        """Without trajectories, half the autocorrelation time, which loses a third of the ESS."""
        return (
            super().updates_per_draw
            if self.tuning.trajectories
            else self.tuning.autocorrelation / 2
        )
