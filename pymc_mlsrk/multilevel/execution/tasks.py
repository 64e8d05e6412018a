"""The unit of work: a segment of one chain at one level. It needs no disk, and no state."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import cloudpickle
import numpy as np

from pymc_mlsrk.sampling.beginning import begin_chain, place_chain
from pymc_mlsrk.sampling.chain import Chain, Snapshot
from pymc_mlsrk.sampling.density import ChainState
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.proposal import Tuning
from pymc_mlsrk.sampling.target import Target
from pymc_mlsrk.sampling.warmup import Warmup

_SETTLING = 20  # Updates, for a new chain's typical estimate to become a typical accepted one.
#: The columns of `Segment.stats`.
STATS = ("accepted", *ChainState._fields[2:])
#: The phase of a chain's recorded draws. Warm-up rounds count from zero.
DRAWS = -1


class TaskId(NamedTuple):
    """Where in a run a task belongs."""

    level: Level
    chain: int
    phase: int
    first: int = 0


@dataclass(frozen=True)
class Task:
    """What to run. It goes on from a `snapshot`, or begins at a `position`."""

    id: TaskId
    updates: int
    seed: int
    snapshot: Snapshot | None = None
    position: np.ndarray | None = None
    tuning: Tuning | None = None  #: None for a start from cold.


@dataclass(frozen=True)
class Segment:
    """Consecutive states of a chain, and what it needs in order to go on."""

    positions: np.ndarray
    keys: np.ndarray
    stats: np.ndarray
    snapshot: Snapshot

    def __len__(self) -> int:
        return len(self.positions)

    def stat(self, name: str) -> np.ndarray:
        """Return one column of the stats."""
        return self.stats[:, STATS.index(name)]


def _segment(before: ChainState, states: Sequence[ChainState], snapshot: Snapshot) -> Segment:
    moved = [state is not last for last, state in zip([before, *states], states, strict=False)]
    return Segment(
        np.array([state.position for state in states]),
        np.array([state.keys for state in states], dtype=np.int64),
        np.column_stack([moved, [state[2:] for state in states]]),
        snapshot,
    )


def perform(target: Target, task: Task) -> Segment:
    """Run a task. Its random numbers depend on the seed and its id alone."""
    level, number, phase, _ = task.id
    assert level.number is not None
    rng = np.random.default_rng([task.seed, level.number, level.paths, number, phase + 1])
    if task.snapshot is not None:
        chain = Chain(target, level, *task.snapshot)
    elif task.tuning is None:
        assert task.position is not None
        chain = begin_chain(target, level, task.position, rng)
    else:
        assert task.position is not None
        chain = place_chain(target, level, task.position, task.tuning, rng)
    if phase != DRAWS:
        return _warm_up(chain, task, rng)

    for _ in range(0 if task.snapshot else _SETTLING):
        chain.update()
    before, states = chain.state, []
    for _ in range(task.updates):
        chain.update()
        states.append(chain.state)
    return _segment(before, states, chain.snapshot())


def _warm_up(chain: Chain, task: Task, rng: np.random.Generator) -> Segment:
    cold = task.tuning is None
    warmup = Warmup() if cold else Warmup(next_refit=math.inf, since_refit=200)
    warmup.advance(chain, task.updates, rng)
    if cold:
        warmup.finish(chain, rng)
    elif task.id.chain == task.id.phase == 0 and chain.tuning.guide != "off":
        warmup.review_guide(chain, rng)  # It may fail at one level and not at the next.
    snapshot = chain.snapshot()
    if not cold:
        noise = chain.density.measure_noise(rng.choice(warmup.recent(chain), 10), rng)
        snapshot = snapshot._replace(tuning=replace(snapshot.tuning, noise=noise))
    states = warmup.states[task.updates // (2 if cold else 5) :]
    return _segment(states[0], states, snapshot)


_unpacked = threading.local()


def perform_packed(packed_target: bytes, task: Task) -> Segment:
    """Run a task in a worker, which unpickles each target once for each of its threads."""
    if getattr(_unpacked, "source", None) != packed_target:
        _unpacked.target, _unpacked.source = cloudpickle.loads(packed_target), packed_target
    return perform(_unpacked.target, task)
