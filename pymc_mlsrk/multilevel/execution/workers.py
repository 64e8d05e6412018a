"""Run tasks here, in worker processes, or on a user's executor."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from typing import Any

import cloudpickle

from pymc_mlsrk.multilevel.execution.segments import Segment, TaskId
from pymc_mlsrk.multilevel.execution.tasks import Task
from pymc_mlsrk.posterior.target import Target

_TRIES = 3
_DISCONNECTED = ("connecting", "closing", "closed")  # A Dask client that lost its scheduler.
_MOST_PROCESSES_ON_WINDOWS = 61  # A process pool there refuses more.
#: Takes a finished task and its result, and returns the task that follows it, if any.
Follower = Callable[[Task, Segment], Task | None]


class WorkerError(RuntimeError):
    """The workers are gone, and cannot be replaced."""


class _ExecutorStoppedError(WorkerError):
    def __init__(self, sign: str) -> None:
        super().__init__(
            f"The executor was shut down or cancelled its tasks ({sign}): give one that stays "
            "running"
        )


def perform(target: Target, task: Task) -> Segment:
    """Run a task in this process."""
    return task.perform(target)


_unpacked = threading.local()


def perform_packed(packed_target: bytes, task: Task) -> Segment:
    """Run a task in a worker, which unpickles each target once for each of its threads."""
    if getattr(_unpacked, "source", None) != packed_target:
        _unpacked.target, _unpacked.source = cloudpickle.loads(packed_target), packed_target
    return perform(_unpacked.target, task)


def usable_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def divide_cores(cores: int, chains: int, *, reweights: bool) -> tuple[int, int]:
    """Return the processes for so many chains at once, and the threads for each one's filter.

    Reweighting has work for a process on every core, however few the chains.
    """
    processes = cores if reweights else min(cores, chains)
    if sys.platform == "win32":
        processes = min(processes, _MOST_PROCESSES_ON_WINDOWS)
    return processes, max(min(cores, usable_cores()) // min(processes, chains), 1)


def _as_executor(executor: Any) -> futures.Executor | None:
    """Return the `Executor` for a user's argument."""
    if executor is None or isinstance(executor, futures.Executor):
        return executor
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    raise TypeError(
        f"executor={executor!r} is not allowed: give a concurrent.futures.Executor or a Dask "
        "Client."
    )


def _become_worker() -> None:
    """Leave Ctrl-C to the main process, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def watch() -> None:
        launcher, owner = os.getppid(), multiprocessing.parent_process()
        while os.getppid() == launcher and owner and owner.is_alive():
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class Workers(contextlib.AbstractContextManager["Workers"]):
    """Runs tasks to the end, whoever dies on the way."""

    def __init__(self, target: Target, cores: int, executor: Any, mp_ctx: Any) -> None:
        self._target, self._executor = target, _as_executor(executor)
        self._client = None if executor is self._executor else executor
        # A daemon, such as a Dask worker, may not have children.
        self._cores = 1 if multiprocessing.current_process().daemon else cores
        self._owns_pool = executor is None and self._cores > 1
        mp_ctx = mp_ctx or ("fork" if sys.platform == "linux" else "spawn")
        self._context = multiprocessing.get_context(mp_ctx) if isinstance(mp_ctx, str) else mp_ctx
        self._packed = cloudpickle.dumps(target) if self._executor or self._owns_pool else b""
        self._running: dict[futures.Future[Segment], Task] = {}

    def __exit__(self, *_exception: object) -> None:
        self._stop()

    def _own_processes(self) -> list[Any]:
        processes = getattr(self._executor, "_processes", None) if self._owns_pool else None
        return list((processes or {}).values())

    def _stop(self) -> None:
        if self._owns_pool and self._executor is not None:
            pool: Any = self._executor
            for process in self._own_processes():
                process.terminate()
            # A worker that dies while it sends leaves half a message, for whose rest the pool
            # would wait as long as our end of the pipe is open.
            pool._result_queue._writer.close()
            pool.shutdown()
            self._executor = None
        else:
            for future in self._running:
                future.cancel()
        self._running.clear()

    def _submit(self, task: Task) -> None:
        if self._executor is None:
            self._executor = futures.ProcessPoolExecutor(self._cores, self._context, _become_worker)
        try:
            self._running[self._executor.submit(perform_packed, self._packed, task)] = task
        except Exception as error:  # Each kind of executor has its own for being closed.
            if self._owns_pool or isinstance(error, futures.BrokenExecutor):
                raise
            raise _ExecutorStoppedError(repr(error)) from error

    def run(self, tasks: Iterable[Task], follow: Follower) -> None:
        """Run the tasks, and all that follow from them."""
        waiting = deque(tasks)
        while waiting and not self._packed:
            task = waiting.popleft()
            waiting.extend(filter(None, [follow(task, perform(self._target, task))]))

        failures: Counter[TaskId] = Counter()
        while waiting or self._running:
            try:
                self._advance(waiting, follow)
            except Exception as error:
                died = (
                    isinstance(error, futures.BrokenExecutor)
                    or type(error).__name__ == "KilledWorker"
                )
                waiting.extend(self._running.values())
                self._stop()
                if not died:
                    raise
                failures.update(task.id for task in waiting)
                if not self._owns_pool or max(failures.values()) >= _TRIES:
                    raise WorkerError(
                        f"A worker died and its work could not be redone ({error!r}). It may have "
                        "run out of memory; under 'spawn', a script must guard its body with "
                        "`if __name__ == '__main__':`. cores=1 shows the cause"
                    ) from error

    def _advance(self, waiting: deque[Task], follow: Follower) -> None:
        # A short queue in our own pool lets a stop take effect soon.
        while waiting and not (self._owns_pool and len(self._running) >= 2 * self._cores):
            self._submit(waiting[0])
            waiting.popleft()
        done, _ = futures.wait(self._running, timeout=1, return_when=futures.FIRST_COMPLETED)
        if not done and any(each.exitcode is not None for each in self._own_processes()):
            raise futures.BrokenExecutor("a worker ended, and the pool did not notice")
        for future in done:
            if not _is_cancelled(future):
                segment = future.result()
                waiting.extend(filter(None, [follow(self._running.pop(future), segment)]))
        # `wait` misses a task that was cancelled in the queue, and those of a closed Dask client.
        if any(map(_is_cancelled, self._running)):
            raise _ExecutorStoppedError("a task was cancelled")
        if self._running and (status := getattr(self._client, "status", None)) in _DISCONNECTED:
            raise _ExecutorStoppedError(f"the client is {status}")


def _is_cancelled(future: futures.Future[Segment]) -> bool:
    return future.cancelled() or (
        future.done() and isinstance(future.exception(), futures.CancelledError)
    )
