"""The settings of a chain over many subjects."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from pymc_mlsrk.adaptation.skew import fit_warp
from pymc_mlsrk.adaptation.trajectories import Trajectories
from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.mcmc.panel.conditional import Surrogate
from pymc_mlsrk.mcmc.warp import Warp

_SLOW_SUBJECTS = 0.01  # A quantile: the least of many estimates would be mostly their error.


@dataclass(frozen=True, kw_only=True)
class PanelTuning(Tuning):
    """The centre and the covariance are those of the shared coordinates, under the `warp`."""

    can_be_pooled: ClassVar[bool] = False  # The surrogate and the counts take filter calls.

    shared: np.ndarray  #: The places of the shared coordinates in a position.
    surrogate: Surrogate
    subject_scales: np.ndarray  #: Of each subject's random walk, relative to its conditional law.
    #: Of the subjects' proposals, those that are independent draws. Walks remain, for a subject
    #: whose law is far from normal.
    independent_share: float = 0.8
    warp: Warp | None = None

    def proposed(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the shared coordinates, along the last axis."""
        return coordinates[..., self.shared]

    def with_trajectories(self, settings: Trajectories) -> Self:
        """Also adopt their warp."""
        return replace(super().with_trajectories(settings), warp=settings.warp)

    def squared_jumps(self, positions: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """Return the shared coordinates' mean squared jumps, and then the slow subjects'."""
        changes = (np.diff(positions, axis=0)[counted] ** 2).mean(axis=0)
        of_all = changes / np.maximum(positions.var(axis=0), math.ulp(0))
        return np.append(
            super().squared_jumps(positions, counted), np.quantile(of_all, _SLOW_SUBJECTS)
        )

    def _in_proposal_space(
        self, draws: np.ndarray, discrete: np.ndarray, moves: int
    ) -> tuple[Self, np.ndarray]:
        if discrete.any():
            return replace(self, warp=None), draws
        warp = fit_warp(draws, moves)
        return replace(self, warp=warp), warp(draws)[0]
