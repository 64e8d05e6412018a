"""A normal approximation to each subject's specific coordinates, given the shared ones.

It is Laplace's approximation to the true prior times a surrogate of the likelihood, so it runs no
filter. It is a pure function of the shared coordinates and only shapes proposals, so a poor
approximation costs speed, and never accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.mcmc.panel.laplace import Tables, bind_step, stencil
from pymc_mlsrk.posterior.target import Target


@dataclass(frozen=True)
class Surrogate:
    """A quadratic in each subject's features, which stands for its log-likelihood.

    At features f it is `slope' (f - centre) - (f - centre)' curvature (f - centre) / 2`. The other
    fields steer the search for each subject's conditional mode.
    """

    centre: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    anchor: np.ndarray  #: The specific coordinates at which the search begins.
    steps: np.ndarray  #: Of its finite differences.
    rounds: int  #: How many Gauss-Newton steps it takes.


class Normal(NamedTuple):
    """By subject: specific coordinates are `mean + factor @ residuals`."""

    mean: np.ndarray
    factor: np.ndarray
    whiten: np.ndarray  #: The factor's inverse.
    log_scale: float  #: The log of all the factors' determinants.

    def residuals(self, specific: np.ndarray) -> np.ndarray:
        """Standardise the coordinates."""
        return (self.whiten @ (specific - self.mean)[..., None])[..., 0]

    def specific(self, residuals: np.ndarray) -> np.ndarray:
        """Undo `residuals`."""
        return self.mean + (self.factor @ residuals[..., None])[..., 0]


class Conditional:
    """Finds each subject's mode by Gauss-Newton steps, with finite differences for all at once."""

    def __init__(self, target: Target, surrogate: Surrogate) -> None:
        assert target.structure is not None
        structure = target.structure
        self.shared = structure.shared
        self.is_specific = structure.specific >= 0
        self._places, (count, size) = structure.specific[self.is_specific], structure.specific.shape
        self._size, self._rounds = target.size, surrogate.rounds
        self._anchor, nothing = surrogate.anchor * self.is_specific, np.zeros(len(structure.shared))
        self._offsets = np.array([self.join(nothing, p * surrogate.steps) for p in stencil(size)])
        self._positions, outputs, self._find_terms = target.terms_by_rows(len(self._offsets))
        places = (
            each % outputs.shape[1] for each in (structure.specific_terms, structure.features)
        )
        numbers = (surrogate.centre, surrogate.slope, surrogate.curvature, surrogate.steps)
        self._tables = Tables(
            *(
                np.array(each, np.int64, order="C")
                for each in (*places, structure.takes_log, self.is_specific)
            ),
            *(np.array(each, float, order="C") for each in (*numbers, self._anchor)),
            *(np.zeros(shape) for shape in ((count, size, size), (count, size, size), (1,))),
        )
        self._step = bind_step(self._tables, outputs)

    def split(self, position: np.ndarray) -> np.ndarray:
        """Return the specific coordinates, by subject."""
        specific = np.zeros(self.is_specific.shape)
        specific[self.is_specific] = position[self._places]
        return specific

    def join(self, shared: np.ndarray, specific: np.ndarray) -> np.ndarray:
        """Return a position."""
        position = np.empty(self._size)
        position[self.shared], position[self._places] = shared, specific[self.is_specific]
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
