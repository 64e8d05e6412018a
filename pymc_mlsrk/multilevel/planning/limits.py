"""What memory and time allow a run, and the accuracy that fits within them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pymc_mlsrk.memory import physical_memory
from pymc_mlsrk.multilevel.execution.segments import STATS

WORK_PER_SECOND = 1e9  # Work is counted in units of about a nanosecond.
_BYTES_PER_NUMBER = 8
_COPIES = 4  # Of each draw at the end: as sampled, joined by chain, as a record, and resampled.
_BYTES_PER_WARMUP_UPDATE = 150  # Python's objects, which the chain that is warming up keeps.
# A pilot's variance can be out by a factor of two or three.
_MEMORY_MARGIN = 10
# Besides that, a processor may beat the count of work, and threads may share a filter call.
_TIME_MARGIN = 30


def most_numbers() -> int:
    """Return how many numbers all of a run's draws can hold before memory runs out."""
    return physical_memory() // (_COPIES * _BYTES_PER_NUMBER)


def most_tune(parameters: int, chains: int) -> int:
    """Return the longest warm-up that fits in memory. Each chain returns its second half."""
    handed_back = chains * (parameters + len(STATS)) * _BYTES_PER_NUMBER // 2
    return physical_memory() // (_BYTES_PER_WARMUP_UPDATE + handed_back)


@dataclass(frozen=True)
class Allowance:
    """The draws and the seconds that one chain may have."""

    draws: int
    seconds: float

    def obstacle(self, draws: np.ndarray, costs: np.ndarray) -> str | None:
        """Name the limit that a plan far exceeds, if any, given draws a chain and costs by level.

        A chain is sequential, so no number of workers can finish sooner than the longest chain.
        """
        if draws.max() > _MEMORY_MARGIN * self.draws:
            return (
                f"it needs {draws.max():.1e} draws a chain or more, and the limit on memory is "
                f"{self.draws:,}"
            )
        seconds = (draws * costs).max() / WORK_PER_SECOND
        if seconds > _TIME_MARGIN * self.seconds:
            return (
                f"it needs about {seconds:.2g} s or more, against max_seconds={self.seconds:g} "
                "(raise that, or give checkpoint= and repeat the call)"
            )
        return None


def rounded_up(value: float) -> float:
    """Round up to one significant digit."""
    unit = 10.0 ** math.floor(math.log10(value))
    return math.ceil(value / unit) * unit
