"""Many filters, such as a panel's, in one native call."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pymc_mlsrk.filtering.workspace import (
    Workspace,
    compiled_loop,
    raise_callback_failure,
)


class FilterBatch:
    """Runs any of a list of filters. The outcome does not depend on the threads.

    Parameters
    ----------
    filters, paths
        The filters, and how many paths each has.
    sources
        For each filter, which parameter vector it reads.
    sizes
        The length of each parameter vector.
    threads
        How many threads share the filters.
    """

    def __init__(
        self,
        filters: Sequence[Workspace],
        paths: int,
        sources: Sequence[int],
        sizes: Sequence[int],
        threads: int = 1,
    ) -> None:
        self._filters, self._sources, self._threads = filters, sources, threads
        self._parameters = [np.zeros(size) for size in sizes]
        self._outcome = np.zeros((len(filters), 2, paths + 1))
        memos = [each.job.memo for each in filters]
        if threads == 1:  # Subjects with the same dynamics then share their exponentials.
            largest = {memo.shape[1]: memo for memo in sorted(memos, key=len)}
            memos = [largest[memo.shape[1]] for memo in memos]
        self._jobs = [
            each.packed_for(self._parameters[source], memo, *outcome)
            for each, source, memo, outcome in zip(
                filters, sources, memos, self._outcome, strict=True
            )
        ]
        unprepared = [not each.prepares_itself for each in filters]
        self._unprepared = np.array(unprepared) if any(unprepared) else None
        self._calls = np.array([[job.ctypes.data, 0] for job in self._jobs])
        self._loop = compiled_loop()

    def run(
        self, parameters: Sequence[np.ndarray], keys: np.ndarray, chosen: np.ndarray
    ) -> np.ndarray:
        """Run the filters that a mask picks; return their log-likelihoods and lost weights."""
        for own, given in zip(self._parameters, parameters, strict=True):
            own[:] = given
        if self._unprepared is not None:
            for number in np.flatnonzero(chosen & self._unprepared).tolist():
                self._filters[number].prepare(parameters[self._sources[number]])
        self._calls[:, 1] = keys
        calls = self._calls[chosen]
        if self._threads == 1:
            self._run(calls)
        else:
            # Threads live for one call, so a fork between calls has none to lose.
            with ThreadPoolExecutor(self._threads) as pool:
                list(pool.map(self._run, np.array_split(calls, self._threads)))
        return self._outcome[chosen]

    def _run(self, calls: np.ndarray) -> None:
        self._loop(calls.ctypes.data, len(calls))
        raise_callback_failure()
