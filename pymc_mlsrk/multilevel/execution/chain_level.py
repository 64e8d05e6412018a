"""A level, plain or coupled, that has chains of its own."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mlsrk.multilevel.execution.open_level import (
    FEWEST_DRAWS,
    WORK_PER_SEGMENT,
    OpenLevel,
    SourceDraws,
)
from pymc_mlsrk.multilevel.execution.segments import DRAWS, Segment, TaskId
from pymc_mlsrk.multilevel.execution.tasks import DrawsTask, Task

#: Twice the ESS at which a result warns.
WANTED_ESS = 200
_SHORTEST_SEGMENT = 10  # Draws, over which a task's setting up is spread.
_SHORTEST_PILOT = (
    250  # Updates a chain: for a rough variance, where the mixing time is only a guess.
)
_PILOT_AUTOCORRELATIONS = 40  # So that each chain's pilot has about as many effective draws.
_LONGEST_AUTOCORRELATION = 250  # A stuck warm-up must not make a pilot endless.


@dataclass(eq=False, kw_only=True)
class ChainLevel(OpenLevel):
    """Chains that have warmed up. Each one's segments follow one another."""

    starts: list[np.ndarray]  #: The position at which each chain's draws begin.
    autocorrelation: float = 1.0  #: In draws, as the pilot measured it.

    @property
    def drawn_by(self) -> ChainLevel:
        """Itself."""
        return self

    @property
    def pilot_draws(self) -> int:
        """Enough draws for some tens of autocorrelation times."""
        autocorrelation = min(self.tuning.autocorrelation, _LONGEST_AUTOCORRELATION)
        shortest = 0 if self.tuning.trajectories else _SHORTEST_PILOT
        updates = max(shortest, _PILOT_AUTOCORRELATIONS * autocorrelation)
        return max(math.ceil(updates / self.thinning), FEWEST_DRAWS)

    def least_ess(self, *, is_finest: bool) -> int:
        """Return the size at which the autocorrelation, and so the error, is well estimated."""
        return WANTED_ESS

    def every(self, stride: int, chain: int) -> SourceDraws:
        """Return every so many of a chain's draws, for another level to reweight."""
        segments = self.segments[chain]
        return SourceDraws(
            np.concatenate([each.positions for each in segments])[::stride],
            np.concatenate([each.stat("log_likelihood") for each in segments])[::stride],
        )

    def tasks(self, seed: int, stored: Mapping[TaskId, Segment]) -> Iterator[Task]:
        """Yield each chain's next segment."""
        return filter(None, (self._next_task(seed, chain) for chain in range(len(self.segments))))

    def add(self, task: Task, segment: Segment) -> Task | None:
        """Append a segment to its chain, and return that chain's next task."""
        self.segments[task.id.chain].append(segment)
        return self._next_task(task.seed, task.id.chain)

    def _next_task(self, seed: int, chain: int) -> Task | None:
        first = self.length(chain)
        if first >= self.wanted:
            return None
        length = max(_SHORTEST_SEGMENT, int(WORK_PER_SEGMENT / self.work_per_draw))
        return DrawsTask(
            self.task_id(chain, DRAWS, first),
            seed,
            draws=min(self.wanted - first, length),
            thinning=self.thinning,
            snapshot=self.segments[chain][-1].snapshot if first else None,
            position=self.starts[chain],
            tuning=self.tuning,
        )

    def _kind(self) -> dict[str, Any]:
        return {"kind": "chains"}
