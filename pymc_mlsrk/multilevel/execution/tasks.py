"""The units of work that run chains. A task needs no disk, and nothing but its own fields."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from pymc_mlsrk.adaptation.chains import resume_chain, start_chain
from pymc_mlsrk.adaptation.joint import measure_variance
from pymc_mlsrk.adaptation.record import finished
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.tuning import Snapshot, Tuning
from pymc_mlsrk.adaptation.warmup import DEFAULT_LENGTH, Warmup
from pymc_mlsrk.multilevel.execution.segments import Segment, TaskId
from pymc_mlsrk.multilevel.settings import default_tune
from pymc_mlsrk.multilevel.storage.numbering import stored_paths
from pymc_mlsrk.posterior.target import Target

# Updates, after which a new chain's estimate is typical of the accepted ones; autocorrelation
# times, after which it has forgotten its start; and the most updates for that.
_SETTLING, _SETTLING_SPANS, _LONGEST_SETTLING = 20, 4, 1000
_ADAPTED = 200  # Updates' worth of decay in the scales' adaptation, where they are nearly right.
_PROBES = 10  # Positions after a round, which give the estimator's variance to about 30%.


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
        paths = stored_paths(level)
        return np.random.default_rng([self.seed, level.number or 0, paths, chain, phase + 1])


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
        tune = DEFAULT_LENGTH * self.updates // default_tune(target.size)
        warmup = Warmup(rng, tune, most_updates=self.updates)
        if self.tuning is None:
            snapshot = finished(warmup.run(target, self.id.level, self.position)).snapshot()
        else:
            snapshot = self._adjust(
                start_chain(target, self.id.level, self.position, rng, self.tuning), warmup, rng
            )
        states = [call.state for call in warmup.typical()]
        return Segment.of(states[0], states, snapshot)

    def _adjust(self, chain: TunedChain, warmup: Warmup, rng: np.random.Generator) -> Snapshot:
        """Make one window, after which several chains' draws and settings will be pooled."""
        for age in range(self.updates):
            warmup.adapt(chain, _ADAPTED + age)
        if self._reviews_guide(chain.tuning.guide):
            finished(warmup.review_guide(chain))
        if not chain.tuning.can_be_pooled:
            warmup.refit(chain)
            finished(warmup.retune_particles(chain, _PROBES))
            return chain.snapshot()
        positions = rng.choice([call.state.position for call in warmup.typical()], _PROBES)
        variance = finished(measure_variance(chain.density, positions, warmup.record))
        return chain.snapshot()._replace(tuning=replace(chain.present, estimator_variance=variance))

    def _reviews_guide(self, guide: str) -> bool:
        """Return whether to choose the guide again, since one may fail at only some levels.

        One chain is enough to turn a guide down. To take one up, all the chains must agree.
        """
        if self.id.phase != 0:
            return False
        return not self.id.level.coupled if guide == "off" else self.id.chain == 0
