"""Check that a model is the one that a trace was fitted to, but for more rows and subjects.

The trace holds each draw's log prior and likelihood estimate. The model, cut back to the old rows,
must give the same two numbers.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_mlsrk import legacy
from pymc_mlsrk.filtering.records import FINE
from pymc_mlsrk.model.inputs.data import to_floats
from pymc_mlsrk.model.inputs.grid import typical_gap
from pymc_mlsrk.model.series import Series, by_sde
from pymc_mlsrk.posterior.target import Target
from pymc_mlsrk.results.layout import Times
from pymc_mlsrk.updating.carried import Carried

_PROBES = 8  # Draws to evaluate again.
_ROUNDING = 1e-3  # In log density: more than single precision loses, and too little to matter.
_DOUBLE_ROUNDING = 1e-6  # Where one match decides, a small change must not pass by chance.


def new_series(target: Target, carried: Carried) -> np.ndarray:
    """Return whether each series is one for which the trace has no keys."""
    return np.concatenate([carried.is_new[name].ravel() for name in target.key_places])


def _rows_as_bytes(table: np.ndarray) -> list[bytes]:
    """In single precision, since a trace may hold its data so."""
    with np.errstate(over="ignore"):
        rounded = np.where(np.isnan(table), np.nan, table + 0.0).astype(np.float32)
    return [row.tobytes() for row in rounded]


def _whole_table(group: Sequence[Series]) -> list[bytes]:
    return _rows_as_bytes(Times.of_rows(group).arranged([series.table for series in group]))


def read_old_rows(target: Target, observed: xr.Dataset) -> dict[str, list[bytes]]:
    """Return the rows to which each SDE was fitted, where the trace has them."""
    tables = {n: to_floats(n, observed[n].values) for n in by_sde(target.series) if n in observed}
    return {name: _rows_as_bytes(each.reshape(len(each), -1)) for name, each in tables.items()}


def describe_changed_rows(target: Target, old_rows: Mapping[str, list[bytes]]) -> str | None:
    """Say which of the old rows the model's data lack, if any."""
    for name, old in old_rows.items():
        group = by_sde(target.series)[name]
        new = _whole_table(group)
        if group[0].sde.subjects:  # New rows may stand anywhere among the old ones.
            lacking = Counter(old) - Counter(new)
            changed = [n for n, row in enumerate(old) if row in lacking]
        else:
            changed = [n for n, row in enumerate(old) if new[n : n + 1] != [row]]
        if changed:
            return (
                f"the old rows of {name!r} have changed: the trace was fitted to {len(old)}, and "
                f"the model's data lack {len(changed)} of those, first row {changed[0]}"
            )
    return None


def has_same_prior(
    target: Target, carried: Carried, positions: np.ndarray, stats: xr.Dataset
) -> bool:
    """Return whether the stored log prior is the model's, without the new subjects' terms."""
    for place in _probes(carried):
        if (evaluated := target(positions[place])) is None:
            return False
        log_prior = evaluated[0]
        if target.structure is not None:
            added = target.structure.specific_terms[new_series(target, carried)]
            log_prior -= target.terms(positions[place])[added].sum()
        if not abs(log_prior - stats["log_prior"].values[place]) < _ROUNDING:
            return False
    return True


def has_same_likelihood(
    target: Target,
    carried: Carried,
    draws: xr.Dataset,
    stats: xr.Dataset,
    old_rows: Mapping[str, list[bytes]],
) -> bool:
    """Return whether the old rows alone give a stored estimate, on the steps that they then had.

    One is enough. Another processor's rounding may alter a filter, but a change alters them all.
    """
    is_single = any(each.dtype == np.float32 for each in draws.values())
    tolerance = _ROUNDING if is_single else _DOUBLE_ROUNDING
    groups = by_sde(legacy.form_of_keys(target.series, draws))
    guesses = (
        _guess_old_rows(group, old_rows[name], ~carried.is_new[group[0].key_name].ravel())
        for name, group in groups.items()
    )
    for counts in zip(*guesses, strict=True):
        cut = [s for g, own in zip(groups.values(), counts, strict=True) for s in _cut(g, own)]
        for place in _probes(carried):
            values = {str(name): each.values[place] for name, each in carried.draws.items()}
            parameters, total = target.parameters.of_draw(values), 0.0
            for series in cut:
                key = series.key_in(values[series.key_name])
                own = replace(series, sde=series.sde.for_key(key))
                likelihood = own.likelihood(None, series.sde.choice_for(key))
                total += likelihood.estimate(parameters[series.name], key).log_likelihoods[FINE]
            stored = stats["log_likelihood_estimate"].values[place]
            if math.isclose(total, stored, rel_tol=1e-9, abs_tol=tolerance):
                return True
    return False


def _probes(carried: Carried) -> Iterator[tuple[int, int]]:
    places = np.unique(np.linspace(0, np.prod(carried.shape) - 1, _PROBES).astype(int))
    return zip(*np.unravel_index(places, carried.shape), strict=True)


def _guess_old_rows(
    group: Sequence[Series], old: list[bytes], is_old_subject: np.ndarray
) -> Iterator[list[int]]:
    """Yield two guesses at how many of each subject's rows are old, which a trace does not say.

    The old rows may stand in their former order, or else have distinct values.
    """
    new = _whole_table(group)
    candidates = np.sort(np.concatenate([s.rows for s in group if is_old_subject[s.subject]]))
    in_order, by_value = np.full((2, len(new)), False)
    found, left = 0, Counter(old)
    for row in candidates:
        in_order[row] = old[found : found + 1] == [new[row]]
        by_value[row] = left[new[row]] > 0
        found += int(in_order[row])
        left[new[row]] -= 1
    for is_old in (in_order, by_value):
        yield [int(is_old[series.rows].sum()) for series in group]


def _cut(group: Sequence[Series], counts: Sequence[int]) -> list[Series]:
    """Return an SDE's series with only their first rows, and the default `dt` that those give."""
    kept = [(s, s.timeline.times[: n + 1]) for s, n in zip(group, counts, strict=True) if n]
    gaps = np.concatenate([[], *(np.diff(times) for _, times in kept)])
    dt = group[0].sde.numerics.dt or typical_gap(gaps)
    return [
        replace(
            series,
            timeline=replace(series.timeline, times=times, dt=dt),
            rows=series.rows[: len(times) - 1],
            table=series.table[: len(times) - 1],
        )
        for series, times in kept
    ]
