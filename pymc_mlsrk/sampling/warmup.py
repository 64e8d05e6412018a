"""Adapt a chain's proposal and particle count. Nothing here runs once warm-up is over."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_mlsrk.model.particle_count import TOO_NOISY, WANTED_NOISE
from pymc_mlsrk.sampling.chain import DISCRETE, LEAP, WALK, Chain
from pymc_mlsrk.sampling.density import ChainState, Density
from pymc_mlsrk.sampling.filter_tuning import (
    chooses_particles,
    for_search,
    with_best_count,
    with_best_guide,
)
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.proposal import Tuning
from pymc_mlsrk.sampling.search import climb
from pymc_mlsrk.sampling.start import NoStartError, find_starts, log_posterior, ranked
from pymc_mlsrk.sampling.target import Target

_PATIENCE = 30  # Rejections in a row, after which the current estimate is taken to be a fluke.
_SAME_MODE = 3.0  # In sds: the distance, per coordinate, within which a start adds nothing.
_MOST_STARTS = 6  # Each costs a search, and perhaps a trial.
_NOISY_STARTS = 3  # Cheap beside the particles that a poor fit would call for.
_HOPELESS = 50  # In log density: far more than a trial gains after a search that settled.
_LONGEST_TRIAL = 3000  # Updates. Enough to rank starts; the warm-up that follows learns the rest.
_RANKED_UPDATES = 100  # A trial's last updates, over which the noise in its height averages out.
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
_LEAST_MOVEMENT = 1e-3  # In variances for each update: a chain that stood still is slow, not dead.


def begin_chain(
    target: Target, level: Level, position: np.ndarray, rng: np.random.Generator
) -> Chain:
    """Return a chain that has found the posterior's bulk from a position that may be poor."""
    density, starts = find_starts(target, level, position, rng)
    density, starts = _under_best_guide(density, starts, rng)
    best, best_height = None, -math.inf
    for state, covariance in _climb_from(density, starts, rng):
        if best is not None and (
            log_posterior(state) < best_height - _HOPELESS or _covers(best.tuning, state.position)
        ):
            continue
        own, [first] = _under_best_guide(density, [state], rng)
        tuning = Tuning(state.position, covariance, own.choice.particles, guide=own.choice.guide)
        chain, trial = Chain(target, level, tuning, first, int(rng.integers(2**63))), Warmup()
        trial.advance(chain, _trial_updates(target.size), rng)
        height = float(np.mean([log_posterior(state) for state in trial.states[-_RANKED_UPDATES:]]))
        if best is None or height > best_height:
            best, best_height = chain, height
    assert best is not None
    return best


def _under_best_guide(
    density: Density, states: list[ChainState], rng: np.random.Generator
) -> tuple[Density, list[ChainState]]:
    """Return the density that looks best at the first state, and the states under it."""
    better = for_search(density, states[0].position, rng)
    if better is density:
        return density, states
    keys = better.draw_keys(rng, len(states))
    renewed = [state for state in map(better, (s.position for s in states), keys) if state]
    return (better, ranked(renewed, states[0].position)) if renewed else (density, states)


def _climb_from(
    density: Density, starts: list[ChainState], rng: np.random.Generator
) -> list[tuple[ChainState, np.ndarray]]:
    """Return where the best starts lead, highest first.

    With more parameters come more false modes, so from four on several starts compete. So they do
    where the first ends with a noisy estimate, which is a sign of a poor fit.
    """
    ends = [climb(density, starts[0], rng)]
    noisy = density.measure_noise(ends[0][0].position[None], rng) > TOO_NOISY
    count = min(max(density.target.size - 2, _NOISY_STARTS if noisy else 1), _MOST_STARTS)
    ends += [climb(density, start, rng) for start in starts[1:count]]
    return sorted(ends, key=lambda end: -log_posterior(end[0]))


def _trial_updates(size: int) -> int:
    """Return enough updates to fit a centre and a covariance, and then to rank the chain."""
    return min(50 * size + 15 * size**2, _LONGEST_TRIAL) + _RANKED_UPDATES


def _first_refit(size: int) -> int:
    """Return enough updates for their later half to hold a few moves for each coordinate."""
    return 40 + 20 * size


def _covers(tuning: Tuning, position: np.ndarray) -> bool:
    """Return whether a position lies in the bulk that a chain has found already."""
    whitened = np.linalg.solve(np.linalg.cholesky(tuning.covariance), position - tuning.centre)
    return bool(np.mean(whitened**2) < _SAME_MODE**2)


def place_chain(
    target: Target, level: Level, position: np.ndarray, tuning: Tuning, rng: np.random.Generator
) -> Chain:
    """Return a chain at a position that is known to be a good one, with given settings."""
    seed = int(rng.integers(2**63))
    chain = Chain(target, level, tuning, ChainState.dead(position, []), seed)
    if not _renew_estimate(chain, rng):
        chain.state = find_starts(target, level, position, rng)[1][0]
        if not _renew_estimate(chain, rng):
            raise NoStartError(f"Every particle dies at level {level.number}: use finer levels.")
    return chain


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

    def advance(self, chain: Chain, updates: int, rng: np.random.Generator) -> int:
        """Run and adapt; return how many proposals were accepted."""
        self.next_refit = self.next_refit or _first_refit(chain.target.size)
        total, wanted = 0, chain.tuning.wanted_acceptance
        for _ in range(updates):
            kind, accepted = chain.update()
            total += accepted
            self.states.append(chain.state)
            self.kinds.append(kind)
            self.since_refit += 1
            if kind != DISCRETE:
                change = (accepted - wanted) * _GAIN / (self.since_refit + _DELAY) ** _DECAY
                scale = chain.scales[kind] * math.exp(change)
                chain.scales[kind] = min(max(scale, _LEAST_SCALE), _MOST_SCALE[kind])
            self.rejections = 0 if accepted else self.rejections + 1
            if self.rejections % _PATIENCE == _PATIENCE - 1:
                _renew_estimate(chain, rng)
            if len(self.states) >= self.next_refit:
                self._refit(chain, rng, _PROBES)
                self.next_refit *= _REFIT_GROWTH
        return total

    def finish(self, chain: Chain, rng: np.random.Generator) -> None:
        """Fix the settings for good."""
        self.review_guide(chain, rng)
        self._refit(chain, rng, _FINAL_PROBES)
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

    def _refit(self, chain: Chain, rng: np.random.Generator, probes: int) -> None:
        recent = self.recent(chain)
        tuning = chain.snapshot().tuning.refitted(recent[None], chain.target.discrete)
        if len(recent) > _FEWEST_TO_COMPARE and chain.target.size:
            tuning = _compare_proposals(tuning, recent, np.array(self.kinds[1 - len(recent) :]))
        self._retune(chain, tuning, rng, probes)
        self.since_refit = 0

    def _retune(self, chain: Chain, tuning: Tuning, rng: np.random.Generator, probes: int) -> None:
        noise = chain.density.measure_noise(rng.choice(self.recent(chain), probes), rng)
        wanted = with_best_count(chain.target, chain.level, tuning, (tuning.particles, noise))
        _switch(chain, wanted, replace(tuning, noise=noise), rng)

    def review_guide(self, chain: Chain, rng: np.random.Generator) -> None:
        """Choose the guide again, at the later half of the positions, and check it."""
        tuning = chain.snapshot().tuning
        _switch(chain, with_best_guide(chain.density, tuning, self.recent(chain), rng), tuning, rng)


def _switch(chain: Chain, wanted: Tuning, present: Tuning, rng: np.random.Generator) -> None:
    """Retune a chain, unless the filter that is wanted dies where the chain stands."""
    if wanted is not present:
        chain.retune(wanted)
        if wanted.choice != present.choice and not _renew_estimate(chain, rng):
            chain.retune(present)


def _renew_estimate(chain: Chain, rng: np.random.Generator) -> bool:
    for keys in chain.density.draw_keys(rng, _RENEWALS):
        if state := chain.density(chain.state.position, keys):
            chain.state = state
            return True
    return False


def _compare_proposals(tuning: Tuning, positions: np.ndarray, kinds: np.ndarray) -> Tuning:
    """Favour the kind of proposal that moves the chain further, in its slowest coordinate."""
    squares = np.diff(positions, axis=0) ** 2 / tuning.covariance.diagonal()
    # A chain with lag-one autocorrelation r moves 2 (1 - r) variances on average.
    autocorrelation = max(4 / max(squares.mean(axis=0).min(), _LEAST_MOVEMENT) - 1, 1.0)
    walk, leap = (
        squares[kinds == kind].sum() / (np.sum(kinds == kind) + 1) for kind in (WALK, LEAP)
    )
    share = np.clip(leap**2 / (walk**2 + leap**2 + math.ulp(0)), *_TRIAL_SHARES)
    return replace(tuning, leap_share=float(share), autocorrelation=float(autocorrelation))
