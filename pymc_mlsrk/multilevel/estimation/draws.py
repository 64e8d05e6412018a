"""One level's draws, as they are stored, and what can be read from them."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import arviz as az
import numpy as np
import xarray as xr

from pymc_mlsrk.autocorrelation import effective_sizes
from pymc_mlsrk.model.key import holds_keys
from pymc_mlsrk.multilevel.estimation.quantities import as_columns
from pymc_mlsrk.multilevel.storage.numbering import source_numbered
from pymc_mlsrk.telescope import Source, Term
from pymc_mlsrk.weights import WeightedSample, pareto_k


@dataclass(frozen=True)
class LevelDraws:
    """A level's draws and sampler stats. The level's settings are the stats' attributes."""

    draws: xr.Dataset
    stats: xr.Dataset
    free_names: Sequence[str]

    @property
    def level(self) -> int:
        """The level, which is the finer of a coupled pair. A `pm.sample` trace names none."""
        return int(self.stats.attrs.get("level", -1))

    @property
    def coupled(self) -> bool:
        """Whether the draws estimate a difference: from the level below, or the approximation."""
        return "log_weight_coarse" in self.stats

    @property
    def is_approximate(self) -> bool:
        """Whether the draws are of the approximate posterior."""
        return self.stats.attrs.get("paths") == 0

    @property
    def corrects_approximation(self) -> bool:
        """Whether the draws correct the approximate posterior to the particle filter's."""
        return self.coupled and self.stats.attrs.get("paths") == 1

    @property
    def source(self) -> Source | None:
        """The draws that the level reweights, or None if it runs chains."""
        attrs = self.stats.attrs
        if attrs.get("kind") != "reweighted":
            return None
        level = source_numbered(int(attrs["source"]))
        return Source(level.number or 0, int(attrs["stride"]), level.is_approximate)

    def term(self, names: Sequence[str]) -> Term:
        """Return the level's part in the estimate of these variables."""
        stopped_at = self.ess if self.stats.attrs.get("adaptive") else math.inf
        return replace(self._plain_term(names), stopped_at=stopped_at)

    def _plain_term(self, names: Sequence[str]) -> Term:
        _, values = as_columns(self.draws, names)
        if not self.coupled:
            sample = WeightedSample(values, np.zeros(values.shape[:2]))
            return Term(self.level, sample, is_approximate=self.is_approximate)
        fine, coarse = (WeightedSample(values, each) for each in self.log_weights)
        return Term(self.level, fine, coarse, self.source, self.corrects_approximation)

    @functools.cached_property
    def log_weights(self) -> list[np.ndarray]:
        """A coupled level's log weights, the fine and the coarse."""
        return [self.stats[f"log_weight_{side}"].values for side in ("fine", "coarse")]

    @functools.cached_property
    def _series(self) -> np.ndarray:
        """The series whose mixing is diagnosed, by quantity, chain and draw.

        They are the free variables and, for coupled chains, the contrast between the two levels'
        weights, `(fine - coarse) / (fine + coarse)`.
        """
        series = np.moveaxis(as_columns(self.draws, self.free_names)[1], 2, 0)
        if self.coupled and not self.source:
            fine, coarse = self.log_weights
            series = np.concatenate([series, np.tanh((fine - coarse)[None] / 2)])
        return series

    @functools.cached_property
    def r_hat(self) -> float:
        """The largest rank-normalised split R-hat."""
        series = self._series[..., :: 1 + self._series.shape[2] // 20_000]
        if series.shape[1] == 1:
            series = series[..., : series.shape[2] // 2 * 2].reshape(len(series), 2, -1)
        with np.errstate(all="ignore"):
            values = [
                float(az.rhat(each)) for each in series if np.ptp(each) > 1e-9 * abs(each).max()
            ]
        return float(np.fmax.reduce(values, initial=np.nan))

    @functools.cached_property
    def ess(self) -> float:
        """The smallest effective sample size; at a reweighted level, that of the weighted draws."""
        least = float(effective_sizes(np.moveaxis(self._series, 0, 2)).min())  # Keeps a NaN.
        return least * (self.weight_ess if self.source else 1)

    @functools.cached_property
    def weight_sizes(self) -> list[float]:
        """The effective size of the fine and the coarse weights, as a share of the draws."""
        return [each.weight_ess for _, each in self._plain_term(self.free_names).signed_samples]

    @property
    def weight_ess(self) -> float:
        """The smaller of the two effective sizes, or NaN if either is."""
        return float(np.min(self.weight_sizes))

    @functools.cached_property
    def pareto_k(self) -> float:
        """The shape of the heavier of the two weights' upper tails."""
        return max(map(pareto_k, self.log_weights))

    @property
    def fine_share(self) -> float:
        """The fine level's share of the mixture."""
        return float(np.exp(self.stats["log_weight_fine"]).mean() / 2)

    @property
    def crossings(self) -> float:
        """The expected number of moves between the mixture's fine and coarse components.

        Each draw is assigned to the fine component with probability half its fine weight.
        """
        fine = np.exp(self.stats["log_weight_fine"].values) / 2
        return float((fine[:, 1:] * (1 - fine[:, :-1]) + fine[:, :-1] * (1 - fine[:, 1:])).sum())

    @property
    def longest_rejections(self) -> int:
        """The longest run of draws in which a key or a continuous variable stood still."""
        longest = 0
        for name, each in self.draws.items():
            is_key = holds_keys(each)
            if is_key or (name in self.free_names and each.dtype.kind == "f" and not self.source):
                entries = np.moveaxis(as_columns(self.draws, [str(name)])[1], 2, 0)
                # A correlation's diagonal never moves, but its other entries should.
                moving = [chains for chains in entries if is_key or np.ptp(chains) > 0]
                longest = max([longest, *map(_longest_repeats, moving or entries)])
        return longest


def _longest_repeats(chains: np.ndarray) -> int:
    """Return the most consecutive repeats of a value, given values by chain and draw."""
    changes = np.diff(chains, axis=1, prepend=np.nan) != 0
    return int(np.diff(np.flatnonzero(changes), append=changes.size).max()) - 1
