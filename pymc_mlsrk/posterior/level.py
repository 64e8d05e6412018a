"""The level at which a chain runs, and the likelihood that it targets there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pymc_mlsrk.filtering.records import COARSE, FINE, TWIN, Selection
from pymc_mlsrk.filtering.setup import FilterSetup
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.sde import SDE
from pymc_mlsrk.model.series import Series
from pymc_mlsrk.weights import log_mean_of_two


@dataclass(frozen=True)
class Level:
    """A level, alone or coupled to the one below."""

    number: int | None = None  #: None for each SDE's declared level.
    #: 1 for one level, 2 to couple it to the level below, 3 to add the twin.
    paths: int = 1
    coupling: str = "mixture"
    above: int = 0  #: With no `number`: so many levels above each SDE's declared one.
    is_approximate: bool = False  #: Whether the Gaussian filter gives the likelihood.

    @property
    def coupled(self) -> bool:
        """Whether the chain serves the difference between two levels."""
        return self.paths > 1

    @property
    def selection(self) -> Selection:
        """How the filter resamples."""
        return Selection.MAX if self.coupled and self.coupling == "max" else Selection.MIXTURE

    def number_for(self, sde: SDE) -> int:
        """Return the level at which an SDE's filter runs."""
        return sde.numerics.level + self.above if self.number is None else self.number

    def setup(self, series: Series, choice: FilterChoice) -> FilterSetup:
        """Return the setup of a series' filter at this level."""
        setup = series.setup(self.number_for(series.sde), choice)
        return setup._replace(paths=self.paths, selection=self.selection)

    def combine(self, logs: Sequence[float], log_balance: float) -> tuple[float, float, float]:
        """Return the log-likelihoods of a chain's target, of the fine level and of the coarse.

        A coupled chain targets the mixture `(L_fine + C L_coarse) / 2`, where `log_balance` is
        `log C`; or under `coupling="max"`, the estimate from the paper's weights.
        """
        if self.paths == 1:
            return logs[FINE], logs[FINE], logs[FINE]
        fine = log_mean_of_two(logs[FINE], logs[TWIN]) if self.paths > TWIN else logs[FINE]
        if self.coupling == "max":
            return logs[-1], fine, logs[COARSE]
        return log_mean_of_two(fine, logs[COARSE] + log_balance), fine, logs[COARSE]
