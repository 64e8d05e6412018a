"""What every estimator of a series' likelihood provides."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pymc_mlsrk.filtering.records import Estimate
from pymc_mlsrk.filtering.workspace import FilterSetup, Workspace


class Likelihood(ABC):
    """An unbiased estimate of one series' likelihood, as a pure function of parameters and a key.

    Making one is cheap, so that its `work` can be asked for: memory is taken at the first estimate.
    An instance serves one thread.
    """

    def __init__(self, setup: FilterSetup) -> None:
        self.setup = setup

    @staticmethod
    @abstractmethod
    def suits(setup: FilterSetup) -> bool:
        """Return whether it applies to a model, its data and the filter's settings."""

    @abstractmethod
    def estimate(self, parameters: np.ndarray, key: int) -> Estimate:
        """Return the log-likelihood of each coupled path."""

    @property
    @abstractmethod
    def work(self) -> float:
        """The cost of an estimate, in units of about a nanosecond.

        It is counted and not timed, so that one seed gives one plan on any machine.
        """

    def gradient(self, parameters: np.ndarray) -> np.ndarray | None:
        """Return the log-likelihood's gradient in the parameters, or None if it has none."""
        return None

    @property
    def workspace(self) -> Workspace | None:
        """The compiled loop's job that gives the estimate, if one does, for use in batches."""
        return None
