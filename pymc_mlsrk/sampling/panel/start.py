"""Bring a panel's chain from a poor start to the posterior's bulk."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_mlsrk.model.key import GUIDES, FilterChoice, nearest_count
from pymc_mlsrk.model.particle_count import FIRST_PARTICLES
from pymc_mlsrk.sampling.density import ChainState
from pymc_mlsrk.sampling.filter_tuning import guides_for
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.panel.chain import PanelChain
from pymc_mlsrk.sampling.panel.tuning import with_best_guide, with_surrogates
from pymc_mlsrk.sampling.proposal import PanelTuning, Tuning, positive_definite
from pymc_mlsrk.sampling.search import climb
from pymc_mlsrk.sampling.start import NoStartError, find_starts, log_posterior, ranked
from pymc_mlsrk.sampling.target import Target
from pymc_mlsrk.sampling.warmup import renew_estimate, switch

_CANDIDATES, _CLIMBS = 30, 2  # Draws of the shared coordinates from the prior; and the best.
_FIRST_STEP = 0.01  # Of a difference, as a share of the prior's width.
_FIRST_LEAP_SHARE = 0.2  # Until there is a surrogate, a fresh draw is one from the prior.
_SWEEPS, _MOST_BLOCKS = 20, 50  # Sweeps in a block, between which the height is compared.
_MOST_ROUNDS = 16
_CALM_ROUNDS = 2  # With many subjects a round goes only part of the way, and may gain little.
_GUIDED_PARTICLES = 16
_TIMID = 0.02  # A scale for shared moves while the subjects cannot follow them well.
_UNMOVED = 0.01  # The variance of a discrete coordinate that has not moved.


class _Shared:
    """The density of the shared coordinates, with the subjects following, for `climb`.

    It is its own target, whose prior is that of the shared coordinates alone.
    """

    def __init__(self, chain: PanelChain, residuals: np.ndarray, *, keeps_keys: bool) -> None:
        self._chain, self._residuals, self._keeps_keys = chain, residuals, keeps_keys
        self.target = _SharedPrior(chain)

    def draw_keys(self, rng: np.random.Generator, count: int) -> list[Sequence[int]]:
        kept = [self._chain.state.keys] * count
        return kept if self._keeps_keys else [*self._chain.density.draw_keys(rng, count)]

    def whole(self, shared: np.ndarray, keys: Sequence[int]) -> tuple[ChainState, float]:
        """Return the chain's state, and the log of the Jacobian."""
        chain = self._chain
        normal = chain.conditional(shared)
        position = chain.conditional.join(shared, normal.own(self._residuals))
        return chain.evaluate(position, np.array(keys)).state, normal.log_scale

    def __call__(self, shared: np.ndarray, keys: Sequence[int]) -> ChainState | None:
        if (prior := self.target(shared)) is None:
            return None
        state, log_scale = self.whole(shared, keys)
        rest = log_posterior(state) + log_scale - prior[0]
        found = state._replace(position=shared, log_prior=prior[0], log_likelihood=rest)
        return found if math.isfinite(rest) else None


class _SharedPrior:
    def __init__(self, chain: PanelChain) -> None:
        self._chain, shared = chain, chain.structure.shared
        self.size, self.discrete = len(shared), chain.target.discrete[shared]
        self.prior_draws = chain.target.prior_draws[:, shared]

    def __call__(self, shared: np.ndarray) -> tuple[float] | None:
        chain = self._chain
        position = chain.conditional.join(shared, chain.panel.anchor)
        if not chain.target.allows_discrete(position):
            return None
        log_prior = float(chain.target.terms(position)[chain.structure.shared_terms].sum())
        return (log_prior,) if math.isfinite(log_prior) else None


def begin_panel(
    target: Target, level: Level, position: np.ndarray, rng: np.random.Generator
) -> PanelChain:
    """Return a chain in the bulk.

    First all subjects are alike, while the shared coordinates climb. Then in turn each subject
    walks to its own data, its surrogate is fitted there, and the shared coordinates climb again.
    """
    chain = _first_chain(target, level, position, rng)
    _choose_guide(chain, rng)
    alike: Any = _Shared(chain, np.zeros_like(chain.panel.anchor), keeps_keys=False)
    given = chain.state.position[chain.structure.shared]
    candidates = [given, *rng.permutation(alike.target.prior_draws)[:_CANDIDATES]]
    found = [
        state for state in map(alike, candidates, alike.draw_keys(rng, len(candidates))) if state
    ]
    _climb(chain, alike, ranked(found, given)[: _CLIMBS if len(given) > 3 else 1], rng)
    _choose_guide(chain, rng)

    gains: list[float] = []
    for _ in range(_MOST_ROUNDS):
        positions = _walk_subjects(chain, rng)
        chain.retune(with_surrogates(chain, chain.snapshot().tuning, positions, rng))
        residuals = chain.normal.residuals(chain.conditional.split(chain.state.position))
        following: Any = _Shared(chain, residuals, keeps_keys=True)
        start = following(chain.state.position[chain.structure.shared], chain.state.keys)
        gains.append(_climb(chain, following, [start] if start else [], rng))
        # In the bulk the height varies by about the square root of the dimension.
        if max(gains[-_CALM_ROUNDS:]) < 5 + 2 * len(given):
            break
    _choose_guide(chain, rng)
    return chain


def fitted_to(
    target: Target,
    level: Level,
    positions: np.ndarray,
    choices: Sequence[FilterChoice],
    rng: np.random.Generator,
) -> PanelChain:
    """Return a chain that is tuned to draws from the posterior, and to each series' filter."""
    guide = max((each.guide for each in choices), key=GUIDES.index)
    counts = [nearest_count(guide, each.particles) for each in choices]
    chain = _untuned(target, level, positions[-1], guide, np.array(counts), rng)
    if not renew_estimate(chain, rng):
        raise NoStartError(
            "Every particle dies at the trace's draws: pass the model that was sampled."
        )
    shared, own = chain.tuning.walked(positions), chain.conditional.split(positions.std(axis=0))
    covariance = np.cov(shared.T, ddof=0).reshape(len(shared.T), -1) if shared.size else np.eye(0)
    covariance = positive_definite(covariance) + np.diag(_UNMOVED * (covariance.diagonal() == 0))
    shrinkage = np.min(
        own / chain.normal.factor.diagonal(0, 1, 2), axis=1, where=own > 0, initial=1
    )
    panel = replace(chain.panel, scales=shrinkage)
    chain.retune(
        replace(
            chain.tuning,
            centre=shared.mean(axis=0),
            covariance=covariance,
            walk_scale=_TIMID,
            panel=panel,
        )
    )
    for _ in range(2):  # The first fit lets the subjects follow the second's shared moves.
        chain.retune(replace(with_surrogates(chain, chain.tuning, positions, rng), walk_scale=1.0))
    return chain


def _untuned(
    target: Target,
    level: Level,
    position: np.ndarray,
    guide: str,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> PanelChain:
    """Return a chain with flat surrogates, and no estimate."""
    structure = target.structure
    assert structure is not None
    (count, features), anchor = structure.features.shape, position[structure.own]
    widths = np.ptp(np.quantile(target.prior_draws, [0.25, 0.75], axis=0), axis=0)[structure.own]
    panel = PanelTuning(
        shared=structure.shared,
        counts=counts,
        centre=np.zeros((count, features)),
        slope=np.zeros((count, features)),
        curvature=np.zeros((count, features, features)),
        anchor=anchor,
        steps=_FIRST_STEP * np.where(widths > 0, widths, np.maximum(1, abs(anchor))),
        rounds=1,
        scales=np.ones(count),
        leap_share=_FIRST_LEAP_SHARE,
    )
    centre, typical = position[structure.shared], int(np.sort(counts)[count // 2])
    tuning = Tuning(centre, np.eye(len(centre)), typical, guide=guide, panel=panel)
    return PanelChain(
        target, level, tuning, ChainState.dead(position, []), int(rng.integers(2**63))
    )


def _first_chain(
    target: Target, level: Level, position: np.ndarray, rng: np.random.Generator
) -> PanelChain:
    guide, count = guides_for(target, level)[-1], len(target.series)
    particles = FIRST_PARTICLES if guide == "off" else _GUIDED_PARTICLES
    chain = _untuned(target, level, position, guide, np.full(count, particles), rng)
    if not renew_estimate(chain, rng):
        density, [state, *_] = find_starts(target, level, position, rng)
        guide, particles = density.choice
        chain = _untuned(target, level, state.position, guide, np.full(count, particles), rng)
        chain.state = state
    return chain


def _choose_guide(chain: PanelChain, rng: np.random.Generator) -> None:
    tuning = chain.snapshot().tuning
    wanted = with_best_guide(chain, tuning, chain.state.position[None], rng, careful=False)
    if wanted.particles > FIRST_PARTICLES and wanted.panel:
        # Far from the data the noise says nothing of the particles that the posterior will need.
        panel = replace(wanted.panel, counts=np.minimum(wanted.panel.counts, FIRST_PARTICLES))
        wanted = replace(wanted, particles=FIRST_PARTICLES, panel=panel)
    switch(chain, wanted, tuning, rng)


def _climb(
    chain: PanelChain, density: Any, starts: Sequence[ChainState], rng: np.random.Generator
) -> float:
    """Move the chain to where the best start leads; return how far that one climbed."""
    if not (starts and density.target.size):
        return 0.0
    ends = [(*climb(density, start, rng), start) for start in starts]
    end, covariance, start = max(ends, key=lambda each: log_posterior(each[0]))
    chain.state = density.whole(end.position, end.keys)[0]
    chain.retune(replace(chain.snapshot().tuning, centre=end.position, covariance=covariance))
    return log_posterior(end) - log_posterior(start)


def _walk_subjects(chain: PanelChain, rng: np.random.Generator) -> np.ndarray:
    """Sweep until the subjects no longer climb; return the last block's positions."""
    height, noise = -math.inf, math.sqrt(chain.target.size)
    for _ in range(_MOST_BLOCKS):
        states = []
        for keys in chain.density.draw_keys(rng, _SWEEPS):
            chain.move_subjects(np.array(keys), rng)
            chain.adapt()
            states.append(chain.state)
        before, height = height, float(np.mean([log_posterior(state) for state in states]))
        # A walk whose every step is refused has yet to find its scale.
        positions = np.array([state.position for state in states])
        stood_still = (
            np.ptp(positions, axis=0)[chain.structure.own[:, 0]] == 0
        ) & chain.conditional.is_own[:, 0]
        if height < before + noise and stood_still.mean() < 0.1:
            break
    return positions
