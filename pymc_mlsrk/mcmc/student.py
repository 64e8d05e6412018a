"""The heavy-tailed law of independent proposals, for chains and for importance sampling."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln


class Student:
    """A mixture of spherical Student t's, centred on zero.

    A small part that is wide or heavy is *defensive* (Hesterberg, 1995): it bounds the weights in
    tails that the main part misses.

    Parameters
    ----------
    sizes
        The dimension, or one for each subject.
    degrees, scales, shares
        The degrees of freedom, scale and probability of each part.
    """

    def __init__(
        self, sizes: ArrayLike, degrees: ArrayLike, scales: ArrayLike = 1.0, shares: ArrayLike = 1.0
    ) -> None:
        parts = np.broadcast_arrays(*np.atleast_1d(degrees, scales, shares))
        self._degrees, self._scales, shares = parts
        self._bounds, dimensions = np.cumsum(shares)[:-1], np.expand_dims(sizes, -1)
        self._powers = (self._degrees + dimensions) / 2
        self._spreads = self._degrees * self._scales**2
        self._log_peaks = (
            np.log(shares)
            + gammaln(self._powers)
            - gammaln(self._degrees / 2)
            - dimensions / 2 * np.log(math.pi * self._spreads)
        )

    def stretches(self, shape: int | tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Return factors, each of which turns a vector of standard normals into a draw."""
        parts = self._bounds.searchsorted(rng.random(shape))
        return np.sqrt(self._spreads[parts] / rng.chisquare(self._degrees[parts]))

    def log_density(self, squares: np.ndarray) -> np.ndarray:
        """Return the log density at points with these squared lengths."""
        falls = self._powers * np.log1p(squares[..., None] / self._spreads)
        return np.logaddexp.reduce(self._log_peaks - falls, axis=-1)
