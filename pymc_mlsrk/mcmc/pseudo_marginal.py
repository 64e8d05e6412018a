"""Pseudo-marginal Metropolis-Hastings (Andrieu and Roberts, 2009)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mlsrk.mcmc.base import Info, Kernel, Randoms, accepts
from pymc_mlsrk.mcmc.proposals import Proposal
from pymc_mlsrk.posterior.density import Density, State


class PseudoMarginal(Kernel):
    """Proposes a position and fresh keys together, and accepts by the estimated posterior.

    The estimate is unbiased, so the positions follow the true posterior for any number of
    particles. With a particle filter this is PMMH (Andrieu, Doucet and Holenstein, 2010).

    Parameters
    ----------
    density, proposal
        The posterior, and how positions are proposed.
    key_life
        Only every so many updates proposes fresh keys, and the others keep the state's. Where one
        key gives nearly the same error at two positions, that error then cancels in the ratio
        (Murray and Graham, 2016).
    """

    def __init__(self, density: Density, proposal: Proposal, key_life: int = 1) -> None:
        self._density, self._proposal, self._key_life = density, proposal, key_life

    def draw_variates(self, rng: np.random.Generator, count: int) -> Sequence[Any]:
        """Return the proposal's variates."""
        return self._proposal.draw_variates(rng, count)

    def __call__(self, state: State, randoms: Randoms) -> tuple[State, Info]:
        """Make one proposal."""
        name, position, log_correction = self._proposal(state.position, randoms)
        keys = state.keys if randoms.update % self._key_life else randoms.keys
        proposed = self._density(position, keys)
        if proposed is not None:
            log_ratio = proposed.log_density - state.log_density + log_correction
            if accepts(log_ratio, randoms.exponential):
                return proposed, Info(name, True)
        return state, Info(name, False)
