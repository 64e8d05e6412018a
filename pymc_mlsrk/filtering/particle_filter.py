"""A filter that is set up once and then run for many parameters and keys."""

from __future__ import annotations

import ctypes
import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pymc_mlsrk.filtering import loop, stream
from pymc_mlsrk.filtering.job import Job, Selection, pack
from pymc_mlsrk.filtering.teamwork import OPENED
from pymc_mlsrk.native import machine
from pymc_mlsrk.native.lanes import WIDTH

_LOOP_SOURCE = "the filter loop"
# Threads pay from this many particle-steps in a row, and in a call.
_SHARED_ROW, _SHARED_CALL = 2**13, 2**20
_LOOP_TYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)

#: A routine written in Python leaves its exception here, as the attribute `error`.
callback_failure = threading.local()


class Piece(Protocol):
    """One of a model's three routines."""

    def address(self) -> int:
        """Return the address of its C entry point."""


@dataclass(frozen=True)
class Kernel:
    """What the filter needs to know of a model."""

    start: Piece
    move: Piece
    weigh: Piece
    states: int
    start_noises: int
    step_noises: int
    brownian_motions: int
    accumulators: tuple[int, ...]
    calls_python: bool
    loop_parcel: machine.Parcel = field(default_factory=lambda: machine.Parcel(_LOOP_SOURCE))


class Grid(NamedTuple):
    """The times of a filter: `t0` and each row's, and the steps across each gap."""

    times: np.ndarray
    steps: np.ndarray


def _pause() -> int:
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value or 0


def _aligned(*shape: int) -> np.ndarray:
    """Return zeros that begin on a cache line."""
    size = math.prod(shape)
    memory = np.zeros(size + WIDTH)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + size].reshape(shape)


class ParticleFilter:
    """A model, its data and a work space. One instance serves one thread.

    Parameters
    ----------
    kernel, grid, observations
        The model, the fine level's time grid, and a row of data for each time.
    particles
        How many particles to use.
    paths
        1 for the plain filter, 2 to add the coarse path, 3 to add the antithetic twin.
    selection
        How particles are chosen for resampling.
    record
        Whether to keep every row's particles, which takes memory in proportion to the rows.
    given_start
        Whether the caller puts the first state in `job.cloud`.
    threads
        The most threads to use in a run, where the run is large enough for them to pay.
    """

    def __init__(
        self,
        kernel: Kernel,
        grid: Grid,
        observations: np.ndarray,
        *,
        parameter_count: int,
        particles: int,
        paths: int = 1,
        selection: Selection = Selection.MIXTURE,
        record: bool = False,
        given_start: bool = False,
        threads: int = 1,
    ) -> None:
        rows, width = len(grid.steps), -(-particles // WIDTH) * WIDTH
        chunk = stream.chunk_size(width, kernel.states, kernel.calls_python)
        batch = stream.batch_size(chunk, kernel.step_noises)
        noises = chunk * max(batch * kernel.step_noises, kernel.start_noises) + 2 * WIDTH
        chunks, work = -(-width // chunk), particles * int(grid.steps.sum())
        if os.name != "posix" or work < max(_SHARED_CALL, _SHARED_ROW * rows):
            threads = 1
        self.job = Job(
            start=0 if given_start else kernel.start.address(),
            move=kernel.move.address(),
            weigh=0 if selection == Selection.NONE else kernel.weigh.address(),
            pause=_pause() if threads > 1 else 0,
            is_helper=False,
            particles=particles,
            chunk=chunk,
            chunks=chunks,
            batch=batch,
            selection=selection,
            start_noises=kernel.start_noises,
            step_noises=kernel.step_noises,
            brownian_motions=kernel.brownian_motions,
            parameters=np.zeros(parameter_count),
            times=grid.times,
            steps=grid.steps,
            observations=np.array(observations, dtype=float, order="C"),
            accumulators=np.array(kernel.accumulators, dtype=np.int64),
            cloud=_aligned(paths, kernel.states + 1, width),
            spare_cloud=_aligned(paths, kernel.states + 1, width),
            noise=_aligned(noises),
            log_densities=_aligned(paths, width),
            weights=_aligned(paths + 1, width),
            peaks=np.zeros(paths),
            totals=np.zeros(paths),
            tickets=_aligned(width).view(np.int64),
            counters=np.zeros((3, rows), np.int64),
            log_likelihoods=np.zeros(paths + 1),
            lost=np.zeros(paths + 1),
            report=np.zeros((rows, 3)),
            history=np.zeros((rows * paths if record else 0, kernel.states, width)),
            genealogy=_aligned(rows if record else 1, width + WIDTH).view(np.int64),
        )
        self._kernel = kernel
        self._packed = pack(self.job)
        helper = self.job._replace(is_helper=True)
        self._helpers = [
            helper._replace(noise=_aligned(noises)) for _ in range(min(threads, chunks) - 1)
        ]
        self._packed_address = self._packed.ctypes.data
        self._loop = _LOOP_TYPE(machine.load(_LOOP_SOURCE, loop.module_text, loop.SYMBOL))

    def __reduce__(self) -> str:
        raise TypeError("A ParticleFilter holds addresses, so it cannot be copied or pickled.")

    def run(self, parameters: np.ndarray, key: int) -> np.ndarray:
        """Run once, and return `Job.log_likelihoods`, which the next run overwrites."""
        self.job.parameters[:] = parameters
        if self._helpers:
            self._run_with_helpers(key)
        else:
            self._loop(self._packed_address, key)
        if self._kernel.calls_python and hasattr(callback_failure, "error"):
            raise vars(callback_failure).pop("error")
        return self.job.log_likelihoods

    def _run_with_helpers(self, key: int) -> None:
        # Threads live for one call, so a fork between calls has none to lose.
        self.job.counters[OPENED] = 0
        packed = [pack(job) for job in self._helpers]
        with ThreadPoolExecutor(len(packed)) as pool:
            try:
                for words in packed:
                    pool.submit(self._loop, words.ctypes.data, key)
            finally:  # Even after Ctrl-C, since the helpers wait for the leader.
                self._loop(self._packed_address, key)

    def states(self) -> np.ndarray:
        """Return the recorded particles, by row, path, state and particle."""
        history = self.job.history[..., : self.job.particles]
        return history.reshape(len(self.job.steps), -1, *history.shape[1:])

    def lineage(self, particle: int) -> np.ndarray:
        """Return the recorded past of a last-row particle, by path, row and state."""
        rows = len(self.job.steps)
        line = [particle]
        for row in range(rows - 2, -1, -1):
            line.append(self.job.genealogy.item(row, line[-1]))
        return self.states()[np.arange(rows), :, :, line[::-1]].transpose(1, 0, 2)
