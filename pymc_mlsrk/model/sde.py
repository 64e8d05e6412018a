"""One declared SDE, with its filters and simulators."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mlsrk.compiler.draws import RandomFunction
from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.layout import Reader
from pymc_mlsrk.compiler.noise import Noise
from pymc_mlsrk.compiler.program import Program, compile_equations
from pymc_mlsrk.errors import warn
from pymc_mlsrk.filtering.kernel import Grid
from pymc_mlsrk.filtering.particle_filter import ParticleFilter
from pymc_mlsrk.filtering.records import FINE, Selection
from pymc_mlsrk.model.inputs.clock import Clock, check_times
from pymc_mlsrk.model.inputs.covariates import Covariates
from pymc_mlsrk.model.inputs.data import check_observed, to_floats
from pymc_mlsrk.model.inputs.grid import check_particles, make_grid, typical_gap
from pymc_mlsrk.model.tracing.observation import Observation
from pymc_mlsrk.model.tracing.state_space import StateSpace
from pymc_mlsrk.schemes.base import Scheme


@dataclass(frozen=True)
class Numerics:
    """How an SDE is stepped and filtered. None leaves the choice to the data, or to warm-up."""

    scheme: Scheme
    level: int
    dt: float | None
    particles: int | None


@dataclass(eq=False, repr=False)
class SDE:
    """All of an `ObservedSDE` but its data and its parameters' values.

    Methods take `parameters`: the values of the model's variables that it uses, as one vector.
    """

    name: str
    equations: Equations
    observation: Observation
    states: StateSpace
    clock: Clock
    covariates: Covariates
    numerics: Numerics
    fixed_rows: int | None  #: The length that `per_observation` ties the data to.

    def __repr__(self) -> str:
        return self.name

    @functools.cached_property
    def noise(self) -> Noise:
        """What kind of noise the SDE has."""
        return Noise(self.equations)

    @functools.cached_property
    def program(self) -> Program:
        """The generated routines."""
        self.numerics.scheme.check(self.noise)
        return compile_equations(self.equations, self.numerics.scheme)

    @property
    def weak_order(self) -> float:
        """The power of the step at which the bias falls. At a boundary it can be a half."""
        has_boundary = self.states.truncated or self.states.reflected
        return 0.5 if has_boundary else self.numerics.scheme.weak_order(self.noise)

    @functools.cached_property
    def read_parameters(self) -> Reader:
        """A function that splits `parameters` into the variables' values."""
        return Reader(self.equations.parameters)

    @functools.cached_property
    def _observer(self) -> RandomFunction:
        given = self.equations
        return RandomFunction(
            self.observation.draw, [given.x, given.t, given.row], given.parameters
        )

    def grid(self, times: np.ndarray, level: int | None = None, ahead: Any = None) -> Grid:
        """Return the steps through the data's times, or from their end through those `ahead`."""
        times = check_times("times", to_floats("times", times))
        times = np.insert(times, 0, times[0] if self.clock.t0 is None else self.clock.t0)
        dt = self.numerics.dt or typical_gap(times)
        if ahead is not None:
            times = np.concatenate([[times[-1], times[-1]], ahead])
        self.covariates.check_span(times[0], times[-1])
        return make_grid(
            times, dt, self.numerics.level if level is None else level, self.clock.precision
        )

    def check_data(self, times: np.ndarray, observed: Any) -> np.ndarray:
        """Return the data with a column a channel, or say what is wrong with it."""
        self._check_rows(times)
        table = check_observed(
            to_floats("observed", observed), len(times), self.observation.lowest_count
        )
        self.observation.check_gaps(table)
        return table

    def _check_rows(self, times: np.ndarray) -> None:
        if self.fixed_rows not in (None, len(times)):
            raise ValueError(
                f"{self.name!r} now has {len(times)} times, but its per_observation values have "
                f"{self.fixed_rows} rows. Declare the model again."
            )

    def filter(
        self, grid: Grid, table: np.ndarray, particles: int, **options: Any
    ) -> ParticleFilter:
        """Return a filter; the options are those of `ParticleFilter`."""
        particles = check_particles(particles, self.states.count)
        return ParticleFilter(self.program.kernel, grid, table, particles=particles, **options)

    def simulator(self, grid: Grid, particles: int, **options: Any) -> ParticleFilter:
        """Return a filter that only moves its particles."""
        no_data = np.zeros((len(grid.steps), 1))
        return self.filter(grid, no_data, particles, selection=Selection.NONE, **options)

    def simulate_data(self, seed: int, times: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Draw a new path, and observations of it, with a column a channel."""
        self._check_rows(times)
        simulator = self.simulator(self.grid(times), 1, record=True)
        simulator.run(parameters, seed)
        path = simulator.history().states[:, FINE, :, 0]
        rows = [path, np.asarray(times, dtype=float), np.arange(len(times))]
        draws = self._observer(len(times), rows, self.read_parameters(parameters), seed)
        if np.isnan(draws).any():
            warn(
                f"Some simulated values of {self.name!r} are NaN: a path diverged, or left the "
                "range that its functions allow. Raise level, set boundary, or tighten the priors."
            )
        return draws
