"""Open levels and extend them, on whatever workers there are."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_mlsrk.adaptation.tails import hides_mass, probe_positions
from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.model.forcing import Forcing
from pymc_mlsrk.multilevel.estimation.draws import LevelDraws
from pymc_mlsrk.multilevel.estimation.quantities import Quantities
from pymc_mlsrk.multilevel.execution.call_tasks import GuideReviewTask, TailsTask
from pymc_mlsrk.multilevel.execution.chain_level import ChainLevel
from pymc_mlsrk.multilevel.execution.open_level import FEWEST_DRAWS, OpenLevel
from pymc_mlsrk.multilevel.execution.pooling import log_imbalance, pool_warmups, starts_apart
from pymc_mlsrk.multilevel.execution.progress import Display
from pymc_mlsrk.multilevel.execution.reweighted_level import ReweightedLevel
from pymc_mlsrk.multilevel.execution.segments import DRAWS, REVIEW, STATS, TAILS, Segment, TaskId
from pymc_mlsrk.multilevel.execution.tasks import Task, WarmupTask
from pymc_mlsrk.multilevel.execution.workers import Follower, Workers
from pymc_mlsrk.multilevel.settings import ChainSettings
from pymc_mlsrk.multilevel.storage.checkpoint import Checkpoint
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target
from pymc_mlsrk.weights import log_mean_exp

_MOST_ROUNDS = 8  # Of warm-up. A level that has not settled by then is reported with the result.
_ROUNDS_PER_TUNE = 8  # So that all of a level's rounds cost no more than a start from cold.
_SHORTEST_ROUND, _SHORTEST_COLD_ROUND = 25, 50  # Updates: whatever `tune` is, a refit needs draws.
_SETTLED_PARTICLES = 2  # If the count grows by more, the round was too noisy to tune by.
#: Filter calls in a round of warm-up besides its updates, mostly to measure their variance.
OTHER_CALLS = 50
_REVIEW_CALLS = 65  # About the work of checking a guide, in coupled calls.
# The shift of a mean by unseen mass that does no harm: a share of the error of as many draws as
# there are calls, and at most so many sds. A probe sees only the thin end of what few calls miss:
# about a twentieth of it, on a stiff model.
_HARMLESS_SHARE, _HARMLESS_SHIFT = 0.25, 0.002
_BALANCED = 0.7  # A log ratio: neither level has less than a third of a mixture's weight.
_LARGEST_SHIFT = 4.0  # Beyond it the rare level was hardly visited, and the estimate is wild.


@dataclass
class Ladder:
    """All the levels of one run, by number: the plain ones, and those coupled to the one below."""

    target: Target
    quantities: Quantities
    workers: Workers
    checkpoint: Checkpoint
    display: Display
    position: np.ndarray  #: Where a warm-up from cold begins.
    settings: ChainSettings
    may_reweight: bool = True
    first_level: int | None = None  #: One that is to be the first in the sum, while it is sound.
    approximates_below: float = math.inf  #: From this level on, the Gaussian filter is not tried.
    #: Whether another plan asked for the checkpoint's draws, so that none of them is hidden.
    takes_all_stored: bool = False
    is_adaptive: bool = False  #: Whether a plan stops the levels by their estimated errors.
    deadline: float = math.inf
    plain: dict[int, ChainLevel] = field(default_factory=dict)
    coupled: dict[int, OpenLevel] = field(default_factory=dict)
    #: The corrections from the approximate posterior, which is their source, to the particles'.
    from_approximate: dict[int, ReweightedLevel] = field(default_factory=dict)
    # All the levels that were ever opened, of which some may have been replaced.
    _with_chains: list[ChainLevel] = field(default_factory=list)
    _with_calls: list[ReweightedLevel] = field(default_factory=list)
    _forcing: dict[OpenLevel, list[Forcing]] = field(default_factory=dict)

    @property
    def chains(self) -> int:
        """The chains at each level."""
        return self.settings.chains

    @property
    def seed(self) -> int:
        """The seed from which every task's random numbers follow."""
        assert self.settings.random_seed is not None
        return self.settings.random_seed

    @property
    def reweighted(self) -> dict[int, ReweightedLevel]:
        """Those of the coupled levels that reweight a plain one."""
        return {c.number: c for c in self._with_calls if self.coupled.get(c.number) is c}

    def level(self, number: int, *, coupled: bool) -> Level:
        """Return a level, alone or coupled to the one below."""
        coupled_paths = 3 if self.settings.antithetic else 2
        return Level(number, coupled_paths if coupled else 1, self.settings.coupling)

    def record(self, level: OpenLevel) -> LevelDraws:
        """Return a level's draws so far."""
        return level.record(self.target, self.quantities, is_adaptive=self.is_adaptive)

    def round_length(self, tuning: Tuning) -> int:
        """Return the updates in a round of warm-up, for a level that starts from these settings."""
        if tuning.trajectories:
            return _SHORTEST_ROUND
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
        return sum(level.work for level in (*self._with_chains, *self._with_calls))

    def add(self, level: ChainLevel) -> None:
        """Put a level with chains in its place."""
        (self.coupled if level.level.coupled else self.plain)[level.number] = level
        self._with_chains.append(level)

    def open(
        self, number: int, *, coupled: bool, neighbour: OpenLevel | None, rounds: int = 1
    ) -> ChainLevel:
        """Warm a level up: from cold in one chain, or in so many short rounds from a neighbour.

        The rounds go on until the particle count has settled and, at a coupled level, the two
        levels' shares of the mixture are balanced.
        """
        level, work = self.level(number, coupled=coupled), 0.0
        self.display.show(level, 0, None)
        near = neighbour.drawn_by if neighbour else None
        # Earlier releases warmed every chain up, and their checkpoints' settings rest on them all.
        cold = [n for n in range(self.chains) if TaskId(level, n, 0) in self.checkpoint.stored]
        starts = near.starts if near else [self.position] * (1 + max(cold, default=0))
        tuning = replace(near.tuning, log_balance=0.0, shortfall=0.0) if near else None
        for phase in range(_MOST_ROUNDS):
            segments = self._warm_round(level, phase, starts, tuning)
            used = segments[0].snapshot.tuning
            calls = sum(segment.snapshot.updates + OTHER_CALLS for segment in segments)
            work += calls * used.work_per_update(self.target, level)
            tuning, starts = pool_warmups(self.target, level, segments)
            if len(starts) < self.chains:
                starts = starts_apart(self.target, tuning, segments[0].positions, self.chains)
            shift = log_imbalance(segments) if coupled and level.coupling == "mixture" else 0.0
            damped = float(np.clip(shift, -_LARGEST_SHIFT, _LARGEST_SHIFT))
            tuning = replace(tuning, log_balance=used.log_balance + damped)
            same_guide = not near or phase or tuning.guide == near.tuning.guide
            settled = same_guide and tuning.particles <= _SETTLED_PARTICLES * used.particles
            if abs(shift) < _BALANCED and settled and phase + 1 >= rounds:
                break
        assert tuning is not None
        opened = ChainLevel(
            level=level,
            tuning=tuning,
            work_per_draw=tuning.work_per_update(self.target, level),
            segments=[[] for _ in starts],
            fixed_work=work,
            starts=starts,
        )
        self.add(opened)
        return opened

    def _warm_round(
        self, level: Level, phase: int, starts: Sequence[np.ndarray], tuning: Tuning | None
    ) -> list[Segment]:
        updates = (
            self.round_length(tuning) if tuning else max(self.settings.tune, _SHORTEST_COLD_ROUND)
        )
        tasks = [
            WarmupTask(TaskId(level, chain, phase), self.seed, updates, start, tuning)
            for chain, start in enumerate(starts)
        ]
        return self._gather(tasks)

    def reweight(self, number: int, source: ChainLevel) -> ReweightedLevel:
        """Open a coupled level that reweights a plain one's draws, and so needs no warm-up."""
        opened = ReweightedLevel.of(source, self.target, self.level(number, coupled=True))
        self.coupled[number] = opened
        self._with_calls.append(opened)
        return opened

    def approximate(self, plain: ChainLevel) -> ChainLevel:
        """Open chains on a plain level's approximate posterior. They take its settings."""
        level, settings = replace(plain.level, is_approximate=True), plain.tuning.trajectories
        if settings and settings.levels:  # Otherwise the correction stands for the likelihood.
            settings = replace(settings, correction=None, share=1.0)
        tuning = replace(plain.tuning, trajectories=settings)
        opened = ChainLevel(
            level=level,
            tuning=tuning,
            work_per_draw=tuning.work_per_update(self.target, level),
            segments=[[] for _ in plain.starts],
            starts=list(plain.joined("positions")[:, -1]),
        )
        self._with_chains.append(opened)
        return opened

    def correct_approximation(self, source: ChainLevel) -> ReweightedLevel:
        """Open the correction from an approximate posterior to the particle filter's."""
        level = self.level(source.number, coupled=False)
        opened = self.from_approximate[source.number] = ReweightedLevel.of(
            source, self.target, level
        )
        self._with_calls.append(opened)
        return opened

    def extend(self, draws: Mapping[OpenLevel, int]) -> None:
        """Run the levels on, until each has at least so many draws a chain."""
        for level, count in draws.items():
            level.drawn_by.wanted = max(level.drawn_by.wanted, count * level.stride)
        with_chains = list(dict.fromkeys(level.drawn_by for level in draws))
        self._draw(with_chains)
        for level, count in draws.items():
            level.wanted = max(level.wanted, count)
        self._draw([level for level in draws if level not in with_chains])

    def run_pilot(self, level: OpenLevel) -> None:
        """Make the draws by which a level is first judged."""
        self.extend({level: level.pilot_draws})
        if (
            isinstance(level, ChainLevel)
            and not level.level.coupled
            and (ess := self.record(level).ess) > 0
        ):
            level.autocorrelation = level.draws * self.chains / ess
        if not self.takes_all_stored:
            return
        stored, lengths = self.checkpoint.stored, [0] * self.chains
        for chain in range(self.chains):
            while segment := stored.get(level.task_id(chain, DRAWS, lengths[chain])):
                lengths[chain] += len(segment)
        self.extend({level: min(lengths)})

    def _draw(self, levels: Sequence[OpenLevel]) -> None:
        owners = {each.level: each for each in levels}

        def follow(task: Task, segment: Segment) -> Task | None:
            following = owners[task.id.level].add(task, segment)
            self._show(owners[task.id.level])
            return following

        tasks = [task for each in levels for task in each.tasks(self.seed, self.checkpoint.stored)]
        for each in levels:
            self._show(each)
        # Levels and chains advance together, so that a run that is cut short has lost little.
        self._run(sorted(tasks, key=lambda t: t.id.first / owners[t.id.level].wanted), follow)

    def _show(self, level: OpenLevel) -> None:
        done = sum(min(level.length(chain), level.wanted) for chain in range(self.chains))
        self.display.show(level.level, done, level.wanted * self.chains)

    def misses_a_tail(self, level: ReweightedLevel) -> bool:
        """Return whether a reweighted level's posterior has mass that its source never visits."""
        log_weights = self.record(level).log_weights[0]
        usual = log_mean_exp(log_weights)
        level.tails = source, fine = level.tails or self._probe_tails(level, usual)
        shift = min(_HARMLESS_SHARE / math.sqrt(log_weights.size), _HARMLESS_SHIFT)
        return hides_mass(source, fine - usual, log_weights.size, shift)

    def _probe_tails(self, level: ReweightedLevel, usual: float) -> tuple[np.ndarray, np.ndarray]:
        draws = np.vstack(list(level.joined("positions")))
        positions = probe_positions(self.target, draws)
        tasks = [
            TailsTask(level.task_id(chain, TAILS), self.seed, level.tuning, part, usual)
            for chain, part in enumerate(np.array_split(positions, self.chains))
            if len(part)
        ]
        segments = self._gather(tasks)
        level.fixed_work += len(positions) * level.work_per_draw
        priors, *logs = (
            np.concatenate([each.stat(name) for each in segments])
            for name in ("log_prior", "log_likelihood", "log_fine")
        )
        return priors + logs[0], priors + logs[1]

    def keep_former_plan(self) -> None:
        """Use all that another plan stored, and keep its first level: the plain one drawn last."""
        self.takes_all_stored, self.is_adaptive, self.approximates_below = True, False, 0
        drawn = (each.level for each in self.checkpoint.stored if each.phase == DRAWS)
        self.first_level = [None, *(each.number for each in drawn if not each.coupled)][-1]

    def review_guide(self, level: ReweightedLevel) -> float:
        """Return by how much the source's guide falls short at a reweighted level, or zero."""
        positions = level.source_draws(0).positions[:FEWEST_DRAWS]
        task = GuideReviewTask(level.task_id(0, REVIEW), self.seed, level.tuning, positions)
        if level.shortfall is None:
            level.shortfall = self._gather([task])[0].snapshot.tuning.shortfall
            level.fixed_work += _REVIEW_CALLS * level.work_per_draw
        return level.shortfall

    def forcing(self, level: OpenLevel) -> list[Forcing]:
        """Return the dependence on time of each SDE that has any, at a plain level's draws."""
        if level not in self._forcing:
            self._forcing[level] = self.target.forcing_at(
                np.vstack(list(level.joined("positions")))
            )
        return self._forcing[level]

    def _gather(self, tasks: Sequence[Task]) -> list[Segment]:
        """Run tasks for which none waits; return their results in order."""
        results: dict[TaskId, Segment] = {}
        self._run(tasks, lambda task, segment: results.__setitem__(task.id, segment))
        return [results[task.id] for task in tasks]

    def _run(self, tasks: Iterable[Task], follow: Follower) -> None:
        """Run tasks and those that follow from them, but take any that the checkpoint holds."""

        def unless_stored(task: Task | None) -> Task | None:
            while task is not None and task.id in self.checkpoint.stored:
                task = follow(task, self.checkpoint.stored[task.id])
            return task

        def store(task: Task, segment: Segment) -> Task | None:
            self.checkpoint.add(task.id, segment)
            return unless_stored(follow(task, segment))

        unstored = list(filter(None, map(unless_stored, tasks)))
        self.workers.run(unstored, store, lambda: time.monotonic() > self.deadline)
