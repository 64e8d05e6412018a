"""Fit each subject's particle count to typical positions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_mlsrk.adaptation.filter_settings import chooses_particles
from pymc_mlsrk.adaptation.guide_choice import GROUP
from pymc_mlsrk.adaptation.panel.tuning import PanelTuning
from pymc_mlsrk.adaptation.particle_count import TOO_NOISY, next_count
from pymc_mlsrk.adaptation.record import Paused, Record
from pymc_mlsrk.mcmc.panel.by_subject import PanelDensity
from pymc_mlsrk.model.key import nearest_count
from pymc_mlsrk.posterior.cost import overhead

# A subject's proposals are nearly independent draws, so a noisy estimate costs them more.
_SUBJECT_VARIANCE = 0.5


def _measure_variances(
    panel: PanelDensity, positions: np.ndarray, record: Record
) -> Paused[tuple[np.ndarray, float]]:
    """Return each subject's estimator variance, and the share of it that a shared move meets.

    A shared move keeps the keys, so it meets only the change in each estimate's error.
    """
    shared, differences = panel.structure.shared, []
    for position, other in zip(positions, np.roll(positions, 1, axis=0), strict=True):
        moved, _ = panel.follow(position, panel.conditional(position[shared]), other[shared])
        keys = panel.density.draw_keys(record.rng, 2)
        logs = np.array(
            [[panel.log_posteriors(x, each) for each in keys] for x in (position, moved)]
        )
        with np.errstate(invalid="ignore"):
            differences.append(logs[:, 0] - logs[:, 1])
        record.charge(4 * panel.density.work)
        yield None
    dead = 4 * TOO_NOISY  # Stands for a squared difference where a filter died.
    variances = np.nan_to_num(np.square(differences), nan=dead, posinf=dead).mean(axis=(0, 1)) / 2
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.diff(differences, axis=1) ** 2, posinf=0).mean(axis=(0, 1)) / 4
    return variances, min(changes.sum() / max(variances.sum(), 1e-300), 1)


def with_best_counts(
    panel: PanelDensity,
    tuning: PanelTuning,
    positions: np.ndarray,
    record: Record,
) -> Paused[PanelTuning]:
    """Give each subject the particles that both its own moves and the shared moves need."""
    density, guide = panel.density, tuning.guide
    if density.is_noiseless:
        return replace(tuning, estimator_variance=0.0)
    variances, share_met = yield from _measure_variances(panel, positions, record)
    counts = before = [each.particles for each in density.choices]
    if chooses_particles(panel.target):
        wanted, group = (
            min(_SUBJECT_VARIANCE, 1 / max(share_met * len(before), 1)),
            panel.target.series[:GROUP],
        )
        besides = tuning.trajectory_work * len(group) / len(before)
        fixed = overhead(group, density.level.number, tuning.choice, density.level.paths, besides)
        pairs = zip(before, variances, strict=True)
        counts = [next_count(guide, count, variance / wanted, fixed) for count, variance in pairs]
        typical = nearest_count(guide, float(np.mean(counts)))
        tuning = replace(tuning, particles=typical, counts=tuple(counts))
    variances = variances * before / counts
    worst = max(share_met * variances.sum(), variances.max() / 2)
    return replace(tuning, estimator_variance=float(worst))
