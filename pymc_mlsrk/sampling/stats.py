"""The sampler stats of a draw.

Some record the exact parameter values at which the filters ran. A replay needs them because PyMC
back-transforms a draw with different code from the chain's, and the results can differ in the last
bit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_mlsrk import legacy
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.mcmc.base import Info
from pymc_mlsrk.mcmc.hamiltonian import HAMILTONIAN, trajectory_in
from pymc_mlsrk.model.key import GUIDES
from pymc_mlsrk.posterior.density import Density, State
from pymc_mlsrk.posterior.target import Target

#: The name of a stat that is present if another step method samples some of an SDE's parameters.
SHARED = "shares_parameters"


def draw_stats(density: Density, state: State, infos: Sequence[Info]) -> dict[str, float]:
    """Return the stats of a state, and of the updates that led to it."""
    guide, particles, sampling = density.most_used
    return {
        "acceptance": sum(info.accepted for info in infos) / len(infos) if infos else math.nan,
        "log_likelihood_estimate": state.log_likelihood,
        "log_prior": state.log_prior,
        "particles": particles,
        "guide": GUIDES.index(guide),
        "sampling": int(sampling),
        "updates": len(infos),
        "lost": state.lost_fine,
        "gradients": sum(each.path.steps for each in map(trajectory_in, infos) if each),
    }


def has_diverged(infos: Sequence[Info]) -> bool:
    """Return whether a trajectory diverged in any of some updates."""
    return any(each.path.has_diverged for each in map(trajectory_in, infos) if each)


def kernel_stat(chain: TunedChain) -> int:
    """Return 0 for Metropolis-Hastings, 1 for corrected trajectories, and 2 for plain ones."""
    return 1 + chain.needs_no_correction if chain.tuning.trajectories else 0


def arviz_stats(stats: dict[str, float]) -> dict[str, float]:
    """Return the stats that ArviZ knows, given the `draw_stats` of a step that samples alone."""
    log_density = stats["log_prior"] + stats["log_likelihood_estimate"]
    return {"lp": log_density, "acceptance_rate": stats["acceptance"]}


class Stats:
    """Gives all the stats of a step's draws, and lists those that depend on its model."""

    def __init__(self, target: Target, *, is_alone: bool) -> None:
        self._is_alone, self._kinetic = is_alone, math.nan
        self._exact = {
            label: element
            for name, elements in target.inexact.items()
            for label, element in zip(
                exact_labels(name, elements.shape), elements.flat, strict=True
            )
        }
        self._flags = {SHARED: True} if target.is_shared else {}
        # PyMC would stack a stat with that of the same name from NUTS, and so change its shape.
        self._diverging = "diverging" if is_alone else "mlsrk_diverging"
        known = ["lp", "acceptance_rate", *["step_size", "energy"] * target.has_gradients]
        self.added: dict[str, type] = dict.fromkeys([*self._exact, *known * is_alone], np.float64)
        self.added |= dict.fromkeys([*self._flags, self._diverging], bool)

    def of(self, chain: TunedChain, infos: Sequence[Info]) -> dict[str, Any]:
        """Return the stats of a chain's state, and of the updates that led to it."""
        stats: dict[str, Any] = draw_stats(chain.density, chain.state, infos) | self._flags
        stats |= {"kernel": kernel_stat(chain), self._diverging: has_diverged(infos)}
        if self._is_alone:
            stats |= arviz_stats(stats)
        if "energy" in self.added:
            # The momentum is that which the latest trajectory left.
            for info in infos:
                if made := trajectory_in(info):
                    self._kinetic = made.path.kinetic + info.accepted * made.path.kinetic_change
            stats["step_size"] = chain.scales.get(HAMILTONIAN, math.nan)
            stats["energy"] = self._kinetic - stats["lp"] if chain.tuning.trajectories else math.nan
        if self._exact:
            values = chain.target.values(chain.state.position)
            stats |= {label: values.item(element) for label, element in self._exact.items()}
        return stats


def exact_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return the name of a stat for each of a variable's elements; PyMC takes only scalars."""
    return [f"exact_{name}{list(index) or ''}" for index in np.ndindex(shape)]


def exact_values(stats: xr.Dataset, name: str, values: np.ndarray) -> np.ndarray:
    """Replace each draw by the chain's recorded value, where the two differ only by rounding."""
    labels = exact_labels(name, values.shape[2:])
    if not labels or any(label not in stats or stats[label].ndim != 2 for label in labels):
        return values
    exact = np.stack([stats[label].values for label in labels], axis=-1).reshape(values.shape)
    rounding = 100 * np.finfo(values.dtype).eps * (abs(exact) + abs(exact).mean(axis=(0, 1)))
    return np.where(abs(exact - values) <= rounding, exact, values)


def may_be_stale(stats: xr.Dataset) -> bool:
    """Return whether another step may have moved a draw after its likelihood was recorded."""
    return not {SHARED, *legacy.STATS_OF_OTHER_STEPS}.isdisjoint(stats)
