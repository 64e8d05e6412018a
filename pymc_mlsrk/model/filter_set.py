"""The filters of all a model's SDEs, under one choice of guide and particles."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence

import numpy as np

from pymc_mlsrk.filtering.particle_filter import ParticleFilter
from pymc_mlsrk.filtering.records import Estimate
from pymc_mlsrk.model.key import GUIDES, FilterChoice
from pymc_mlsrk.model.series import Series

_PYTHON_WORK, _PYTHON_WORK_PER_SDE = 6000, 2000  # In a chain's update, beside its filters.
_PANEL_WORK = 100_000  # For each pass over many series, whose chain does more.
_MANY_SERIES = 4  # Fewer separate SDEs are moved together, by a search that is better at hard ones.


def are_many(series: Sequence[Series]) -> bool:
    """Return whether a chain should update these series apart."""
    return len(series) >= _MANY_SERIES or any(each.sde.subjects for each in series)


def run_filters(
    filters: Sequence[ParticleFilter], parameters: Sequence[np.ndarray], keys: Sequence[int]
) -> Estimate:
    """Run each SDE's filter and add up their estimates, as long as some path lives."""
    total = filters[0].run(parameters[0], keys[0])
    for n in range(1, len(filters)):
        if max(total.log_likelihoods[:-1]) == -math.inf:
            break
        logs, lost = filters[n].run(parameters[n], keys[n])
        total = Estimate(
            list(map(operator.add, total.log_likelihoods, logs)),
            list(map(operator.add, total.lost, lost)),
        )
    return total


def guides_to_try(series: Sequence[Series], level: int | None) -> list[str]:
    """Return one name for each different way of guiding the SDEs, the least guided first."""
    names: dict[tuple[str, ...], str] = {}
    for guide in GUIDES:
        used = tuple(each.nearest_guide(level, guide) for each in series)
        if used not in names or guide in used:
            names[used] = guide
    return list(names.values())


def work_of(
    series: Sequence[Series], level: int | None, choices: Sequence[FilterChoice], paths: int = 1
) -> float:
    """Count the work of one update, in units of about a nanosecond."""
    filters = (s.work(level, choice, paths) for s, choice in zip(series, choices, strict=True))
    share = min(len(series) / len(series[0].sde.places), 1)  # These may be some of a panel.
    return (
        (_PANEL_WORK * share if are_many(series) else _PYTHON_WORK)
        + _PYTHON_WORK_PER_SDE * len(series)
        + sum(filters)
    )


def overhead(series: Sequence[Series], level: int | None, guide: str, paths: int = 1) -> float:
    """Return how many particles cost as much as building the guide, and a panel's update, do."""
    if guide == "off" and not are_many(series):
        return 0.0
    few, many = (
        work_of(series, level, [s.resolve(level, FilterChoice(guide, n)) for s in series], paths)
        for n in (64, 128)
    )
    return 64 * (2 * few - many) / (many - few) if many > few else 0.0
