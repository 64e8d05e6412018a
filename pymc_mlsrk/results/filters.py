"""Choose and keep the filters that estimate a likelihood at given parameters."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_mlsrk.adaptation.guide_choice import (
    POINTS,
    Comparison,
    choose_for_all,
    describe_shortfall,
)
from pymc_mlsrk.adaptation.record import Record, finished
from pymc_mlsrk.adaptation.sampling_choice import best_sampling
from pymc_mlsrk.errors import warn
from pymc_mlsrk.likelihood import Likelihood
from pymc_mlsrk.model.changeable import as_bytes, changeable_data
from pymc_mlsrk.model.halving.likelihood import LikelihoodCheck
from pymc_mlsrk.model.halving.moments import evenly_spaced
from pymc_mlsrk.model.inputs.grid import check_level, check_particles
from pymc_mlsrk.model.key import DEFAULT_PARTICLES, FilterChoice
from pymc_mlsrk.model.parameters import Parameters
from pymc_mlsrk.model.series import Series, find_series, sde_variables

_latest = threading.local()  # A filter serves one thread, and only one model's are kept.


def choose_filters(
    group: Sequence[Series],
    points: Sequence[np.ndarray],
    level: int | None,
    particles: int | None,
    rng: np.random.Generator,
) -> list[FilterChoice]:
    """Return the most precise filter for its work, and warn if it is failing.

    The `group` is one SDE's series, whose subjects share the choice. It is made at a few of the
    `points`, which are that SDE's parameters.
    """
    choices, shortfall = _choose(group, _spread_over(points), level, particles, rng)
    return _with_warning(choices, shortfall)


def _spread_over(points: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [points[n] for n in evenly_spaced(len(points), POINTS)]


def _with_warning(choices: list[FilterChoice], shortfall: str | None) -> list[FilterChoice]:
    if shortfall:
        warn(shortfall)
    return choices


def _choose(
    group: Sequence[Series],
    points: Sequence[np.ndarray],
    level: int | None,
    particles: int | None,
    rng: np.random.Generator,
) -> tuple[list[FilterChoice], str | None]:
    sde, warning = group[0].sde, None
    if particles is None:
        particles = sde.particles or DEFAULT_PARTICLES
    particles, guide = check_particles(particles, sde.states.count), sde.guides[-1]
    nearest, choice = {s.nearest_guide(level, guide) for s in group}, FilterChoice(guide, particles)
    # No pilot runs are needed if the guide is safe, and is the fullest or the only one allowed.
    if not all(sde.cannot_miss_paths(g) and (g == "all" or len(sde.guides) == 1) for g in nearest):
        by_series = [[point] * len(group) for point in points]
        comparison = Comparison(group, level, by_series, Record(rng), particles)
        verdict = finished(choose_for_all(comparison.in_groups()))
        choice, warning = (
            verdict.choice,
            describe_shortfall(verdict.choice.guide, verdict.shortfall),
        )
        if sde.numerics.guide == "auto" and not sde.subjects:
            choice = finished(best_sampling(comparison, verdict)).choice
    guides = (series.nearest_guide(level, choice.guide) for series in group)
    return [FilterChoice(each, particles, choice.sampling) for each in guides], warning


class Filters:
    """A model's series and parameters, and its latest filters, which are kept between calls.

    No filter that is kept depends on the calls before, so a seed always gives the same estimates.
    """

    def __init__(self, model: pm.Model) -> None:
        self.series, self.parameters = find_series(model), Parameters(model)
        self._data = changeable_data(model)
        self._made_for = self._state_of(model)
        # By SDE: what was asked for, and the answer.
        self._choices: dict[str, tuple[Any, tuple[list[FilterChoice], str | None]]] = {}
        self._likelihoods: dict[str, tuple[Any, list[Likelihood]]] = {}
        self._step_checks: dict[tuple[str, int | None], LikelihoodCheck] = {}

    def _state_of(self, model: pm.Model) -> list[Any]:
        return [
            model,
            sde_variables(model),
            list(model.rvs_to_values.items()),
            as_bytes(self._data),
        ]

    @classmethod
    def of(cls, model: pm.Model) -> Filters:
        """Return those of the last call, unless the model or its data have changed since."""
        kept = getattr(_latest, "filters", None)
        if kept is None or kept._made_for != kept._state_of(model):
            _latest.filters = cls(model)
        return _latest.filters

    def likelihoods(
        self,
        group: Sequence[Series],
        points: Sequence[np.ndarray],
        level: int | None,
        particles: int | None,
    ) -> tuple[list[FilterChoice], list[Likelihood]]:
        """Return what `choose_filters` picks for each of an SDE's series, and those estimators."""
        name, pilots = group[0].name, _spread_over(points)
        level = None if level is None else check_level(level)
        asked = level, repr(particles), np.array(pilots).tobytes()
        if self._choices.get(name, [None])[0] != asked:
            rng = np.random.default_rng(0)  # So that the choice depends on the points alone.
            self._choices[name] = asked, _choose(group, pilots, level, particles, rng)
        choices = _with_warning(*self._choices[name][1])
        if self._likelihoods.get(name, [None])[0] != (level, choices):
            made = [s.likelihood(level, c) for s, c in zip(group, choices, strict=True)]
            self._likelihoods[name] = (level, choices), made
        return choices, self._likelihoods[name][1]

    def step_check(self, group: Sequence[Series], level: int | None) -> LikelihoodCheck:
        """Return the check of an SDE's step, which remembers the points that it has seen."""
        if (asked := (group[0].name, level)) not in self._step_checks:
            self._step_checks[asked] = LikelihoodCheck(group, level)
        return self._step_checks[asked]
