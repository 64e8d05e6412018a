"""What the filter needs to know of a model and of its times, and what a run on them costs."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pymc_mlsrk.filtering.grid import Grid
from pymc_mlsrk.native import machine
from pymc_mlsrk.native.lanes import WIDTH

LOOP_SOURCE = "the filter loop"
#: A routine written in Python leaves its exception here, as the attribute `error`.
callback_failure = threading.local()


class EntryPoint(Protocol):
    """One of a model's routines."""

    def address(self) -> int:
        """Return the address of its C entry point."""


class Precomputation(Protocol):
    """Computes all that a model's routines need and that does not depend on the state."""

    def bind(self) -> tuple[np.ndarray, np.ndarray, Callable[[], None]]:
        """Return arrays for the parameters and the result, and what computes one from the other."""

    def native(self) -> tuple[int, np.ndarray] | None:
        """Return the address of a routine that does all of it, and its constants, if any does."""


class Work(NamedTuple):
    """A guided filter's work, in units of about a nanosecond."""

    step: float  #: To build the guide across a step.
    row: float
    particle_step: float
    particle_row: float
    kalman_step: float
    kalman_row: float


class Guide(NamedTuple):
    """What a guided kernel has besides. Its `move` and `weigh` also take the guide's records."""

    build: EntryPoint
    restart: EntryPoint  #: Draws the first state again, now that there is a guide.
    kalman: EntryPoint | None  #: Finds the likelihood with no particles, if the model is linear.
    # The floats in a record, and in the routines' work space.
    start_size: int
    row_size: int
    step_size: int
    scratch_size: int
    work: Work


@dataclass(frozen=True)
class Kernel:
    """A compiled model."""

    precompute: Precomputation
    start: EntryPoint
    move: EntryPoint
    weigh: EntryPoint
    states: int
    start_noises: int
    step_noises: int
    brownian_motions: int
    bounds: np.ndarray  #: Each state's least and greatest value, at which an impulse stops.
    #: Where the offset of the impulses' amounts stands among the precomputed values. With no
    #: impulses it is -1, since the last of those values is a zero.
    amounts_place: int
    step_operations: int  #: Arithmetic operations for one step of one particle.
    calls_python: bool
    guide: Guide | None = None
    loop_code: machine.PortableCode = field(
        default_factory=lambda: machine.PortableCode(LOOP_SOURCE)
    )

    def guide_size(self, grid: Grid) -> int:
        """Return how many floats one level's guide takes."""
        if self.guide is None:
            return 0
        return self.guide.step_size * grid.all_steps + self.guide.row_size * grid.rows

    def kalman_work(self, grid: Grid, paths: int) -> float:
        """Count the work of a likelihood in closed form, as `work` does."""
        assert self.guide is not None
        work, levels = self.guide.work, min(paths, 2)
        steps, rows = (1, 1.5)[levels - 1] * grid.all_steps, levels * grid.rows
        return work.kalman_step * steps + work.kalman_row * rows

    def work(self, grid: Grid, particles: int, paths: int) -> float:
        """Count the work of one filter call, in units of about a nanosecond.

        The coefficients were fitted to timings. The count does not depend on the machine, so that
        one seed always gives one plan.
        """
        moves, steps, rows = (1, 1.5, 2.5)[paths - 1], float(grid.all_steps), grid.rows
        width = WIDTH * math.ceil(particles / WIDTH)
        if self.guide is not None:
            work, levels = self.guide.work, min(paths, 2)
            building = (1, 1.5)[levels - 1] * work.step * steps + levels * work.row * rows
            moving = moves * work.particle_step * steps + paths * work.particle_row * rows
            return building + width * moving
        step = 0.8 * self.step_noises + 0.04 * self.step_operations * moves
        row = (3 + 0.5 * self.states) * (1 + 0.9 * (paths - 1))
        per_particle = step * steps + row * rows
        return (width + 16) * per_particle
