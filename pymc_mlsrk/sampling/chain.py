"""The Metropolis-Hastings update of parameters and keys together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.filtering.records import Selection
from pymc_mlsrk.sampling.density import ChainState, Density
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.moves import Leap, step_discrete
from pymc_mlsrk.sampling.proposal import WALK_STEP, Tuning
from pymc_mlsrk.sampling.target import Target

WALK, LEAP, DISCRETE = 0, 1, 2
_BLOCK = 256  # Updates whose random numbers are drawn at once. A resumed chain depends on it.
_DISCRETE_SHARE = 0.3  # Of the updates, since leaps never move a discrete coordinate.
_COARSE_LEVEL = 1  # At two steps between observations or fewer, a stable drift can overshoot.


def _needs_far_modes(target: Target, level: Level) -> bool:
    """Return whether leaps need heavy tails, which can cost a fifth of the speed.

    A step that overshoots can fit the data at a second, far set of parameters. The rule is that
    tails are heavy wherever such a mode may count in the answer: at a coarse level, and in all the
    driver's levels, whose sum is wrong unless they see the same modes. The far modes of the
    paper's weight count at neither level, and only trap a chain.
    """
    if level.number is None:
        return any(series.sde.numerics.level <= _COARSE_LEVEL for series in target.series)
    return level.selection != Selection.MAX


def _key_life(target: Target) -> int:
    """Return the updates for each fresh set of keys.

    Where every state is seen exactly, resampling changes nothing. One key then gives nearly the
    same error at two positions, which cancels in a move that keeps it (Murray and Graham, 2016).
    """
    is_whole = (len(s.sde.equations.exact) >= s.sde.states.count for s in target.series)
    return 2 if all(is_whole) else 1


class Snapshot(NamedTuple):
    """The arguments, after the target and the level, that rebuild a chain."""

    tuning: Tuning
    state: ChainState
    seed: int
    updates: int


class Chain:
    """A PMMH chain.

    Update number n takes its random numbers from `(seed, n)` alone, so a chain that is stopped
    and rebuilt from its snapshot goes on exactly as it would have.
    """

    def __init__(
        self,
        target: Target,
        level: Level,
        tuning: Tuning,
        state: ChainState,
        seed: int,
        updates: int = 0,
    ) -> None:
        self.target, self.level, self.state = target, level, state
        self.seed, self.updates = seed, updates
        self.density = Density(target, level, tuning.choice, tuning.log_balance, tuning.counts)
        self._discrete = np.flatnonzero(tuning.walked(target.discrete))
        self._discrete_share = _DISCRETE_SHARE if self._discrete.size else 0.0
        self._key_life = _key_life(target)
        self.retune(tuning)

    def retune(self, tuning: Tuning) -> None:
        """Change the settings. After a new filter, the state needs a new estimate."""
        self.tuning = tuning
        self.scales = [tuning.walk_scale, tuning.leap_scale]
        if (tuning.choice, tuning.counts) != (self.density.choice, self.density.counts):
            self.density = Density(
                self.target, self.level, tuning.choice, tuning.log_balance, tuning.counts
            )
        self._leap = Leap(
            tuning,
            tuning.walked(self.target.discrete),
            far=_needs_far_modes(self.target, self.level),
        )
        self._leap_share = tuning.leap_share * (1 - self._discrete_share) * bool(self._leap.size)
        self._randoms = self._random_numbers()

    def snapshot(self) -> Snapshot:
        """Return the chain as plain values."""
        tuning = replace(self.tuning, walk_scale=self.scales[WALK], leap_scale=self.scales[LEAP])
        return Snapshot(tuning, self.state, self.seed, self.updates)

    @property
    def marks(self) -> np.ndarray:
        """The keys and the continuous coordinates, none of which stands still in a sound chain.

        A move may keep a lucky key, and a panel's subjects may move while what they share does not.
        """
        return np.concatenate([self.state.keys, self.state.position[~self.target.discrete]])

    def _random_numbers(self) -> Iterator[tuple[Any, ...]]:
        """Yield each update's random numbers. In blocks, NumPy's cost for a call is small."""
        size = len(self.tuning.centre)
        walk_factor = np.linalg.cholesky(self.tuning.covariance) * WALK_STEP / max(size, 1) ** 0.5
        block, skip = divmod(self.updates, _BLOCK)
        while True:
            rng = np.random.default_rng([self.seed, block])
            columns: tuple[Any, ...] = (
                rng.random(_BLOCK).tolist(),
                rng.standard_exponential(_BLOCK).tolist(),
                self.density.draw_keys(rng, _BLOCK),
                rng.standard_normal((_BLOCK, size)) @ walk_factor.T,
                self._leap.prepare(rng, _BLOCK),
            )
            yield from zip(*(column[skip:] for column in columns), strict=True)
            block, skip = block + 1, 0

    def _propose(
        self, current: np.ndarray, uniform: float, step: np.ndarray, prepared: tuple[Any, ...]
    ) -> tuple[int, np.ndarray, float]:
        """Return a proposal's kind, the proposal, and the log ratio that corrects for it."""
        if 1 - uniform < self._leap_share:
            return LEAP, *self._leap(current, self._leap_scale(), prepared)
        if uniform < self._discrete_share:
            place = uniform / self._discrete_share
            return DISCRETE, step_discrete(current, self._discrete, step, place), 0.0
        position = step * self.scales[WALK]
        if self._discrete_share:
            position[self._discrete] = np.rint(position[self._discrete])
        position += current
        return WALK, position, 0.0

    def _leap_scale(self) -> float:
        return self.scales[LEAP]

    def adapt(self) -> None:
        """Learn from the last update, during warm-up, what `Warmup` does not."""

    def update(self) -> tuple[int, bool]:
        """Make one proposal; return its kind, and whether it was accepted."""
        uniform, exponential, keys, step, prepared = next(self._randoms)
        self.updates += 1
        state = self.state
        kind, position, log_ratio = self._propose(state.position, uniform, step, prepared)
        proposed = self.density(position, state.keys if self.updates % self._key_life else keys)
        if proposed is None:
            return kind, False
        gain = proposed.log_prior + proposed.log_likelihood - state.log_prior - state.log_likelihood
        if gain + log_ratio > -exponential:
            self.state = proposed
            return kind, True
        return kind, False
