"""Run filters and pilot chains at levels above the declared ones, apart from the user's chain."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pymc_mlsrk.adaptation.chains import start_chain
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.warmup import Warmup
from pymc_mlsrk.filtering.records import COARSE, FINE
from pymc_mlsrk.memory import check_memory
from pymc_mlsrk.posterior.density import Density, work_per_update
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.sampling.shifts import GROUP

_MOST_FLOATS = 2**27  # In the guides of a level that the check can do without: a gigabyte.
_CRANK_NICOLSON_SHARE = 0.5  # A pilot chain is too short to learn which proposal is better.


class FinerLevels:
    """A chain's posterior at finer levels. `above` counts levels from each SDE's declared one."""

    def __init__(self, chain: TunedChain, rng: np.random.Generator) -> None:
        self._chain, self._rng = chain, rng
        self._filters = list(zip(chain.target.series, chain.density.choices, strict=True))
        #: For each coordinate, the one series whose likelihood depends on it, or -1 if several do.
        self.owners = np.full(chain.target.size, -1)
        if (structure := chain.target.structure) is not None:
            self.owners[structure.specific[structure.specific >= 0]] = np.nonzero(
                structure.specific >= 0
            )[0]

    def fits(self, above: int) -> bool:
        """Return whether a level is within the limits on steps and on memory."""
        try:
            floats = sum(
                series.sde.compiled(guide).guide_size(
                    series.grid(series.sde.numerics.level + above)
                )
                for series, (guide, _) in self._filters
            )
            check_memory(2 * floats, "", "")
        except ValueError:
            return False
        return above <= 1 or 2 * floats <= _MOST_FLOATS

    def work(self, above: int, paths: int = 1) -> float:
        """Count the work of one evaluation of the density at a level."""
        plain = work_per_update(self._chain.target, Level(), self._chain.tuning.choice)
        return plain + sum(
            series.work(series.sde.numerics.level + above, choice, paths)
            - series.work(None, choice, 1)
            for series, choice in self._filters
        )

    def density(self, above: int, paths: int = 1) -> Density:
        """Return the density at a level, alone or coupled to the one below."""
        level, tuning = Level(paths=paths, above=above), self._chain.tuning
        return Density(self._chain.target, level, tuning.choice, counts=tuning.counts)

    def draws(self, above: int, start: np.ndarray, updates: int) -> np.ndarray:
        """Run a pilot chain at a level; return the later half of its positions."""
        target, tuning = self._chain.target, self._chain.tuning
        pilot = start_chain(target, Level(above=above), start, self._rng, tuning)
        # Refitting in warm-up could add particles, and so work.
        warmup = Warmup(next_refit=math.inf)
        for _ in range(2):
            warmup.advance(pilot, updates // 4, self._rng)
            shape = pilot.snapshot().tuning.refitted(warmup.recent(pilot)[None], target.discrete)
            pilot.retune(replace(shape, crank_nicolson_share=_CRANK_NICOLSON_SHARE))
        warmup.advance(pilot, updates // 2, self._rng)
        return warmup.recent(pilot)

    def differences(self, levels: range, positions: np.ndarray, *, coupled: bool) -> np.ndarray:
        """Return `log L[l] - log L[l - 1]`, estimated by position, level `l` and series.

        A last column has the total over series. A difference is NaN where the prior is zero, or
        where both likelihood estimates are zero. If `coupled`, both levels share a Brownian path.
        """
        with np.errstate(invalid="ignore"):
            if coupled:
                pairs = np.stack([self._estimates(n, 2, positions) for n in levels], axis=1)
                return pairs[..., FINE] - pairs[..., COARSE]
            plain = [self._estimates(n, 1, positions) for n in range(levels[0] - 1, levels.stop)]
            return np.diff(np.stack(plain, axis=1)[..., FINE], axis=1)

    def _estimates(self, above: int, paths: int, positions: np.ndarray) -> np.ndarray:
        """Return log-likelihoods by position, series (in a panel, and then the total) and path."""
        density, target = self.density(above, paths), self._chain.target
        apart = 0 if target.structure is None else len(target.series)
        found = np.full((len(positions), apart + 1, paths), -np.inf)
        keys = np.repeat(density.draw_keys(self._rng, len(positions) // GROUP), GROUP, axis=0)
        for row, position, own_keys in zip(found, positions, keys.tolist(), strict=True):
            if not apart:
                if state := density(position, own_keys):
                    row[-1] = (state.log_fine, state.log_coarse)[:paths]
            elif evaluated := target(position):
                row[:-1] = density.likelihood.by_series(
                    evaluated[1], own_keys, np.ones(apart, bool)
                )[:, 0, :paths]
                row[-1] = row[:-1].sum(axis=0)
        return found
