"""The log-likelihood of several independent series, such as a panel's subjects: a sum."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pymc_mlsrk.filtering.batch import FilterBatch
from pymc_mlsrk.filtering.records import Estimate
from pymc_mlsrk.likelihood.base import Likelihood

_SHARED_WORK = 2e6  # Starting threads takes about a tenth of this.


def add_up(estimates: Iterable[Estimate]) -> Estimate:
    """Return the sum. Once every path has died, the remaining estimates are not asked for."""
    remaining = iter(estimates)
    total = next(remaining)
    while max(total.log_likelihoods[:-1]) > -math.inf and (other := next(remaining, None)):
        total = Estimate(
            *(list(map(operator.add, *pair)) for pair in zip(total, other, strict=True))
        )
    return total


class TotalLikelihood:
    """A sum of `Likelihood`s. It has their interface, with parameters and a key for each term.

    Parameters
    ----------
    terms
        Each series' likelihood.
    sdes
        The number of each series' SDE. An SDE's subjects all read one vector of parameters.
    in_batch
        Whether an estimate is one native call, which pays for many short series.
    threads
        The most threads among which a batch is divided.
    """

    def __init__(
        self, terms: Sequence[Likelihood], sdes: Sequence[int], *, in_batch: bool, threads: int = 1
    ) -> None:
        self.terms, self._sdes, self._in_batch, self._threads = terms, sdes, in_batch, threads
        self._firsts = np.unique(sdes, return_index=True)[1].tolist()
        self._batch: FilterBatch | None = None

    @functools.cached_property
    def work(self) -> float:
        """The cost of an estimate, in units of about a nanosecond."""
        return sum(term.work for term in self.terms)

    def estimate(self, parameters: Sequence[np.ndarray], keys: Sequence[int]) -> Estimate:
        """Return the sum of the series' estimates."""
        terms = self.terms
        if self._in_batch:
            every = np.ones(len(terms), bool)
            return Estimate(*self.by_series(parameters, keys, every).sum(axis=0).tolist())
        if len(terms) == 1:
            return terms[0].estimate(parameters[0], keys[0])
        return add_up(t.estimate(p, k) for t, p, k in zip(terms, parameters, keys, strict=True))

    def by_series(
        self, parameters: Sequence[np.ndarray], keys: Any, chosen: np.ndarray
    ) -> np.ndarray:
        """Return the two parts of an `Estimate`, for each series that a mask picks."""
        paths, by_sde = self.terms[0].setup.paths, [parameters[n] for n in self._firsts]
        if self._batch is None:
            workspaces = [term.workspace for term in self.terms if term.workspace is not None]
            if len(workspaces) < len(self.terms):
                picks = np.flatnonzero(chosen).tolist()
                estimates = [self.terms[n].estimate(parameters[n], int(keys[n])) for n in picks]
                return np.reshape(estimates, (len(picks), 2, paths + 1))
            threads = self._threads if self._threads > 1 and self.work > _SHARED_WORK else 1
            self._batch = FilterBatch(
                workspaces, paths, self._sdes, list(map(len, by_sde)), threads
            )
        return self._batch.run(by_sde, keys, chosen)
