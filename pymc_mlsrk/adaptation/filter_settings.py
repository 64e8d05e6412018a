"""Fit a chain's guide and particle count to the positions at which it runs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_mlsrk.adaptation.guide_choice import (
    POINTS,
    Comparison,
    Verdict,
    choose_for_all,
    guides_to_try,
)
from pymc_mlsrk.adaptation.particle_count import FIRST_PARTICLES, next_count
from pymc_mlsrk.adaptation.record import Paused, Record, finished
from pymc_mlsrk.adaptation.sampling_choice import best_sampling
from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.model.key import FilterChoice, counts_for
from pymc_mlsrk.posterior.cost import fixed_cost, overhead
from pymc_mlsrk.posterior.density import most_used
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

#: The autocorrelation times that a check of the guide may cost: a twentieth of a default run. It
#: also takes at most an eighth of warm-up's budget.
_CHECK_SPANS = 50


def guides_for(target: Target, level: Level) -> list[str]:
    """Return the guides that a chain may use. The paper's weight is for the bootstrap filter."""
    guides = guides_to_try(target.series, level.number)
    if level.coupling == "max":
        return guides[:1]
    best = (s.sde.has_closed_form(s.nearest_guide(level.number, "all")) for s in target.series)
    return ["all"] if all(best) else guides


def chooses_particles(target: Target) -> bool:
    """Return whether some SDE leaves its particle count to warm-up."""
    return any(series.sde.particles is None for series in target.series)


def _by_group(target: Target, comparison: Comparison) -> list[Comparison]:
    """Divide a comparison, if a chain accepts or rejects its series apart."""
    return [comparison] if target.structure is None else comparison.in_groups()


def first_choice(
    target: Target, level: Level, position: np.ndarray, record: Record
) -> Paused[FilterChoice]:
    """Return the guide that looks best at a position, with few particles.

    The position may be far from the data, where the variance says nothing of the posterior's.
    """
    if len(guides := guides_for(target, level)) == 1:
        is_closed = all(each.sde.has_closed_form(guides[0]) for each in target.series)
        return FilterChoice(guides[0], counts_for(guides[0])[0] if is_closed else FIRST_PARTICLES)
    points = [target.parameters_at(position)] * 2
    comparison = Comparison(target.series, level.number, points, record)
    guide, particles, _ = (yield from _by_group(target, comparison)[0].choose(careful=False)).choice
    return FilterChoice(
        guide, FIRST_PARTICLES if guide == "off" else min(particles, FIRST_PARTICLES)
    )


def _comparison_at(
    target: Target, level: Level, tuning: Tuning, positions: np.ndarray, record: Record
) -> Comparison:
    points = [target.parameters_at(each) for each in record.rng.choice(positions, POINTS)]
    return Comparison(target.series, level.number, points, record, besides=tuning.trajectory_work)


def with_best_sampling(
    target: Target, level: Level, tuning: Tuning, positions: np.ndarray, record: Record
) -> Paused[Tuning]:
    """Compare the ways to spread the particles. A panel's subjects need too few to gain by any."""
    if target.structure is not None or not tuning.estimator_variance:
        return tuning
    comparison = _comparison_at(target, level, tuning, positions, record)
    present = Verdict(tuning.choice, tuning.estimator_variance)
    choice, variance, _ = yield from best_sampling(comparison, present)
    if choice.sampling == tuning.sampling:
        return tuning
    # So short a trial may lower the count. Raising it is left to the measurements that follow.
    count = min(choice.particles, tuning.particles)
    variance *= choice.particles / count
    return replace(tuning, estimator_variance=variance, sampling=choice.sampling, particles=count)


def with_best_guide(
    target: Target,
    level: Level,
    tuning: Tuning,
    positions: np.ndarray,
    record: Record,
) -> Paused[Tuning]:
    """Compare the guides at typical positions, and check the winner."""
    comparison = _comparison_at(target, level, tuning, positions, record)
    span = tuning.autocorrelation * tuning.work_per_update(target, level)
    comparison.check_work = min(_CHECK_SPANS * span, record.budget / 8)
    groups = _by_group(target, comparison)
    if len(guides_for(target, level)) == 1:
        return replace(tuning, shortfall=(yield from _shortfall(groups, tuning.choice)))
    choice, variance, shortfall = yield from choose_for_all(groups)
    if choice.guide != tuning.guide:
        counts = tuning.counts and (choice.particles,) * len(tuning.counts)
        tuning = replace(tuning, counts=counts, estimator_variance=variance, **choice._asdict())
    return replace(tuning, shortfall=shortfall)


def _shortfall(groups: list[Comparison], choice: FilterChoice) -> Paused[float]:
    total = 0.0
    for comparison in groups:
        total += yield from comparison.shortfall(choice)
    return total


def quick_shortfall(
    target: Target,
    level: Level,
    choice: FilterChoice,
    positions: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Return by how much a guide's log-likelihood is clearly too low at a level, or zero."""
    choice = choice._replace(particles=most_used(target, level, choice).particles)
    points = [target.parameters_at(each) for each in rng.choice(positions, POINTS)]
    comparison = Comparison(target.series, level.number, points, Record(rng), choice.particles)
    return finished(_shortfall(comparison.in_groups(), choice))


def with_best_count(
    target: Target, level: Level, tuning: Tuning, measured: tuple[float, float], wanted: float = 1
) -> Tuning:
    """Set the count, given a count and the variance that was `measured` with it."""
    before, variance = measured
    if not chooses_particles(target):
        return replace(tuning, estimator_variance=variance)
    fixed = overhead(
        target.series, level.number, tuning.choice, level.paths, tuning.trajectory_work
    )
    particles = next_count(tuning.guide, before, variance / wanted, fixed)
    return replace(tuning, particles=particles, estimator_variance=variance * before / particles)


def for_corrections(target: Target, level: Level, source: Tuning) -> Tuning:
    """Return a plain level's settings, with the particles for coupled calls at its draws.

    A chain gains little from a variance far below one. A difference between levels is small, so
    nearly all of its variance is the filter's. That falls as the count's 2/3 power, so more
    particles pay until they cost twice the rest of a call.
    """
    guide, count, _ = source.choice
    if not (larger := [each for each in counts_for(guide) if each > count]):
        return source
    fixed = fixed_cost(target.series, level.number, source.choice, level.paths, (count, larger[0]))
    return source.with_particles(max([count, *(each for each in larger if each <= 2 * fixed)]))
