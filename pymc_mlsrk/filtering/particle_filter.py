"""A filter that is set up once and then run for many parameters and keys."""

from __future__ import annotations

import ctypes
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from pymc_mlsrk.filtering import loop, stream
from pymc_mlsrk.filtering.grid import Grid
from pymc_mlsrk.filtering.job import ESS, Job, pack
from pymc_mlsrk.filtering.kernel import LOOP_SOURCE, Kernel, callback_failure
from pymc_mlsrk.filtering.records import FINE, Estimate, History, Horizon, RowReport, Selection
from pymc_mlsrk.filtering.threads import OPENED
from pymc_mlsrk.memory import check_memory
from pymc_mlsrk.native import machine
from pymc_mlsrk.native.lanes import WIDTH

# Threads pay from this many particle-steps in a row, and in a call.
_SHARED_ROW, _SHARED_CALL = 2**13, 2**20
_LOOP_TYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)


def compiled_loop() -> Callable[[Any, int], None]:
    """Return the function that runs a list of calls, each a packed job's address and a key."""
    return _LOOP_TYPE(machine.load(LOOP_SOURCE, loop.module_text, loop.SYMBOL))


def raise_callback_failure() -> None:
    """Raise the exception, if any, that a routine in Python met during the last run."""
    if hasattr(callback_failure, "error"):
        raise vars(callback_failure).pop("error")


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
    horizon
        How far ahead a guided kernel looks.
    kalman
        Whether to try the guide's Kalman filter first. A run may then leave only its `Estimate`,
        and the rows' log-likelihoods in its `report`.
    every_row
        Whether to resample at every row, as `report` needs. Only a guided filter may skip some.
    record
        Whether to keep every row's particles, which takes memory in proportion to the rows.
    every_step
        Whether to keep them after every step as well, and to read lineages there.
    given_start
        Whether the first state comes from `start_at`, in place of the model's.
    restarts
        Whether a simulation goes on after each row from the states given to `restart_at`.
    places
        Where its own stand among the parameters of a run, if those are a whole panel's.
    threads
        The most threads to use in a run, where the run is large enough for them to pay.
    """

    def __init__(
        self,
        kernel: Kernel,
        grid: Grid,
        observations: np.ndarray,
        *,
        particles: int,
        paths: int = 1,
        selection: Selection = Selection.MIXTURE,
        horizon: Horizon = Horizon.NEXT_DATA,
        kalman: bool = False,
        every_row: bool = False,
        record: bool = False,
        every_step: bool = False,
        given_start: bool = False,
        restarts: bool = False,
        places: np.ndarray | None = None,
        threads: int = 1,
    ) -> None:
        rows, width = grid.rows, -(-particles // WIDTH) * WIDTH
        chunk = stream.chunk_size(width, kernel.states, kernel.calls_python)
        batch = stream.batch_size(chunk, kernel.step_noises)
        noises = chunk * max(batch * kernel.step_noises, kernel.start_noises) + 2 * WIDTH
        guide, steps, levels = kernel.guide, grid.all_steps, min(paths, 2)
        cure = "Lower the level, or use guide='off'."
        check_memory(levels * kernel.guide_size(grid), f"A guide for {steps:,} steps", cure)
        slots = rows * record + (steps + len(grid.edges) - 1) * every_step
        if every_step:
            what = f"{particles:,} particles at each of {steps:,} steps"
            check_memory(slots * paths * kernel.states * width, what, "Leave out every_step.")
        self._history = np.zeros((slots * paths, kernel.states, width))
        self._points = grid.points() if every_step else None
        entries = kernel.states + (guide is not None) + 1
        chunks, work = -(-width // chunk), particles * steps
        if kalman or os.name != "posix" or work < max(_SHARED_CALL, _SHARED_ROW * rows):
            threads = 1
        self._parameters, precomputed, self._precompute = kernel.precompute.bind()
        self._job = Job(
            precompute=0,
            start=0 if given_start else kernel.start.address(),
            move=kernel.move.address(),
            weigh=0 if selection == Selection.NONE else kernel.weigh.address(),
            build=guide.build.address() if guide else 0,
            restart=guide.restart.address() if guide else 0,
            kalman=guide.kalman.address() if kalman and guide and guide.kalman else 0,
            horizon=horizon,
            may_skip_resampling=guide is not None and not every_row,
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
            source=self._parameters,
            places=np.arange(len(self._parameters)) if places is None else places,
            inputs=self._parameters,
            constants=np.zeros(0),
            parameters=precomputed,
            amounts_place=kernel.amounts_place,
            bounds=kernel.bounds,
            **grid._asdict(),
            observations=np.array(observations, dtype=float, order="C"),
            cloud=_aligned(paths, entries, width),
            spare_cloud=_aligned(paths, entries, width),
            noise=_aligned(noises),
            log_densities=_aligned(paths, width),
            weights=_aligned(paths + 1, width),
            peaks=np.zeros(paths),
            totals=np.zeros(paths),
            tickets=_aligned(width).view(np.int64),
            start_records=np.zeros((levels, guide.start_size if guide else 0)),
            row_records=np.zeros((levels, rows, guide.row_size if guide else 0)),
            step_records=np.zeros((levels, steps, guide.step_size if guide else 0)),
            scratch=np.empty(guide.scratch_size if guide else 0),
            counters=np.zeros((3, rows), np.int64),
            log_likelihoods=np.zeros(paths + 1),
            lost=np.zeros(paths + 1),
            report=np.zeros((rows, len(RowReport._fields))),
            history=self._history[: rows * paths],
            trail=self._history[rows * paths :],
            genealogy=_aligned(rows if record else 1, paths, width + WIDTH).view(np.int64),
            restarts=np.zeros((rows if restarts else 0, kernel.states, particles)),
        )
        self._kernel, self._places = kernel, places
        self._packed = pack(self._job)
        helper = self._job._replace(is_helper=True)
        self._helpers = [
            helper._replace(noise=_aligned(noises), scratch=helper.scratch.copy())
            for _ in range(min(threads, chunks) - 1)
        ]
        self._call = (ctypes.c_int64 * 2)(self._packed.ctypes.data, 0)
        self._loop = compiled_loop()

    def __reduce__(self) -> str:
        raise TypeError("A ParticleFilter holds addresses, so it cannot be copied or pickled.")

    def run(self, parameters: np.ndarray, key: int) -> Estimate:
        """Run once. This is the one way from a model's parameters to its likelihood."""
        self.prepare(parameters)
        self._call[1] = key
        if self._helpers:
            self._run_with_helpers(key)
        else:
            self._loop(self._call, 1)
        if self._kernel.calls_python:
            raise_callback_failure()
        return Estimate(self._job.log_likelihoods.tolist(), self._job.lost.tolist())

    def weight_variance(self, parameters: np.ndarray, key: int) -> float:
        """Run once; return the variance of the weights over their squared mean, summed over rows.

        A row's term is `particles / ESS - 1`. Their sum is about the count at which the likelihood
        estimate has a relative variance of one, if shared ancestors are ignored.
        """
        particles, ess = self._job.particles, self._job.report[:, ESS]
        ess[:] = particles  # A row that is not resampled hands its weights on to the next.
        self.run(parameters, key)
        return float(np.sum(particles / np.maximum(ess, 1) - 1))

    def prepare(self, parameters: np.ndarray) -> None:
        """Compute all that does not depend on the state."""
        self._parameters[:] = parameters if self._places is None else parameters[self._places]
        self._precompute()

    @property
    def prepares_itself(self) -> bool:
        """Whether a job from `packed_for` can run without `prepare`."""
        return self._kernel.precompute.native() is not None

    def packed_for(
        self, parameters: np.ndarray, log_likelihoods: np.ndarray, lost: np.ndarray
    ) -> np.ndarray:
        """Return its job, to read and write these arrays."""
        address, constants = self._kernel.precompute.native() or (0, np.zeros(0))
        job = self._job._replace(precompute=address, constants=constants, source=parameters)
        return pack(job._replace(pause=0, log_likelihoods=log_likelihoods, lost=lost))

    def _run_with_helpers(self, key: int) -> None:
        # Threads live for one call, so a fork between calls has none to lose.
        self._job.counters[OPENED] = 0
        packed = [pack(job) for job in self._helpers]
        with ThreadPoolExecutor(len(packed)) as pool:
            try:
                for words in packed:
                    pool.submit(self._loop, (ctypes.c_int64 * 2)(words.ctypes.data, key), 1)
            finally:  # Even after Ctrl-C, since the helpers wait for the leader.
                self._loop(self._call, 1)

    def start_at(self, state: np.ndarray) -> None:
        """Put every particle at a state, for the next run."""
        self._job.cloud[FINE, :-1] = state[:, None]

    def restart_at(self, states: np.ndarray) -> None:
        """Set the particles that leave each row, by row, state and particle."""
        self._job.restarts[:] = states

    def final_states(self) -> np.ndarray:
        """Return where a simulation ended, by path, particle and state."""
        return self._job.cloud[:, :-1, : self._job.particles].transpose(0, 2, 1)

    def report(self) -> RowReport:
        """Return the last run's figures for each row."""
        job = self._job
        table = job.report.copy()
        for row in np.flatnonzero(np.isneginf(table[:, 0]))[:1]:
            table[row + 1 :] = np.nan
        return RowReport(*table.T)

    def history(self) -> History:
        """Return the particles of the last run, which must have been recorded."""
        job, paths = self._job, len(self._job.totals)
        states = self._history[..., : job.particles]
        weights = job.weights[:, : job.particles]
        totals = weights.sum(axis=1, keepdims=True)
        weights = weights / np.where(totals > 0, totals, 1)
        return History(
            states.reshape(-1, paths, *states.shape[1:]),
            job.genealogy,
            weights[:paths],
            weights[paths if paths > 1 else FINE],
            self._points,
        )
