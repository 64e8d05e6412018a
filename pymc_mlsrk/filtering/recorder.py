"""A run of the filter that keeps its particles, from which paths are read."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_mlsrk.filtering.new_jobs import aligned
from pymc_mlsrk.filtering.records import FINE, History
from pymc_mlsrk.filtering.setup import FilterSetup
from pymc_mlsrk.filtering.workspace import Workspace
from pymc_mlsrk.memory import check_memory
from pymc_mlsrk.native.lanes import WIDTH


class Recorder(Workspace):
    """Keeps the particles and their ancestors at every row, or also after `every_step`.

    With the same key it makes the very particles that the filter does.
    """

    def __init__(self, setup: FilterSetup, *, every_step: bool = False, **fields: Any) -> None:
        grid, paths, states = setup.grid, setup.paths, setup.model.states
        slots, width = grid.rows, setup.places_for_particles
        if every_step:
            slots += grid.most_steps + len(grid.with_room().edges) - 1
            what = f"{setup.particles:,} particles at each of {grid.all_steps:,} steps"
            check_memory(slots * paths * states * width, what, "Leave out every_step.")
        self._states = np.zeros((slots * paths, states, width))
        self._points = grid.points() if every_step else None
        self._points_move = every_step and len(grid.moving.times) > 0
        history, trail = np.split(self._states, [grid.rows * paths])
        genealogy = aligned(grid.rows, paths, width + WIDTH).view(np.int64)
        super().__init__(setup, history=history, trail=trail, genealogy=genealogy, **fields)

    def history(self) -> History:
        """Return the particles of the last run."""
        job, paths = self.job, len(self.job.totals)
        states, weights = self._states[..., : job.counts.max()], job.weights[:, : job.counts[-2]]
        totals = weights.sum(axis=1, keepdims=True)
        weights = weights / np.where(totals > 0, totals, 1)
        return History(
            states.reshape(-1, paths, *states.shape[1:]),
            job.genealogy,
            weights[:paths],
            weights[paths if paths > 1 else FINE],
            self.placed_grid().points() if self._points_move else self._points,
        )
