"""Adapt a chain's proposal and particle count. Nothing here runs once warm-up is over."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_mlsrk.sampling.chain import JUMP, LEAP, WALK, Chain
from pymc_mlsrk.sampling.density import ChainState
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.particles import WANTED_NOISE, choose_particles, measure_noise
from pymc_mlsrk.sampling.proposal import Tuning
from pymc_mlsrk.sampling.start import NoStartError, climb, find_starts, log_posterior
from pymc_mlsrk.sampling.target import Target

_PATIENCE = 30  # Rejections in a row, after which the current estimate is taken to be a fluke.


def begin_chain(
    target: Target, level: Level, position: np.ndarray, rng: np.random.Generator
) -> Chain:
    """Return a chain that has found the posterior's bulk from a position that may be poor.

    With more parameters come more false modes, so several starts compete.
    """
    density, starts = find_starts(target, level, position, rng)
    best, best_height = None, -math.inf
    for start in starts[: int(np.clip(target.size - 2, 1, 6))]:
        state, scales = climb(density, start, rng)
        tuning = Tuning(state.position, np.diag((scales / 2.4) ** 2), density.particles)
        chain, trial = Chain(target, level, tuning, state, int(rng.integers(2**63))), Warmup()
        trial.advance(chain, 100 + min(50 * target.size + 15 * target.size**2, 3000), rng)
        height = float(np.mean([log_posterior(state) for state in trial.states[-100:]]))
        if best is None or height > best_height:
            best, best_height = chain, height
    assert best is not None
    return best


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


def chooses_particles(target: Target) -> bool:
    """Return whether some SDE leaves its particle count to warm-up."""
    return any(series.sde.numerics.particles is None for series in target.series)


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
        self.next_refit = self.next_refit or 40 + 20 * chain.target.size
        total, wanted = 0, chain.tuning.wanted_acceptance
        for _ in range(updates):
            kind, accepted = chain.update()
            total += accepted
            self.states.append(chain.state)
            self.kinds.append(kind)
            self.since_refit += 1
            if kind != JUMP:
                change = math.exp((accepted - wanted) * 2 / (self.since_refit + 20) ** 0.6)
                chain.scales[kind] = min(
                    max(chain.scales[kind] * change, 0.02), 1.0 if kind == LEAP else 10.0
                )
            self.rejections = 0 if accepted else self.rejections + 1
            if self.rejections % _PATIENCE == _PATIENCE - 1:
                _renew_estimate(chain, rng)
            if len(self.states) >= self.next_refit:
                self._refit(chain, rng, probes=8)
                self.next_refit *= 1.5
        return total

    def finish(self, chain: Chain, rng: np.random.Generator) -> None:
        """Fix the settings for good."""
        self._refit(chain, rng, probes=24)
        for _ in range(4):
            # The count changes at most fourfold at a time, so it may still be far off.
            before = chain.tuning.particles
            if not chooses_particles(chain.target) or 0.5 < chain.tuning.noise / WANTED_NOISE < 1.5:
                break
            self._retune(chain, chain.tuning, rng, probes=24)
            if chain.tuning.particles == before:
                break
        share = chain.tuning.leap_share
        chain.retune(
            replace(
                chain.tuning, leap_share=0.85 if share > 0.6 else share if share > 0.3 else 0.05
            )
        )

    def recent(self, chain: Chain) -> np.ndarray:
        """Return the later half of the positions."""
        return np.array([s.position for s in self.states[len(self.states) // 2 :] or [chain.state]])

    def _refit(self, chain: Chain, rng: np.random.Generator, probes: int) -> None:
        recent = self.recent(chain)
        tuning = chain.snapshot().tuning.refitted(recent[None], chain.target.discrete)
        if len(recent) > 20 and chain.target.size:
            tuning = _compare_proposals(tuning, recent, np.array(self.kinds[1 - len(recent) :]))
        self._retune(chain, tuning, rng, probes)
        self.since_refit = 0

    def _retune(self, chain: Chain, tuning: Tuning, rng: np.random.Generator, probes: int) -> None:
        noise = measure_noise(chain.density, rng.choice(self.recent(chain), probes), rng)
        before = particles = tuning.particles
        if chooses_particles(chain.target):
            particles = choose_particles(before, noise)
        chain.retune(replace(tuning, particles=particles, noise=noise * before / particles))
        if particles != before and not _renew_estimate(chain, rng):
            chain.retune(replace(tuning, noise=noise))


def _renew_estimate(chain: Chain, rng: np.random.Generator) -> bool:
    for keys in chain.density.draw_keys(rng, 10):
        if state := chain.density(chain.state.position, keys):
            chain.state = state
            return True
    return False


def _compare_proposals(tuning: Tuning, positions: np.ndarray, kinds: np.ndarray) -> Tuning:
    """Favour the kind of proposal that moves the chain further, in its slowest coordinate."""
    jumps = np.diff(positions, axis=0) ** 2 / tuning.covariance.diagonal()
    # A chain with lag-one autocorrelation r jumps 2 (1 - r) variances on average.
    autocorrelation = max(4 / max(jumps.mean(axis=0).min(), 1e-3) - 1, 1.0)
    walk, leap = (jumps[kinds == kind].sum() / (np.sum(kinds == kind) + 1) for kind in (WALK, LEAP))
    share = np.clip(leap**2 / (walk**2 + leap**2 + 1e-300), 0.2, 0.8)
    return replace(tuning, leap_share=float(share), autocorrelation=float(autocorrelation))
