"""Where a task belongs in a run, and the segment of draws that it returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.adaptation.tuning import Snapshot
from pymc_mlsrk.posterior.density import State
from pymc_mlsrk.posterior.level import Level

#: The columns of `Segment.stats`. All but the first are fields of a `State`.
STATS = ("accepted", *State._fields[2:])
#: The phases of a task. Rounds of warm-up count from zero. Then come the recorded draws, and at a
#: reweighted level the check of its guide and the probes of its posterior's tails.
DRAWS, REVIEW, TAILS = -1, -2, -3


class TaskId(NamedTuple):
    """A task's place in a run. With the seed, it fixes the task's random numbers."""

    level: Level
    chain: int
    phase: int
    first: int = 0  #: The number of its first draw.
    source: Level | None = None  #: The plain level whose draws are reweighted, if any,
    stride: int = 1  #: and their spacing.


@dataclass(frozen=True)
class Segment:
    """Consecutive states of a chain, and the snapshot from which the chain goes on."""

    positions: np.ndarray
    keys: np.ndarray
    stats: np.ndarray
    snapshot: Snapshot

    def __len__(self) -> int:
        return len(self.positions)

    def stat(self, name: str) -> np.ndarray:
        """Return one column of the stats."""
        return self.stats[:, STATS.index(name)]

    def states(self) -> list[State]:
        """Return the states that were packed."""
        rows = zip(self.positions, self.keys, self.stats[:, 1:], strict=True)
        return [State(position, keys, *stats) for position, keys, stats in rows]

    @classmethod
    def of(cls, before: State | None, states: Sequence[State], snapshot: Snapshot) -> Segment:
        """Pack some states. A state that is the same object as the one before was a rejection."""
        moved = [state is not last for last, state in zip([before, *states], states, strict=False)]
        return cls(
            np.array([state.position for state in states]),
            np.array([state.keys for state in states], dtype=np.int64),
            np.column_stack([moved, [state[2:] for state in states]]),
            snapshot,
        )
