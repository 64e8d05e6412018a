"""Propose in coordinates from which the skew is taken out, so that a symmetric proposal fits.

The log of a scale that may be near zero has a long tail to one side and a wall to the other. A
proposal that fits the bulk seldom enters that tail, and is then slow to leave it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mlsrk.mcmc.base import Randoms
from pymc_mlsrk.mcmc.proposals import Proposal


def yeo_johnson(z: np.ndarray, tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Yeo and Johnson's (2000) transform with power `1 + tilt`, and its log slope."""
    signs, logs = np.sign(z), np.log1p(abs(z))
    powers = 1 + signs * tilt
    return signs * np.expm1(powers * logs) / powers, (powers - 1) * logs


@dataclass(frozen=True)
class Warp:
    """An increasing map of each coordinate, with a fixed point and a slope of one at `centre`."""

    centre: np.ndarray
    scale: np.ndarray
    tilt: np.ndarray

    def __call__(self, positions: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the image, and the log of the Jacobian."""
        bent, log_slopes = yeo_johnson((positions - self.centre) / self.scale, self.tilt)
        return self.centre + self.scale * bent, float(log_slopes.sum())

    def undo(self, image: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the position with an image, and the log of the map's Jacobian there."""
        position, log_slopes, _ = self.inverse(image)
        return position, float(log_slopes.sum())

    def inverse(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the position, the map's log slopes there, and their derivatives in the image."""
        bent = (image - self.centre) / self.scale
        signs = np.sign(bent)
        tilts = signs * self.tilt
        growth = (1 + tilts) * abs(bent)
        logs = np.log1p(growth) / (1 + tilts)
        position = self.centre + self.scale * signs * np.expm1(logs)
        return position, tilts * logs, self.tilt / (self.scale * (1 + growth))


class Warped:
    """Makes a proposal in a warp's coordinates, and corrects for the change of variables."""

    def __init__(self, proposal: Proposal, warp: Warp) -> None:
        self._proposal, self._warp = proposal, warp

    def draw_variates(self, rng: np.random.Generator, count: int) -> Sequence[Any]:
        """Return the inner proposal's variates."""
        return self._proposal.draw_variates(rng, count)

    def __call__(self, position: np.ndarray, randoms: Randoms) -> tuple[str, np.ndarray, float]:
        """Return the proposal's name, the position, and the Hastings correction."""
        image, log_jacobian = self._warp(position)
        name, image, log_correction = self._proposal(image, randoms)
        proposed, new_log_jacobian = self._warp.undo(image)
        return name, proposed, log_correction + log_jacobian - new_log_jacobian
