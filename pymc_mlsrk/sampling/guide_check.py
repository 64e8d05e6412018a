"""A cheap check of a guide, at a level where no chain has warmed up."""

from __future__ import annotations

import numpy as np

from pymc_mlsrk.model.guide_choice import POINTS, Comparison
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.sampling.density import most_used
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.target import Target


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
