"""The units of work that call a coupled filter at given positions, with no chain."""

from __future__ import annotations

import copy
import functools
from dataclasses import dataclass, replace

import numpy as np

from pymc_mlsrk.adaptation.filter_settings import quick_shortfall
from pymc_mlsrk.adaptation.record import Record, finished
from pymc_mlsrk.adaptation.tails import probe
from pymc_mlsrk.adaptation.tuning import Snapshot, Tuning
from pymc_mlsrk.multilevel.execution.segments import Segment
from pymc_mlsrk.multilevel.execution.tasks import Task
from pymc_mlsrk.multilevel.storage.numbering import stored_source
from pymc_mlsrk.posterior.density import Density, State, density_at
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

_KEY_BLOCK = 64  # Calls whose keys are drawn at once. A resumed run depends on it.
_CALLS = 1000  # Sets the seeds of calls apart from those of any round of warm-up.


@dataclass(frozen=True)
class _AtPositions(Task):
    tuning: Tuning
    positions: np.ndarray

    @property
    def _seeds(self) -> list[int]:
        level, chain, phase, _, source, _ = self.id
        number = stored_source(source) if source else 0
        return [self.seed, level.number or 0, level.paths, chain, _CALLS + number, -phase]

    def _density(self, target: Target, level: Level) -> Density:
        target = copy.copy(target)
        target.threads = 1  # The other cores have batches of their own.
        return density_at(target, level, self.tuning.choice, 0.0, self.tuning.counts)

    def _segment(self, states: list[State], tuning: Tuning) -> Segment:
        return Segment.of(
            None, states, Snapshot(tuning, states[-1], 0, self.id.first + len(states))
        )


@dataclass(frozen=True)
class CallsTask(_AtPositions):
    """Runs the coupled filter, with fresh keys, at consecutive draws of the source."""

    source_log_likelihoods: np.ndarray

    def perform(self, target: Target) -> Segment:
        """Return states whose `log_likelihood` is the source's, which they were drawn under."""
        density = self._density(target, self.id.level)
        states = [
            (density(position, keys) or State.dead(position, keys))._replace(log_likelihood=log)
            for keys, position, log in zip(
                self._keys(density), self.positions, self.source_log_likelihoods, strict=True
            )
        ]
        return self._segment(states, self.tuning)

    def _keys(self, density: Density) -> list[list[int]]:
        """Return each call's keys, which do not depend on how the calls are divided into tasks."""
        first, count = self.id.first, len(self.positions)
        blocks = range(first // _KEY_BLOCK, (first + count - 1) // _KEY_BLOCK + 1)
        rngs = (np.random.default_rng([*self._seeds, block]) for block in blocks)
        keys = [each for rng in rngs for each in density.draw_keys(rng, _KEY_BLOCK)]
        return keys[first % _KEY_BLOCK :][:count]


@dataclass(frozen=True)
class TailsTask(_AtPositions):
    """Estimates the source's and the finer level's posteriors at probes of their tails."""

    usual_log_weight: float

    def perform(self, target: Target) -> Segment:
        """Return a state for each probe, whose `log_likelihood` and `log_fine` hold those two."""
        assert self.id.source is not None
        record, states = Record(np.random.default_rng(self._seeds)), []
        source, finer = (
            functools.partial(record.mean, self._density(target, level))
            for level in (self.id.source, replace(self.id.level, paths=1))
        )
        for position in self.positions:
            own, fine = finished(probe(source, finer, position, self.usual_log_weight))
            state = State.dead(position, [0] * len(target.series))
            states.append(state._replace(log_prior=0.0, log_likelihood=own, log_fine=fine))
        return self._segment(states, self.tuning)


@dataclass(frozen=True)
class GuideReviewTask(_AtPositions):
    """Checks the source's guide at a level where no chain has warmed up."""

    def perform(self, target: Target) -> Segment:
        """Return a segment whose only news is its tuning's `shortfall`."""
        level, rng = self.id.level, np.random.default_rng(self._seeds)
        shortfall = quick_shortfall(target, level, self.tuning.choice, self.positions, rng)
        state = State.dead(self.positions[0], [0] * len(target.series))
        return self._segment([state], replace(self.tuning, shortfall=shortfall))
