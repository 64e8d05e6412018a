"""Find states with a finite density, and climb from them to where the posterior is."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from pymc.exceptions import SamplingError

from pymc_mlsrk.filtering.records import FINE
from pymc_mlsrk.sampling.density import ChainState, Density
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.particles import FIRST_PARTICLES
from pymc_mlsrk.sampling.target import Target

_TRIES = ((FIRST_PARTICLES, 200), (2048, 100))  # Particles, and positions to try with them.


class NoStartError(SamplingError):
    """No position that was tried has a positive posterior density."""


def log_posterior(state: ChainState | None) -> float:
    """Return a state's log density."""
    return -math.inf if state is None else state.log_prior + state.log_likelihood


def _prior_scales(target: Target, position: np.ndarray) -> np.ndarray:
    """Return, for each coordinate, about how far it can move before the prior objects."""

    def log_prior(coordinate: int, shift: float) -> float:
        values = target(position + shift * (np.arange(target.size) == coordinate))
        return -math.inf if values is None else values[0]

    scales = np.maximum(1, abs(position) / 10)  # For a flat prior.
    for coordinate in range(target.size):
        centre = log_prior(coordinate, 0)
        for shift in 2.0 ** np.arange(0 if target.discrete[coordinate] else -30, 30):
            if min(log_prior(coordinate, shift), log_prior(coordinate, -shift)) < centre - 0.7:
                scales[coordinate] = shift
                break
    return scales


def _candidates(
    target: Target, given: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield in turn a position near the given one, and one from the prior."""
    widths = np.minimum(_prior_scales(target, given), 1)
    for from_prior in itertools.cycle(rng.permutation(target.prior_draws)):
        step = widths * rng.choice([0.3, 1, 3]) * rng.standard_normal(target.size)
        yield given + np.where(target.discrete, np.rint(step), step)
        yield from_prior


def find_starts(
    target: Target, level: Level, given: np.ndarray, rng: np.random.Generator
) -> tuple[Density, list[ChainState]]:
    """Return states with a finite density, best first; the given position wins near ties."""
    candidates = _candidates(target, given, rng)
    for particles, tries in _TRIES:
        density, found = Density(target, level, particles), []
        for attempt, keys in enumerate(density.draw_keys(rng, tries)):
            if state := density(next(candidates) if attempt else given, keys):
                found.append(state)
            if found and attempt >= 8 * target.size:
                break
        if found:
            edge = 5 + target.size
            found.sort(key=lambda state: -log_posterior(state) - edge * (state.position is given))
            return density, found
    raise NoStartError(
        f"No start with a finite density was found in 300 tries. {_why_not(target, level, given)}"
    )


def _why_not(target: Target, level: Level, position: np.ndarray) -> str:
    at = f"At the initial point ({target.describe(position)})"
    values = target(position)
    if values is None:
        return f"{at} the prior is zero or not finite. Give initvals; model.debug() may help."
    for series, parameters in zip(target.series, values[1], strict=True):
        trial = series.filter(level.number, 32, record=True)
        trial.run(parameters, 0)
        report = trial.report()
        for row in np.flatnonzero(report.log_likelihood == -math.inf)[:1]:
            wild = ~(abs(trial.history().states[row, FINE]) < 1e100).any(axis=1)
            cause = _cause(series.sde.states.describe(wild), report.lost[row])
            return (
                f"{at} every particle of {series.name!r} died at observation {row}, time "
                f"{series.labels[row]}, value {series.table[row].squeeze()}. {cause}"
            )
    return f"{at} the filter seldom survives: set more particles."


def _cause(wild_states: str, lost: float) -> str:
    if wild_states or lost > 0.5:
        fault = "blew up or turned NaN" if wild_states else "left the range that observation allows"
        return (
            f"The {wild_states or 'state'} {fault}: raise level, set boundary='truncate', or give "
            "better initvals."
        )
    return (
        "No particle could have produced it: check the value, widen the observation's "
        "distribution, or give better initvals."
    )


def climb(
    density: Density, state: ChainState, rng: np.random.Generator
) -> tuple[ChainState, np.ndarray]:
    """Move towards the posterior's bulk; return the state, and a scale for each coordinate.

    Coordinates move one at a time with steps that grow and shrink fast, so their scales may
    differ by many orders of magnitude. Far from the bulk the estimates are wild, so the current
    one is renewed often: a lucky one would otherwise hold the chain for good.
    """
    target = density.target
    scales = _prior_scales(target, state.position)

    def at(position: np.ndarray) -> ChainState | None:
        return density(position, density.draw_keys(rng, 1)[0])

    history = [-math.inf]
    while len(history) < 200 and (
        len(history) < 15 or np.mean(history[-5:]) > np.mean(history[-10:-5]) + 1
    ):
        for coordinate in range(target.size):
            position = state.position.copy()
            step = scales[coordinate] * rng.standard_normal()
            position[coordinate] += (
                math.copysign(math.ceil(abs(step)), step) if target.discrete[coordinate] else step
            )
            proposed = at(position)
            gain = log_posterior(proposed) - log_posterior(state)
            if proposed and gain > -rng.standard_exponential():
                state = proposed
                scales[coordinate] *= 1.6
            else:
                scales[coordinate] *= 0.7 if gain > -50 else 0.3
        state = at(state.position) or state
        history.append(log_posterior(state))
    return state, np.maximum(scales, 0.3 * target.discrete)
