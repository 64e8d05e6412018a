"""Bring a panel's chain to the posterior's bulk, or fit its settings to draws from there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_mlsrk.adaptation.filter_settings import guides_for
from pymc_mlsrk.adaptation.panel.base import PanelKernels
from pymc_mlsrk.adaptation.panel.expansion import Expansion
from pymc_mlsrk.adaptation.panel.filter_settings import with_best_guide
from pymc_mlsrk.adaptation.panel.fitting import with_surrogate
from pymc_mlsrk.adaptation.panel.tuning import PanelTuning
from pymc_mlsrk.adaptation.particle_count import FIRST_PARTICLES
from pymc_mlsrk.adaptation.search import Search
from pymc_mlsrk.adaptation.search.ascent import Summit
from pymc_mlsrk.adaptation.search.climb import climb
from pymc_mlsrk.adaptation.search.starts import NoStartError, find_starts, ranked
from pymc_mlsrk.adaptation.tuning import NEAR_NORMAL, positive_definite
from pymc_mlsrk.model.key import GUIDES, FilterChoice, counts_for, nearest_count
from pymc_mlsrk.posterior.density import State
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

_CANDIDATES, _CLIMBS = 30, 2  # Draws of the shared coordinates from the prior; and the best.
_FLAT_SCALE = 0.01  # Of a coordinate's size, where its prior has no width.
_FIRST_INDEPENDENT_SHARE = 0.2  # Until there is a surrogate, such a draw is one from the prior.
_SWEEPS, _MOST_BLOCKS = 20, 50  # Sweeps in a block, after which the log density is compared.
_MOST_ROUNDS = 16
_CALM_ROUNDS = 2  # With many subjects a round goes only part of the way, and may gain little.
_GUIDED_PARTICLES = 16
_TIMID = 0.02  # A scale for shared moves while the subjects cannot follow them well.
_UNMOVED = 0.01  # The variance of a discrete coordinate that has not moved.


class _SharedDensity:
    """For `climb`: the density of the shared coordinates, at fixed residuals of the subjects.

    Its "prior" is that of the shared coordinates alone, and its "likelihood" is all the rest.
    """

    def __init__(self, chain: PanelKernels, residuals: np.ndarray, *, keeps_keys: bool) -> None:
        self._chain, self._residuals, self._keeps_keys = chain, residuals, keeps_keys
        self.target = _SharedPrior(chain)

    def draw_keys(self, rng: np.random.Generator, count: int) -> list[Sequence[int]]:
        kept = [self._chain.state.keys] * count
        return kept if self._keeps_keys else [*self._chain.density.draw_keys(rng, count)]

    def whole(self, shared: np.ndarray, keys: Sequence[int]) -> tuple[State, float]:
        """Return the state of the whole chain, and the log Jacobian of the residuals' map."""
        panel = self._chain.panel
        normal = panel.conditional(shared)
        position = panel.structure.join(shared, normal.specific(self._residuals))
        return panel.evaluate(position, np.array(keys)).state, normal.log_scale

    def __call__(self, shared: np.ndarray, keys: Sequence[int]) -> State | None:
        if (prior := self.target(shared)) is None:
            return None
        state, log_jacobian = self.whole(shared, keys)
        rest = state.log_density + log_jacobian - prior[0]
        found = state._replace(position=shared, log_prior=prior[0], log_likelihood=rest)
        return found if math.isfinite(rest) else None


class _SharedPrior:
    """The part of a `Target` that `climb` uses, for the shared coordinates alone."""

    def __init__(self, chain: PanelKernels) -> None:
        self._chain, shared = chain, chain.tuning.shared
        self.size, self.discrete = len(shared), chain.target.discrete[shared]
        self.prior_draws = chain.target.prior_draws[:, shared]

    def __call__(self, shared: np.ndarray) -> tuple[float] | None:
        target, panel = self._chain.target, self._chain.panel
        position = panel.structure.join(shared, panel.structure.split(self._chain.state.position))
        if not target.allows_discrete(position):
            return None
        log_prior = float(target.terms(position)[panel.structure.shared_terms].sum())
        return (log_prior,) if math.isfinite(log_prior) else None


def find_bulk(
    kind: type[PanelKernels],
    target: Target,
    level: Level,
    position: np.ndarray,
    rng: np.random.Generator,
    hint: Summit | None,
) -> Search[PanelKernels]:
    """Find a chain in the posterior's bulk, without derivatives.

    First the shared coordinates climb, with every subject at its prior's mode. Then, in turn, each
    subject walks towards its own data, its surrogate is fitted there, and the shared coordinates
    climb again with the subjects following.
    """
    chain = _first_chain(kind, target, level, position, rng)
    _choose_guide(chain, rng)
    shared, no_residuals = chain.tuning.shared, np.zeros_like(chain.normal.mean)
    alike: Any = _SharedDensity(chain, no_residuals, keeps_keys=False)
    given = chain.state.position[shared]
    candidates = [
        given,
        *([hint.centre] if hint else []),
        *rng.permutation(alike.target.prior_draws)[:_CANDIDATES],
    ]
    found = list(filter(None, map(alike, candidates, alike.draw_keys(rng, len(candidates)))))
    yield from _climb(chain, alike, ranked(found, given)[: _CLIMBS if len(given) > 3 else 1], rng)
    _choose_guide(chain, rng)

    gains: list[float] = []
    for _ in range(_MOST_ROUNDS):
        positions = _walk_subjects(chain, rng)
        chain.retune(with_surrogate(chain, chain.present, positions, rng))
        residuals = chain.normal.residuals(chain.panel.structure.split(chain.state.position))
        following: Any = _SharedDensity(chain, residuals, keeps_keys=True)
        start = following(chain.state.position[shared], chain.state.keys)
        gains.append((yield from _climb(chain, following, [start] if start else [], rng)))
        # In the bulk, a climb still gains a few units for each coordinate by chance.
        if max(gains[-_CALM_ROUNDS:]) < 5 + 2 * len(given):
            break
    _choose_guide(chain, rng)
    return chain


def at_summit(
    kind: type[PanelKernels], target: Target, level: Level, summit: Summit, rng: np.random.Generator
) -> PanelKernels | None:
    """Return a chain with a summit's position and shapes, unless every particle dies there."""
    chain = _untuned(kind, target, level, summit.position, *_first_filter(target, level), rng)
    shapes = {"covariance": summit.covariance, "surrogate": summit.surrogate}
    chain.retune(replace(chain.tuning, **shapes, **NEAR_NORMAL))
    if not chain.renew_estimate(rng):
        return None
    _choose_guide(chain, rng)
    return chain


def fitted_to(
    kind: type[PanelKernels],
    target: Target,
    level: Level,
    draws: np.ndarray,
    choices: Sequence[FilterChoice],
    rng: np.random.Generator,
) -> PanelKernels:
    """Return a chain whose shape and surrogate are fitted to draws, with each series' filter."""
    guide = max((each.guide for each in choices), key=GUIDES.index)
    counts = [nearest_count(guide, each.particles) for each in choices]
    chain = _untuned(kind, target, level, draws[-1], guide, counts, rng)
    if not chain.renew_estimate(rng):
        raise NoStartError(
            "Every particle dies at the trace's draws: pass the model that was sampled."
        )
    shared, sds = chain.tuning.proposed(draws), chain.panel.structure.split(draws.std(axis=0))
    covariance = np.cov(shared.T, ddof=0).reshape(len(shared.T), -1) if shared.size else np.eye(0)
    covariance = positive_definite(covariance) + np.diag(_UNMOVED * (covariance.diagonal() == 0))
    scales = np.min(sds / chain.normal.factor.diagonal(0, 1, 2), axis=1, where=sds > 0, initial=1)
    shape = {"centre": shared.mean(axis=0), "covariance": covariance, "subject_scales": scales}
    chain.retune(replace(chain.tuning, **shape, walk_scale=_TIMID))
    for _ in range(2):  # The first fit lets the subjects follow the second fit's shared moves.
        chain.retune(replace(with_surrogate(chain, chain.tuning, draws, rng), walk_scale=1.0))
    return chain


def _untuned(
    kind: type[PanelKernels],
    target: Target,
    level: Level,
    position: np.ndarray,
    guide: str,
    counts: Sequence[int],
    rng: np.random.Generator,
) -> PanelKernels:
    """Return a chain with a flat surrogate, and no estimate yet."""
    structure = target.structure
    assert structure is not None
    subjects, quartiles = len(counts), np.quantile(target.prior_draws, [0.25, 0.75], axis=0)
    widths = np.ptp(quartiles, axis=0)
    scales = np.where(widths > 0, widths / 2, _FLAT_SCALE * np.maximum(1, abs(position)))
    flat, _ = Expansion(target, position, scales).surrogate()
    tuning = PanelTuning(
        centre=position[structure.shared],
        covariance=np.eye(len(structure.shared)),
        particles=sorted(counts)[subjects // 2],
        guide=guide,
        counts=tuple(counts),
        shared=structure.shared,
        surrogate=flat,
        subject_scales=np.ones(subjects),
        independent_share=_FIRST_INDEPENDENT_SHARE,
    )
    return kind(target, level, tuning, State.dead(position, []), int(rng.integers(2**63)))


def _first_filter(target: Target, level: Level) -> tuple[str, list[int]]:
    """Return the guide, and each subject's count, with which a search begins."""
    guide = guides_for(target, level)[-1]
    count = FIRST_PARTICLES if guide == "off" else _GUIDED_PARTICLES
    is_closed = all(each.sde.has_closed_form(guide) for each in target.series)
    return guide, [counts_for(guide)[0] if is_closed else count] * len(target.series)


def _first_chain(
    kind: type[PanelKernels],
    target: Target,
    level: Level,
    position: np.ndarray,
    rng: np.random.Generator,
) -> PanelKernels:
    """Return an untuned chain with a positive estimate, at the position if that can be had."""
    chain = _untuned(kind, target, level, position, *_first_filter(target, level), rng)
    if not chain.renew_estimate(rng):
        density, [state, *_] = find_starts(target, level, position, rng)
        guide, particles = density.choice
        chain = _untuned(
            kind, target, level, state.position, guide, [particles] * len(target.series), rng
        )
        chain.state = state
    return chain


def _choose_guide(chain: PanelKernels, rng: np.random.Generator) -> None:
    tuning = chain.present
    wanted = with_best_guide(chain, tuning, chain.state.position[None], rng, careful=False)
    if wanted.particles > FIRST_PARTICLES and wanted.counts:
        # Far from the data, the variance says nothing of the particles that the posterior needs.
        counts = tuple(min(count, FIRST_PARTICLES) for count in wanted.counts)
        wanted = replace(wanted, particles=FIRST_PARTICLES, counts=counts)
    chain.switch(wanted, tuning, rng)


def _climb(
    chain: PanelKernels, density: Any, starts: Sequence[State], rng: np.random.Generator
) -> Search[float]:
    """Move the chain to the highest summit that the starts lead to; return that start's gain."""
    if not (starts and density.target.size):
        return 0.0
    summits = []
    for start in starts:
        summits.append((*(yield from climb(density, start, rng)), start))
    end, covariance, start = max(summits, key=lambda summit: summit[0].log_density)
    chain.state = density.whole(end.position, end.keys)[0]
    chain.retune(replace(chain.present, centre=end.position, covariance=covariance))
    return end.log_density - start.log_density


def _walk_subjects(chain: PanelKernels, rng: np.random.Generator) -> np.ndarray:
    """Update the subjects alone until the log density stops rising; return the last positions."""
    first_specific = chain.panel.structure.specific[:, 0]
    height, chance_gain = -math.inf, math.sqrt(chain.target.size)
    for _ in range(_MOST_BLOCKS):
        states = []
        for keys in chain.density.draw_keys(rng, _SWEEPS):
            chain.state, info = chain.subjects.sweep(chain.state, np.array(keys), rng)
            chain.learn_subject_scales(info.details)
            states.append(chain.state)
        before, height = height, float(np.mean([state.log_density for state in states]))
        positions = np.array([state.position for state in states])
        # A subject whose every step is rejected has yet to find its scale.
        stood_still = (np.ptp(positions, axis=0)[first_specific] == 0) & (first_specific >= 0)
        if height < before + chance_gain and stood_still.mean() < 0.1:
            break
    return positions
