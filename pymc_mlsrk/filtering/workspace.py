"""The memory in which the compiled loop runs one series, and the call into that loop."""

from __future__ import annotations

import ctypes
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.filtering import allocation, lattice, lookahead, loop, stream
from pymc_mlsrk.filtering.compiled_model import LOOP_SOURCE, CompiledModel, callback_failure
from pymc_mlsrk.filtering.grid import Grid
from pymc_mlsrk.filtering.job import Job, pack
from pymc_mlsrk.filtering.records import Estimate, Horizon, RowReport, Sampling, Selection
from pymc_mlsrk.filtering.threads import OPENED
from pymc_mlsrk.linear import routines as linear
from pymc_mlsrk.memory import check_memory
from pymc_mlsrk.native import machine
from pymc_mlsrk.native.lanes import WIDTH

# Threads pay from this many particle-steps in a row, and in a call.
_SHARED_ROW, _SHARED_CALL = 2**13, 2**20
# The table of flows is hashed, so it needs spare slots for its lengths to stay apart.
_SLOTS_PER_LENGTH, _MOST_SLOTS = 8, 256
_LOOP_TYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)


class FilterSetup(NamedTuple):
    """A compiled model, one series' steps and data, and the settings of a filter for them."""

    model: CompiledModel
    grid: Grid  #: The fine level's.
    observations: np.ndarray  #: A row for each time.
    particles: int
    #: 1 for one level, 2 to add the coarse path, 3 to add the antithetic twin.
    paths: int = 1
    selection: Selection = Selection.MIXTURE
    horizon: Horizon = Horizon.NEXT_DATA
    #: Whether to resample at every row, as a report by row needs. A guided filter may skip some.
    every_row: bool = False
    #: Where the series' parameters stand in the vector given to a run, if that is a whole panel's.
    places: np.ndarray | None = None
    #: The most threads to use, where a run is large enough for them to pay.
    threads: int = 1
    sampling: Sampling = Sampling.INDEPENDENT

    @property
    def pilot_particles(self) -> int:
        """The size of the filter that learns a look-ahead, or zero.

        A report by row needs particles of equal weight, and the paper's weight cannot be tilted.
        """
        is_barred = self.every_row or self.selection != Selection.MIXTURE
        if is_barred or self.sampling != Sampling.LEARNED:
            return 0
        return lookahead.pilot_size(self.particles, self.grid.rows, self.model.states)

    @property
    def places_for_particles(self) -> int:
        """The room for the particles of any one row."""
        width = padded(self.particles)
        # One more block keeps the states' rows from falling on the same lines of the cache.
        return width * allocation.MOST_OVER_MEAN + WIDTH if self.pilot_particles else width

    @property
    def levels(self) -> int:
        """How many different step lengths the paths take."""
        return 1 if self.model.has_exact_steps else min(self.paths, 2)


def compiled_loop() -> Callable[[Any, int], None]:
    """Return the function that runs a list of calls, each a packed job's address and a key."""
    return _LOOP_TYPE(machine.load(LOOP_SOURCE, loop.module_text, loop.SYMBOL))


def raise_callback_failure() -> None:
    """Raise the exception, if any, that a routine in Python met during the last run."""
    if hasattr(callback_failure, "error"):
        raise vars(callback_failure).pop("error")


def _pause() -> int:
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value or 0


def padded(particles: int) -> int:
    """Return how many places so many particles take: a whole number of SIMD blocks."""
    return -(-particles // WIDTH) * WIDTH


def aligned(*shape: int) -> np.ndarray:
    """Return zeros that begin on a cache line."""
    size = math.prod(shape)
    memory = np.zeros(size + WIDTH)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + size].reshape(shape)


def _grid_fields(grid: Grid) -> dict[str, Any]:
    """Return the fields of a `Job` that hold its times and events."""
    fields, count = grid.with_room()._asdict(), len(grid.moving.times)
    del fields["moving"]
    fixed = ("edges", "first_intervals", "first_events", "event_states", "event_amounts")
    return {
        **fields,
        **{f"fixed_{name}": getattr(grid, name) for name in fixed},
        **{f"moving_{name}": each for name, each in grid.moving._asdict().items()},
        "moved_times": np.zeros(count),
        "moved_order": np.argsort(grid.moving.times, kind="stable"),
    }


def _linear_fields(model: CompiledModel, grid: Grid) -> dict[str, Any]:
    """Return the fields of a `Job` that serve exact steps and a stationary start."""
    states = model.states if model.transition or model.stationary else 0
    steps, slots = 0, 0
    if model.transition:
        steps, cure = grid.most_steps, "Lower the level, or use scheme='heun'."
        check_memory(steps * linear.law_size(states), f"{steps:,} exact steps", cure)
        lengths = np.unique(np.diff(grid.edges) / np.diff(grid.first_steps))
        slots = min(1 << (_SLOTS_PER_LENGTH * len(lengths)).bit_length(), _MOST_SLOTS)
    addresses = {}
    for name, routines in (("transition", model.transition), ("stationary", model.stationary)):
        addresses[name] = routines.law.address() if routines else 0
        addresses[f"{name}_coefficients"] = routines.coefficients.address() if routines else 0
    return {
        **addresses,
        "stationary_place": model.stationary_place,
        "linear": np.zeros(linear.coefficients_size(states)),
        "linear_scratch": np.empty(linear.scratch_size(states)),
        "transitions": np.zeros((steps, linear.law_size(states))),
        "memo": np.zeros((slots, linear.memo_size(states))),
    }


def _particle_fields(setup: FilterSetup) -> dict[str, Any]:
    """Return the fields of a `Job` that depend on how many particles and paths it has."""
    model, paths, width = setup.model, setup.paths, setup.places_for_particles
    chunk = stream.chunk_size(width, model.states, model.calls_python)
    batch = stream.batch_size(chunk, model.step_noises)
    entries = model.states + (model.guide.plan_size + 1 if model.guide else 0) + 1
    nothing = np.zeros((0, model.states, width))
    is_sorted = setup.sampling != Sampling.INDEPENDENT
    return {
        "particles": setup.particles,
        "chunk": chunk,
        "counts": np.full(setup.grid.rows + 1, setup.particles),
        "batch": batch,
        "cloud": aligned(paths, entries, width),
        "spare_cloud": aligned(paths, entries, width),
        "noise": aligned(chunk * max(batch * model.step_noises, model.start_noises) + 2 * WIDTH),
        "log_densities": aligned(paths, width),
        "weights": aligned(paths + 1, width),
        "peaks": np.zeros(paths),
        "totals": np.zeros(paths),
        "tickets": aligned(width).view(np.int64),
        "is_sorted": is_sorted,
        "sorting": np.zeros((3, is_sorted * model.states)),
        "scores": aligned(is_sorted * width),
        "bins": aligned(is_sorted * width).view(np.int64),
        "bin_tickets": aligned(is_sorted * width).view(np.int64),
        "noise_totals": aligned(
            is_sorted * min(model.brownian_motions, lattice.MOST_MOTIONS), chunk
        ),
        "log_likelihoods": np.zeros(paths + 1),
        "lost": np.zeros(paths + 1),
        "report": np.zeros((setup.grid.rows, len(RowReport._fields))),
        "history": nothing,
        "trail": nothing,
        "genealogy": aligned(1, paths, width + WIDTH).view(np.int64),
        "restarts": nothing,
    }


def _pilot_of(job: Job, setup: FilterSetup) -> Job:
    """Return the job of a small filter that shares the grid, the guide and the tilts."""
    rows, states, count = setup.grid.rows, setup.model.states, setup.pilot_particles
    fields = _particle_fields(setup._replace(particles=count, paths=1))
    fields["history"], fields["row_weights"] = aligned(rows, states, count), aligned(rows, count)
    fields["genealogy"] = aligned(rows, 1, count + WIDTH).view(np.int64)
    return job._replace(pause=0, needs=np.zeros(rows), **fields)


def _helper_of(job: Job) -> Job:
    """Return the job of another thread, which has work space of its own."""
    noise, totals = aligned(len(job.noise)), aligned(*job.noise_totals.shape)
    return job._replace(
        is_helper=True, noise=noise, noise_totals=totals, scratch=job.scratch.copy()
    )


def _job(setup: FilterSetup, source: np.ndarray, precomputed: np.ndarray, threads: int) -> Job:
    """Allocate a job that filters, and keeps only its latest particles."""
    model, grid = setup.model, setup.grid
    guide, rows, levels = model.guide, grid.rows, setup.levels
    resamples_always = setup.every_row or setup.sampling != Sampling.INDEPENDENT
    cure = "Lower the level, or use guide='off'."
    check_memory(levels * model.guide_size(grid), f"A guide for {grid.all_steps:,} steps", cure)
    return Job(
        precompute=0,
        start=model.start.address(),
        move=model.move.address(),
        weigh=0 if setup.selection == Selection.NONE else model.weigh.address(),
        build=guide.build.address() if guide else 0,
        restart=guide.restart.address() if guide else 0,
        kalman=0,
        horizon=setup.horizon,
        may_skip_resampling=guide is not None and not resamples_always,
        pairs_particles=guide is not None and not model.has_jumps,
        pilot=0,
        pause=_pause() if threads > 1 else 0,
        is_helper=False,
        selection=setup.selection,
        start_noises=model.start_noises,
        step_noises=model.step_noises,
        brownian_motions=model.brownian_motions,
        has_jumps=model.has_jumps,
        has_exact_steps=model.has_exact_steps,
        plan_size=guide.plan_size if guide else 0,
        source=source,
        places=np.arange(len(source)) if setup.places is None else setup.places,
        inputs=source,
        constants=np.zeros(0),
        parameters=precomputed,
        amounts_place=model.amounts_place,
        bounds=model.bounds,
        shifts_place=model.shifts_place,
        **_grid_fields(grid),
        **_linear_fields(model, grid),
        observations=np.array(setup.observations, dtype=float, order="C"),
        **_particle_fields(setup),
        tilts=np.zeros((rows if setup.pilot_particles else 0, model.states + 2)),
        row_weights=np.zeros((0, 0)),
        needs=np.zeros(0),
        start_records=np.zeros((levels, guide.start_size if guide else 0)),
        row_records=np.zeros((levels, rows, guide.row_size if guide else 0)),
        step_records=np.zeros((levels, grid.most_steps, guide.step_size if guide else 0)),
        scratch=np.empty(guide.scratch_size if guide else 0),
        counters=np.zeros((3, rows), np.int64),
    )


class Workspace:
    """A job that is set up once, and then run for many parameters and keys by one thread.

    `fields` override fields of the default `Job`, which filters and records nothing.
    """

    def __init__(self, setup: FilterSetup, **fields: Any) -> None:
        self._model, self._places = setup.model, setup.places
        size = setup.particles * setup.grid.all_steps
        is_large = size >= max(_SHARED_CALL, _SHARED_ROW * setup.grid.rows)
        threads = setup.threads if is_large and os.name == "posix" else 1
        self._parameters, precomputed, self._precompute = setup.model.precompute.bind()
        job = _job(setup, self._parameters, precomputed, threads)._replace(**fields)
        if setup.pilot_particles:
            self._pilot = _pilot_of(job, setup)
            self._packed_pilot = pack(self._pilot)
            job = job._replace(pilot=self._packed_pilot.ctypes.data)
        self.job, self._packed = job, pack(job)
        self._helpers = [
            _helper_of(job) for _ in range(min(threads, -(-setup.particles // job.chunk)) - 1)
        ]
        self._call = (ctypes.c_int64 * 2)(self._packed.ctypes.data, 0)
        self._loop = compiled_loop()

    def __reduce__(self) -> str:
        raise TypeError("A Workspace holds addresses, so it cannot be copied or pickled.")

    def run(self, parameters: np.ndarray, key: int) -> Estimate:
        """Run once."""
        self.prepare(parameters)
        self._call[1] = key
        if self._helpers:
            self._run_with_helpers(key)
        else:
            self._loop(self._call, 1)
        if self._model.calls_python:
            raise_callback_failure()
        return Estimate(self.job.log_likelihoods.tolist(), self.job.lost.tolist())

    def report(self) -> RowReport:
        """Return the last run's figures for each row."""
        table = self.job.report.copy()
        for row in np.flatnonzero(np.isneginf(table[:, 0]))[:1]:
            table[row + 1 :] = np.nan
        return RowReport(*table.T)

    def placed_grid(self) -> Grid:
        """Return the last run's grid, with the moving events where they fell."""
        job = self.job
        edges = job.first_intervals[-1] + 1
        steps, events = job.first_steps[:edges], job.first_events[:edges]
        return Grid(
            job.times, job.edges[:edges], job.first_intervals, steps, events,
            job.event_states[: events[-1]], job.event_amounts[: events[-1]],
        )  # fmt: skip

    def prepare(self, parameters: np.ndarray) -> None:
        """Compute all that does not depend on the state."""
        self._parameters[:] = parameters if self._places is None else parameters[self._places]
        self._precompute()

    @property
    def prepares_itself(self) -> bool:
        """Whether a job from `packed_for` can run without `prepare`."""
        return self._model.precompute.native() is not None

    def packed_for(
        self,
        parameters: np.ndarray,
        memo: np.ndarray,
        log_likelihoods: np.ndarray,
        lost: np.ndarray,
    ) -> np.ndarray:
        """Return the job for a batch, set to read and write these arrays."""
        address, constants = self._model.precompute.native() or (0, np.zeros(0))
        job = self.job._replace(precompute=address, constants=constants, source=parameters)
        return pack(job._replace(pause=0, memo=memo, log_likelihoods=log_likelihoods, lost=lost))

    def _run_with_helpers(self, key: int) -> None:
        # Threads live for one call, so a fork between calls has none to lose.
        self.job.counters[OPENED] = 0
        packed = [pack(job) for job in self._helpers]
        with ThreadPoolExecutor(len(packed)) as pool:
            try:
                for words in packed:
                    pool.submit(self._loop, (ctypes.c_int64 * 2)(words.ctypes.data, key), 1)
            finally:  # Even after Ctrl-C, since the helpers wait for the leader.
                self._loop(self._call, 1)
