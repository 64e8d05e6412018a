"""Measure the approximation's error, and correct the Gaussian filter by a quadratic fitted to it.

The error is the particle filter's log-likelihood less the Gaussian filter's. Each trajectory gives
one estimate of it, at its end, whether or not that is accepted. So where the Gaussian filter has a
false ridge, the trajectories that run along it teach the correction to hold the later ones in.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.adaptation.quadratic import MOST_POINTS, fit_quadratic
from pymc_mlsrk.adaptation.record import Call
from pymc_mlsrk.mcmc.hamiltonian import trajectory_in

# In median absolute deviations. Beyond it a weight falls as the distance grows, so that a filter
# that breaks cannot tilt a fit.
_USUAL_ERROR = 4.0
_BULK_RANGES = 1.3  # With 18 parameters a fall of 8 then counts in full, as suited cholera.
_MOST_CONVEX = 0.3  # Of the posterior's own curvature. With more, trajectories can run away.
_FIT_WORK = 0.5  # Times the cube of the points, as timed.
_CALLS_A_FIT = 3  # The work that a fit may take, if it has over the usual points.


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


def points_worth_fitting(call_work: float) -> int:
    """Return how many of the latest errors to fit: more, the dearer a filter call is."""
    return max(MOST_POINTS, round((_CALLS_A_FIT * call_work / _FIT_WORK) ** (1 / 3)))


class Measured(NamedTuple):
    """One estimate of the error. Those in one group are off by the same constant."""

    position: np.ndarray
    error: float
    group: Hashable
    log_density: float = 0.0  #: The true one, as estimated. Subjects' own terms would swamp it.


def measured_along(updates: Sequence[Call]) -> list[Measured]:
    """Return what a chain's trajectories have measured.

    A filter's log is low by half its variance, so each choice of filter is a group. So is the start
    and the end of a trajectory that keeps its keys, in which most of the noise cancels.
    """
    found = []
    for n, (_, choice, info) in enumerate(updates):
        if not (info and (made := trajectory_in(info)) and (end := made.path.end)):
            continue
        if math.isnan(made.start_error):
            height = end.site.log_density + made.end_error
            found.append(Measured(end.site.position, made.end_error, choice, height))
        else:
            half = (made.end_error - made.start_error) / 2
            found += [Measured(made.start.position, -half, n), Measured(end.site.position, half, n)]
    return found


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights**2, method="inverted_cdf"))


class Errors(NamedTuple):
    """Many estimates, as arrays."""

    positions: np.ndarray
    values: np.ndarray
    groups: np.ndarray
    heights: np.ndarray

    @classmethod
    def of(cls, measured: Sequence[Measured]) -> Errors:
        """Gather some estimates, and number their groups."""
        numbers: dict[Hashable, int] = {}
        groups = [numbers.setdefault(each.group, len(numbers)) for each in measured]
        positions, values = [each.position for each in measured], [each.error for each in measured]
        heights = [each.log_density for each in measured]
        return cls(*map(np.array, (positions, values, groups, heights)))

    @property
    def weights(self) -> np.ndarray:
        """Inverse sds, under which a point counts for little if it lies far below the bulk."""
        # A normal law's heights have a range of about the root of twice its dimension.
        reach = _BULK_RANGES * math.sqrt(2 * self.positions.shape[1])
        falls = np.quantile(self.heights, 0.9, method="higher") - self.heights
        return 1 / np.hypot(1, np.maximum(falls / reach - 1, 0))

    @property
    def variance(self) -> float:
        """The errors' variance, with the filter's own; infinite if the filter mostly died."""
        _, values, groups, _ = self._finite()
        freedom = len(values) - len(np.unique(groups))
        if 2 * len(values) < len(self.values) or freedom < 1:
            return math.inf
        return sum(values[groups == n].var() * np.sum(groups == n) for n in set(groups)) / freedom

    def _finite(self) -> Errors:
        return Errors(*(each[np.isfinite(self.values)] for each in self))

    def fitted(self, places: np.ndarray, root: np.ndarray, *, is_whole: bool) -> Correction | None:
        """Return the quadratic in some coordinates, given a root of their covariance.

        The fit is shrunk towards no error. If the error `is_whole`, being all of the
        log-likelihood, it is shrunk towards the curvature that the covariance implies.
        """
        if not (places.size and 0 < self.variance < math.inf):
            return None
        positions, values, groups, _ = finite = self._finite()
        weights, whiten = finite.weights, np.linalg.inv(root)
        centre = np.average(positions[:, places], axis=0, weights=weights**2)
        points = (positions[:, places] - centre) @ whiten.T
        values = values + is_whole * (points**2).sum(axis=1) / 2
        distances = abs(values - _median(values, weights))
        usual = _USUAL_ERROR * _median(distances, weights) or 1.0
        weights = np.minimum(weights, 1 / np.hypot(1, distances / usual))
        fit = fit_quadratic(points, values, groups, weights)
        curvatures, axes = np.linalg.eigh(fit.curvature)
        bounded = (axes * np.maximum(curvatures + is_whole, -_MOST_CONVEX)) @ axes.T
        return Correction(places, centre, fit.slope @ whiten, whiten.T @ bounded @ whiten)

    def misfit(self, root: np.ndarray, *, is_whole: bool) -> float:
        """Return the median distance of each half of the errors from the fit to the other half."""
        is_odd, misses = np.arange(len(self.values)) % 2 == 1, []
        for is_fitted in (is_odd, ~is_odd):
            half, (positions, values, *_) = (
                Errors(*(each[picked] for each in self)) for picked in (is_fitted, ~is_fitted)
            )
            if (fit := half.fitted(np.arange(len(root)), root, is_whole=is_whole)) is None:
                return math.inf
            left = values - [fit(position)[0] for position in positions]
            misses += list(abs(left - np.nanmedian(left)))
        return float(np.median(np.nan_to_num(misses, nan=math.inf)))
