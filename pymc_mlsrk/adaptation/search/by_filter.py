"""Climb the particle filter's estimate from several starts, and keep a chain at the best mode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pymc_mlsrk.adaptation.filter_settings import for_search
from pymc_mlsrk.adaptation.particle_count import TOO_NOISY, measure_variance
from pymc_mlsrk.adaptation.search import Search
from pymc_mlsrk.adaptation.search.ascent import Summit
from pymc_mlsrk.adaptation.search.climb import climb
from pymc_mlsrk.adaptation.search.rivals import Rival, is_beyond_valleys, is_within, meet_rivals
from pymc_mlsrk.adaptation.search.starts import find_starts, prior_scales, ranked
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.adaptation.warmup import Warmup
from pymc_mlsrk.posterior.density import Density, State
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

Kind = TypeVar("Kind", bound=TunedChain)

# Starts that are climbed: in any case where the first climb was in doubt, which is cheap beside the
# particles that a poor fit would call for; and at most, if valleys part them from the summits.
_DOUBTFUL_STARTS, _MOST_STARTS = 3, 4
_VALLEY_STARTS = 24  # The best ones. A basin with a fifth of the prior has one 99 times in 100.
_SHORT_STEPS = 0.01  # In the prior's scales.
_HOPELESS = 50  # In log density: far more than a trial run gains after a climb that settled.
_LONGEST_TRIAL = 3000  # Updates. Enough to rank starts; the warm-up that follows learns the rest.
_UPDATES_PER_LOOK = 50  # Between checks for a mode already found, which cost a factorisation.
_RANKED_UPDATES = 100  # A trial's last updates, over which its log density is averaged.


def best_mode(
    kind: type[Kind],
    target: Target,
    level: Level,
    position: np.ndarray,
    rng: np.random.Generator,
    hint: Summit | None,
) -> Search[Kind]:
    """Climb from several starts, run a short chain from each summit, and keep the heaviest."""
    density, starts = find_starts(target, level, position, rng)
    density, starts = _under_best_guide(density, starts, rng)
    tried: list[_Trial[Kind]] = []
    for state, covariance in (yield from _climb_from(density, starts, hint, rng)):
        if tried and (state.log_density < tried[0].height - _HOPELESS or _is_known(state, tried)):
            continue
        (guided, [first]) = _under_best_guide(density, [state], rng)
        guide, particles = guided.choice
        tuning = Tuning(state.position, covariance, particles, guide)
        chain = kind(target, level, tuning, first, int(rng.integers(2**63)))
        tried += filter(None, [(yield from _try_out(chain, tried, rng))])
        tried.sort(key=lambda trial: -trial.log_mass)
    best, *others = tried
    shapes = ((each.chain.tuning, each.log_mass - best.log_mass) for each in others)
    meet_rivals(best.chain, [Rival(t.centre, t.covariance, m) for t, m in shapes], best.draws, rng)
    return best.chain


class _Trial(NamedTuple, Generic[Kind]):
    """A short chain in one mode."""

    chain: Kind
    draws: np.ndarray
    height: float  #: The mean log density.

    @property
    def log_mass(self) -> float:
        return self.height + np.linalg.slogdet(self.chain.tuning.covariance)[1] / 2


def _is_known(state: State, tried: Sequence[_Trial[Kind]]) -> bool:
    tunings = (each.chain.tuning for each in tried)
    return any(is_within(each.centre, each.covariance, state.position) for each in tunings)


def _try_out(
    chain: Kind, tried: Sequence[_Trial[Kind]], rng: np.random.Generator
) -> Search[_Trial[Kind] | None]:
    """Tune a chain, or give it up if it reaches the bulk of one that was tried."""
    size = chain.target.size
    # Enough updates to fit a centre and a covariance, and then to rank the chain.
    trial, updates = Warmup(), min(50 * size + 15 * size**2, _LONGEST_TRIAL) + _RANKED_UPDATES
    while (left := updates - len(trial.states)) > 0:
        trial.advance(chain, min(left, _UPDATES_PER_LOOK), rng)
        if _is_known(chain.state, tried):
            return None
        yield
    height = np.mean([state.log_density for state in trial.states[-_RANKED_UPDATES:]])
    return _Trial(chain, trial.recent(chain), float(height))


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
    density: Density, starts: list[State], hint: Summit | None, rng: np.random.Generator
) -> Search[list[tuple[State, np.ndarray]]]:
    """Find the summits that the best starts lead to, highest first, each with a covariance.

    More than one start is climbed where the first had far to go, or ends with a noisy estimate,
    which is a sign of a poor fit; and where a valley lies between a start and the summits.
    """
    hinted = hint and density(hint.position, starts[0].keys)
    if hint and hinted and hinted.log_density > starts[0].log_density:
        # Several starts have competed for the hint already.
        summits, is_doubtful = [(yield from climb(density, hinted, rng, hint.root))], False
    else:
        summits = [(yield from climb(density, starts[0], rng))]
        (first, _), (start, *starts) = summits[0], starts
        is_noisy = measure_variance(density, first.position[None], rng) > TOO_NOISY
        is_doubtful = is_noisy or first.log_density - start.log_density > _HOPELESS

    for start in starts[:_VALLEY_STARTS]:

        def height(position: np.ndarray, keys: Sequence[int] = start.keys) -> float:
            state = density(np.where(density.target.discrete, np.rint(position), position), keys)
            return state.log_density if state else -math.inf

        tops = [state.position for state, _ in summits]
        if is_doubtful and len(summits) < _DOUBTFUL_STARTS:
            summits.append((yield from climb(density, start, rng)))
        elif is_beyond_valleys(height, start.position, start.log_density, tops):
            # Short first steps, or a line search would cross the valley to the known summit.
            root = _SHORT_STEPS * np.diag(prior_scales(density.target, start.position))
            summits.append((yield from climb(density, start, rng, root)))
        if len(summits) == _MOST_STARTS:
            break
    return sorted(summits, key=lambda summit: -summit[0].log_density)
