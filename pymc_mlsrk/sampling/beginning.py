"""Begin a chain: from cold, or where another has shown the way."""

from __future__ import annotations

import math

import numpy as np

from pymc_mlsrk.model.particle_count import TOO_NOISY
from pymc_mlsrk.sampling.chain import Chain
from pymc_mlsrk.sampling.density import ChainState, Density
from pymc_mlsrk.sampling.filter_tuning import for_search
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.panel.chain import chain_from
from pymc_mlsrk.sampling.panel.start import begin_panel
from pymc_mlsrk.sampling.proposal import Tuning
from pymc_mlsrk.sampling.search import climb
from pymc_mlsrk.sampling.start import NoStartError, find_starts, log_posterior, ranked
from pymc_mlsrk.sampling.target import Target
from pymc_mlsrk.sampling.warmup import Warmup, renew_estimate

_SAME_MODE = 3.0  # In sds: the distance, per coordinate, within which a start adds nothing.
_MOST_STARTS = 6  # Each costs a search, and perhaps a trial.
_DOUBTFUL_STARTS = 3  # Cheap beside the particles that a poor fit would call for.
_HOPELESS = 50  # In log density: far more than a trial gains after a search that settled.
_LONGEST_TRIAL = 3000  # Updates. Enough to rank starts; the warm-up that follows learns the rest.
_UPDATES_PER_LOOK = 50  # At whether a trial has found anything new; a look costs a factorisation.
_RANKED_UPDATES = 100  # A trial's last updates, over which the noise in its height averages out.


def begin_chain(
    target: Target, level: Level, position: np.ndarray, rng: np.random.Generator
) -> Chain:
    """Return a chain that has found the posterior's bulk from a position that may be poor."""
    if target.structure is not None:
        return begin_panel(target, level, position, rng)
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
        chain = Chain(target, level, tuning, first, int(rng.integers(2**63)))
        height = _try_out(chain, best, rng)
        if best is None or height > best_height:
            best, best_height = chain, height
    assert best is not None
    return best


def _try_out(chain: Chain, best: Chain | None, rng: np.random.Generator) -> float:
    """Tune a chain and return its height; give it up if it reaches the bulk of the best so far."""
    trial, updates = Warmup(), _trial_updates(chain.target.size)
    while (left := updates - len(trial.states)) > 0:
        trial.advance(chain, min(left, _UPDATES_PER_LOOK), rng)
        if best is not None and _covers(best.tuning, chain.state.position):
            return -math.inf
    return float(np.mean([log_posterior(state) for state in trial.states[-_RANKED_UPDATES:]]))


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
    where the first had far to go, or ends with a noisy estimate, which is a sign of a poor fit.
    """
    ends = [climb(density, starts[0], rng)]
    noisy = density.measure_noise(ends[0][0].position[None], rng) > TOO_NOISY
    far = log_posterior(ends[0][0]) - log_posterior(starts[0]) > _HOPELESS
    count = min(max(density.target.size - 2, _DOUBTFUL_STARTS if noisy or far else 1), _MOST_STARTS)
    ends += [climb(density, start, rng) for start in starts[1:count]]
    return sorted(ends, key=lambda end: -log_posterior(end[0]))


def _trial_updates(size: int) -> int:
    """Return enough updates to fit a centre and a covariance, and then to rank the chain."""
    return min(50 * size + 15 * size**2, _LONGEST_TRIAL) + _RANKED_UPDATES


def _covers(tuning: Tuning, position: np.ndarray) -> bool:
    """Return whether a position lies in the bulk that a chain has found already."""
    whitened = np.linalg.solve(np.linalg.cholesky(tuning.covariance), position - tuning.centre)
    return bool(np.mean(whitened**2) < _SAME_MODE**2)


def place_chain(
    target: Target, level: Level, position: np.ndarray, tuning: Tuning, rng: np.random.Generator
) -> Chain:
    """Return a chain at a position that is known to be a good one, with given settings."""
    seed = int(rng.integers(2**63))
    chain = chain_from(target, level, tuning, ChainState.dead(position, []), seed)
    if not renew_estimate(chain, rng):
        chain.state = find_starts(target, level, position, rng)[1][0]
        if not renew_estimate(chain, rng):
            raise NoStartError(f"Every particle dies at level {level.number}: use finer levels.")
    return chain
