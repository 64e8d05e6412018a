"""What either way of climbing finds: a mode, and a normal law about it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.adaptation.tuning import positive_definite

#: The distance, in sds, beyond which two peaks are different modes.
APART = 4.0


class Summit(NamedTuple):
    """A mode. Its normal law is `centre + root @ normals`, in a panel of the shared coordinates."""

    position: np.ndarray
    log_density: float
    centre: np.ndarray
    root: np.ndarray
    log_volume: float  #: With the log density, it gives the mode's mass but for a constant.
    is_level: bool = True  #: Otherwise the climb ended at an edge, or in a funnel that has no top.
    flat_axis: np.ndarray | None = None  #: One along which the density does not curve down.
    surrogate: Any = None  #: Of a panel's subjects.

    @classmethod
    def at(cls, position: np.ndarray, log_density: float, root: np.ndarray) -> Summit:
        """Return the summit whose normal law is of the whole position."""
        log_volume = np.log(abs(np.linalg.qr(root).R.diagonal())).sum()
        return cls(position, log_density, position, root, log_volume)

    @property
    def log_mass(self) -> float:
        """The log of the mode's mass, but for a constant."""
        return self.log_density + self.log_volume

    @property
    def covariance(self) -> np.ndarray:
        """That of the normal law."""
        return positive_definite(self.root @ self.root.T)

    def distance(self, centre: np.ndarray) -> float:
        """Return how many sds away another centre is."""
        return float(np.linalg.norm(np.linalg.solve(self.root, centre - self.centre)))
