"""Adapt a chain's proposal and particle count. Nothing here runs once warm-up is over."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_mlsrk.model.guide_choice import LUCK
from pymc_mlsrk.model.particle_count import WANTED_NOISE
from pymc_mlsrk.sampling.chain import DISCRETE, LEAP, WALK, Chain
from pymc_mlsrk.sampling.density import ChainState
from pymc_mlsrk.sampling.filter_tuning import (
    chooses_particles,
    guides_for,
    with_best_count,
    with_best_guide,
)
from pymc_mlsrk.sampling.panel import tuning as panel
from pymc_mlsrk.sampling.panel.chain import PanelChain
from pymc_mlsrk.sampling.proposal import Tuning

_PATIENCE = 30  # Updates with no move to a new key, after which the estimate is taken for a fluke.
_RENEWALS = 10  # Tries for a finite estimate. A filter that dies so often cannot be used.

_REFIT_GROWTH = 1.5  # Refits are then few, yet the last one has seen most of the draws.
_FEWEST_TO_COMPARE = 20  # Draws, below which one accepted move would decide between the proposals.
_PROBES, _FINAL_PROBES = 8, 24  # Positions, which give the noise to about 35% and 20%.
_FINAL_RETUNES = 4  # The count changes at most fourfold at a time, so it may still be far off.
_NEAR_WANTED_NOISE = 0.5  # A relative error that costs little, since the optimum is flat.

# Robbins-Monro steps for the scales. A decay just over 1/2 settles, yet forgets fast; the delay
# keeps one update from changing a scale by more than about a third.
_GAIN, _DELAY, _DECAY = 2, 20, 0.6
_LEAST_SCALE = 0.02  # Below this, the rejections come from noise, which no scale cures.
_MOST_SCALE = {WALK: 10.0, LEAP: 1.0}  # A refit takes over from a walk; a leap cannot go further.

_TRIAL_SHARES = (0.2, 0.8)  # Of leaps in warm-up, so that both kinds go on being measured.
# Afterwards a clear winner takes most updates. The loser keeps a few, as a way out of a trap.
_LEAPS_LOSE, _FEW_LEAPS = 0.3, 0.05
_LEAPS_WIN, _MANY_LEAPS = 0.6, 0.85
_SLOW_SUBJECTS = 0.01  # A quantile: the least of many estimates would be mostly their noise.
_LEAST_MOVEMENT = 1e-3  # In variances for each update: a chain that stood still is slow, not dead.


def _first_refit(size: int) -> int:
    """Return enough updates for their later half to hold a few moves for each coordinate."""
    return 40 + 20 * size


@dataclass
class Warmup:
    """A warm-up that can stop at any time, since a step is not told how long it has.

    The scales adapt at every update. The rest is refitted at ever longer intervals, to the later
    half of all draws so far.
    """

    next_refit: float = 0
    rejections: int = 0
    since_refit: int = 0
    states: list[ChainState] = field(default_factory=list)
    kinds: list[int] = field(default_factory=list)
    #: Whether the chain has stuck, since the last refit, at an estimate that was far too high.
    has_stuck: bool = False

    def advance(self, chain: Chain, updates: int, rng: np.random.Generator) -> int:
        """Run and adapt; return how many proposals were accepted."""
        self.next_refit = self.next_refit or _first_refit(len(chain.tuning.centre))
        total, wanted = 0, chain.tuning.wanted_acceptance
        for _ in range(updates):
            keys = chain.state.keys
            kind, accepted = chain.update()
            chain.adapt()
            total += accepted
            self.states.append(chain.state)
            self.kinds.append(kind)
            self.since_refit += 1
            if kind != DISCRETE:
                change = (accepted - wanted) * _GAIN / (self.since_refit + _DELAY) ** _DECAY
                scale = chain.scales[kind] * math.exp(change)
                chain.scales[kind] = min(max(scale, _LEAST_SCALE), _MOST_SCALE[kind])
            self.rejections = 0 if accepted and chain.state.keys != keys else self.rejections + 1
            if self.rejections % _PATIENCE == _PATIENCE - 1:
                held = chain.state.log_likelihood
                renew_estimate(chain, rng)
                self.has_stuck |= held - chain.state.log_likelihood > LUCK
            if len(self.states) >= self.next_refit:
                self._review_if_stuck(chain, rng)
                self.refit(chain, rng)
                self.next_refit *= _REFIT_GROWTH
        return total

    def finish(self, chain: Chain, rng: np.random.Generator) -> None:
        """Fix the settings for good."""
        self.review_guide(chain, rng)
        self.refit(chain, rng, _FINAL_PROBES)
        for _ in range(_FINAL_RETUNES):
            before, error = chain.tuning.particles, abs(chain.tuning.noise / WANTED_NOISE - 1)
            if not chooses_particles(chain.target) or error < _NEAR_WANTED_NOISE:
                break
            self._retune(chain, chain.tuning, rng, _FINAL_PROBES)
            if chain.tuning.particles == before:
                break
        share = chain.tuning.leap_share
        share = _MANY_LEAPS if share > _LEAPS_WIN else share if share > _LEAPS_LOSE else _FEW_LEAPS
        chain.retune(replace(chain.tuning, leap_share=share))

    def recent(self, chain: Chain) -> np.ndarray:
        """Return the later half of the positions."""
        return np.array([s.position for s in self.states[len(self.states) // 2 :] or [chain.state]])

    def refit(self, chain: Chain, rng: np.random.Generator, probes: int = _PROBES) -> None:
        """Fit the proposals and the particles to the later half of the positions."""
        recent = self.recent(chain)
        tuning = chain.snapshot().tuning.refitted(recent[None], chain.target.discrete)
        if isinstance(chain, PanelChain):
            tuning = panel.with_surrogates(chain, tuning, recent, rng)
        if len(recent) > _FEWEST_TO_COMPARE and chain.target.size:
            tuning = _compare_proposals(tuning, recent, np.array(self.kinds[1 - len(recent) :]))
        self._retune(chain, tuning, rng, probes)
        self.since_refit = 0

    def _retune(self, chain: Chain, tuning: Tuning, rng: np.random.Generator, probes: int) -> None:
        positions = rng.choice(self.recent(chain), probes)
        if isinstance(chain, PanelChain):
            switch(chain, panel.with_best_counts(chain, tuning, positions, rng), tuning, rng)
            return
        noise = chain.density.measure_noise(positions, rng)
        wanted = with_best_count(chain.target, chain.level, tuning, (tuning.particles, noise))
        switch(chain, wanted, replace(tuning, noise=noise), rng)

    def _review_if_stuck(self, chain: Chain, rng: np.random.Generator) -> None:
        """Doubt a guide under which the chain stuck, before more of warm-up is spent on it."""
        is_suspect = self.has_stuck and chain.tuning.guide != "off"
        if is_suspect and len(guides_for(chain.target, chain.level)) > 1:
            self.review_guide(chain, rng)
        self.has_stuck = False

    def review_guide(self, chain: Chain, rng: np.random.Generator) -> None:
        """Choose the guide again, at the later half of the positions, and check it."""
        tuning, recent = chain.snapshot().tuning, self.recent(chain)
        if isinstance(chain, PanelChain):
            wanted = panel.with_best_guide(chain, tuning, recent, rng)
        else:
            wanted = with_best_guide(chain.density, tuning, recent, rng)
        switch(chain, wanted, tuning, rng)


def switch(chain: Chain, wanted: Tuning, present: Tuning, rng: np.random.Generator) -> None:
    """Retune a chain, unless the filter that is wanted dies where the chain stands."""
    density = chain.density
    chain.retune(wanted)
    if chain.density is not density and not renew_estimate(chain, rng):
        chain.retune(present)


def renew_estimate(chain: Chain, rng: np.random.Generator) -> bool:
    """Give a chain fresh keys where it stands; return whether its filters lived."""
    for keys in chain.density.draw_keys(rng, _RENEWALS):
        if state := chain.density(chain.state.position, keys):
            chain.state = state
            return True
    return False


def _compare_proposals(tuning: Tuning, positions: np.ndarray, kinds: np.ndarray) -> Tuning:
    """Favour the kind of proposal that moves the chain further, in its slowest coordinate."""
    changes = np.diff(positions, axis=0) ** 2
    squares = tuning.walked(changes) / tuning.covariance.diagonal()
    movements = squares.mean(axis=0)
    if tuning.panel is not None:
        own = changes.mean(axis=0) / np.maximum(positions.var(axis=0), math.ulp(0))
        movements = np.append(movements, np.quantile(own, _SLOW_SUBJECTS))
    # A chain with lag-one autocorrelation r moves 2 (1 - r) variances on average.
    autocorrelation = max(4 / max(movements.min(), _LEAST_MOVEMENT) - 1, 1.0)
    walk, leap = (
        squares[kinds == kind].sum() / (np.sum(kinds == kind) + 1) for kind in (WALK, LEAP)
    )
    share = np.clip(leap**2 / (walk**2 + leap**2 + math.ulp(0)), *_TRIAL_SHARES)
    return replace(tuning, leap_share=float(share), autocorrelation=float(autocorrelation))
