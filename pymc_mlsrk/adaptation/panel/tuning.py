"""The settings of a chain over many subjects."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.mcmc.panel.conditional import Surrogate
from pymc_mlsrk.mcmc.warp import Warp, yeo_johnson

_TILTS = np.linspace(-0.8, 0.8, 17)  # At one, the inverse of a warp would grow exponentially.
_DOUBT = 30  # Accepted moves, at which half of a measured tilt is believed.
_SLOW_SUBJECTS = 0.01  # A quantile: the least of many estimates would be mostly their error.


def fit_warp(draws: np.ndarray, moves: int) -> Warp:
    """Return the warp under which each column of draws is most like a normal sample.

    Each tilt maximises the profile likelihood of Yeo and Johnson (2000), and is then shrunk.
    """
    centre, sd = np.median(draws, axis=0), draws.std(axis=0)
    scale = np.where(sd > 0, sd, 1)
    bent, log_slopes = yeo_johnson((draws - centre) / scale, _TILTS[:, None, None])
    fits = log_slopes.mean(axis=1) - np.log(bent.std(axis=1) + 1e-300)
    return Warp(centre, scale, _TILTS[fits.argmax(axis=0)] * (sd > 0) * moves / (moves + _DOUBT))


@dataclass(frozen=True, kw_only=True)
class PanelTuning(Tuning):
    """The centre and the covariance are those of the shared coordinates, under the `warp`."""

    can_be_pooled: ClassVar[bool] = False  # The surrogate and the counts take filter calls.

    shared: np.ndarray  #: The places of the shared coordinates in a position.
    surrogate: Surrogate
    subject_scales: np.ndarray  #: Of each subject's random walk, relative to its conditional law.
    independent_share: float  #: Of the subjects' proposals, those that are independent draws.
    warp: Warp | None = None

    def proposed(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the shared coordinates, along the last axis."""
        return coordinates[..., self.shared]

    def squared_jumps(self, positions: np.ndarray) -> np.ndarray:
        """Return the shared coordinates' mean squared jumps, and then the slow subjects'."""
        changes = (np.diff(positions, axis=0) ** 2).mean(axis=0)
        of_all = changes / np.maximum(positions.var(axis=0), math.ulp(0))
        return np.append(super().squared_jumps(positions), np.quantile(of_all, _SLOW_SUBJECTS))

    def _in_proposal_space(
        self, draws: np.ndarray, discrete: np.ndarray, moves: int
    ) -> tuple[Self, np.ndarray]:
        if discrete.any():
            return replace(self, warp=None), draws
        warp = fit_warp(draws, moves)
        return replace(self, warp=warp), warp(draws)[0]
