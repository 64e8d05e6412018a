"""Fit a panel's guide, and each subject's particle count, to typical positions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_mlsrk.adaptation.filter_settings import chooses_particles, guides_for
from pymc_mlsrk.adaptation.guide_choice import GROUP, POINTS, Comparison, choose_for_all, trial_rng
from pymc_mlsrk.adaptation.panel.base import PanelKernels
from pymc_mlsrk.adaptation.panel.tuning import PanelTuning
from pymc_mlsrk.adaptation.particle_count import TOO_NOISY, WANTED_VARIANCE, next_count
from pymc_mlsrk.filtering.records import FINE
from pymc_mlsrk.model.key import nearest_count
from pymc_mlsrk.posterior.cost import overhead

# A subject's proposals are nearly independent draws, so a noisy estimate costs them more.
_SUBJECT_VARIANCE = 0.5
_DEAD_SQUARE = 4 * TOO_NOISY  # Stands for a squared difference of estimates, where a filter died.


def _measure_variances(
    chain: PanelKernels, positions: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Return each subject's estimator variance, and the share of it that a shared move meets.

    A shared move keeps the keys, so it meets only the change in each estimate's error.
    """
    panel, shared, differences = chain.panel, chain.tuning.shared, []
    for position, other in zip(positions, np.roll(positions, 1, axis=0), strict=True):
        moved, _ = panel.follow(position, panel.conditional(position[shared]), other[shared])
        keys = np.array(chain.density.draw_keys(rng, 2))
        logs = np.array(
            [[panel.evaluate(x, k).estimates[:, 0, FINE] for k in keys] for x in (position, moved)]
        )
        with np.errstate(invalid="ignore"):
            differences.append(logs[:, 0] - logs[:, 1])
    squares = np.nan_to_num(np.square(differences), nan=_DEAD_SQUARE, posinf=_DEAD_SQUARE)
    variances = squares.mean(axis=(0, 1)) / 2
    changes = (
        np.nan_to_num(np.diff(differences, axis=1) ** 2, nan=0, posinf=0).mean(axis=(0, 1)) / 4
    )
    return variances, min(changes.sum() / max(variances.sum(), 1e-300), 1)


def with_best_counts(
    chain: PanelKernels, tuning: PanelTuning, positions: np.ndarray, rng: np.random.Generator
) -> PanelTuning:
    """Give each subject the particles that both its own moves and the shared moves need."""
    if chain.density.is_noiseless and tuning.guide == chain.tuning.guide:
        return replace(tuning, estimator_variance=0.0)
    variances, share_met = _measure_variances(chain, positions, rng)
    guide, level = tuning.guide, chain.level
    counts = before = [each.particles for each in chain.density.choices]
    if chooses_particles(chain.target):
        wanted = min(_SUBJECT_VARIANCE, WANTED_VARIANCE / max(share_met * len(before), 1))
        group = chain.target.series[:GROUP]
        besides = tuning.trajectory_work * len(group) / len(before)
        fixed = overhead(group, level.number, guide, level.paths, besides)
        pairs = zip(before, variances, strict=True)
        counts = [next_count(guide, count, variance / wanted, fixed) for count, variance in pairs]
        typical = nearest_count(guide, float(np.mean(counts)))
        tuning = replace(tuning, particles=typical, counts=tuple(counts))
    variances = variances * before / counts
    worst = max(share_met * variances.sum(), variances.max() / 2)
    return replace(tuning, estimator_variance=float(worst))


def with_best_guide(
    chain: PanelKernels,
    tuning: PanelTuning,
    positions: np.ndarray,
    rng: np.random.Generator,
    *,
    careful: bool = True,
) -> PanelTuning:
    """Compare the guides on one group of subjects, and if `careful`, check the winner on all."""
    target, level = chain.target, chain.level
    is_open = len(guides_for(target, level)) > 1
    if not (is_open or (careful and chain.density.most_used.guide != "off")):
        return tuning
    rng = trial_rng(rng)
    points = [target.parameters_at(x) for x in rng.choice(positions, POINTS if careful else 1)]
    first, *others = Comparison.in_groups(target.series, level.number, points, rng)
    if not is_open:
        choice = tuning.choice
        shortfall = sum(each.shortfall(choice) for each in (first, *others))
    elif careful:
        choice, shortfall = choose_for_all(first, others)
    else:
        choice, _, shortfall = first.choose(careful=False)
    tuning = replace(tuning, shortfall=shortfall)
    if choice.guide == tuning.guide:
        return tuning
    guide, particles = choice
    return replace(
        tuning, guide=guide, particles=particles, counts=(particles,) * len(target.series)
    )
