"""A level while it runs: what is common to one with chains and one that reweights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.multilevel.estimation.draws import LevelDraws
from pymc_mlsrk.multilevel.estimation.quantities import Quantities
from pymc_mlsrk.multilevel.execution.segments import STATS, Segment, TaskId
from pymc_mlsrk.multilevel.execution.tasks import Task
from pymc_mlsrk.multilevel.storage.numbering import stored_paths
from pymc_mlsrk.posterior.density import most_used
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

#: Fewer draws than this in a chain give no estimate of its autocorrelation.
FEWEST_DRAWS = 10
WORK_PER_SEGMENT = 2e8  #: About a fifth of a second.


class SourceDraws(NamedTuple):
    """Draws of a plain level, with the log-likelihood estimates that they were accepted under."""

    positions: np.ndarray
    log_likelihoods: np.ndarray


@dataclass(eq=False, kw_only=True)
class OpenLevel(ABC):
    """A level that is ready to make draws.

    A checkpoint may supply more draws than have been asked for. Those stay hidden, so that a
    resumed run makes the same decisions as an unbroken one.
    """

    level: Level
    tuning: Tuning
    work_per_draw: float
    segments: list[list[Segment]]  #: By chain.
    fixed_work: float = 0.0  #: That of warm-up and of checks.
    wanted: int = 0  #: The draws for each chain that have been asked for.
    thinning: int = 1  #: Updates for each draw: more than one where a trace's chains go on.
    inherited: int = 0  #: The draws in each chain that came from a trace, and cost nothing.
    stride: int = 1  #: How many draws of `drawn_by` each of this level's draws takes.
    _record: LevelDraws | None = field(default=None, repr=False)
    _values: list[list[np.ndarray]] = field(default_factory=list, repr=False)

    @property
    @abstractmethod
    def drawn_by(self) -> Any:
        """The `ChainLevel` whose chains give this level's positions, which may be itself."""

    @property
    @abstractmethod
    def pilot_draws(self) -> int:
        """The draws for each chain by which the level is first judged."""

    @abstractmethod
    def least_ess(self, *, is_finest: bool) -> int:
        """Return the effective sample size at which the level's error bars are sound."""

    @abstractmethod
    def tasks(self, seed: int, stored: Mapping[TaskId, Segment]) -> Iterator[Task]:
        """Yield the tasks towards the `wanted` draws that can begin now."""

    @abstractmethod
    def add(self, task: Task, segment: Segment) -> Task | None:
        """Take a finished task's draws; return the task that waited for them, if any."""

    @abstractmethod
    def _kind(self) -> dict[str, Any]:
        """Return the attributes by which a stored result tells how the level was sampled."""

    @property
    def serves_the_sum(self) -> bool:
        """Whether the level may be a term of the telescoping sum, and not only check the bias."""
        return True

    @property
    def number(self) -> int:
        """The level's number."""
        assert self.level.number is not None
        return self.level.number

    def task_id(self, chain: int, phase: int, first: int = 0) -> TaskId:
        """Return the place of one of its tasks."""
        return TaskId(self.level, chain, phase, first)

    def length(self, chain: int) -> int:
        """Return how many draws a chain has."""
        return sum(map(len, self.segments[chain]))

    @property
    def draws(self) -> int:
        """The draws for each chain that count."""
        return min(self.wanted, *map(self.length, range(len(self.segments))))

    @property
    def work(self) -> float:
        """All the work done so far."""
        made = (self.draws - self.inherited) * len(self.segments)
        return self.fixed_work + self.work_per_draw * made

    def joined(self, name: str) -> np.ndarray:
        """Return one of the segments' arrays, by chain and draw."""
        return np.array(
            [np.concatenate([getattr(s, name) for s in c])[: self.draws] for c in self.segments]
        )

    def record(self, target: Target, quantities: Quantities, *, is_adaptive: bool) -> LevelDraws:
        """Return the draws so far, as a result stores them, and whether a plan chose how many."""
        if self._record is None or self._record.stats.sizes["draw"] != self.draws:
            values, dims = quantities(self.joined("positions")), ("chain", "draw")
            if not self.level.is_approximate:
                values |= self._exact_values(target) | target.keys_by_name(self.joined("keys"))
            draws = quantities.labelled(values)
            stats = xr.Dataset(
                {name: (dims, stat) for name, stat in self._stats().items()},
                coords={dim: draws.variables[dim] for dim in dims},
                attrs={
                    "level": self.level.number,
                    "paths": stored_paths(self.level),
                    "coupling": self.level.coupling,
                    **most_used(target, self.level, self.tuning.choice)._asdict(),
                    "sampling": int(self.tuning.sampling),
                    "shortfall": self.tuning.shortfall,
                    "noise": self.tuning.estimator_variance,
                    "autocorrelation": self.tuning.autocorrelation,
                    "log_balance": self.tuning.log_balance,
                    "cost": self.work * 1e-9,
                    "cost_per_draw": self.work_per_draw * 1e-9,
                    "adaptive": int(is_adaptive),
                    **self._kind(),
                },
            )
            self._record = LevelDraws(draws, stats, quantities.free_names)
        return self._record

    def _exact_values(self, target: Target) -> dict[str, np.ndarray]:
        """Return the transformed variables to the last bit as the filters had them, for replays."""
        if not target.inexact:
            return {}
        self._values = self._values or [[] for _ in self.segments]
        for segments, known in zip(self.segments, self._values, strict=True):
            for segment in segments[len(known) :]:
                is_new = np.append(True, np.diff(segment.positions, axis=0).any(axis=1))
                values = np.array([target.values(each) for each in segment.positions[is_new]])
                known.append(values[np.cumsum(is_new) - 1])
        joined = np.array([np.concatenate(known)[: self.draws] for known in self._values])
        return {name: joined[..., places] for name, places in target.inexact.items()}

    def _stats(self) -> dict[str, np.ndarray]:
        raw = dict(zip(STATS, np.moveaxis(self.joined("stats"), 2, 0), strict=True))
        stats = {
            "accepted": raw["accepted"].astype(bool),
            "log_likelihood_estimate": raw["log_fine"],
            "lost": raw["lost_fine"],
        }
        if self.level.coupled:
            stats["lost_coarse"] = raw["lost_coarse"]
            stats["log_weight_fine"] = raw["log_fine"] - raw["log_likelihood"]
            stats["log_weight_coarse"] = (
                raw["log_coarse"] + self.tuning.log_balance - raw["log_likelihood"]
            )
        return stats
