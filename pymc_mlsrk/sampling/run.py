"""One chain's run under `pm.sample`: warm-up over its tuning draws, and checks over the others."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_mlsrk.adaptation.guide_choice import describe_shortfall
from pymc_mlsrk.adaptation.mixing import OPTIONS as MIXING
from pymc_mlsrk.adaptation.record import Paused, Record
from pymc_mlsrk.adaptation.search.modes import describe_missed_mode
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.warmup import Warmup
from pymc_mlsrk.mcmc.base import Info
from pymc_mlsrk.posterior.density import State
from pymc_mlsrk.sampling.health import (
    describe_losses,
    describe_rejections,
    describe_variance,
)
from pymc_mlsrk.sampling.notices import Notices

_LONGEST_DRAW = 2e9  # Counted work: a few seconds, so that the progress bar moves.


class PacedWarmup:
    """Divides a warm-up among `tune` draws. How it is divided changes none of its decisions.

    Beside a step that moves some of the target's variables, it pauses only after an update, since
    the density must stay the same in between.
    """

    def __init__(
        self, warmup: Warmup, work: Paused[TunedChain], tune: int, *, is_alone: bool
    ) -> None:
        self.warmup, self._work, self._tune, self._is_alone = warmup, work, tune, is_alone
        self._draws, self.is_done = 0, False

    def advance(self, notices: Notices, *, to_the_end: bool = False) -> list[Info]:
        """Do a tuning draw's share of the schedule, or of the budget if that comes first."""
        warmup, record = self.warmup, self.warmup.record
        infos: list[Info] = []
        self._draws += 1
        left = 0 if to_the_end else max(self._tune - self._draws, 0)
        before, share = record.work, max(1 - record.spent, 1 / 10) / (left + 1)
        if left and self._is_alone and warmup.progress >= self._draws / self._tune:
            return infos
        for info in self._work:
            infos += filter(None, [info])
            notices.inform_if_slow(
                "MLSRK is tuning its proposals and its filter."
                if warmup.chain
                else "MLSRK is searching for the posterior's modes."
            )
            has_share = (
                record.work - before >= share * record.budget
                or warmup.progress * self._tune >= self._draws
            )
            if left and has_share and (self._is_alone or info):
                return infos
        self.is_done = True
        return infos


@dataclass
class Draws:
    """What is kept of a chain's draws after warm-up, in order to judge them."""

    updates_per_draw: int
    findings: dict[str, str | None]  #: The warnings from warm-up and from checks, by topic.
    count: int = 0
    lost: float = 0.0
    rejections: Any = 0  #: For each key and continuous coordinate, the updates since it changed.
    longest_rejections: int = 0

    @classmethod
    def after(cls, warmup: Warmup, chain: TunedChain, updates_per_draw: int | None) -> Draws:
        """Begin the draws of a chain that has warmed up."""
        tuning, (guide, particles, _) = chain.tuning, chain.density.most_used
        most = min(MIXING.longest_autocorrelation, _LONGEST_DRAW / chain.work)
        findings = {
            "budget": warmup.describe_shortage(),
            "variance": describe_variance(tuning.estimator_variance, particles),
            "guide": describe_shortfall(guide, tuning.shortfall),
            "mode": describe_missed_mode(chain.target, tuning.missed_mode),
        }
        return cls(
            updates_per_draw or max(math.ceil(min(chain.updates_per_draw, most)), 1), findings
        )

    def make(self, chain: TunedChain) -> list[Info]:
        """Make one draw.

        The acceptance rate does not show sticking: an accepted update may keep a key whose estimate
        is too high, or move only a panel's subjects. So each part of the state is watched.
        """

        def moving_parts() -> np.ndarray:
            return np.concatenate([chain.state.keys, chain.state.position[~chain.target.discrete]])

        before, infos = moving_parts(), [chain.update() for _ in range(self.updates_per_draw)]
        self.count, self.lost = self.count + 1, self.lost + chain.state.lost_fine
        self.rejections = (self.rejections + self.updates_per_draw) * (moving_parts() == before)
        self.longest_rejections = max(self.longest_rejections, int(self.rejections.max()))
        return infos

    def warnings(self, chain: TunedChain) -> dict[str, str | None]:
        """Return the warnings so far, by topic. Any draw may be the last."""
        updates = max(self.count, 500) * self.updates_per_draw
        particles = chain.density.most_used.particles
        schemes = (series.sde.numerics.scheme.name for series in chain.target.series)
        return self.findings | {
            "lost": describe_losses(self.lost / max(self.count, 10), schemes),
            "stuck": describe_rejections(self.longest_rejections, updates, particles),
        }


@dataclass
class PacedCheck:
    """Spreads a check evenly over a run's draws, each of which joins the `states` that it uses."""

    work: Paused[str | None] | None  #: None once it has ended.
    states: list[State]
    record: Record
    warning: str | None = None

    def advance(self, state: State, share: float) -> None:
        """Go on until a share of the budget is spent; or to the end, if that share is all."""
        if self.work is None:
            return
        self.states.append(state)
        try:
            while self.record.spent < share or share >= 1:
                next(self.work)
        except StopIteration as end:
            self.warning, self.work = end.value, None
