"""Fit a chain's guide and particle count to the positions at which it runs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_mlsrk.adaptation.guide_choice import POINTS, Comparison, guides_to_try, trial_rng
from pymc_mlsrk.adaptation.particle_count import (
    FIRST_PARTICLES,
    WANTED_VARIANCE,
    count_for_corrections,
    next_count,
)
from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.model.key import FilterChoice, counts_for
from pymc_mlsrk.posterior.cost import fixed_cost, overhead
from pymc_mlsrk.posterior.density import Density, most_used
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target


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


def for_search(density: Density, position: np.ndarray, rng: np.random.Generator) -> Density:
    """Return the density under the guide that looks best at a position, which may be a poor one."""
    target, level = density.target, density.level
    if len(guides_for(target, level)) == 1:
        return density
    points = [target.parameters_at(position)]
    comparison = Comparison(target.series, level.number, points, trial_rng(rng))
    guide, particles = comparison.choose(careful=False).choice
    # Far from the data the variance says nothing of the particles that the posterior will need.
    particles = density.choice.particles if guide == "off" else min(particles, FIRST_PARTICLES)
    choice = FilterChoice(guide, particles)
    return density if choice == density.choice else Density(target, level, choice)


def with_best_guide(
    density: Density, tuning: Tuning, positions: np.ndarray, rng: np.random.Generator
) -> Tuning:
    """Compare the guides at typical positions, and check the winner."""
    target, level = density.target, density.level
    guides = guides_for(target, level)
    if all(each.guide == "off" for each in density.choices) and len(guides) == 1:
        return tuning
    rng = trial_rng(rng)
    points = [target.parameters_at(each) for each in rng.choice(positions, POINTS)]
    comparison = Comparison(
        target.series, level.number, points, rng, besides=tuning.trajectory_work
    )
    if len(guides) == 1:
        return replace(tuning, shortfall=comparison.shortfall(tuning.choice))
    (guide, particles), variance, shortfall = comparison.choose(careful=True)
    if guide == tuning.guide == "off":  # Warm-up has measured its count better than a trial can.
        return replace(tuning, shortfall=shortfall)
    return replace(
        tuning, guide=guide, particles=particles, estimator_variance=variance, shortfall=shortfall
    )


def with_best_count(
    target: Target,
    level: Level,
    tuning: Tuning,
    measured: tuple[float, float],
    wanted: float = WANTED_VARIANCE,
) -> Tuning:
    """Set the count, given a count and the variance that was `measured` with it."""
    before, variance = measured
    if not chooses_particles(target):
        return replace(tuning, estimator_variance=variance)
    fixed = overhead(target.series, level.number, tuning.guide, level.paths, tuning.trajectory_work)
    particles = next_count(tuning.guide, before, variance / wanted, fixed)
    return replace(tuning, particles=particles, estimator_variance=variance * before / particles)


def for_corrections(target: Target, level: Level, source: Tuning) -> Tuning:
    """Return a plain level's settings, with the particles for coupled calls at its draws."""
    guide, count = source.choice
    larger = [each for each in counts_for(guide) if each > count]
    if not larger:
        return source
    fixed = fixed_cost(target.series, level.number, guide, level.paths, (count, larger[0]))
    return source.with_particles(count_for_corrections(guide, count, fixed))


def quick_shortfall(
    target: Target,
    level: Level,
    choice: FilterChoice,
    positions: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Return by how much a guide's log-likelihood is clearly too low at a level, or zero.

    It costs about a hundred calls: a tenth of what warm-up spends on the same question.
    """
    particles = most_used(target, level, choice).particles
    points = [target.parameters_at(each) for each in rng.choice(positions, POINTS)]
    return sum(
        comparison.shortfall(choice._replace(particles=particles))
        for comparison in Comparison.in_groups(target.series, level.number, points, rng, particles)
    )
