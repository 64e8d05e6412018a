"""How threads share one filter call.

The leader opens each row, all threads claim its chunks one at a time, and the leader alone
resamples. A chunk's random numbers depend on its place, not on who moves it, so the result is the
same for any number of threads, and a helper that is late is not waited for.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from pymc_mlsrk.filtering.intrinsics import call, compiled
from pymc_mlsrk.filtering.job import Job

# The rows of `Job.counters`. The first of OPENED counts the rows opened so far.
OPENED, CLAIMED, FINISHED = 0, 1, 2
#: Added to that count when the leader is done.
_ALL_ROWS = 2**40


@intrinsic
def _fetch_and_add(_context: Any, counters: Any, index: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "acq_rel")

    return types.int64(counters, types.int64, types.int64), generate


@compiled
def _wait_for(job: Job, counters: np.ndarray, index: int, count: int) -> int:
    reached = _fetch_and_add(counters, index, 0)
    while reached < count:
        call(job.pause)
        reached = _fetch_and_add(counters, index, 0)
    return reached


@compiled
def enter_row(job: Job, row: int) -> bool:
    """Open a row, or wait until the leader has; return False if there is no more to do."""
    if job.is_helper:
        return _wait_for(job, job.counters[OPENED], 0, row + 1) < _ALL_ROWS
    job.counters[CLAIMED, row] = job.counters[FINISHED, row] = 0
    _fetch_and_add(job.counters[OPENED], 0, 1)
    return True


@compiled
def count(job: Job, kind: int, row: int) -> int:
    """Add one to a row's count of claimed or of finished chunks; return the earlier count."""
    return _fetch_and_add(job.counters[kind], row, 1)


@compiled
def await_row(job: Job, row: int, chunks: int) -> None:
    """Wait for the chunks that helpers are still moving."""
    _wait_for(job, job.counters[FINISHED], row, chunks)


@compiled
def dismiss(job: Job) -> None:
    """Let the helpers go."""
    _fetch_and_add(job.counters[OPENED], 0, _ALL_ROWS)
