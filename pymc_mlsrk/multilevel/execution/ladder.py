"""Open levels and extend their chains, on whatever workers there are."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_mlsrk.model.forcing import Forcing
from pymc_mlsrk.multilevel.estimation.draws import LevelDraws
from pymc_mlsrk.multilevel.estimation.quantities import Quantities
from pymc_mlsrk.multilevel.execution.calls import LevelCalls, choose_stride, tuning_for_calls
from pymc_mlsrk.multilevel.execution.chains import LevelChains, log_imbalance, pool_warmups
from pymc_mlsrk.multilevel.execution.progress import Display
from pymc_mlsrk.multilevel.execution.tasks import (
    DRAWS,
    REVIEW,
    STATS,
    TAILS,
    Origins,
    Segment,
    Task,
    TaskId,
)
from pymc_mlsrk.multilevel.execution.workers import Follower, Workers
from pymc_mlsrk.multilevel.settings import ChainSettings
from pymc_mlsrk.multilevel.storage.checkpoint import Checkpoint
from pymc_mlsrk.sampling.density import work_per_update
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.proposal import Tuning
from pymc_mlsrk.sampling.tails import hides_mass, log_mean_exp, log_posteriors, probe_positions
from pymc_mlsrk.sampling.target import Target

_WORK_PER_SEGMENT = 2e8  # About a fifth of a second.
_SHORTEST_SEGMENT = 10  # Updates, over which a task's setting up is spread.
_MOST_ROUNDS = 8  # Of warm-up; a level that has not settled by then is left to `health`.
_ROUNDS_PER_TUNE = 8  # So that all of a level's rounds cost no more than a start from cold.
_SHORTEST_ROUND, _SHORTEST_COLD_ROUND = 25, 50  # Updates: whatever `tune` is, a refit needs draws.
_SETTLED_PARTICLES = 2  # If the count grows more, the round was too noisy to tune by.
#: Filter calls in a round of warm-up besides its updates, mostly to measure the noise.
OTHER_CALLS = 50
_REVIEW_CALLS = 65  # About the work of checking a guide, in coupled calls.
_HARMLESS = 0.25  # Of the error of a mean of as many draws as there are calls.
# In sds, and the limit where calls are few. A probe then sees only the thin end of what they miss:
# about a twentieth of it, on a stiff model.
_THIN_TAIL = 0.002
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
    plain: dict[int, LevelChains] = field(default_factory=dict)
    coupled: dict[int, LevelChains] = field(default_factory=dict)
    _opened: list[LevelChains] = field(default_factory=list)  # With those since replaced.
    _forcing: dict[LevelChains, list[Forcing]] = field(default_factory=dict)

    @property
    def chains(self) -> int:
        """The chains at each level."""
        return self.settings.chains

    @property
    def seed(self) -> int:
        """The seed from which every task's random numbers follow."""
        assert self.settings.random_seed is not None
        return self.settings.random_seed

    def level(self, number: int, *, coupled: bool) -> Level:
        """Return a level, alone or coupled to the one below."""
        coupled_paths = 3 if self.settings.antithetic else 2
        return Level(number, coupled_paths if coupled else 1, self.settings.coupling)

    def record(self, chains: LevelChains) -> LevelDraws:
        """Return a level's draws so far."""
        return chains.record(self.target, self.quantities)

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
        return sum(chains.work for chains in self._opened)

    def add(self, chains: LevelChains) -> None:
        """Put a level in its place."""
        (self.coupled if chains.level.coupled else self.plain)[chains.number] = chains
        self._opened.append(chains)

    def _run(self, tasks: Iterable[Task | None], follow: Follower) -> None:
        def unless_stored(task: Task | None) -> Task | None:
            while task is not None and task.id in self.checkpoint.stored:
                task = follow(task, self.checkpoint.stored[task.id])
            return task

        def store(task: Task, segment: Segment) -> Task | None:
            self.checkpoint.add(task.id, segment)
            following = unless_stored(follow(task, segment))
            if time.monotonic() > self.deadline:
                raise OutOfTimeError
            return following

        self.workers.run(list(filter(None, map(unless_stored, tasks))), store)

    def _gather(self, tasks: Sequence[Task]) -> list[Segment]:
        """Run tasks from which none follows; return their results in order."""
        results: dict[TaskId, Segment] = {}
        self._run(tasks, lambda task, segment: results.__setitem__(task.id, segment))
        return [results[task.id] for task in tasks]

    def _warm_round(
        self, level: Level, phase: int, starts: Sequence[np.ndarray], tuning: Tuning | None
    ) -> list[Segment]:
        updates = self.round_length if tuning else max(self.settings.tune, _SHORTEST_COLD_ROUND)
        tasks = [
            Task(TaskId(level, chain, phase), updates, self.seed, None, start, tuning)
            for chain, start in enumerate(starts)
        ]
        return self._gather(tasks)

    def open(
        self, number: int, *, coupled: bool, neighbour: LevelChains | None, rounds: int = 1
    ) -> LevelChains:
        """Warm a level up: from cold, or in at least so many short rounds from a neighbour."""
        level, work = self.level(number, coupled=coupled), 0.0
        self.display.show(level, 0, None)
        neighbour = neighbour.source if isinstance(neighbour, LevelCalls) else neighbour
        starts = neighbour.starts if neighbour else [self.position] * self.chains
        tuning = replace(neighbour.tuning, log_balance=0.0, shortfall=0.0) if neighbour else None
        for phase in range(_MOST_ROUNDS):
            segments = self._warm_round(level, phase, starts, tuning)
            used = segments[0].snapshot.tuning
            calls = sum(segment.snapshot.updates + OTHER_CALLS for segment in segments)
            work += calls * work_per_update(self.target, level, used.choice)
            tuning, starts = pool_warmups(self.target, level, segments)
            shift = log_imbalance(segments) if coupled and level.coupling == "mixture" else 0.0
            damped = float(np.clip(shift, -_LARGEST_SHIFT, _LARGEST_SHIFT))
            tuning = replace(tuning, log_balance=used.log_balance + damped)
            same_guide = not neighbour or phase or tuning.guide == neighbour.tuning.guide
            settled = same_guide and tuning.particles <= _SETTLED_PARTICLES * used.particles
            if abs(shift) < _BALANCED and settled and phase + 1 >= rounds:
                break
        assert tuning is not None
        per_update = work_per_update(self.target, level, tuning.choice)
        chains = LevelChains(
            level, tuning, starts, per_update, work, [[] for _ in range(self.chains)]
        )
        self.add(chains)
        return chains

    def reweight(self, number: int, source: LevelChains) -> LevelCalls:
        """Open a coupled level that reweights a plain one's draws, and so needs no warm-up."""
        level = self.level(number, coupled=True)
        tuning = tuning_for_calls(self.target, level, source.tuning)
        per_call = work_per_update(self.target, level, tuning.choice)
        segments: list[list[Segment]] = [[] for _ in range(self.chains)]
        stride = choose_stride(source, per_call)
        calls = LevelCalls(
            level, tuning, source.starts, per_call, 0.0, segments, source=source, stride=stride
        )
        self.add(calls)
        return calls

    def misses_a_tail(self, calls: LevelCalls) -> bool:
        """Return whether a reweighted level's posterior has mass that its source never visits."""
        log_weights = self.record(calls).log_weights[0]
        usual = log_mean_exp(log_weights)
        calls.tails = source, fine = calls.tails or self._probe_tails(calls, usual)
        shift = min(_HARMLESS / math.sqrt(log_weights.size), _THIN_TAIL)
        return hides_mass(source, fine - usual, log_weights.size, shift)

    def _probe_tails(self, calls: LevelCalls, usual: float) -> tuple[np.ndarray, np.ndarray]:
        draws = [calls.places(c).positions[: calls.draws] for c in range(self.chains)]
        positions = probe_positions(np.vstack(draws), self.target.discrete, calls.tuning)
        tasks = [
            Task(
                calls.task_id(chain, TAILS),
                len(part),
                self.seed,
                tuning=calls.tuning,
                origins=Origins(part, np.full(len(part), usual)),
            )
            for chain, part in enumerate(np.array_split(positions, self.chains))
            if len(part)
        ]
        segments = self._gather(tasks)
        calls.warmup_work += len(positions) * calls.work_per_draw
        return log_posteriors([each for segment in segments for each in segment.states()])

    def forcing(self, chains: LevelChains) -> list[Forcing]:
        """Return the dependence on time of each SDE that has any, at a plain level's draws."""
        if chains not in self._forcing:
            draws = np.vstack(
                [chains.origins(c, 1).positions[: chains.draws] for c in range(self.chains)]
            )
            self._forcing[chains] = self.target.forcing_at(draws)
        return self._forcing[chains]

    def review_guide(self, calls: LevelCalls) -> float:
        """Return by how much the source's guide falls short at a reweighted level, or zero."""
        origins = Origins(*(each[:_SHORTEST_SEGMENT] for each in calls.places(0)))
        task = Task(calls.task_id(0, REVIEW), 1, self.seed, tuning=calls.tuning, origins=origins)
        [result] = self._gather([task])
        calls.warmup_work += _REVIEW_CALLS * calls.work_per_draw
        return result.snapshot.tuning.shortfall

    def _show(self, chains: LevelChains) -> None:
        done = sum(min(chains.length(c), chains.wanted) for c in range(self.chains))
        self.display.show(chains.level, done, chains.wanted * self.chains)

    def _next_task(self, chains: LevelChains, chain: int) -> Task | None:
        self._show(chains)
        first = chains.length(chain)
        if first >= chains.wanted:
            return None
        task_id = TaskId(chains.level, chain, DRAWS, first)
        length = max(_SHORTEST_SEGMENT, int(_WORK_PER_SEGMENT / chains.work_per_draw))
        updates = min(chains.wanted - first, length)
        snapshot = chains.segments[chain][-1].snapshot if first else None
        start = chains.starts[chain]
        return Task(task_id, updates, self.seed, snapshot, start, chains.tuning, chains.thinning)

    def _batches(self, calls: LevelCalls, chain: int) -> Iterator[Task]:
        """Yield all the tasks that a chain of calls lacks. None of them waits for another."""
        first, origins = calls.length(chain), calls.places(chain)
        most = max(int(_WORK_PER_SEGMENT / calls.work_per_draw), 1)
        while (left := calls.wanted - first) > 0:
            task_id = calls.task_id(chain, DRAWS, first)
            stored = self.checkpoint.stored.get(task_id)
            size = len(stored) if stored else math.ceil(left / math.ceil(left / most))
            batch = Origins(*(each[first : first + size] for each in origins))
            yield Task(task_id, size, self.seed, tuning=calls.tuning, origins=batch)
            first += size

    def extend(self, draws: Mapping[LevelChains, int]) -> None:
        """Run the levels on, until each has at least so many draws a chain."""
        reweighted = {k: count for k, count in draws.items() if isinstance(k, LevelCalls)}
        own = {chains: count for chains, count in draws.items() if chains not in reweighted}
        for calls, count in reweighted.items():
            own[calls.source] = max(own.get(calls.source, 0), count * calls.stride)
        self._extend_chains(own)
        self._extend_calls(reweighted)

    def _extend_chains(self, draws: Mapping[LevelChains, int]) -> None:
        by_level = {chains.level: chains for chains in draws}

        def follow(task: Task, segment: Segment) -> Task | None:
            chains = by_level[task.id.level]
            chains.segments[task.id.chain].append(segment)
            return self._next_task(chains, task.id.chain)

        for chains, count in draws.items():
            chains.wanted = max(chains.wanted, count)
        self._run(
            [self._next_task(chains, chain) for chains in draws for chain in range(self.chains)],
            follow,
        )

    def _extend_calls(self, draws: Mapping[LevelCalls, int]) -> None:
        by_level = {calls.level: calls for calls in draws}

        def follow(task: Task, segment: Segment) -> None:
            by_level[task.id.level].add(task.id, segment)
            self._show(by_level[task.id.level])

        for calls, count in draws.items():
            calls.wanted = max(calls.wanted, count)
        tasks = [t for calls in draws for c in range(self.chains) for t in self._batches(calls, c)]
        # Levels and chains advance together, so that a run that is cut short has lost little.
        self._run(sorted(tasks, key=lambda t: t.id.first / by_level[t.id.level].wanted), follow)
