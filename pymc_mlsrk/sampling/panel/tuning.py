"""Fit a panel's surrogates, guide and particles to the positions at which its chain runs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymc_mlsrk.filtering.records import FINE
from pymc_mlsrk.model.filter_set import overhead
from pymc_mlsrk.model.guide_choice import GROUP, POINTS, Comparison, choose_for_all, trial_rng
from pymc_mlsrk.model.key import nearest_count
from pymc_mlsrk.model.particle_count import TOO_NOISY, WANTED_NOISE, choose_particles
from pymc_mlsrk.sampling.filter_tuning import chooses_particles, guides_for
from pymc_mlsrk.sampling.panel.chain import PanelChain, Point
from pymc_mlsrk.sampling.panel.conditional import Conditional
from pymc_mlsrk.sampling.panel.surrogate import coefficients_for, fit_quadratics
from pymc_mlsrk.sampling.proposal import PanelTuning, Tuning
from pymc_mlsrk.sampling.start import log_posterior

_PAIRS_PER_COEFFICIENT, _SPARE_PAIRS = 3, 20
_JITTER = 0.5  # In sds, around the chain's positions, so that one that stood still is fitted too.
_FEW_MOVES = 30  # With more, the jitter fades: it leaves a curved posterior, and so spoils the fit.
_FALL_PER_SUBJECT = 0.05  # In log density: a third of an sd of one subject's own likelihood.
_MOST_DOUBLINGS = 20
_FAR = 8.0  # In sds: beyond what a skewed or curved law explains.
_STEP = 0.2  # Of a difference, in sds.
_LEAP_SHARE = 0.8  # Of a subject's moves. Walks remain, for where its law is far from normal.
_MOST_ROUNDS, _SETTLED = 3, 0.15  # Of Gauss-Newton; and a step, in sds, that needs no other.
_SUBJECT_NOISE = 0.5  # A subject's own moves are nearly independent draws, so noise costs more.


def _room(chain: PanelChain, sds: np.ndarray) -> np.ndarray:
    """Return how much further than its sd each shared coordinate can move with the subjects fixed.

    A poor surrogate narrows an sd, and a fit over so short a range would be poorer still.
    """
    point, lengths = chain.point, sds.copy()
    allowed = max(_FALL_PER_SUBJECT * len(point.keys), 1)

    def fall(place: int, length: float) -> float:
        step = length * (np.arange(len(point.position)) == place)
        ends = (chain.evaluate(point.position + s, point.keys, point).state for s in (step, -step))
        return log_posterior(point.state) - sum(map(log_posterior, ends)) / 2

    for n, place in enumerate(chain.structure.shared):
        for _ in range(0 if chain.target.discrete[place] else _MOST_DOUBLINGS):
            if not fall(place, 2 * lengths[n]) < allowed:
                break
            lengths[n] *= 2
    return lengths - sds


def _points_to_fit(
    chain: PanelChain, tuning: Tuning, positions: np.ndarray, rng: np.random.Generator
) -> Iterator[Point]:
    """Yield pairs with the same residuals, whose shared coordinates are each other's mirror image.

    With many subjects those hardly vary. Unless what no quadratic fits cancels in a pair, it
    swamps their effect, and the subjects follow a shared move in the wrong direction.
    """
    structure, conditional = chain.structure, chain.conditional
    pairs = _PAIRS_PER_COEFFICIENT * coefficients_for(structure.features.shape[1]) + _SPARE_PAIRS
    moves = np.count_nonzero(np.diff(positions[:, structure.own[:, 0]], axis=0), axis=0)
    doubt = np.sqrt(_FEW_MOVES / (_FEW_MOVES + moves))
    spread = _JITTER * (doubt * np.minimum(chain.own_scales, 1))[:, None]
    # Unless the subjects follow, a shared coordinate has less room than its sd.
    walk = _JITTER * min(chain.scales[0], 1) * np.linalg.cholesky(tuning.covariance)
    room = _room(chain, np.linalg.norm(walk, axis=1))
    is_continuous = ~chain.target.discrete[structure.shared]
    centre = positions[:, structure.shared].mean(axis=0)
    for position in rng.choice(positions, pairs):
        shared = position[structure.shared]
        residuals = conditional(shared).residuals(conditional.split(position))
        residuals += spread * rng.standard_normal(residuals.shape)
        offset = shared - centre + walk @ rng.standard_normal(len(shared))
        offset += room * rng.standard_normal(len(shared))
        for sign in (1, -1):
            moved = np.where(is_continuous, centre + sign * offset, shared)
            own = conditional(moved).own(residuals)
            yield chain.evaluate(conditional.join(moved, own), chain.point.keys)


def with_surrogates(
    chain: PanelChain, tuning: Tuning, positions: np.ndarray, rng: np.random.Generator
) -> Tuning:
    """Fit each subject's log-likelihood around some positions, under the chain's keys."""
    structure, conditional, normal = chain.structure, chain.conditional, chain.normal
    if not conditional.is_own.any():
        return tuning
    points = list(_points_to_fit(chain, tuning, positions, rng))
    with np.errstate(all="ignore"):
        features = structure.features_in(np.array([point.outputs for point in points]))
    log_likelihoods = np.array([point.estimates[:, 0, FINE] for point in points])
    centre, slope, curvature = fit_quadratics(features, log_likelihoods, structure.is_personal)

    anchor = conditional.split(positions.mean(axis=0))
    shared = chain.point.position[structure.shared]
    spreads = np.std([conditional.split(point.position) for point in points], axis=0)
    steps = np.where(spreads > 0, _STEP * spreads, chain.panel.steps)
    panel = replace(
        chain.panel, centre=centre, slope=slope, curvature=curvature, anchor=anchor, steps=steps
    )
    panel = _without_misfits(chain, panel, positions[-1])
    fitted = Conditional(chain.target, panel)(shared)
    shrinkage = np.log(normal.factor.diagonal(0, 1, 2) / fitted.factor.diagonal(0, 1, 2))
    sizes = np.maximum(conditional.is_own.sum(axis=1), 1)
    scales = chain.own_scales * np.exp(shrinkage.sum(axis=1) / sizes)
    panel = replace(panel, scales=np.minimum(scales, 1), leap_share=_LEAP_SHARE)
    tried = [point.position[structure.shared] for point in points[:4]]
    return replace(tuning, panel=_with_rounds(chain, panel, tried))


def _without_misfits(chain: PanelChain, panel: PanelTuning, position: np.ndarray) -> PanelTuning:
    """Flatten a surrogate that puts its subject far from where it is, or the next would as well."""
    conditional = Conditional(chain.target, panel)
    law = conditional(position[chain.structure.shared])
    fits = abs(law.residuals(conditional.split(position))).max(axis=1) < _FAR
    slope, curvature = panel.slope * fits[:, None], panel.curvature * fits[:, None, None]
    return replace(panel, slope=slope, curvature=curvature)


def _with_rounds(chain: PanelChain, panel: PanelTuning, tried: Sequence[np.ndarray]) -> PanelTuning:
    """Take as few steps as settle nearly all subjects. One is exact for the usual hierarchies."""

    def laws(rounds: int) -> list:
        trial = replace(panel, rounds=rounds)
        conditional = Conditional(chain.target, trial)
        return [conditional(shared) for shared in tried]

    for rounds in range(1, _MOST_ROUNDS):
        steps = [
            law.residuals(later.mean)
            for law, later in zip(laws(rounds), laws(rounds + 1), strict=True)
        ]
        if np.quantile(np.abs(steps), 0.9) < _SETTLED:
            return replace(panel, rounds=rounds)
    return replace(panel, rounds=_MOST_ROUNDS)


def with_best_counts(
    chain: PanelChain, tuning: Tuning, positions: np.ndarray, rng: np.random.Generator
) -> Tuning:
    """Give each subject the particles that its own moves need, and that the shared ones do."""
    assert tuning.panel is not None
    shared, gaps = chain.structure.shared, []
    for position, other in zip(positions, np.roll(positions, 1, axis=0), strict=True):
        moved, _ = chain.follow(position, chain.conditional(position[shared]), other[shared])
        keys = np.array(chain.density.draw_keys(rng, 2))
        logs = np.array(
            [[chain.evaluate(p, k).estimates[:, 0, FINE] for k in keys] for p in (position, moved)]
        )
        with np.errstate(invalid="ignore"):
            gaps.append(logs[:, 0] - logs[:, 1])
    dead = 4 * TOO_NOISY  # The square of a gap, where a filter died.
    variances = np.nan_to_num(np.square(gaps), nan=dead, posinf=dead).mean(axis=(0, 1)) / 2
    changes = np.nan_to_num(np.diff(gaps, axis=1) ** 2, nan=0, posinf=0).mean(axis=(0, 1)) / 4
    # The share of the noise that a shared move meets, although it keeps the keys.
    met = min(changes.sum() / max(variances.sum(), 1e-300), 1)

    guide, before = tuning.guide, np.array([each.particles for each in chain.density.choices])
    counts = before
    if chooses_particles(chain.target):
        wanted = min(_SUBJECT_NOISE, WANTED_NOISE / max(met * len(before), 1))
        fixed = overhead(chain.target.series[:GROUP], chain.level.number, guide, chain.level.paths)
        counts = np.array(
            [
                choose_particles(guide, n, v / wanted, fixed)
                for n, v in zip(before, variances, strict=True)
            ]
        )
        typical = nearest_count(guide, counts.mean())
        tuning = replace(tuning, particles=typical, panel=replace(tuning.panel, counts=counts))
    variances = variances * before / counts
    return replace(tuning, noise=float(max(met * variances.sum(), variances.max() / 2)))


def with_best_guide(
    chain: PanelChain,
    tuning: Tuning,
    positions: np.ndarray,
    rng: np.random.Generator,
    *,
    careful: bool = True,
) -> Tuning:
    """Compare the guides on one group of subjects, and if `careful`, check the winner on all."""
    assert tuning.panel is not None
    series, level = chain.target.series, chain.level.number
    is_open = len(guides_for(chain.target, chain.level)) > 1
    if not (is_open or (careful and chain.density.most_used.guide != "off")):
        return tuning
    rng = trial_rng(rng)
    points = [
        chain.target.parameters_at(each) for each in rng.choice(positions, POINTS if careful else 1)
    ]
    first, *others = Comparison.in_groups(series, level, points, rng)
    if not is_open:
        choice = tuning.choice
        shortfall = sum(each.shortfall(choice) for each in (first, *others))
    elif careful:
        choice, shortfall = choose_for_all(first, others)
    else:
        choice, _, shortfall = first.choose(careful=False)
    if choice.guide == tuning.guide:
        return replace(tuning, shortfall=shortfall)
    panel = replace(tuning.panel, counts=np.full(len(series), choice.particles))
    return replace(
        tuning, guide=choice.guide, particles=choice.particles, shortfall=shortfall, panel=panel
    )
