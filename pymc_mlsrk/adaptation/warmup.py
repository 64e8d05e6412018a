"""Adapt a chain's proposal and its filter. Nothing here runs once warm-up is over."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_mlsrk.adaptation.filter_settings import chooses_particles, guides_for
from pymc_mlsrk.adaptation.guide_choice import LUCK
from pymc_mlsrk.adaptation.particle_count import WANTED_VARIANCE, measure_variance
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.tuning import Snapshot, Tuning
from pymc_mlsrk.mcmc.proposals import CRANK_NICOLSON, WALK
from pymc_mlsrk.posterior.density import State

_PATIENCE = 30  # Updates with no move to a new key, after which the estimate is taken for a fluke.

_REFIT_GROWTH = 1.5  # Refits are then few, yet the last one has seen most of the draws.
_FEWEST_TO_COMPARE = 20  # Draws, below which one accepted move would decide between the proposals.
# Positions at which the estimator's variance is measured, to about 35%, 30% and 20%: at a refit,
# after one of the driver's short rounds, and at the end.
_PROBES, _ROUND_PROBES, _FINAL_PROBES = 8, 10, 24
_FINAL_RETUNES = 4  # The count changes at most fourfold at a time, so it may still be far off.
_NEAR_WANTED_VARIANCE = 0.5  # A relative error that costs little, since the optimum is flat.

# Robbins-Monro steps for the scales. A decay just over 1/2 settles, yet forgets fast; the delay
# keeps one update from changing a scale by more than about a third.
_GAIN, _DELAY, _DECAY = 2, 20, 0.6
_LEAST_SCALE = 0.02  # Below this, rejections come from the filter's noise, which no scale cures.
_MOST_SCALE = {WALK: 10.0, CRANK_NICOLSON: 1.0}  # Beyond the first, a refit takes over.

# The share of Crank-Nicolson steps. In warm-up it stays within limits, so that both proposals go on
# being measured. Afterwards a clear winner takes most updates, and the loser keeps a few as a way
# out of a trap.
_TRIAL_SHARES = (0.2, 0.8)
_LOSING_SHARE, _FEW = 0.3, 0.05
_WINNING_SHARE, _MANY = 0.6, 0.85
_LEAST_JUMP = 1e-3  # In variances for each update: a chain that stood still is slow, not dead.


@dataclass
class Warmup:
    """A warm-up that can stop at any time, since a step is not told how long it has.

    The proposals' scales adapt at every update. The shape and the filter are refitted at ever
    longer intervals, to the later half of all draws so far.
    """

    next_refit: float = 0
    rejections: int = 0
    since_refit: int = 0
    states: list[State] = field(default_factory=list)
    proposals: list[str] = field(default_factory=list)  #: The name of each update's proposal.
    #: Whether the chain has stuck, since the last refit, at an estimate that was far too high.
    has_stuck: bool = False

    def advance(self, chain: TunedChain, updates: int, rng: np.random.Generator) -> int:
        """Run and adapt; return how many proposals were accepted."""
        # The later half of the first stretch should hold a few moves for each coordinate.
        self.next_refit = self.next_refit or 40 + 20 * len(chain.tuning.centre)
        accepted, wanted = 0, chain.tuning.wanted_acceptance
        for _ in range(updates):
            keys = chain.state.keys
            info = chain.update()
            chain.learn(info)
            accepted += info.accepted
            self.states.append(chain.state)
            self.proposals.append(info.proposal)
            self.since_refit += 1
            if (name := info.proposal) in chain.scales:
                change = (info.accepted - wanted) * _GAIN / (self.since_refit + _DELAY) ** _DECAY
                scale = chain.scales[name] * math.exp(change)
                chain.scales[name] = min(max(scale, _LEAST_SCALE), _MOST_SCALE[name])
            has_new_keys = info.accepted and chain.state.keys != keys
            self.rejections = 0 if has_new_keys else self.rejections + 1
            if self.rejections % _PATIENCE == _PATIENCE - 1:
                held = chain.state.log_likelihood
                chain.renew_estimate(rng)
                self.has_stuck |= held - chain.state.log_likelihood > LUCK
            if len(self.states) >= self.next_refit:
                self._review_if_stuck(chain, rng)
                self.refit(chain, rng)
                self.next_refit *= _REFIT_GROWTH
        return accepted

    def finish(self, chain: TunedChain, rng: np.random.Generator) -> None:
        """Fix the settings for good."""
        self.review_guide(chain, rng)
        self.refit(chain, rng, _FINAL_PROBES)
        for _ in range(_FINAL_RETUNES):
            before = chain.tuning.particles
            error = abs(chain.tuning.estimator_variance / WANTED_VARIANCE - 1)
            if not chooses_particles(chain.target) or error < _NEAR_WANTED_VARIANCE:
                break
            chain.retune_particles(chain.tuning, rng.choice(self.recent(chain), _FINAL_PROBES), rng)
            if chain.tuning.particles == before:
                break
        share = chain.tuning.crank_nicolson_share
        share = _MANY if share > _WINNING_SHARE else share if share > _LOSING_SHARE else _FEW
        chain.retune(replace(chain.tuning, crank_nicolson_share=share))

    def finish_round(self, chain: TunedChain, rng: np.random.Generator) -> Snapshot:
        """End a short round, after which several chains' draws and settings will be pooled."""
        if not chain.tuning.can_be_pooled:
            self.refit(chain, rng)
            return chain.snapshot()
        snapshot, positions = chain.snapshot(), rng.choice(self.recent(chain), _ROUND_PROBES)
        variance = measure_variance(chain.density, positions, rng)
        return snapshot._replace(tuning=replace(snapshot.tuning, estimator_variance=variance))

    def recent(self, chain: TunedChain) -> np.ndarray:
        """Return the later half of the positions."""
        return np.array([s.position for s in self.states[len(self.states) // 2 :] or [chain.state]])

    def refit(self, chain: TunedChain, rng: np.random.Generator, probes: int = _PROBES) -> None:
        """Fit the proposals and the particle count to the later half of the positions."""
        recent = self.recent(chain)
        tuning = chain.refitted(recent, rng)
        if len(recent) > _FEWEST_TO_COMPARE and chain.target.size:
            tuning = _compare_proposals(tuning, recent, np.array(self.proposals[1 - len(recent) :]))
        chain.retune_particles(tuning, rng.choice(recent, probes), rng)
        self.since_refit = 0

    def review_guide(self, chain: TunedChain, rng: np.random.Generator) -> None:
        """Choose the guide again, at the later half of the positions, and check it."""
        tuning = chain.snapshot().tuning
        chain.switch(chain.with_best_guide(tuning, self.recent(chain), rng), tuning, rng)

    def _review_if_stuck(self, chain: TunedChain, rng: np.random.Generator) -> None:
        """Doubt a guide under which the chain stuck, before more of warm-up is spent on it."""
        is_suspect = self.has_stuck and chain.tuning.guide != "off"
        if is_suspect and len(guides_for(chain.target, chain.level)) > 1:
            self.review_guide(chain, rng)
        self.has_stuck = False


def _compare_proposals(tuning: Tuning, positions: np.ndarray, proposals: np.ndarray) -> Tuning:
    """Favour the proposal with the larger squared jump distance, and estimate the mixing time."""
    # With lag-one autocorrelation r, the mean squared jump is 2 (1 - r) variances, and an
    # autoregression's integrated autocorrelation time is (1 + r) / (1 - r).
    autocorrelation = max(4 / max(tuning.squared_jumps(positions).min(), _LEAST_JUMP) - 1, 1.0)
    squares = tuning.proposed(np.diff(positions, axis=0) ** 2) / tuning.covariance.diagonal()
    walk, crank_nicolson = (
        squares[proposals == name].sum() / (np.sum(proposals == name) + 1)
        for name in (WALK, CRANK_NICOLSON)
    )
    share = np.clip(crank_nicolson**2 / (walk**2 + crank_nicolson**2 + math.ulp(0)), *_TRIAL_SHARES)
    return replace(
        tuning, crank_nicolson_share=float(share), autocorrelation=float(autocorrelation)
    )
