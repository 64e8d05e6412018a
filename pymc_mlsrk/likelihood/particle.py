"""The particle filter: bootstrap or guided, for one level or for coupled levels."""

from __future__ import annotations

import functools

import numpy as np

from pymc_mlsrk.filtering.job import ESS
from pymc_mlsrk.filtering.records import Estimate
from pymc_mlsrk.filtering.workspace import FilterSetup, Workspace, padded
from pymc_mlsrk.likelihood.base import Likelihood


class ParticleFilter(Likelihood):
    """The product over rows of the particles' mean weight, which is unbiased (Del Moral, 2004)."""

    @staticmethod
    def suits(setup: FilterSetup) -> bool:
        """Return True: it serves any model."""
        return True

    @functools.cached_property
    def workspace(self) -> Workspace:
        """The compiled loop's job."""
        return Workspace(self.setup)

    def estimate(self, parameters: np.ndarray, key: int) -> Estimate:
        """Run the filter once."""
        return self.workspace.run(parameters, key)

    @property
    def work(self) -> float:
        """The cost of a run. The coefficients were fitted to timings."""
        model, grid, paths = self.setup.model, self.setup.grid, self.setup.paths
        # A coarse path takes half the steps of a fine one or its twin.
        moves, steps, rows = (1, 1.5, 2.5)[paths - 1], float(grid.most_steps), grid.rows
        width = padded(self.setup.particles)
        if model.guide is not None:
            work, levels = model.guide.work, self.setup.levels
            building = (1, 1.5)[levels - 1] * work.step * steps + levels * work.row * rows
            moving = moves * work.particle_step * steps + paths * work.particle_row * rows
            return building + width * moving
        step = 0.8 * model.step_noises + 0.04 * model.step_operations * moves
        row = (3 + 0.5 * model.states) * (1 + 0.9 * (paths - 1))
        return (width + 16) * (step * steps + row * rows)

    def weight_variance(self, parameters: np.ndarray, key: int) -> float:
        """Run once; return the variance of the weights over their squared mean, summed over rows.

        A row's term is `particles / ESS - 1`. Their sum is about the count at which the likelihood
        estimate has a relative variance of one, if shared ancestors are ignored.
        """
        particles, ess = self.setup.particles, self.workspace.job.report[:, ESS]
        ess[:] = particles  # A row that is not resampled hands its weights on to the next.
        self.estimate(parameters, key)
        return float(np.sum(particles / np.maximum(ess, 1) - 1))
