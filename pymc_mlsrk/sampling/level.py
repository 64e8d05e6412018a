"""The level at which a chain runs, and the likelihood that it targets there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pymc_mlsrk.filtering.particle_filter import ParticleFilter
from pymc_mlsrk.filtering.records import COARSE, FINE, TWIN, Selection
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.series import Series


def _log_mean(a: float, b: float) -> float:
    high, low = (a, b) if a > b else (b, a)
    return high + math.log(0.5 + 0.5 * math.exp(low - high)) if high > -math.inf else high


@dataclass(frozen=True)
class Level:
    """A level, alone or coupled to the one below."""

    number: int | None = None  #: None for each SDE's own.
    paths: int = 1  #: 1 for one level, 2 to couple it to the level below, 3 to add the twin.
    coupling: str = "mixture"

    @property
    def coupled(self) -> bool:
        """Whether the chain serves the difference between two levels."""
        return self.paths > 1

    @property
    def selection(self) -> Selection:
        """How the filter resamples."""
        return Selection.MAX if self.coupled and self.coupling == "max" else Selection.MIXTURE

    def filter(self, series: Series, choice: FilterChoice, **options: Any) -> ParticleFilter:
        """Return this filter for an SDE; the options are those of `ParticleFilter`."""
        return series.filter(
            self.number, choice, paths=self.paths, selection=self.selection, **options
        )

    def likelihood(self, series: Series, choice: FilterChoice, threads: int) -> ParticleFilter:
        """Return that filter, for a caller that wants only its estimates."""
        if self.selection == Selection.MAX:
            return self.filter(series, choice, threads=threads)
        return series.likelihood(self.number, choice, paths=self.paths, threads=threads)

    def combine(self, logs: Sequence[float], log_balance: float) -> tuple[float, float, float]:
        """Return the log-likelihoods of a chain's target, of the fine level and of the coarse."""
        if self.paths == 1:
            return logs[FINE], logs[FINE], logs[FINE]
        fine = _log_mean(logs[FINE], logs[TWIN]) if self.paths > TWIN else logs[FINE]
        own = logs[-1] if self.coupling == "max" else _log_mean(fine, logs[COARSE] + log_balance)
        return own, fine, logs[COARSE]
