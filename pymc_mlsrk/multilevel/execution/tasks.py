"""The units of work that run chains. A task needs no disk, and nothing but its own fields."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pymc_mlsrk.adaptation.chains import resume_chain, start_chain
from pymc_mlsrk.adaptation.tuning import Snapshot, Tuning
from pymc_mlsrk.adaptation.warmup import Warmup
from pymc_mlsrk.multilevel.execution.segments import Segment, TaskId
from pymc_mlsrk.posterior.target import Target

# Updates, after which a new chain's estimate is typical of the accepted ones; autocorrelation
# times, after which it has forgotten its start; and the most updates for that.
_SETTLING, _SETTLING_SPANS, _LONGEST_SETTLING = 20, 4, 1000
_ADAPTED = 200  # Updates' worth of decay in the scales' adaptation, where they are nearly right.


@dataclass(frozen=True)
class Task(ABC):
    """Work whose random numbers depend only on the run's seed and its own place in the run."""

    id: TaskId
    seed: int

    @abstractmethod
    def perform(self, target: Target) -> Segment:
        """Do the work."""

    def _chain_rng(self) -> np.random.Generator:
        level, chain, phase = self.id[:3]
        return np.random.default_rng([self.seed, level.number or 0, level.paths, chain, phase + 1])


@dataclass(frozen=True)
class DrawsTask(Task):
    """Records draws of a chain, which resumes from a `snapshot` or else begins at a `position`."""

    draws: int
    thinning: int  #: The updates for each draw.
    snapshot: Snapshot | None
    position: np.ndarray
    tuning: Tuning

    def perform(self, target: Target) -> Segment:
        """Run the chain."""
        if self.snapshot is not None:
            chain = resume_chain(target, self.id.level, self.snapshot)
        else:
            rng = self._chain_rng()
            chain = start_chain(target, self.id.level, self.position, rng, self.tuning)
            spans = math.ceil(_SETTLING_SPANS * self.tuning.autocorrelation)
            for _ in range(min(max(_SETTLING, spans), _LONGEST_SETTLING)):
                chain.update()
        before, states = chain.state, []
        for _ in range(self.draws):
            for _ in range(self.thinning):
                chain.update()
            states.append(chain.state)
        return Segment.of(before, states, chain.snapshot())


@dataclass(frozen=True)
class WarmupTask(Task):
    """A whole warm-up if there is no `tuning`, and otherwise a short round that adjusts it."""

    updates: int
    position: np.ndarray
    tuning: Tuning | None

    def perform(self, target: Target) -> Segment:
        """Warm one chain up; return its later states, and its settings."""
        rng = self._chain_rng()
        chain = start_chain(target, self.id.level, self.position, rng, self.tuning)
        if self.tuning is None:
            warmup = Warmup()
            if chain.tuning.trajectories:  # They need far fewer updates than the default allows.
                warmup.complete(chain, rng, self.updates)
            if not chain.tuning.trajectories:
                warmup.advance(chain, self.updates - len(warmup.states), rng)
            warmup.finish(chain, rng)
            snapshot, states = chain.snapshot(), warmup.states[len(warmup.states) // 2 :]
        else:
            warmup = Warmup(next_refit=math.inf, since_refit=_ADAPTED)
            warmup.advance(chain, self.updates, rng)
            if self._reviews_guide(chain.tuning.guide):
                warmup.review_guide(chain, rng)
            snapshot, states = warmup.finish_round(chain, rng), warmup.states[self.updates // 5 :]
        return Segment.of(states[0], states, snapshot)

    def _reviews_guide(self, guide: str) -> bool:
        """Return whether to choose the guide again, since one may fail at only some levels.

        One chain is enough to turn a guide down. To take one up, all the chains must agree.
        """
        if self.id.phase != 0:
            return False
        return not self.id.level.coupled if guide == "off" else self.id.chain == 0
