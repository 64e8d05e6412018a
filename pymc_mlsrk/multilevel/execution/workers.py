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

from pymc_mlsrk.errors import warn
from pymc_mlsrk.multilevel.execution.remote import Answer, Sender, is_from_other_code
from pymc_mlsrk.multilevel.execution.segments import Segment, TaskId
from pymc_mlsrk.multilevel.execution.silence import Silence
from pymc_mlsrk.multilevel.execution.tasks import Task
from pymc_mlsrk.multilevel.settings import Execution
from pymc_mlsrk.posterior.target import Target

_TRIES = 3
_TASKS_PER_WORKER = 2  # One to run, and one that is ready when it ends.
_DISCONNECTED = ("connecting", "closing", "closed")  # A Dask client that lost its scheduler.
_MOST_PROCESSES_ON_WINDOWS = 61  # A process pool there refuses more.
#: Takes a finished task and its result, and returns the task that follows it, if any.
Follower = Callable[[Task, Segment], Task | None]


class OutOfTimeError(Exception):
    """The time budget is spent."""


class WorkerError(RuntimeError):
    """The workers are gone or unfit, and cannot be replaced."""


class _ExecutorStoppedError(WorkerError):
    def __init__(self, sign: str) -> None:
        super().__init__(
            f"The executor was shut down or cancelled its tasks ({sign}): give one that stays "
            "running"
        )


def perform(target: Target, task: Task) -> Segment:
    """Run a task in this process."""
    return task.perform(target)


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


def _dask_client_of(executor: futures.Executor | None) -> Any:
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


def _become_worker() -> None:
    """Leave Ctrl-C to the main process, and never outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def parent_id() -> int | None:
        # A forked sibling keeps a dead owner's sentinel open. Windows neither forks nor adopts.
        return None if sys.platform == "win32" else os.getppid()

    def watch() -> None:
        launcher, owner = parent_id(), multiprocessing.parent_process()
        while parent_id() == launcher and owner and owner.is_alive():
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class Workers(contextlib.AbstractContextManager["Workers"]):
    """Runs tasks to the end, whoever dies on the way."""

    def __init__(self, target: Target, execution: Execution, max_seconds: float) -> None:
        self._target, self._executor = target, _as_executor(execution.executor)
        self._client, self._max_seconds = _dask_client_of(self._executor), max_seconds
        # A daemon, such as a Dask worker, may not have children.
        self._cores = 1 if multiprocessing.current_process().daemon else execution.processes
        self._owns_pool = self._executor is None and self._cores > 1
        mp_ctx = execution.mp_ctx or ("fork" if sys.platform == "linux" else "spawn")
        self._context = multiprocessing.get_context(mp_ctx) if isinstance(mp_ctx, str) else mp_ctx
        self._sender = Sender(target) if self._executor or self._owns_pool else None
        self._running: dict[futures.Future[Answer], Task] = {}
        self._silence = Silence(self._client)
        self._faults_told: set[str] = set()

    def __exit__(self, *_exception: object) -> None:
        self._stop()

    def _own_processes(self) -> list[Any]:
        processes = getattr(self._executor, "_processes", None) if self._owns_pool else None
        return list((processes or {}).values())

    def _stop(self) -> None:
        if self._owns_pool and self._executor is not None:
            pool: Any = self._executor
            for process in self._own_processes():
                process.kill()
            # A worker that dies while it sends leaves half a message, for whose rest the pool
            # would wait as long as our end of the pipe is open.
            pool._result_queue._writer.close()
            pool.shutdown()
            self._executor = None
        else:
            for future in self._running:
                future.cancel()
        self._running.clear()

    def _submit(self, task: Task, *, with_model: bool = False) -> None:
        assert self._sender is not None
        if self._executor is None:
            self._executor = futures.ProcessPoolExecutor(self._cores, self._context, _become_worker)
        try:
            self._running[self._sender.send(self._executor, task, with_model=with_model)] = task
        except Exception as error:  # Each kind of executor has its own for being closed.
            if self._owns_pool or isinstance(error, futures.BrokenExecutor):
                raise
            raise _ExecutorStoppedError(repr(error)) from error

    def run(self, tasks: Iterable[Task], follow: Follower, is_late: Callable[[], bool]) -> None:
        """Run the tasks, and all that follow from them, unless the time runs out."""
        waiting = deque(tasks)
        while waiting and self._sender is None:
            task = waiting.popleft()
            waiting.extend(filter(None, [follow(task, perform(self._target, task))]))
            if is_late():
                raise OutOfTimeError

        failures: Counter[TaskId] = Counter()
        self._silence.restart()
        while waiting or self._running:
            try:
                self._advance(waiting, follow)
                # Each call finishes some task, so that repeated calls extend a checkpoint.
                if self._silence.longest and is_late():
                    raise OutOfTimeError
                if not self._owns_pool:
                    self._check_silence()
            except Exception as error:
                waiting.extend(self._running.values())
                self._stop()
                failures.update(task.id for task in waiting)
                self._raise_unless_redone(error, max(failures.values(), default=0))

    def _raise_unless_redone(self, error: Exception, tries: int) -> None:
        if is_from_other_code(error):
            # The driver turns a `WorkerError` into a warning, to save the work that has been done.
            raise (WorkerError if self._silence.longest else RuntimeError)(
                f"A worker has an older release of pymc_mlsrk, or none ({error}). Install the same "
                "release as here, and restart the workers"
                if isinstance(error, ModuleNotFoundError)
                else str(error)
            ) from error
        killed_on_dask = type(error).__name__ == "KilledWorker"
        if not (killed_on_dask or isinstance(error, futures.BrokenExecutor)):
            raise error
        if not self._owns_pool or tries >= _TRIES:
            raise WorkerError(
                f"A worker died and its work could not be redone ({error!r}). It may have "
                "run out of memory; under 'spawn', a script must guard its body with "
                "`if __name__ == '__main__':`. cores=1 shows the cause"
            ) from error

    @property
    def _longest_queue(self) -> int:
        """An executor does not say how large it is, so its queue grows as more workers answer."""
        return _TASKS_PER_WORKER * (
            self._cores if self._owns_pool else len(self._silence.workers) + 1
        )

    def _advance(self, waiting: deque[Task], follow: Follower) -> None:
        while waiting and len(self._running) < self._longest_queue:
            self._submit(waiting[0])
            waiting.popleft()
        done, _ = futures.wait(self._running, timeout=1, return_when=futures.FIRST_COMPLETED)
        if not done and any(each.exitcode is not None for each in self._own_processes()):
            raise futures.BrokenExecutor("a worker ended, and the pool did not notice")
        for future in done:
            if not _is_cancelled(future):
                answer, task = future.result(), self._running[future]
                if answer.segment is None:
                    self._submit(task, with_model=True)
                else:
                    waiting.extend(filter(None, [follow(task, answer.segment)]))
                del self._running[future]
                self._silence.hear(task, answer)
        # `wait` misses a task that was cancelled in the queue, and those of a closed Dask client.
        if any(map(_is_cancelled, self._running)):
            raise _ExecutorStoppedError("a task was cancelled")
        if self._running and (status := getattr(self._client, "status", None)) in _DISCONNECTED:
            raise _ExecutorStoppedError(f"the client is {status}")

    def _check_silence(self) -> None:
        """Say what the run waits for. Even a first pilot or a fixed plan does not wait for ever."""
        if not (fault := self._silence.fault(self._running)):
            return
        waited = f"No worker has answered for {self._silence.seconds:.0f} s"
        if self._silence.seconds > self._max_seconds:
            raise WorkerError(f"{waited}, with max_seconds={self._max_seconds:g}, and {fault}")
        if fault not in self._faults_told:
            self._faults_told.add(fault)
            warn(
                f"{waited}, and {fault}. The run waits for up to max_seconds="
                f"{self._max_seconds:g}; Ctrl-C returns what has been sampled."
            )


def _is_cancelled(future: futures.Future[Answer]) -> bool:
    return future.cancelled() or (
        future.done() and isinstance(future.exception(), futures.CancelledError)
    )
