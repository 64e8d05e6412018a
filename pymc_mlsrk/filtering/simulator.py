"""Simulation of an SDE's paths from the prior, with no data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pymc_mlsrk.filtering.compiled_model import CompiledModel
from pymc_mlsrk.filtering.grid import Grid
from pymc_mlsrk.filtering.job import padded
from pymc_mlsrk.filtering.recorder import Recorder
from pymc_mlsrk.filtering.records import FINE, Selection
from pymc_mlsrk.filtering.setup import FilterSetup
from pymc_mlsrk.filtering.workspace import Workspace

_MOST_FLOATS_AT_STEPS = 2**23  # 64 MB.


def without_data(
    model: CompiledModel, grid: Grid, count: int, paths: int, places: np.ndarray | None
) -> FilterSetup:
    """Return a setup in which the loop moves the particles, and never weighs or resamples them."""
    no_data = np.zeros((grid.rows, 1))
    return FilterSetup(model, grid, no_data, count, paths, Selection.NONE, places=places)


def final_states(setup: FilterSetup, parameters: np.ndarray, key: int) -> np.ndarray:
    """Simulate once, and return only where each path ends: by path, particle and state."""
    workspace = Workspace(setup)
    workspace.run(parameters, key)
    return workspace.job.cloud[:, :-1, : setup.particles].transpose(0, 2, 1)


class PathSimulator:
    """Simulates paths at the rows of a grid, given a setup from `without_data`.

    Parameters
    ----------
    setup
        The model, the steps and the number of paths.
    given_start
        Whether each call is given the first state, in place of the model's.
    restarts
        Whether each call is given the states from which to go on after each row.
    """

    def __init__(
        self, setup: FilterSetup, *, given_start: bool = False, restarts: bool = False
    ) -> None:
        fields: dict[str, Any] = {"start": 0} if given_start else {}
        if restarts:
            fields["restarts"] = np.zeros((setup.grid.rows, setup.model.states, setup.particles))
        self._recorder = Recorder(setup, **fields)

    def __call__(
        self,
        parameters: np.ndarray,
        key: int,
        *,
        start: np.ndarray | None = None,
        restarts: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return states by row, state and particle, as `restarts` are, until the next call."""
        job = self._recorder.job
        if start is not None:
            job.cloud[FINE, :-1] = start[:, None]
        if restarts is not None:
            job.restarts[:] = restarts
        self._recorder.run(parameters, key)
        return self._recorder.history().states[:, FINE]


class CoupledSimulator:
    """Simulates fine and coarse paths on the same noise, given a setup with `paths=2`."""

    def __init__(self, setup: FilterSetup, *, given_start: bool = False) -> None:
        grid, shape = setup.grid, (setup.paths, setup.model.states, padded(setup.particles))
        steps = grid.most_steps + len(grid.with_room().edges) - 1
        steps *= steps * math.prod(shape) <= _MOST_FLOATS_AT_STEPS
        self._states = np.zeros((grid.rows + steps, *shape))
        history, trail = np.split(self._states.reshape(-1, *shape[1:]), [grid.rows * setup.paths])
        fields: dict[str, Any] = {"start": 0} if given_start else {}
        self._workspace = Workspace(setup, history=history, trail=trail, **fields)

    def __call__(
        self, parameters: np.ndarray, key: int, rows: np.ndarray, start: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the states at some rows, by row, path, state and particle; and their ranges.

        A range is over the first fine path's steps, or over its rows if the steps are too many.
        """
        if start is not None:
            self._workspace.job.cloud[FINE, :-1] = start[:, None]
        self._workspace.run(parameters, key)
        first = self._states[:, FINE, :, 0].T.copy()
        return self._states[rows], np.ptp(first, axis=1)
