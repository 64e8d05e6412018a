"""A coupled level with no chains of its own: it reweights the draws of a plain level.

That is the estimator of Franks, Jasra, Law and Vihola (2021). Call j of a chain runs the coupled
filter, with fresh keys, at draw `j * stride` of the source's chain. Each of its two estimates is
then divided by the source's own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_mlsrk.model.key import counts_for
from pymc_mlsrk.multilevel.execution.chains import LevelChains
from pymc_mlsrk.multilevel.execution.tasks import Origins, Segment, TaskId
from pymc_mlsrk.sampling.density import work_per_update
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.proposal import Tuning
from pymc_mlsrk.sampling.target import Target

_PARTICLE_COST = 2  # Over the fixed cost: the best where noise falls as the 2/3 power of the count.
_WIDEST_STRIDE = 256  # A stuck pilot must not make the source endless.


def tuning_for_calls(target: Target, level: Level, source: Tuning) -> Tuning:
    """Return a source's settings, with at least as many particles as outweigh a call's fixed cost.

    A chain gains little from a noise far below one. A correction is small, so noise is nearly all
    of its variance, and that goes on falling as the particles grow.
    """

    def work(particles: int) -> float:
        return work_per_update(target, level, source.choice._replace(particles=particles))

    tuning = replace(source, shortfall=0.0)
    counts = [count for count in counts_for(source.guide) if count > source.particles]
    if source.panel is not None or not counts:
        return tuning
    # Zero where the count is declared, or a Kalman filter runs.
    each = (work(counts[0]) - work(source.particles)) / (counts[0] - source.particles)
    fixed = work(source.particles) - each * source.particles
    cheap = (count for count in counts if 0 < each * count <= _PARTICLE_COST * fixed)
    return replace(tuning, particles=max(cheap, default=source.particles))


def choose_stride(source: LevelChains, work_per_call: float) -> int:
    """Return a spacing that makes a source's draws nearly independent, or else as dear as a call.

    Much of a correction's variance is the filter's fresh noise, which no spacing reduces.
    """
    spacing = min(source.autocorrelation, work_per_call / source.work_per_draw, _WIDEST_STRIDE)
    return 2 ** round(math.log2(max(spacing, 1)))


@dataclass(eq=False, kw_only=True)
class LevelCalls(LevelChains):
    """A reweighted level. Its "draws" are independent filter calls, which finish in any order."""

    source: LevelChains
    stride: int
    #: The source's and the fine level's log posteriors at the probes of the tails, once made.
    tails: tuple[np.ndarray, np.ndarray] | None = None
    _early: dict[tuple[int, int], Segment] = field(default_factory=dict, repr=False)

    @property
    def looks_down(self) -> bool:
        """Whether the coarse level is below the source's.

        A coarse step can add a far mode that the source never visits. That does not harm a check
        of the bias, but such a correction cannot be added to the coarse level's own mean.
        """
        return self.number <= self.source.number

    def places(self, chain: int) -> Origins:
        """Return the draws at which a chain's calls are made, as far as the source has them."""
        return self.source.origins(chain, self.stride)

    def task_id(self, chain: int, phase: int, first: int = 0) -> TaskId:
        """Return the place of a batch of calls."""
        return TaskId(self.level, chain, phase, first, self.source.number, self.stride)

    def add(self, task_id: TaskId, segment: Segment) -> None:
        """Take a finished batch, which counts once all those before it have finished."""
        chain = task_id.chain
        self._early[chain, task_id.first] = segment
        while following := self._early.pop((chain, self.length(chain)), None):
            self.segments[chain].append(following)

    def _kind(self) -> dict[str, Any]:
        return {"kind": "reweighted", "source": self.source.number, "stride": self.stride}
