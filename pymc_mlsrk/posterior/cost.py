"""The work of one update of a chain, in units of about a nanosecond."""

from __future__ import annotations

from collections.abc import Sequence

from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.series import Series, are_many

# Python's share, as timed: for an update of a few series, for a pass over many, and for each.
_UPDATE_WORK, _PASS_WORK, _SERIES_WORK = 6000, 100_000, 2000


def work_of(
    series: Sequence[Series], level: int | None, choices: Sequence[FilterChoice], paths: int = 1
) -> float:
    """Count the work of one update, given the filter that each series runs."""
    filters = (s.work(level, choice, paths) for s, choice in zip(series, choices, strict=True))
    return update_work(series, sum(filters))


def update_work(series: Sequence[Series], of_filters: float) -> float:
    """Add Python's share of an update to the work of the filters."""
    share = min(len(series) / len(series[0].sde.places), 1)  # These may be some of a panel.
    overhead = _PASS_WORK * share if are_many(series) else _UPDATE_WORK
    return overhead + _SERIES_WORK * len(series) + of_filters


def overhead(
    series: Sequence[Series],
    level: int | None,
    kind: FilterChoice,
    paths: int = 1,
    besides: float = 0.0,
) -> float:
    """Return how many particles cost as much as the guide, a panel's update and work `besides`."""
    if kind.guide == "off" and not (kind.sampling or are_many(series) or besides):
        return 0.0
    return fixed_cost(series, level, kind, paths, (64, 128), besides)


def fixed_cost(
    series: Sequence[Series],
    level: int | None,
    kind: FilterChoice,
    paths: int,
    counts: tuple[int, int],
    besides: float = 0.0,
) -> float:
    """Return the intercept of an update's work, in particles, on a line through two counts.

    Of the `kind` of filter, the count is ignored. The intercept is zero where the work does not
    grow with the count: if that is declared, or not used.
    """
    few, many = (
        besides
        + work_of(
            series, level, [s.resolve(level, kind._replace(particles=n)) for s in series], paths
        )
        for n in counts
    )
    return (counts[1] * few - counts[0] * many) / (many - few) if many > few else 0.0
