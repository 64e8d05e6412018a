"""Let several starts compete, and keep a chain at the highest mode that they lead to."""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np

from pymc_mlsrk.adaptation.filter_settings import for_search
from pymc_mlsrk.adaptation.particle_count import TOO_NOISY, measure_variance
from pymc_mlsrk.adaptation.search.climb import climb
from pymc_mlsrk.adaptation.search.starts import find_starts, ranked
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.adaptation.warmup import Warmup
from pymc_mlsrk.posterior.density import Density, State
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

Kind = TypeVar("Kind", bound=TunedChain)

_SAME_MODE = 3.0  # In sds: the distance, per coordinate, within which a start adds nothing.
_MOST_STARTS = 6  # Each costs a climb, and perhaps a trial run.
_DOUBTFUL_STARTS = 3  # Cheap beside the particles that a poor fit would call for.
_HOPELESS = 50  # In log density: far more than a trial run gains after a climb that settled.
_LONGEST_TRIAL = 3000  # Updates. Enough to rank starts; the warm-up that follows learns the rest.
_UPDATES_PER_LOOK = 50  # Between checks for a mode already found, which cost a factorisation.
_RANKED_UPDATES = 100  # A trial's last updates, over which its log density is averaged.


def best_mode(
    kind: type[Kind], target: Target, level: Level, position: np.ndarray, rng: np.random.Generator
) -> Kind:
    """Climb from several starts, run a short chain from each summit, and return the highest."""
    density, starts = find_starts(target, level, position, rng)
    density, starts = _under_best_guide(density, starts, rng)
    best, best_height = None, -math.inf
    for state, covariance in _climb_from(density, starts, rng):
        if best is not None and (
            state.log_density < best_height - _HOPELESS or _covers(best.tuning, state.position)
        ):
            continue
        (guided, [first]) = _under_best_guide(density, [state], rng)
        guide, particles = guided.choice
        tuning = Tuning(state.position, covariance, particles, guide)
        chain = kind(target, level, tuning, first, int(rng.integers(2**63)))
        height = _try_out(chain, best, rng)
        if best is None or height > best_height:
            best, best_height = chain, height
    assert best is not None
    return best


def _try_out(chain: TunedChain, best: TunedChain | None, rng: np.random.Generator) -> float:
    """Tune a chain and return its mean log density, or give it up if it reaches the best's bulk."""
    size = chain.target.size
    # Enough updates to fit a centre and a covariance, and then to rank the chain.
    trial, updates = Warmup(), min(50 * size + 15 * size**2, _LONGEST_TRIAL) + _RANKED_UPDATES
    while (left := updates - len(trial.states)) > 0:
        trial.advance(chain, min(left, _UPDATES_PER_LOOK), rng)
        if best is not None and _covers(best.tuning, chain.state.position):
            return -math.inf
    return float(np.mean([state.log_density for state in trial.states[-_RANKED_UPDATES:]]))


def _under_best_guide(
    density: Density, states: list[State], rng: np.random.Generator
) -> tuple[Density, list[State]]:
    """Return the density whose guide looks best at the first state, and the states under it."""
    better = for_search(density, states[0].position, rng)
    if better is density:
        return density, states
    keys = better.draw_keys(rng, len(states))
    renewed = [state for state in map(better, (s.position for s in states), keys) if state]
    return (better, ranked(renewed, states[0].position)) if renewed else (density, states)


def _climb_from(
    density: Density, starts: list[State], rng: np.random.Generator
) -> list[tuple[State, np.ndarray]]:
    """Return the summits that the best starts lead to, highest first, each with a covariance.

    More parameters bring more false modes, so from four on several starts compete. They also do
    where the first had far to climb, or ends with a noisy estimate, which is a sign of a poor fit.
    """
    summits = [climb(density, starts[0], rng)]
    first, _ = summits[0]
    is_noisy = measure_variance(density, first.position[None], rng) > TOO_NOISY
    is_doubtful = is_noisy or first.log_density - starts[0].log_density > _HOPELESS
    count = min(max(density.target.size - 2, _DOUBTFUL_STARTS if is_doubtful else 1), _MOST_STARTS)
    summits += [climb(density, start, rng) for start in starts[1:count]]
    return sorted(summits, key=lambda summit: -summit[0].log_density)


def _covers(tuning: Tuning, position: np.ndarray) -> bool:
    """Return whether a position lies in the bulk that a chain has found already."""
    whitened = np.linalg.solve(np.linalg.cholesky(tuning.covariance), position - tuning.centre)
    return bool(np.mean(whitened**2) < _SAME_MODE**2)
