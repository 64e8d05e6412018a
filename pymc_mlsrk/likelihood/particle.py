"""The particle filter: bootstrap or guided, for one level or for coupled levels."""

from __future__ import annotations

import functools

import numpy as np

from pymc_mlsrk.filtering.job import ESS, padded
from pymc_mlsrk.filtering.lattice import MOST_MOTIONS
from pymc_mlsrk.filtering.records import Estimate, Sampling
from pymc_mlsrk.filtering.setup import FilterSetup
from pymc_mlsrk.filtering.workspace import Workspace
from pymc_mlsrk.likelihood.base import Likelihood


def _work_of_particles(setup: FilterSetup) -> float:
    model, paths, width = setup.model, setup.paths, padded(setup.particles)
    # A coarse path takes half the steps of a fine one or its twin.
    moves, steps, rows = (1, 1.5, 2.5)[paths - 1], float(setup.grid.most_steps), setup.grid.rows
    sorting = 0.0
    if setup.sampling != Sampling.INDEPENDENT:
        lattice = min(model.brownian_motions, MOST_MOTIONS) * (rows + 0.15 * steps)
        sorting = 350 * rows + width * ((3 + 0.7 * model.states) * rows + lattice)
    if model.guide is not None:
        work = model.guide.work
        return sorting + width * (
            moves * work.particle_step * steps + paths * work.particle_row * rows
        )
    step = 0.8 * model.step_noises + 0.04 * model.step_operations * moves
    row = (3 + 0.5 * model.states) * (1 + 0.9 * (paths - 1))
    return sorting + (width + 16) * (step * steps + row * rows)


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
        setup, guide = self.setup, self.setup.model.guide
        work = _work_of_particles(setup)
        if setup.pilot_particles:
            pilot = setup._replace(particles=setup.pilot_particles, paths=1)
            learning = 700 + (2 + 0.3 * setup.model.states) * (
                setup.particles + 2 * pilot.particles
            )
            work += _work_of_particles(pilot) + learning * setup.grid.rows
        if guide is not None:
            steps, levels = float(setup.grid.most_steps), setup.levels
            work += (1, 1.5)[levels - 1] * guide.work.step * steps
            work += levels * guide.work.row * setup.grid.rows
        return work

    def weight_variance(self, parameters: np.ndarray, key: int) -> float:
        """Run once; return the variance of the weights over their squared mean, summed over rows.

        A row's term is `particles / ESS - 1`. Their sum is about the count at which the likelihood
        estimate has a relative variance of one, if shared ancestors are ignored.
        """
        particles, ess = self.setup.particles, self.workspace.job.report[:, ESS]
        ess[:] = particles  # A row that is not resampled hands its weights on to the next.
        self.estimate(parameters, key)
        return float(np.sum(particles / np.maximum(ess, 1) - 1))
