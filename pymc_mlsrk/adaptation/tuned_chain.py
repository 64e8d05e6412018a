"""A chain that builds its kernel from a `Tuning`, and the questions that warm-up asks of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from pymc_mlsrk.adaptation.tuning import Snapshot, Tuning
from pymc_mlsrk.filtering.records import Selection
from pymc_mlsrk.mcmc.base import Info, Kernel
from pymc_mlsrk.mcmc.chain import Chain
from pymc_mlsrk.mcmc.proposals import CRANK_NICOLSON, WALK, Mixture
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.series import stepping_levels
from pymc_mlsrk.posterior.density import Density, State
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

_RENEWALS = 10  # Tries for a finite estimate. A filter that dies so often cannot be used.
_COARSE_LEVEL = 1  # At two steps between observations or fewer, a stable drift can overshoot.
# Degrees of freedom of the Crank-Nicolson proposal's Student t. Heavy tails cost little in a few
# dimensions and are wasted in many, so where they are needed they follow the dimension.
_HEAVIEST_TAILS, _LIGHTEST_TAILS = 2.0, 6.0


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
    def search(
        cls, target: Target, level: Level, position: np.ndarray, rng: np.random.Generator
    ) -> Self:
        """Return a chain that has found the posterior's bulk, from a position that may be poor."""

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

    @property
    @abstractmethod
    def updates_per_draw(self) -> float:
        """How many updates are worth making for each draw that `pm.sample` records."""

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
        return Snapshot(tuning, self.state, self.seed, self.updates)

    def proposal(self, alternate_scale: float = 1.0) -> Mixture:
        """Return the mixture of proposals that has the tuning's shape, and follows the `scales`."""
        tuning, discrete = self.tuning, self.tuning.proposed(self.target.discrete)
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
        self.density = Density(
            self.target, self.level, tuning.choice, tuning.log_balance, tuning.counts
        )
        return self.density

    def _adopt(self, tuning: Tuning) -> Kernel:
        self.tuning = tuning
        #: The proposals' scales by name, which warm-up adapts between two refits.
        self.scales = {WALK: tuning.walk_scale, CRANK_NICOLSON: tuning.crank_nicolson_scale}
        return self.build_kernel()
