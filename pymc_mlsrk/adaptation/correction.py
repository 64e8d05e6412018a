"""Measure the approximation's error, and correct the Gaussian filter by a quadratic fitted to it.

The error is the particle filter's log-likelihood less the Gaussian filter's. Each trajectory gives
one estimate of it, at its end, whether or not that is accepted.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.adaptation.quadratic import MOST_POINTS, fit_quadratic
from pymc_mlsrk.adaptation.record import Call
from pymc_mlsrk.mcmc.hamiltonian import trajectory_in
from pymc_mlsrk.model.key import FilterChoice

_WIDEST_ERROR = 6.0  # In median absolute deviations, so that one dying filter cannot tilt a fit.
_MOST_CONVEX = 0.3  # Of the posterior's own curvature. With more, trajectories can run away.


@dataclass(frozen=True)
class Correction:
    """`slope @ d - d @ curvature @ d / 2`, where d is a position's `places` less the centre."""

    places: np.ndarray
    centre: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient."""
        offset, gradient = position[self.places] - self.centre, np.zeros(len(position))
        gradient[self.places] = slope = self.slope - self.curvature @ offset
        return (self.slope + slope) @ offset / 2, gradient


class Errors(NamedTuple):
    """Estimates of the error. Those in one group are off by the same constant."""

    positions: np.ndarray
    values: np.ndarray
    groups: np.ndarray

    @classmethod
    def along(cls, updates: Sequence[Call]) -> Errors:
        """Collect the latest from a chain's updates.

        A filter's log is low by half its variance, so each choice of filter is a group. So is the
        start and the end of a trajectory that keeps its keys, in which most of the noise cancels.
        """
        rows: list[tuple[np.ndarray, float, int]] = []
        filters: dict[FilterChoice, int] = {}
        for n, (_, choice, info) in enumerate(updates):
            if not (info and (made := trajectory_in(info)) and (end := made.path.end)):
                continue
            if math.isnan(made.start_error):
                rows.append((end.site.position, made.end_error, filters.setdefault(choice, n)))
            else:
                half = (made.end_error - made.start_error) / 2
                rows += [(made.start.position, -half, n), (end.site.position, half, n)]
        positions, values, groups = zip(*rows[-MOST_POINTS:], strict=True) if rows else ((),) * 3
        return cls(np.array(positions), np.array(values), np.array(groups))

    @property
    def variance(self) -> float:
        """The errors' variance, with the filter's own; infinite if the filter mostly died."""
        _, values, groups = self._finite()
        freedom = len(values) - len(np.unique(groups))
        if 2 * len(values) < len(self.values) or freedom < 1:
            return math.inf
        return sum(values[groups == n].var() * np.sum(groups == n) for n in set(groups)) / freedom

    def _finite(self) -> Errors:
        return Errors(*(each[np.isfinite(self.values)] for each in self))

    def fitted(self, places: np.ndarray, root: np.ndarray) -> Correction | None:
        """Return the quadratic in some coordinates, given a root of their covariance."""
        if not (places.size and 0 < self.variance < math.inf):
            return None
        positions, values, groups = self._finite()
        values = values - np.median(values)
        widest = _WIDEST_ERROR * np.median(abs(values))
        centre, whiten = positions[:, places].mean(axis=0), np.linalg.inv(root)
        points = (positions[:, places] - centre) @ whiten.T
        fit = fit_quadratic(points, np.clip(values, -widest, widest), groups)
        curvatures, axes = np.linalg.eigh(fit.curvature)
        bounded = (axes * np.maximum(curvatures, -_MOST_CONVEX)) @ axes.T
        return Correction(places, centre, fit.slope @ whiten, whiten.T @ bounded @ whiten)
