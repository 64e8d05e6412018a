"""Reuse a `pm.sample` trace as a ladder's first level, if it follows that level's posterior."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mlsrk import compat, legacy
from pymc_mlsrk.adaptation.tuning import Snapshot, Tuning
from pymc_mlsrk.autocorrelation import effective_sizes
from pymc_mlsrk.model.halving.moments import evenly_spaced
from pymc_mlsrk.model.series import stepping_levels
from pymc_mlsrk.multilevel.execution.chain_level import ChainLevel
from pymc_mlsrk.multilevel.execution.ladder import Ladder
from pymc_mlsrk.multilevel.execution.open_level import FEWEST_DRAWS
from pymc_mlsrk.multilevel.execution.segments import Segment
from pymc_mlsrk.multilevel.from_draws import (
    by_chain_and_draw,
    chain_for_draws,
    density_of_keys,
    has_one_step,
    try_trajectories,
    updates_per_draw,
    with_filter_of,
)
from pymc_mlsrk.multilevel.storage.marks import Doubt, Numbers
from pymc_mlsrk.posterior.density import Density, State
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.positions import check_draws, positions_of
from pymc_mlsrk.posterior.target import Target, is_key
from pymc_mlsrk.sampling.stats import may_be_stale

_PROBES = 8  # Draws of each chain to evaluate again. A changed model shows at nearly all of them.
_ROUNDING = 1e-3  # In log density: more than single precision loses, and too little to matter.
_CLEAR_ERRORS = 5  # Standard errors, so that a sound trace is hardly ever turned down.
_SEED = 2000  # Sets these random numbers apart from those of any task.


class _UnusableError(Exception):
    """The draws are not known to follow the first level's posterior. The text says why."""


def read_trace(trace: compat.Trace, model: pm.Model) -> tuple[xr.Dataset, xr.Dataset]:
    """Return a trace's draws and sampler stats, or say why it is not one of this model."""
    groups = compat.groups_of(trace)
    if "posterior" not in groups:
        raise ValueError("trace has no posterior group: pass what pm.sample returned.")
    draws, stats = groups["posterior"], groups.get("sample_stats", xr.Dataset())
    if "mlsrk_format_version" in draws.attrs or "paths" in stats.attrs:
        raise ValueError(
            "trace is from sample_multilevel or refine: pass what pm.sample returned. To make such "
            "a result more accurate, repeat its call with checkpoint= and a smaller rmse."
        )
    check_draws(model, draws)
    return by_chain_and_draw(draws, stats)


def _keys(target: Target, draws: xr.Dataset) -> np.ndarray:
    """Return the keys by chain, draw and series."""
    if any(series.key_name not in draws for series in target.series):
        raise _UnusableError("it has no keys, as when it is approximate")
    if any(legacy.has_former_keys(series, draws) for series in target.series):
        raise _UnusableError("an earlier release made it, with coarser steps")
    return np.dstack([draws[name].values for name in target.key_places])


def _density_for(target: Target, level: Level, keys: np.ndarray) -> Density:
    if (density := density_of_keys(target, level, keys)) is None:
        raise _UnusableError("its keys do not name one filter of this model")
    return density


def _check_agreement(stored: np.ndarray, fresh: np.ndarray, what: str) -> None:
    if not np.allclose(stored, fresh, rtol=0, atol=_ROUNDING):
        raise _UnusableError(f"this model does not give the {what} that the trace holds")


@dataclass(frozen=True)
class Inheritance:
    """A trace's draws, as the driver's chains would hold them."""

    model: pm.Model
    draws: xr.Dataset
    stats: xr.Dataset
    positions: np.ndarray  #: By chain, draw and coordinate.

    @classmethod
    def of(cls, model: pm.Model, draws: xr.Dataset, stats: xr.Dataset) -> Inheritance:
        """Take what `read_trace` returned."""
        return cls(model, draws, stats, positions_of(model, draws))

    @property
    def mark(self) -> Numbers:
        """The draws, by which a checkpoint recognises the trace."""
        arrays = (self.draws[rv.name].values for rv in self.model.free_RVs if not is_key(rv))
        tables = [each.reshape(-1, *each.shape[2:]) for each in arrays]
        return Numbers(tables, is_computed=True, doubt=Doubt.TRACE)

    @property
    def keyed_positions(self) -> np.ndarray | None:
        """The positions, unless the trace has no keys and so can serve only as a start."""
        has_keys = any(rv.name in self.draws for rv in self.model.free_RVs if is_key(rv))
        return self.positions if has_keys else None

    def hand_to(self, ladder: Ladder, max_level: int) -> str:
        """Make the draws a ladder's first level, or else only its starting point; say which."""
        try:
            ladder.add(self._as_chains(ladder, max_level))
            return "The trace's draws are reused."
        except _UnusableError as reason:
            if np.isfinite(start := self.positions[0, -1]).all():
                ladder.position = start
            ladder.display.say(text := f"The trace serves only as a start: {reason}.")
            return text

    def _as_chains(self, ladder: Ladder, max_level: int) -> ChainLevel:
        target, positions = ladder.target, self.positions
        number, *others = stepping_levels(target.series) or {0}
        if others or number > max_level:
            raise _UnusableError("its SDEs do not share one level up to max_level")
        keys = _keys(target, self.draws)
        needed = ("log_likelihood_estimate", "updates", "lost")
        if not all(name in self.stats and self.stats[name].ndim == 2 for name in needed):
            raise _UnusableError("it lacks the sampler stats of one MLSRK step")
        if not np.isfinite(positions).all():
            raise _UnusableError("some draws are outside this model's priors")
        if positions.shape[1] < FEWEST_DRAWS or (np.ptp(positions, axis=(0, 1)) == 0).any():
            raise _UnusableError("it has too few distinct draws")

        level = ladder.level(number, coupled=False)
        densities = [_density_for(target, level, each) for each in keys]
        try:
            states = [self._states(density, n, keys[n]) for n, density in enumerate(densities)]
        except _UnusableError:
            if legacy.has_former_filters(target.series, keys[0, 0]):
                raise _UnusableError("an earlier release made it, with another guide") from None
            raise
        rng = np.random.default_rng([ladder.seed, _SEED])
        thinning = updates_per_draw(self.stats)
        tuning = self._tuning(densities, thinning, rng)
        segments = []
        for density, chain in zip(densities, states, strict=True):
            # Each chain goes on under the filter that its own warm-up chose.
            of_chain = with_filter_of(density, tuning)
            snapshot = Snapshot(of_chain, chain[-1], int(rng.integers(2**63)), 0)
            segments.append([Segment.of(None, chain, snapshot)])
        work, length = thinning * tuning.work_per_update(target, level), positions.shape[1]
        return ChainLevel(
            level=level,
            tuning=tuning,
            work_per_draw=work,
            segments=segments,
            wanted=length,
            thinning=thinning,
            inherited=length,
            starts=list(positions[:, -1]),
        )

    def _states(self, density: Density, chain: int, keys: np.ndarray) -> list[State]:
        """Return a chain's states, after checking that this model reproduces some of them."""
        positions, all_keys = self.positions[chain], keys.tolist()
        stored, lost = (self.stats[n].values[chain] for n in ("log_likelihood_estimate", "lost"))
        stale = may_be_stale(self.stats)
        tried = evenly_spaced(len(keys), len(keys) if stale else _PROBES)
        fresh = [state for n in tried if (state := density(positions[n], all_keys[n]))]
        if len(fresh) < len(tried):
            raise _UnusableError("this model gives some of its draws no density")
        estimates = np.array([state.log_likelihood for state in fresh])
        if stale:
            # Another step method moved the chain after each estimate was stored. Stored and fresh
            # estimates then differ, but have the same distribution, so compare their means.
            changes = estimates - stored
            error = changes.std() / math.sqrt(effective_sizes(changes[None, :, None])[0])
            if not abs(changes.mean()) <= _ROUNDING + _CLEAR_ERRORS * error:
                raise _UnusableError("this model does not give the likelihood that the trace holds")
            return fresh
        _check_agreement(stored[tried], estimates, "likelihood")
        if "log_prior" in self.stats and has_one_step(self.model):
            priors = np.array([state.log_prior for state in fresh])
            _check_agreement(self.stats["log_prior"].values[chain, tried], priors, "prior")
        states: list[State] = []
        for position, draw_keys, log, share in zip(positions, all_keys, stored, lost, strict=True):
            # Only the last state, from which the chain goes on, needs its prior.
            state = State(position, draw_keys, math.nan, log, log, log, share, share)
            stayed = (
                states and states[-1].keys == draw_keys and (states[-1].position == position).all()
            )
            states.append(states[-1] if stayed else state)
        return [*states[:-1], fresh[-1]]

    def _tuning(
        self, densities: Sequence[Density], thinning: int, rng: np.random.Generator
    ) -> Tuning:
        """Return the settings that a warm-up would have found."""
        chain = chain_for_draws(densities, self.positions, thinning, rng)
        if "kernel" in self.stats and self.stats["kernel"].any():
            try_trajectories(chain, rng)
        return chain.snapshot().tuning
