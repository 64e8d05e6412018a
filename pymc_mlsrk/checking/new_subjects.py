"""Draw the variables that are each subject's own afresh from the population.

As for a panel's chain, the model's graph is evaluated with one element moved at a time, so any way
of writing the hierarchy is understood.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_mlsrk.checking.points import Points, as_values, read_points, read_trace
from pymc_mlsrk.compiler.draws import RandomFunction
from pymc_mlsrk.compiler.graphs import Graph, inputs_among, replace, shape_of
from pymc_mlsrk.compiler.layout import Reader, flatten
from pymc_mlsrk.compiler.xtensors import as_tensor
from pymc_mlsrk.model.filter_inputs import inputs_by_series
from pymc_mlsrk.model.key import KEY_LIMIT, holds_keys
from pymc_mlsrk.model.parameters import Parameters
from pymc_mlsrk.model.series import Series
from pymc_mlsrk.multilevel.estimation.quantities import named_dataset
from pymc_mlsrk.posterior.positions import initial_values
from pymc_mlsrk.posterior.target import free_variables

_NUDGE = 1e-3  # Small, so that a value stays within its bounds.


def with_new_subjects(
    trace_or_params: Any, model: pm.Model, series: Sequence[Series], rng: np.random.Generator
) -> Points:
    """Return the points of a trace or of a dict, with new values for the subjects' variables."""
    if (given := as_values(trace_or_params, model)) is None:
        points = read_trace(trace_or_params, or_prior=True)
        names = [rv.name for rv in free_variables(model) if rv.name in points.draws]
        draws = points.values(names)
    else:
        draws = [dict(given)]
    own = _own_variables(model, series, draws[0])
    if given is not None:
        fresh = _draw(model, own, own, draws, rng)
        return read_points({**given, **{name: each[0] for name, each in fresh.items()}}, model)
    derived = [each for each in model.deterministics if inputs_among([each], own)]
    fresh = _draw(model, own, [*own, *derived], draws, rng)
    arrays = {name: each.reshape(*points.shape, *each.shape[1:]) for name, each in fresh.items()}
    old = points.draws
    kept = old[[name for name, each in old.items() if name not in fresh and not holds_keys(each)]]
    labels = {dim: old[dim].values for dim in ("chain", "draw")}
    new = named_dataset(arrays, model, sampled=True).assign_coords(labels)
    return dataclasses.replace(points, draws=new.assign(kept.data_vars))


def _given_the_rest(
    model: pm.Model, own: Sequence[Graph], output: Graph
) -> tuple[list[Graph], RandomFunction]:
    """Return the free variables that an output needs once `own` are drawn, and what draws it."""
    others = [rv for rv in model.free_RVs if rv not in own]
    forms = {rv: pt.tensor(dtype=rv.dtype, shape=shape_of(rv)) for rv in others}
    [graph] = replace([output], forms | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs})
    needed = [rv for rv in others if inputs_among([graph], [forms[rv]])]
    graph = pt.specify_shape(graph, shape_of(graph))
    return needed, RandomFunction(graph, [], [forms[rv] for rv in needed])


def _draw(
    model: pm.Model,
    own: Sequence[Graph],
    wanted: Sequence[Graph],
    draws: Sequence[Mapping[str, Any]],
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Return new values of the `wanted` variables, with a row for each of the draws."""
    graphs = list(map(as_tensor, wanted))
    needed, function = _given_the_rest(model, own, flatten(graphs))
    for rv in needed:
        if (shape := np.shape(draws[0][rv.name]) if rv.name in draws[0] else None) != shape_of(rv):
            fault = "has no value" if shape is None else f"has the shape {shape}"
            raise ValueError(
                f"new_subjects=True draws {[each.name for each in own]} given {rv.name!r}, which "
                f"{fault} in trace_or_params. Give it one of shape {shape_of(rv)}."
            )
    read, seeds = Reader(graphs), rng.integers(KEY_LIMIT, size=len(draws)).tolist()
    rows = [
        read(function(1, [], [np.asarray(draw[rv.name], rv.dtype) for rv in needed], seed)[0])
        for draw, seed in zip(draws, seeds, strict=True)
    ]
    columns = zip(wanted, zip(*rows, strict=True), strict=True)
    return {variable.name: np.array(column) for variable, column in columns}


def _own_variables(
    model: pm.Model, series: Sequence[Series], draw: Mapping[str, Any]
) -> list[Graph]:
    """Return the free variables whose elements each act on one subject, and together on several.

    Children are tried before their parents, and act through fresh draws from then on. So a
    subject's mean is found behind the values that scatter around it.
    """
    if not any(each.sde.subjects for each in series):
        raise ValueError(
            "new_subjects=True needs a panel, but no SDE has subjects=: leave new_subjects out."
        )
    parameters, values = Parameters(model), _typical_values(model, draw)
    variables = flatten(list(map(as_tensor, parameters.variables)))
    vector = pt.tensor(dtype="float64", shape=shape_of(variables))
    graphs, places = inputs_by_series(series, parameters.graphs(vector), vector)
    [inputs] = replace([flatten(graphs)], {vector: variables})
    # The same label in two panels is one subject.
    owners = [s.sde.subjects.name(s.subject) if s.sde.subjects else None for s in series]
    own: list[Graph] = []
    needed, function = _given_the_rest(model, own, inputs)

    def inputs_at(changes: Mapping[Graph, np.ndarray]) -> np.ndarray:
        try:
            return function(1, [], [changes.get(rv, values[rv]) for rv in needed], 0)[0]
        except NotImplementedError:
            raise ValueError(
                f"new_subjects=True cannot draw {own[0].name!r}, whose prior has no random draws. "
                "Give it a population, as in pm.Normal(name, mean, spread)."
            ) from None

    def reaches(rv: Graph) -> Iterator[set[str | None]]:
        """Yield the subjects that moving all the elements affects, and then each element's."""
        before, value = inputs_at({}), values[rv]
        moved = value + _NUDGE * (abs(value) + _NUDGE) if "float" in rv.dtype else value == 0
        order = np.arange(value.size).reshape(value.shape)
        for mask in (order >= 0, *(order == n for n in range(value.size))):
            after = inputs_at({rv: np.where(mask, moved, value).astype(rv.dtype)})
            changed = (after != before) & ~np.isnan(before)
            yield {owner for owner, row in zip(owners, places, strict=True) if changed[row].any()}

    for rv in reversed(free_variables(model)):
        if rv not in needed:
            continue
        by_element = reaches(rv)
        subjects = next(by_element)
        is_spread = len(subjects) > 1 or (len(set(owners)) == 1 and shape_of(rv)[:1] == (1,))
        if is_spread and None not in subjects and all(len(each) <= 1 for each in by_element):
            own.insert(0, rv)
            needed, function = _given_the_rest(model, own, inputs)
            inputs_at({})
    if not own:
        raise ValueError(
            "new_subjects=True finds no variable that has a value for each subject, so there is "
            "nothing to draw afresh. Give the effects as one array, or leave new_subjects out."
        )
    return own


def _typical_values(model: pm.Model, draw: Mapping[str, Any]) -> dict[Graph, np.ndarray]:
    """Return a draw's values; or the initial ones, where it has none of the right shape."""
    return {
        rv: np.asarray(given if np.shape(given) == first.shape else first, rv.dtype)
        for rv, first in initial_values(model).items()
        for given in [draw.get(rv.name, first)]
    }
