"""A normal approximation to each subject's own coordinates, given the shared ones.

It is Laplace's, for the true prior and a surrogate of the likelihood, so it runs no filter. It is
a pure function of the shared coordinates, so a poor one costs speed and never accuracy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_mlsrk.sampling.panel.laplace import Tables, bind_step, stencil
from pymc_mlsrk.sampling.proposal import PanelTuning
from pymc_mlsrk.sampling.target import Target


class Normal(NamedTuple):
    """By subject: own coordinates are `mean + factor @ residuals`."""

    mean: np.ndarray
    factor: np.ndarray
    whiten: np.ndarray  #: The factor's inverse.
    log_scale: float  #: The log of all the factors' determinants.

    def residuals(self, own: np.ndarray) -> np.ndarray:
        """Standardise the coordinates."""
        return (self.whiten @ (own - self.mean)[..., None])[..., 0]

    def own(self, residuals: np.ndarray) -> np.ndarray:
        """Undo `residuals`."""
        return self.mean + (self.factor @ residuals[..., None])[..., 0]


class Conditional:
    """Finds the approximation by Gauss-Newton steps, with differences for all subjects at once."""

    def __init__(self, target: Target, tuning: PanelTuning) -> None:
        assert target.structure is not None
        self._structure = structure = target.structure
        self.is_own = structure.own >= 0
        self._places, (count, size) = structure.own[self.is_own], structure.own.shape
        self._size, self._rounds = target.size, tuning.rounds
        self._anchor, nothing = tuning.anchor * self.is_own, np.zeros(len(structure.shared))
        self._offsets = np.array([self.join(nothing, p * tuning.steps) for p in stencil(size)])
        self._positions, outputs, self._find_terms = target.terms_by_rows(len(self._offsets))
        places = (each % outputs.shape[1] for each in (structure.own_terms, structure.features))
        numbers = (tuning.centre, tuning.slope, tuning.curvature, tuning.steps)
        self._tables = Tables(
            *(
                np.array(each, np.int64, order="C")
                for each in (*places, structure.takes_log, self.is_own)
            ),
            *(np.array(each, float, order="C") for each in (*numbers, self._anchor)),
            *(np.zeros(shape) for shape in ((count, size, size), (count, size, size), (1,))),
        )
        self._step = bind_step(self._tables, outputs)

    def split(self, position: np.ndarray) -> np.ndarray:
        """Return the own coordinates, by subject."""
        own = np.zeros(self.is_own.shape)
        own[self.is_own] = position[self._places]
        return own

    def join(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Return a position."""
        position = np.empty(self._size)
        position[self._structure.shared], position[self._places] = shared, own[self.is_own]
        return position

    def __call__(self, shared: np.ndarray) -> Normal:
        """Return the approximation."""
        tables = self._tables
        tables.mean[:] = self._anchor
        for _ in range(self._rounds):
            np.add(self._offsets, self.join(shared, tables.mean), out=self._positions)
            self._find_terms()
            self._step()
        mean, factor, whiten = tables.mean.copy(), tables.factor.copy(), tables.whiten.copy()
        return Normal(mean, factor, whiten, tables.log_scale.item())
