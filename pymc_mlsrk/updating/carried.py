"""A trace's draws, in the shapes that a model with more subjects has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mlsrk.compiler.graphs import Graph
from pymc_mlsrk.model.inputs.subject_order import places_among
from pymc_mlsrk.model.trace_labels import labels_of_keys, panel_labels
from pymc_mlsrk.multilevel.estimation.quantities import named_dataset
from pymc_mlsrk.posterior.positions import initial_values
from pymc_mlsrk.posterior.target import free_variables
from pymc_mlsrk.sampling.stats import exact_values


@dataclass(frozen=True)
class Carried:
    """Draws of all a model's free variables. What the trace lacks has its initial value."""

    draws: xr.Dataset
    is_new: dict[str, np.ndarray]  #: By variable, the elements that the trace lacks.
    dropped: list[str]  #: The variables of which the trace has elements that the model lacks.

    @property
    def shape(self) -> tuple[int, int]:
        """The chains and the draws in each."""
        return self.draws.sizes["chain"], self.draws.sizes["draw"]


def carry_over(model: pm.Model, draws: xr.Dataset, stats: xr.Dataset) -> Carried:
    """Match a trace's elements to a model's: by their labels if they have any, else in order."""
    names = [rv.name for rv in free_variables(model)]
    if not any(name in draws for name in names):
        raise ValueError(
            f"The trace has none of the model's variables, {names}: pass the same model with more "
            "data, or call pm.sample."
        )
    arrays, is_new, dropped = {}, {}, []
    for rv, initial in initial_values(model).items():
        name, shape = rv.name, (draws.sizes["chain"], draws.sizes["draw"], *initial.shape)
        arrays[name], is_new[name] = (
            np.broadcast_to(initial, shape).copy(),
            np.full(shape[2:], True),
        )
        if name not in draws or draws[name].ndim != len(shape):
            continue
        sources = _sources(model, rv, draws, initial.shape)
        old = exact_values(stats, name, draws[name].values)
        places: Any = np.ix_(*(np.flatnonzero(each >= 0) for each in sources))
        picks: Any = np.ix_(*(each[each >= 0] for each in sources))
        arrays[name][..., *places], is_new[name][places] = old[..., *picks], False
        if old[0, 0].size > np.sum(~is_new[name]):
            dropped.append(name)
    return Carried(named_dataset(arrays, model, sampled=True), is_new, dropped)


def _sources(
    model: pm.Model, rv: Graph, draws: xr.Dataset, shape: Sequence[int]
) -> list[np.ndarray]:
    """Return, along each of a variable's axes, each element's place in the trace, or -1."""
    old = draws[rv.name]
    declared = model.named_vars_to_dims.get(rv.name) or [None] * len(shape)
    # An axis without labels follows the subjects, whose labels the keys have.
    subjects: Mapping[tuple[int, int], Any] = {
        (len(stored), len(labels)): places_among(labels, stored)
        for key, labels in panel_labels(model).items()
        if (stored := labels_of_keys(draws, key))
    }
    sources = []
    for dim, own, length in zip(old.dims[2:], declared, shape, strict=True):
        found = np.where(np.arange(length) < old.sizes[dim], np.arange(length), -1)
        if model.coords.get(own) is not None and dim in old.indexes:
            by_label = places_among(model.coords[own], old.indexes[dim].tolist())
            found = by_label if (by_label >= 0).any() else found
        elif old.sizes[dim] != length:
            found = subjects.get((old.sizes[dim], length), found)
        sources.append(found)
    return sources
