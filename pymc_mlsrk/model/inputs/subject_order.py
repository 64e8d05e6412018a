"""Warn where a subject may get another subject's row of a table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_mlsrk.compiler.graphs import Graph, interpreted, replace, shape_of
from pymc_mlsrk.compiler.xtensors import as_tensor
from pymc_mlsrk.errors import warn
from pymc_mlsrk.model.inputs.clock import Clock
from pymc_mlsrk.model.inputs.frames import row_labels
from pymc_mlsrk.model.inputs.labels import holds_row_numbers


def places_among(labels: Any, others: Any) -> np.ndarray:
    """Return where each label stands among the others, or -1. The label 1 matches "1" too."""
    places = {key: n for n, each in enumerate(others) for key in (str(each), each)}
    return np.array([places.get(each, places.get(str(each), -1)) for each in labels], dtype=int)


def warn_if_rows_cross(name: str, table: Any, subjects: pd.Index, clock: Clock) -> None:
    """Warn if a long table's index names the subject of each row, and is in another order."""
    index = row_labels(table)
    if index is None or len(index) != len(subjects) or holds_row_numbers(index, clock):
        return
    levels = [index.get_level_values(n) for n in range(index.nlevels)]
    holds_times = clock.column is not None and levels[0].name == clock.column
    if holds_times or any(list(level) == list(subjects) for level in levels):
        return
    if levels[0].value_counts().to_dict() == subjects.value_counts().to_dict():
        row = next(n for n, each in enumerate(levels[0]) if each != subjects[n])
        warn(
            f"Row {row} of {name} is labelled {levels[0][row]}, but subjects[{row}] is "
            f"{subjects[row]}. Rows are matched by position, not by label: take both from one "
            "table. If the positions are right, pass .to_numpy()."
        )


def warn_if_by_row_number(name: str, index: pd.Index, labels: pd.Index, clock: Clock) -> None:
    """Warn if an index that is read as the subjects' labels seems only to number the rows."""
    if holds_row_numbers(index, clock) and list(index) != list(labels):
        warn(
            f"{name} is indexed by row numbers, {index.min()} to {index.max()}, which are read as "
            "the subjects' labels. Index it by subject, as .groupby(subjects).first() does. If the "
            "numbers are the labels, name the index, with .rename_axis('subject')."
        )


def warn_if_unlabelled(name: str, values: np.ndarray, labels: pd.Index, model: pm.Model) -> None:
    """Warn if an array may be in an order other than that of first appearance."""
    order, reason = _other_order(labels, model)
    if order and not np.array_equal(values, values[places_among(labels, order)]):
        warn(
            f"{name} is matched to the subjects in order of first appearance, which begins "
            f"{labels[:3].tolist()}, but {reason}. Give a Series that is indexed by subject."
        )


def warn_if_variables_cross(name: str, table: Graph, labels: pd.Index, model: pm.Model) -> None:
    """Warn if a subject's row is computed from the element that a variable has for another."""
    named = set(model.root.named_vars.values())
    for variable in (each for each in ancestors([table]) if each in named):
        for axis, order, dim in _subject_axes(variable, labels, model):
            for subject, element in _crossings(table, variable, axis, order, labels, model):
                whose = (
                    f"the row that the dimension {dim!r} calls {order[element]!r}"
                    if dim
                    else f"row {element} of {variable.name!r}, but {_other_order(labels, model)[1]}"
                )
                warn(
                    f"{name} is matched to the subjects in order of first appearance, so subject "
                    f"{labels.tolist()[subject]!r} gets {whose}. Give {variable.name!r} a "
                    "dimension with the coords pd.factorize(subjects)[1]."
                )
                return


def _other_order(labels: pd.Index, model: pm.Model) -> tuple[list[Any], str]:
    """Return another order that the user may have in mind, if any, and the reason to think so."""
    for dim, coords in model.coords.items():
        if coords is not None and len(coords) == len(labels):
            places = places_among(labels, coords)
            if places.min() >= 0 and (np.diff(places) < 0).any():
                return list(coords), f"the dimension {dim!r} has another order"
    if labels.dtype.kind in "iuf" and not labels.is_monotonic_increasing:
        codes = labels.sort_values().tolist()
        if codes[0] in (0, 1) and (np.diff(codes) == 1).all():
            return codes, "their labels number them in another order"
    return [], ""


def _subject_axes(
    variable: Graph, labels: pd.Index, model: pm.Model
) -> Iterator[tuple[int, list[Any], str | None]]:
    """Yield each axis that may run over the subjects, with its labels and any named dimension."""
    dims = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
    # Coords in order of first appearance show that the user knows that order. A Deterministic
    # without coords has the order of the variables that it is computed from.
    knows_order = tuple(labels.tolist()) in model.coords.values()
    may_differ = variable.owner is None or (variable in model.root.basic_RVs and not knows_order)
    order, _ = _other_order(labels, model)
    for axis, dim in enumerate(dims):
        if (coords := model.coords.get(dim)) is not None:
            numbers_other_rows = len(coords) > len(labels) and coords == tuple(range(len(coords)))
            if places_among(labels, coords).min() >= 0 and not numbers_other_rows:
                yield axis, list(coords), dim
        elif may_differ and order and shape_of(as_tensor(variable))[axis] == len(labels):
            yield axis, order, None


def _crossings(
    table: Graph, variable: Graph, axis: int, order: list[Any], labels: pd.Index, model: pm.Model
) -> Iterator[tuple[int, int]]:
    """Yield each subject whose row depends on another subject's element, and that element.

    Each element is perturbed in turn, since the graph may reorder the variable by indexing.
    """
    owners = places_among(order, labels)
    if np.array_equal(owners, np.arange(len(labels))):
        return
    sources = [variable, *(rv for rv in model.root.basic_RVs if rv is not variable)]
    used = set(ancestors([table], blockers=sources))
    if variable not in used:
        return
    sources = [each for each in sources if each in used]
    forms = [pt.tensor(dtype=each.dtype, shape=shape_of(as_tensor(each))) for each in sources]
    rows = interpreted(forms, replace([table], dict(zip(sources, forms, strict=True))))
    # Values between zero and one are allowed by most transforms.
    rng = np.random.default_rng(0)
    values = [np.asarray(rng.uniform(0.2, 0.4, f.type.shape), f.dtype) for f in forms]

    def rows_at(value: np.ndarray) -> np.ndarray:
        try:
            return rows(value, *values[1:])[0].astype(float).reshape(len(labels), -1)
        except (ValueError, IndexError):
            return np.full((len(labels), 1), np.nan)

    before = rows_at(values[0])
    for element in range(len(order)):
        moved = values[0].astype(float)
        np.moveaxis(moved, axis, 0)[element] += 0.5 if "float" in variable.dtype else 1
        changes = abs(rows_at(moved.astype(variable.dtype)) - before).sum(axis=1)
        if not np.isfinite(changes).all():  # The trial values are not allowed, so go by position.
            changes = 1.0 * (np.arange(len(labels)) == element)
        # Centring moves every row a little, so the element belongs to the row that moves most.
        if (changes >= 0.9 * changes.max()).sum() == 1 and changes.argmax() != owners[element]:
            yield int(changes.argmax()), element
