"""The terms in which callers ask for a run of the filter, and the records that it hands back."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.filtering.grid import Points

#: The paths that a particle can carry, in order.
FINE, COARSE, TWIN = 0, 1, 2


class Selection(IntEnum):
    """The weights by which particles are resampled."""

    NONE = 0  #: Nothing: simulate, and ignore the data.
    MIXTURE = 1  #: The mean of the paths' normalised weights; with one path, the plain filter.
    MAX = 2  #: The largest of the paths' observation densities, as in the paper.


class Sampling(IntEnum):
    """How the particles are spread. Keys and checkpoints store these numbers."""

    INDEPENDENT = 0
    SORTED = 1  #: Resampled in the order of their states, and moved by lattice noise.
    LEARNED = 2  #: Sorted, and resampled with a look-ahead that is learned from a pilot filter.


class Horizon(IntEnum):
    """How far ahead a guide looks."""

    OWN_ROW = 0  #: To the gap's own row, so that the particles target the filtering distribution.
    NEXT_DATA = 1  #: To the next time that has data.
    ALL_ROWS = 2


class Estimate(NamedTuple):
    """The outcome of one run."""

    #: By path, and last the normalising constant of the `Selection.MAX` weights, if they are used.
    log_likelihoods: list[float]
    #: By path: the share of weight that turned NaN or infinite, summed over the rows.
    lost: list[float]


class RowReport(NamedTuple):
    """The fine path's figures by row; NaN after a row at which every particle died."""

    log_likelihood: np.ndarray
    ess: np.ndarray
    lost: np.ndarray


class History(NamedTuple):
    """The particles of a recorded run. The next run overwrites them."""

    states: np.ndarray  #: By row, path, state and particle. Any record of the steps follows.
    ancestors: np.ndarray  #: By row, path and particle.
    weights: np.ndarray  #: At the last row, by path and particle. A live path's sum to one.
    selection: np.ndarray  #: The probabilities with which the last row's particles are resampled.
    points: Points | None  #: Where a lineage is read, if not at the rows.

    def resampled(self) -> np.ndarray:
        """Return the fine path's particles after each row's resampling, by row, state, particle."""
        ancestors = self.ancestors[:, FINE, None, : self.states.shape[-1]]
        return np.take_along_axis(self.states[:, FINE], ancestors, axis=2)

    def lineage(self, particle: int) -> np.ndarray:
        """Return the past of a last-row particle, by path, time and state."""
        return np.array([self._past(path, particle) for path in range(len(self.weights))])

    def _past(self, path: int, particle: int) -> np.ndarray:
        rows, line = len(self.ancestors), [particle]
        for row in range(rows - 2, -1, -1):
            line.append(self.ancestors.item(row, path, line[-1]))
        slots, particles = np.arange(rows), np.array(line[::-1])
        if self.points is not None:
            slots, particles = self.points.slots, particles[self.points.rows]
        return self.states[slots, path, :, particles]
