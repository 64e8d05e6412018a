"""The unit of work: a segment of a chain, or a batch of calls. It needs no disk, and no state."""

from __future__ import annotations

import copy
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import cloudpickle
import numpy as np

from pymc_mlsrk.sampling.beginning import begin_chain, place_chain
from pymc_mlsrk.sampling.chain import Chain, Snapshot
from pymc_mlsrk.sampling.density import ChainState, Density
from pymc_mlsrk.sampling.guide_check import quick_shortfall
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.panel.chain import chain_from
from pymc_mlsrk.sampling.proposal import Tuning
from pymc_mlsrk.sampling.tails import probe
from pymc_mlsrk.sampling.target import Target
from pymc_mlsrk.sampling.warmup import Warmup

_SETTLING = 20  # Updates, for a new chain's typical estimate to become a typical accepted one.
#: The columns of `Segment.stats`.
STATS = ("accepted", *ChainState._fields[2:])
#: The phase of a chain's recorded draws. Warm-up rounds count from zero.
DRAWS = -1
#: The phases in which a reweighted level's guide is checked, and its posterior's tails.
REVIEW, TAILS = -2, -3
_KEY_BLOCK = 64  # Calls whose keys are drawn at once. A resumed run depends on it.
_CALLS = 1000  # Sets the seeds of calls apart from those of any round of warm-up.


class TaskId(NamedTuple):
    """Where in a run a task belongs."""

    level: Level
    chain: int
    phase: int
    first: int = 0
    source: int | None = None  #: The plain level whose draws are reweighted, if any,
    stride: int = 1  #: and their spacing.


class Origins(NamedTuple):
    """Draws of a plain level at which to call a coupled filter, with that level's estimates."""

    positions: np.ndarray
    log_likelihoods: np.ndarray  #: For probes of the tails, the usual log weight instead.


@dataclass(frozen=True)
class Task:
    """What to run. It goes on from a `snapshot`, begins at a `position`, or visits `origins`."""

    id: TaskId
    updates: int
    seed: int
    snapshot: Snapshot | None = None
    position: np.ndarray | None = None
    tuning: Tuning | None = None  #: None for a start from cold.
    thinning: int = 1  #: A chain's updates for each of the `updates` that it records.
    origins: Origins | None = None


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

    def states(self) -> list[ChainState]:
        """Return the states that were packed."""
        rows = zip(self.positions, self.keys, self.stats[:, 1:], strict=True)
        return [ChainState(position, keys, *stats) for position, keys, stats in rows]

    @classmethod
    def of(
        cls, before: ChainState | None, states: Sequence[ChainState], snapshot: Snapshot
    ) -> Segment:
        """Pack some states. One that is the very state before it was not accepted."""
        moved = [state is not last for last, state in zip([before, *states], states, strict=False)]
        return cls(
            np.array([state.position for state in states]),
            np.array([state.keys for state in states], dtype=np.int64),
            np.column_stack([moved, [state[2:] for state in states]]),
            snapshot,
        )


def perform(target: Target, task: Task) -> Segment:
    """Run a task. Its random numbers depend on the seed and its id alone."""
    if task.origins is not None:
        return _call(target, task, task.origins)
    level, number, phase = task.id[:3]
    assert level.number is not None
    rng = np.random.default_rng([task.seed, level.number, level.paths, number, phase + 1])
    if task.snapshot is not None:
        chain = chain_from(target, level, *task.snapshot)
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
        for _ in range(task.thinning):
            chain.update()
        states.append(chain.state)
    return Segment.of(before, states, chain.snapshot())


def _call(target: Target, task: Task, origins: Origins) -> Segment:
    """Run a coupled filter at each origin.

    Each state has the source's estimate as `log_likelihood`: that is the law it was drawn from.
    """
    (level, chain, phase, first, source, _), tuning = task.id, task.tuning
    assert tuning is not None
    assert level.number is not None
    assert source is not None
    seed = [task.seed, level.number, level.paths, chain, _CALLS + source, -phase]
    target = copy.copy(target)
    target.threads = 1  # The other cores have batches of their own.
    density, rng = (
        Density(target, level, tuning.choice, counts=tuning.counts),
        np.random.default_rng(seed),
    )
    if phase == REVIEW:
        shortfall = quick_shortfall(target, level, tuning.choice, origins.positions, rng)
        tuning = replace(tuning, shortfall=shortfall)
    if phase == TAILS:
        plain = Density(target, Level(source), tuning.choice, counts=tuning.counts)
        states = [probe(plain, density, *each, rng) for each in zip(*origins, strict=True)]
    else:
        all_keys = _keys_of_calls(density, seed, first, task.updates)
        states = [
            (density(position, keys) or ChainState.dead(position, keys))._replace(
                log_likelihood=own
            )
            for keys, position, own in zip(all_keys, *origins, strict=False)
        ]
    return Segment.of(None, states, Snapshot(tuning, states[-1], 0, first + len(states)))


def _keys_of_calls(density: Density, seed: list[int], first: int, count: int) -> list[list[int]]:
    """Return the keys of consecutive calls, which do not depend on the batch that they are in."""
    blocks = range(first // _KEY_BLOCK, (first + count - 1) // _KEY_BLOCK + 1)
    rngs = (np.random.default_rng([*seed, block]) for block in blocks)
    keys = [each for rng in rngs for each in density.draw_keys(rng, _KEY_BLOCK)]
    return keys[first % _KEY_BLOCK :][:count]


def _reviews_guide(task_id: TaskId, guide: str) -> bool:
    """Return whether a chain chooses again, since a guide may fail at one level and not the next.

    One chain can turn a guide down. To take one up, all must agree, as they must from cold.
    """
    if task_id.phase != 0:
        return False
    return not task_id.level.coupled if guide == "off" else task_id.chain == 0


def _warm_up(chain: Chain, task: Task, rng: np.random.Generator) -> Segment:
    cold = task.tuning is None
    warmup = Warmup() if cold else Warmup(next_refit=math.inf, since_refit=200)
    warmup.advance(chain, task.updates, rng)
    if cold:
        warmup.finish(chain, rng)
    elif _reviews_guide(task.id, chain.tuning.guide):
        warmup.review_guide(chain, rng)
    if not cold and chain.tuning.panel is not None:
        warmup.refit(chain, rng)  # Its surrogates and counts cannot be pooled from the draws.
    snapshot = chain.snapshot()
    if not cold and chain.tuning.panel is None:
        noise = chain.density.measure_noise(rng.choice(warmup.recent(chain), 10), rng)
        snapshot = snapshot._replace(tuning=replace(snapshot.tuning, noise=noise))
    states = warmup.states[task.updates // (2 if cold else 5) :]
    return Segment.of(states[0], states, snapshot)


_unpacked = threading.local()


def perform_packed(packed_target: bytes, task: Task) -> Segment:
    """Run a task in a worker, which unpickles each target once for each of its threads."""
    if getattr(_unpacked, "source", None) != packed_target:
        _unpacked.target, _unpacked.source = cloudpickle.loads(packed_target), packed_target
    return perform(_unpacked.target, task)
