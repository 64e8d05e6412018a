"""One level's chains while they run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pymc_mlsrk.model.key import GUIDES
from pymc_mlsrk.multilevel.estimation.draws import LevelDraws
from pymc_mlsrk.multilevel.estimation.quantities import Quantities
from pymc_mlsrk.multilevel.execution.tasks import STATS, Origins, Segment
from pymc_mlsrk.sampling.density import most_used
from pymc_mlsrk.sampling.filter_tuning import chooses_particles, with_best_count
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.proposal import Tuning
from pymc_mlsrk.sampling.target import Target

# Below the optimum, at little cost: chains stick less in the tails, so error bars are sounder.
_WANTED_NOISE = 0.6


def pool_warmups(
    target: Target, level: Level, segments: Sequence[Segment]
) -> tuple[Tuning, list[np.ndarray]]:
    """Return one tuning for all of a level's chains, and where each goes on from.

    A chain that warm-up left in a mode of negligible density restarts from another's draws.
    """
    heights = np.array([(s.stat("log_prior") + s.stat("log_likelihood")).mean() for s in segments])
    is_sound = heights >= heights.max() - (20 + 3 * target.size)
    sound = [segment for segment, keep in zip(segments, is_sound, strict=True) if keep]
    spares = np.array_split(sound[0].positions, len(segments))
    starts = [
        s.positions[-1] if keep else spare[0]
        for s, spare, keep in zip(segments, spares, is_sound, strict=True)
    ]

    tunings = [segment.snapshot.tuning for segment in sound]
    # A guide that any chain has turned down may be failing.
    guide = min((each.guide for each in tunings), key=GUIDES.index)
    alike = [each for each in tunings if each.guide == guide]
    shared = ("covariance", "walk_scale", "leap_scale", "leap_share", "autocorrelation")
    tuning = replace(
        alike[0],
        shortfall=max(each.shortfall for each in alike),
        **{n: np.mean([getattr(t, n) for t in tunings], axis=0) for n in shared},
    )
    tuning = tuning.refitted(np.array([segment.positions for segment in sound]), target.discrete)
    if tuning.panel is not None or not chooses_particles(target):
        return replace(tuning, noise=float(np.mean([t.noise for t in alike]))), starts
    typical = float(np.median([each.particles for each in alike]))
    noise = float(np.mean([each.noise * each.particles for each in alike]) / typical)
    return with_best_count(target, level, tuning, (typical, noise), _WANTED_NOISE), starts


def log_imbalance(segments: Sequence[Segment]) -> float:
    """Return the log of the fine side's weight in the mixture, over the coarse side's."""
    fine, coarse = (
        logsumexp([s.stat(name) - s.stat("log_likelihood") for s in segments])
        for name in ("log_fine", "log_coarse")
    )
    return float(fine - coarse - segments[0].snapshot.tuning.log_balance)


@dataclass(eq=False)
class LevelChains:
    """A level that has warmed up.

    A checkpoint may supply more draws than have been asked for. Those stay hidden, so that a
    resumed run makes the same decisions as an unbroken one.
    """

    level: Level
    tuning: Tuning
    starts: list[np.ndarray]
    work_per_draw: float
    warmup_work: float
    segments: list[list[Segment]]  #: By chain.
    wanted: int = 0
    thinning: int = 1  #: Updates for each draw: more than one where a trace's chains go on.
    inherited: int = 0  #: The draws in each chain that came from a trace, and cost nothing.
    autocorrelation: float = 1.0  #: In draws, as the pilot measured it.
    _record: LevelDraws | None = field(default=None, repr=False)
    _values: list[list[np.ndarray]] = field(default_factory=list, repr=False)

    @property
    def number(self) -> int:
        """The level's number."""
        assert self.level.number is not None
        return self.level.number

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
        return self.warmup_work + self.work_per_draw * made

    def origins(self, chain: int, stride: int) -> Origins:
        """Return the draws of a chain that another level reweights."""
        segments, picks = self.segments[chain], slice(None, None, stride)
        return Origins(
            np.concatenate([each.positions for each in segments])[picks],
            np.concatenate([each.stat("log_likelihood") for each in segments])[picks],
        )

    def _joined(self, name: str) -> np.ndarray:
        return np.array(
            [np.concatenate([getattr(s, name) for s in c])[: self.draws] for c in self.segments]
        )

    def record(self, target: Target, quantities: Quantities) -> LevelDraws:
        """Return the draws so far."""
        if self._record is None or self._record.stats.sizes["draw"] != self.draws:
            values, dims = quantities(self._joined("positions")), ("chain", "draw")
            values |= self._exact_values(target) | target.keys_by_name(self._joined("keys"))
            draws = quantities.labelled(values)
            stats = xr.Dataset(
                {name: (dims, stat) for name, stat in self._stats().items()},
                coords={dim: draws.variables[dim] for dim in dims},
                attrs={
                    "level": self.level.number,
                    "paths": self.level.paths,
                    "coupling": self.level.coupling,
                    **most_used(target, self.level, self.tuning.choice)._asdict(),
                    "shortfall": self.tuning.shortfall,
                    "noise": self.tuning.noise,
                    "autocorrelation": self.tuning.autocorrelation,
                    "log_balance": self.tuning.log_balance,
                    "cost": self.work * 1e-9,
                    "cost_per_draw": self.work_per_draw * 1e-9,
                    **self._kind(),
                },
            )
            self._record = LevelDraws(draws, stats, quantities.free_names)
        return self._record

    def _kind(self) -> dict[str, Any]:
        return {"kind": "chains"}

    def _exact_values(self, target: Target) -> dict[str, np.ndarray]:
        """Return the transformed variables to the bit that the filters ran at, for replays."""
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
        raw = dict(zip(STATS, np.moveaxis(self._joined("stats"), 2, 0), strict=True))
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
