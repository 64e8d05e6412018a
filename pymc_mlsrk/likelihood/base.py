"""What every likelihood provides."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pymc_mlsrk.filtering.records import Estimate
from pymc_mlsrk.filtering.setup import FilterSetup
from pymc_mlsrk.filtering.workspace import Workspace


class Likelihood(ABC):
    """A likelihood, or an estimate of one, as a pure function of parameters and a key.

    Those in `LIKELIHOODS` are of one series, and are unbiased. Making one is cheap, so that its
    `work` can be asked for: memory is taken at the first estimate. An instance serves one thread.
    """

    def __init__(self, setup: FilterSetup) -> None:
        self.setup = setup

    @staticmethod
    def suits(setup: FilterSetup) -> bool:
        """Return whether it is unbiased for a model, its data and the filter's settings."""
        return False

    @abstractmethod
    def estimate(self, parameters: np.ndarray, key: int) -> Estimate:
        """Return the log-likelihood of each coupled path."""

    @property
    @abstractmethod
    def work(self) -> float:
        """The cost of an estimate, in units of about a nanosecond.

        It is counted and not timed, so that one seed gives one plan on any machine.
        """

    def with_gradient(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-likelihood and its gradient in the parameters, if it is smooth."""
        raise NotImplementedError

    @property
    def workspace(self) -> Workspace | None:
        """The compiled loop's job that gives the estimate, if one does, for use in batches."""
        return None
