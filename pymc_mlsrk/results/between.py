"""Read a replayed path between the rows, at times that are the same for every draw.

A filter's own steps will not always do. Moving events shift them from draw to draw, and an exact
step spans a whole gap.
"""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from pymc_mlsrk.filtering.grid import Grid
from pymc_mlsrk.filtering.preparation import SAME_TIME
from pymc_mlsrk.filtering.workspace import Workspace
from pymc_mlsrk.linear.routines import Law
from pymc_mlsrk.model.inputs.grid import step_by_step
from pymc_mlsrk.model.numerics import STEPPING_LEVEL
from pymc_mlsrk.model.series import Series

_NO_NOISE = 1e-12  # An eigenvalue of a correlation matrix that is only rounding.


class StepReader:
    """Gives one series' paths at the points of `grid`.

    Steps that are exact by default are filled in, at the times that Heun's steps would have had.
    """

    def __init__(self, series: Series, level: int | None) -> None:
        self._series = series
        self._fills_in = series.sde.numerics.scheme.reads_law and series.sde.numerics.is_default
        self.grid = series.grid(level)
        if self._fills_in:
            self.grid = step_by_step(replace(series.timeline, divides=True).grid(STEPPING_LEVEL))

    @functools.cached_property
    def _fine_steps(self) -> Workspace:
        return Workspace(self._series.sde.simulation(self.grid, 1, self._series.subject))

    def __call__(
        self, path: np.ndarray, taken: Grid, parameters: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a path, given by point and state on the steps that its filter has `taken`."""
        if self._fills_in:
            self._fine_steps.run(parameters, 0)
            fine = self._fine_steps.placed_grid()
            known = np.rint(_locate(taken, fine)).astype(int)
            laws = Law.split(self._fine_steps.job.transitions[: fine.all_steps], path.shape[1])
            path, taken = _bridged(path, known, fine.points().times, laws, rng), fine
        if not len(self.grid.moving.times):
            return path
        places = _locate(self.grid, taken)
        return np.transpose([np.interp(places, np.arange(len(path)), state) for state in path.T])


def _locate(grid: Grid, among: Grid) -> np.ndarray:
    """Return the index of each of a grid's points among another's; a fraction if it is between."""
    points, others = grid.points(), among.points()
    slack = 2 * SAME_TIME * abs(grid.times).max()
    first = np.searchsorted(others.times, points.times - slack)
    last = np.searchsorted(others.times, points.times + slack, side="right") - 1
    follows_event = np.diff(points.times, prepend=points.times[0]) == 0
    places = np.where(follows_event, last, first).astype(float)
    between = last < first
    before, after = others.times[last[between]], others.times[first[between]]
    places[between] = last[between] + (points.times[between] - before) / (after - before)
    places[points.slots < grid.rows] = np.flatnonzero(others.slots < among.rows)
    return places


def _bridged(
    values: np.ndarray, known: np.ndarray, times: np.ndarray, laws: Law, rng: np.random.Generator
) -> np.ndarray:
    """Draw a linear SDE's states at some `times`, given their `values` at the indices `known`.

    Each stretch is simulated freely from its start, and then corrected by its regression on the
    miss at its end (Durbin and Koopman, 2002). `laws` has one for each step between two times.
    """
    states = values.shape[1]
    path, covariances = np.zeros((len(times), states, 1)), np.zeros((len(times), states, states))
    path[known, :, 0] = values
    step_into = np.cumsum(np.diff(times, prepend=times[0]) > 0) - 1
    starts, lengths = known[:-1][np.diff(known) > 1], np.diff(known)[np.diff(known) > 1]
    normals = rng.standard_normal(laws.shift.shape)

    x, covariance = path[starts], covariances[starts]
    for n in range(1, lengths.max(initial=0) + 1):
        going = lengths >= n
        steps = step_into[starts[going] + n]
        shift, factor, exponential = (part[steps] for part in laws)
        x[going] = exponential @ x[going] + shift + factor @ normals[steps]
        carried = exponential @ covariance[going] @ exponential.mT
        covariance[going] = carried + factor @ factor.mT
        inside = lengths > n
        path[starts[inside] + n], covariances[starts[inside] + n] = x[inside], covariance[inside]

    pull = _solved(covariance, path[starts + lengths] - x)
    for n in range(lengths.max(initial=0) - 1, 0, -1):
        inside = lengths > n
        points = starts[inside] + n
        pull[inside] = laws.exponential[step_into[points + 1]].mT @ pull[inside]
        path[points] += covariances[points] @ pull[inside]
    return path[..., 0]


def _solved(covariances: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """Apply each covariance's pseudo-inverse, on a scale that the states' units do not affect."""
    sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))[..., None]
    sds = np.where(sds > 0, sds, 1.0)
    correlations = covariances / sds / sds.mT
    return np.linalg.pinv(correlations, _NO_NOISE, hermitian=True) @ (misses / sds) / sds
