"""One declared SDE, with its filters and simulators."""

from __future__ import annotations

import contextlib
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mlsrk.compiler.draws import RandomFunction
from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.expression import UnsupportedError
from pymc_mlsrk.compiler.layout import Reader
from pymc_mlsrk.compiler.noise import Noise
from pymc_mlsrk.compiler.program import GuidedProgram, Program, compile_equations, compile_guided
from pymc_mlsrk.errors import warn
from pymc_mlsrk.filtering.kernel import Grid, Kernel
from pymc_mlsrk.filtering.particle_filter import ParticleFilter
from pymc_mlsrk.filtering.records import FINE, Horizon, Selection
from pymc_mlsrk.model.exact_data import check_exact_data
from pymc_mlsrk.model.inputs.clock import Clock, check_times
from pymc_mlsrk.model.inputs.covariates import Covariates
from pymc_mlsrk.model.inputs.data import check_observed, to_floats
from pymc_mlsrk.model.inputs.grid import check_particles, make_grid, typical_gap
from pymc_mlsrk.model.key import DEFAULT_PARTICLES, GUIDES, FilterChoice, choice_in
from pymc_mlsrk.model.tracing.observation import Observation
from pymc_mlsrk.model.tracing.state_space import StateSpace
from pymc_mlsrk.schemes.base import Scheme

# Beyond these, compiling a guide takes more than a few seconds, so "auto" does not try one.
_MOST_STATES_TO_TRY, _MOST_OPERATIONS_TO_TRY = 32, 10_000


class NoGuideError(ValueError):
    """A model's guide cannot be compiled."""


@dataclass(frozen=True)
class Numerics:
    """How an SDE is stepped and filtered. None leaves the choice to the data, or to warm-up."""

    scheme: Scheme
    level: int
    dt: float | None
    particles: int | None
    guide: str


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

    @functools.cached_property
    def guided_program(self) -> GuidedProgram:
        """The generated routines with a guide, or an error that says why there are none."""
        try:
            if self.program.slow_because:
                raise UnsupportedError("a function that takes the general path")
            return compile_guided(self.equations, self.numerics.scheme, self.program.kernel)
        except UnsupportedError as reason:
            need = "An exact observation" if self.equations.exact else "A guide"
            cure = "a small error in each channel" if self.equations.exact else "guide='auto'"
            raise NoGuideError(
                f"{need} needs derivatives that cannot be compiled for {self.name!r}, which has "
                f"{reason}. Write it with arithmetic, indexing and elementary functions, make it "
                f"smaller, or use {cure}."
            ) from None

    @functools.cached_property
    def guides(self) -> tuple[str, ...]:
        """The guides among which to choose, from the least guided."""
        if self.numerics.guide != "auto":
            return (self.numerics.guide,)
        if self.equations.exact:
            return GUIDES[1:]
        with contextlib.suppress(NoGuideError):
            if self.states.count <= _MOST_STATES_TO_TRY:
                program = self.guided_program
                if program.has_noise and program.operations <= _MOST_OPERATIONS_TO_TRY:
                    return GUIDES
        return GUIDES[:1]

    def at_most(self, guide: str, most: str) -> str:
        """Return the lesser of two guides, but one that can filter the data."""
        lesser = min(guide, most, key=GUIDES.index)
        return "next" if lesser == "off" and self.equations.exact else lesser

    def cannot_miss_paths(self, guide: str) -> bool:
        """Return whether a guide needs no check: it is the least one, or the model is linear."""
        return guide == self.at_most(guide, "off") or self.guided_program.model.is_linear_gaussian

    def choice_for(self, key: int) -> FilterChoice:
        """Return the filter that a key stands for."""
        declared = "off" if self.numerics.guide == "auto" else self.numerics.guide
        guide, particles = choice_in(key) or (declared, DEFAULT_PARTICLES)
        return FilterChoice(self.at_most(guide, guide), self.numerics.particles or particles)

    def kernel(self, guide: str) -> Kernel:
        """Return the routines that a guide uses."""
        return (self.program if guide == "off" else self.guided_program).kernel

    @property
    def weak_order(self) -> float:
        """The power of the step at which the bias falls. At a boundary it can be a half."""
        has_boundary = self.states.truncated or self.states.reflected
        if self.equations.exact and not has_boundary:
            return 1  # A gap's last step is taken to be Gaussian.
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
        if self.equations.exact:
            if self.numerics.guide == "off":
                raise ValueError(
                    f"guide='off' cannot filter the exact channel(s) {list(self.equations.exact)}: "
                    "no blind particle ever meets such a value. Use guide='auto'."
                )
            check_exact_data(self, times, table)
        return table

    def _check_rows(self, times: np.ndarray) -> None:
        if self.fixed_rows not in (None, len(times)):
            raise ValueError(
                f"{self.name!r} now has {len(times)} times, but its per_observation values have "
                f"{self.fixed_rows} rows. Declare the model again."
            )

    def filter(
        self, grid: Grid, table: np.ndarray, choice: FilterChoice, **options: Any
    ) -> ParticleFilter:
        """Return a filter; the options are those of `ParticleFilter`."""
        guide, particles = choice.guide, check_particles(choice.particles, self.states.count)
        options.setdefault("horizon", Horizon.ALL_ROWS if guide == "all" else Horizon.NEXT_DATA)
        return ParticleFilter(self.kernel(guide), grid, table, particles=particles, **options)

    def simulator(self, grid: Grid, particles: int, **options: Any) -> ParticleFilter:
        """Return a filter that only moves its particles."""
        no_data = np.zeros((len(grid.steps), 1))
        return self.filter(
            grid, no_data, FilterChoice("off", particles), selection=Selection.NONE, **options
        )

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
