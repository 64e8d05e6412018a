"""What warm-up learns, and how it learns the posterior's shape from draws."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.particle_count import TOO_NOISY
from pymc_mlsrk.sampling.warp import Warp

#: A walk's best step on a normal target, in sds, times the square root of the dimension.
WALK_STEP = 2.4
_SCALED_STEP = 2.1  # The step's length in Sherlock et al.'s formula; it accepts 29% at no noise.
_TRUSTED_SCALES = (0.05, 3)  # A walk's scale beyond these tells of noise, not of the shape's size.
_SCALE_MEMORY = 8  # A power of the trust: the scale returns to 1 unless the shape is mostly new.
_FULL_LEAP = 0.8  # From this scale a leap is made an independent draw, which is cheaper.
_LEAST_DISCRETE_VARIANCE = 0.01  # A discrete coordinate may not have moved at all.
_ROUNDING = 1e-13  # Outweighs Cholesky's rounding, yet allows a ridge 1e6 times as long as wide.


def positive_definite(covariance: np.ndarray) -> np.ndarray:
    """Return a covariance that rounding cannot make singular."""
    return covariance + np.diag(_ROUNDING * covariance.diagonal())


@dataclass(frozen=True)
class PanelTuning:
    """The settings of a chain over many subjects. The arrays but the first are by subject."""

    shared: np.ndarray  #: The places of the coordinates that the chain's `Tuning` is about.
    counts: np.ndarray  #: Of particles.
    # The surrogate of the log-likelihood.
    centre: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    # Where the search for the conditional mode begins, its differences, and its steps.
    anchor: np.ndarray
    steps: np.ndarray
    rounds: int
    scales: np.ndarray  #: Of the walks, relative to the conditional law.
    leap_share: float


@dataclass(frozen=True)
class Tuning:
    """A chain's settings. Two kinds of proposal share one estimate of the posterior's shape.

    A *walk* is a Gaussian random walk. A *leap* moves towards a fresh draw from a Student t with
    that shape. Where the shape fits, leaps are nearly independent draws; walks are safe where it
    does not.
    """

    centre: np.ndarray
    covariance: np.ndarray
    particles: int
    walk_scale: float = 1.0  #: Relative to `WALK_STEP`.
    leap_scale: float = 0.5  #: From 0, stay, to 1, forget the current position.
    leap_share: float = 0.0
    log_balance: float = 0.0
    #: The variance of the log-likelihood estimate, as last measured.
    noise: float = 1.0
    #: Updates for one independent draw, as last estimated.
    autocorrelation: float = 4.0
    guide: str = "off"
    #: By how much the guide's log-likelihood is too low, if it is failing and there is no other.
    shortfall: float = 0.0
    panel: PanelTuning | None = None
    #: The coordinates in which the shape is given and proposals are made, if not the position's.
    warp: Warp | None = None

    @classmethod
    def from_lists(cls, fields: dict[str, Any]) -> Tuning:
        """Undo `dataclasses.asdict`, after JSON has made lists of the arrays."""
        size, panel, warp = len(fields["centre"]), fields.get("panel"), fields.get("warp")
        if panel is not None:
            arrays = {name: np.array(v) for name, v in panel.items() if isinstance(v, list)}
            panel = PanelTuning(**panel | arrays | {"shared": np.array(panel["shared"], int)})
        shape: dict[str, Any] = {
            "centre": np.array(fields["centre"]),
            "covariance": np.reshape(fields["covariance"], (size, size)),
            "panel": panel,
            "warp": warp and Warp(**{name: np.array(each) for name, each in warp.items()}),
        }
        return cls(**fields | shape)

    def walked(self, coordinates: np.ndarray) -> np.ndarray:
        """Return those, along the last axis, that the centre and the covariance are about."""
        return coordinates if self.panel is None else coordinates[..., self.panel.shared]

    @property
    def counts(self) -> tuple[int, ...] | None:
        """Each subject's particles, if they have their own."""
        return None if self.panel is None else tuple(self.panel.counts.tolist())

    @property
    def choice(self) -> FilterChoice:
        """The guide and the particles."""
        return FilterChoice(self.guide, self.particles)

    @property
    def wanted_acceptance(self) -> float:
        """The acceptance rate of a well-scaled proposal at this noise (Sherlock et al., 2015)."""
        return math.erfc(math.sqrt((2 * min(self.noise, TOO_NOISY) + _SCALED_STEP**2) / 8))

    def refitted(self, positions: np.ndarray, discrete: np.ndarray) -> Tuning:
        """Blend the shape with that of draws, by chain, draw and coordinate.

        The old shape counts as a couple of independent draws, so that a chain that has hardly
        moved cannot collapse the proposal.
        """
        size = len(self.centre)
        if size == 0:
            return self
        positions, discrete = self.walked(positions), self.walked(discrete)
        moves = np.diff(positions, axis=1).any(axis=2).sum()
        old_moves = 4 * size + size**2  # A walk needs about `size` moves for each coordinate.
        trust = moves / (moves + old_moves)
        pooled, warp = positions.reshape(-1, size), None
        if self.panel is not None and not discrete.any():
            warp = Warp.fitted(pooled, moves)
            pooled, _ = warp(pooled)
        spread = np.atleast_2d(np.cov(pooled.T, ddof=0))
        # The walk's scale has been making up for the old shape's size.
        scale = np.clip(self.walk_scale, *_TRUSTED_SCALES)
        old = self.covariance * scale**2
        covariance = trust * spread + (1 - trust) * old
        covariance = positive_definite(covariance) + np.diag(_LEAST_DISCRETE_VARIANCE * discrete)
        walk_scale = float(scale ** (trust**_SCALE_MEMORY))
        leap_scale = 1.0 if self.leap_scale > _FULL_LEAP else self.leap_scale
        return replace(
            self,
            centre=pooled.mean(axis=0),
            covariance=covariance,
            walk_scale=walk_scale,
            leap_scale=leap_scale,
            warp=warp,
        )
