"""Open levels and extend their chains, on whatever workers there are."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_mlsrk.multilevel.checkpoint import Checkpoint
from pymc_mlsrk.multilevel.level import Level, log_imbalance, pool_warmups
from pymc_mlsrk.multilevel.progress import Display
from pymc_mlsrk.multilevel.quantities import Quantities
from pymc_mlsrk.multilevel.record import LevelRecord
from pymc_mlsrk.multilevel.settings import ChainSettings
from pymc_mlsrk.multilevel.tasks import DRAWS, STATS, Address, Stretch, Task
from pymc_mlsrk.multilevel.workers import Follower, Workers
from pymc_mlsrk.sampling.density import Rung, work_per_update
from pymc_mlsrk.sampling.proposal import Tuning
from pymc_mlsrk.sampling.target import Target

_WORK_PER_STRETCH = 2e8  # About a fifth of a second.
_SHORTEST_STRETCH = 10  # Updates, over which a task's setting up is spread.
_MOST_ROUNDS = 8  # Of warm-up; a level that has not settled by then is left to `health`.
_ROUNDS_PER_TUNE = 8  # So that all of a level's rounds cost no more than a start from cold.
_SHORTEST_ROUND, _SHORTEST_COLD_ROUND = 25, 50  # Updates: whatever `tune` is, a refit needs draws.
_SETTLED_PARTICLES = 2  # If the count grows more, the round was too noisy to tune by.
#: Filter calls in a round of warm-up besides its updates, mostly to measure the noise.
OTHER_CALLS = 50
_BALANCED = 0.7  # A log ratio: neither side has less than a third of the weight.
_LARGEST_SHIFT = 4.0  # Beyond it the rare side was hardly seen, and the estimate is wild.


class OutOfTimeError(Exception):
    """The time budget is spent."""


@dataclass
class Ladder:
    """All the levels of one run."""

    target: Target
    quantities: Quantities
    workers: Workers
    checkpoint: Checkpoint
    display: Display
    position: np.ndarray
    settings: ChainSettings
    deadline: float = math.inf
    plain: dict[int, Level] = field(default_factory=dict)
    coupled: dict[int, Level] = field(default_factory=dict)

    @property
    def chains(self) -> int:
        """The chains at each level."""
        return self.settings.chains

    @property
    def seed(self) -> int:
        """The seed from which every task's random numbers follow."""
        assert self.settings.random_seed is not None
        return self.settings.random_seed

    def rung(self, level: int, *, coupled: bool) -> Rung:
        """Return the filter for a level."""
        coupled_paths = 3 if self.settings.antithetic else 2
        return Rung(level, coupled_paths if coupled else 1, self.settings.coupling)

    def record(self, level: Level) -> LevelRecord:
        """Return a level's draws so far."""
        return level.record(self.target, self.quantities)

    @property
    def round_length(self) -> int:
        """The updates in one round of warm-up for a level that starts from a neighbour."""
        return max(self.settings.tune // _ROUNDS_PER_TUNE, _SHORTEST_ROUND)

    @functools.cached_property
    def numbers_per_draw(self) -> int:
        """How many numbers a draw stores. Some level must be open."""
        start = next(iter(self.plain.values())).starts[0]
        values = sum(array.size for array in self.quantities(start[None, None]).values())
        return values + len(self.target.series) + len(STATS)

    @property
    def work(self) -> float:
        """All the work done so far."""
        return sum(level.work for level in (*self.plain.values(), *self.coupled.values()))

    def _run(self, tasks: Iterable[Task | None], follow: Follower) -> None:
        def unless_stored(task: Task | None) -> Task | None:
            while task is not None and task.address in self.checkpoint.stored:
                task = follow(task, self.checkpoint.stored[task.address])
            return task

        def store(task: Task, stretch: Stretch) -> Task | None:
            self.checkpoint.add(task.address, stretch)
            following = unless_stored(follow(task, stretch))
            if time.monotonic() > self.deadline:
                raise OutOfTimeError
            return following

        self.workers.run(list(filter(None, map(unless_stored, tasks))), store)

    def _warm_round(
        self, rung: Rung, phase: int, starts: Sequence[np.ndarray], tuning: Tuning | None
    ) -> list[Stretch]:
        assert rung.level is not None
        updates = self.round_length if tuning else max(self.settings.tune, _SHORTEST_COLD_ROUND)
        tasks = [
            Task(
                Address(rung.level, rung.paths, chain, phase),
                rung,
                updates,
                self.seed,
                None,
                start,
                tuning,
            )
            for chain, start in enumerate(starts)
        ]
        results: dict[int, Stretch] = {}
        self._run(tasks, lambda task, stretch: results.__setitem__(task.address.chain, stretch))
        return [results[chain] for chain in range(self.chains)]

    def open(self, number: int, *, coupled: bool, neighbour: Level | None) -> Level:
        """Warm a level up: from cold, or in short rounds from a neighbour's draws and tuning."""
        rung, work = self.rung(number, coupled=coupled), 0.0
        self.display.show(rung, 0, None)
        starts = neighbour.starts if neighbour else [self.position] * self.chains
        tuning = replace(neighbour.tuning, log_balance=0.0) if neighbour else None
        for phase in range(_MOST_ROUNDS):
            stretches = self._warm_round(rung, phase, starts, tuning)
            used = stretches[0].snapshot.tuning
            calls = sum(stretch.snapshot.updates + OTHER_CALLS for stretch in stretches)
            work += calls * work_per_update(self.target, rung, used.particles)
            tuning, starts = pool_warmups(self.target, stretches)
            shift = log_imbalance(stretches) if coupled and rung.coupling == "mixture" else 0.0
            damped = float(np.clip(shift, -_LARGEST_SHIFT, _LARGEST_SHIFT))
            tuning = replace(tuning, log_balance=used.log_balance + damped)
            if abs(shift) < _BALANCED and tuning.particles <= _SETTLED_PARTICLES * used.particles:
                break
        assert tuning is not None
        per_update = work_per_update(self.target, rung, tuning.particles)
        level = Level(rung, tuning, starts, per_update, work, [[] for _ in range(self.chains)])
        (self.coupled if coupled else self.plain)[number] = level
        return level

    def _next_task(self, level: Level, chain: int) -> Task | None:
        self.display.show(
            level.rung,
            sum(min(level.length(c), level.wanted) for c in range(self.chains)),
            level.wanted * self.chains,
        )
        first = level.length(chain)
        if first >= level.wanted:
            return None
        assert level.rung.level is not None
        address = Address(level.rung.level, level.rung.paths, chain, DRAWS, first)
        length = max(_SHORTEST_STRETCH, int(_WORK_PER_STRETCH / level.work_per_update))
        updates = min(level.wanted - first, length)
        snapshot = level.chains[chain][-1].snapshot if first else None
        return Task(
            address, level.rung, updates, self.seed, snapshot, level.starts[chain], level.tuning
        )

    def extend(self, draws: Mapping[Level, int]) -> None:
        """Run the levels' chains on, until each has at least so many draws."""
        by_rung = {level.rung: level for level in draws}

        def follow(task: Task, stretch: Stretch) -> Task | None:
            level = by_rung[task.rung]
            level.chains[task.address.chain].append(stretch)
            return self._next_task(level, task.address.chain)

        for level, count in draws.items():
            level.wanted = max(level.wanted, count)
        self._run(
            [self._next_task(level, chain) for level in draws for chain in range(self.chains)],
            follow,
        )
