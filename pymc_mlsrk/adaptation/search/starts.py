"""Find positions with a finite density from which to climb, or say why there are none."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from pymc.exceptions import SamplingError

from pymc_mlsrk.adaptation.filter_settings import guides_for
from pymc_mlsrk.adaptation.guide_choice import FIRST_GUIDED
from pymc_mlsrk.adaptation.particle_count import FIRST_PARTICLES, TOO_NOISY, advise_particles
from pymc_mlsrk.adaptation.record import Paused, Record
from pymc_mlsrk.model.impossible_rows import describe_impossible_row
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.posterior.density import Density, State
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

#: Positions among which starts are chosen. A basin of a tenth of them has one 99 times in 100.
CANDIDATES = 45
_TRIES, _MOST_PARTICLES = 150, 2048  # For a first finite estimate: under each filter, and the last.


class NoStartError(SamplingError):
    """No position that was tried has a positive posterior density."""


def prior_scales(target: Target, given: np.ndarray) -> np.ndarray:
    """Return about each coordinate's prior sd; under a flat prior, a guess that a climb mends."""
    with np.errstate(invalid="ignore"):
        low, high = (np.nanquantile(target.prior_draws, q, axis=0) for q in (1 / 6, 5 / 6))
        widths = (high - low) / 2
    return np.where((widths > 0) & np.isfinite(widths), widths, np.maximum(abs(given) / 10, 1))


def candidates(target: Target, given: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield the given position; then in turn one from the prior, one further out, and one near.

    A minor mode often lies where the prior has little mass. A spread keeps its given value, since
    a small one would win on the prior's density alone.
    """
    yield given
    scales, middle = prior_scales(target, given), np.nanmedian(target.prior_draws, axis=0)
    is_flat = np.ptp(target.prior_draws, axis=0) == 0
    for first, second in itertools.pairwise(itertools.cycle(rng.permutation(target.prior_draws))):
        near = given + np.minimum(scales, 1 + abs(given)) * rng.standard_normal(target.size)
        for each in (first, middle - 2 * (second - middle), near):
            each = np.where(target.is_spread, given, np.where(is_flat, near, each))
            yield np.where(target.discrete, np.rint(each), each)


def ranked(heights: Sequence[float]) -> list[int]:
    """Return the order in which to climb from candidates: the best, the given one, and the rest."""
    order = [int(n) for n in np.argsort(np.negative(heights), kind="stable")]
    return [n for n in dict.fromkeys([order[0], 0, *order]) if heights[n] > -math.inf]


def first_state(
    target: Target, level: Level, given: np.ndarray, record: Record
) -> Paused[tuple[Density, State]]:
    """Return a state with a finite density, under the first filter that has any."""
    tried = candidates(target, given, record.rng)
    for particles in (FIRST_PARTICLES, _MOST_PARTICLES):
        for guide in guides_for(target, level):
            density = Density(target, level, FilterChoice(guide, particles))
            for keys in density.draw_keys(record.rng, _TRIES):
                state = yield from record.run(density, next(tried), keys)
                if state.log_density > -math.inf:
                    return density, state
    # No estimate is finite, so there is no noise to measure but that it is too high.
    fewest = min(each.particles for each in density.choices)
    advice = advise_particles(max(fewest, FIRST_PARTICLES), TOO_NOISY)
    cause = describe_dead_start(target, level, given) or (
        f"{_at(target, given)} the filter seldom survives with {fewest} particles. {advice}."
    )
    raise NoStartError(f"No start with a finite density was found in {2 * _TRIES} tries. {cause}")


def _at(target: Target, position: np.ndarray) -> str:
    return f"At the initial point ({target.describe(position)})"


def describe_dead_start(target: Target, level: Level, position: np.ndarray) -> str | None:
    """Return why a position has no density: its prior, or a row that kills every particle."""
    at = _at(target, position)
    if (values := target(position)) is None:
        return f"{at} the prior is zero or not finite. Give initvals; model.debug() may help."
    for series, parameters in zip(target.series, values[1], strict=True):
        choice = FilterChoice(series.sde.guides[0], 2 * FIRST_GUIDED)
        if cause := describe_impossible_row(series, parameters, level.number, choice):
            return (
                f"{at} {cause[0].lower()}{cause[1:]} If the parameters are at fault, give initvals."
            )
    return None
