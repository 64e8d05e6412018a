"""The update of the coordinates that the subjects share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mlsrk.mcmc.base import Info, Kernel, Randoms, accepts
from pymc_mlsrk.mcmc.panel.by_subject import PanelDensity
from pymc_mlsrk.mcmc.proposals import Proposal
from pymc_mlsrk.posterior.density import State


class SharedUpdate(Kernel):
    """Metropolis-Hastings on the shared coordinates, which the subjects follow.

    Each subject's specific coordinates are `mean(shared) + factor(shared) @ residuals`, under a
    normal approximation to their conditional posterior. A proposal keeps the residuals, so it is
    nearly a move on the shared coordinates' marginal posterior, however the hierarchy is written.
    The ratio has the Jacobian of that map. It also keeps the keys, so that the errors of the
    filters' estimates largely cancel.
    """

    def __init__(self, panel: PanelDensity, proposal: Proposal) -> None:
        self._panel, self._proposal = panel, proposal

    def draw_variates(self, rng: np.random.Generator, count: int) -> Sequence[Any]:
        """Return the proposal's variates."""
        return self._proposal.draw_variates(rng, count)

    def __call__(self, state: State, randoms: Randoms) -> tuple[State, Info]:
        """Make one proposal."""
        panel = self._panel
        point, normal = panel.point_at(state), panel.normal_at(state)
        name, shared, log_correction = self._proposal(
            point.position[panel.structure.shared], randoms
        )
        if panel.target.allows_discrete(panel.structure.join(shared, normal.mean)):
            position, moved = panel.follow(point.position, normal, shared)
            proposed = panel.evaluate(position, point.keys, near=point)
            log_jacobian = moved.log_scale - normal.log_scale
            gain = proposed.state.log_density - state.log_density
            if accepts(gain + log_jacobian + log_correction, randoms.exponential):
                return panel.moved_to(proposed, moved), Info(name, True)
        return state, Info(name, False)
