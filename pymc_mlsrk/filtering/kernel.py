"""What the filter needs to know of a model and of its times, and what a run on them costs."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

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


class Grid(NamedTuple):
    """The times of a filter: `t0` and each row's, and the steps across each gap."""

    times: np.ndarray
    steps: np.ndarray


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
    accumulators: tuple[int, ...]
    step_operations: int  #: Arithmetic operations for one step of one particle.
    calls_python: bool
    loop_code: machine.PortableCode = field(
        default_factory=lambda: machine.PortableCode(LOOP_SOURCE)
    )

    def work(self, grid: Grid, particles: int, paths: int) -> float:
        """Count the work of one filter call, in units of about a nanosecond.

        The coefficients were fitted to timings. The count does not depend on the machine, so that
        one seed always gives one plan.
        """
        moves = (1, 1.5, 2.5)[paths - 1]
        step = 0.8 * self.step_noises + 0.04 * self.step_operations * moves
        row = (3 + 0.5 * self.states) * (1 + 0.9 * (paths - 1))
        per_particle = step * float(grid.steps.sum()) + row * len(grid.steps)
        return (WIDTH * math.ceil(particles / WIDTH) + 16) * per_particle
