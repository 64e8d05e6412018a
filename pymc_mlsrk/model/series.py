"""Find a model's SDEs, each with its data as they now stand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.scalar import Cast

from pymc_mlsrk.compiler.graphs import Graph, interpreted
from pymc_mlsrk.filtering.kernel import Grid
from pymc_mlsrk.filtering.particle_filter import ParticleFilter
from pymc_mlsrk.model.key import FilterChoice, counts_for
from pymc_mlsrk.model.ops import SDERandomVariable
from pymc_mlsrk.model.sde import SDE

_MOST_FLOATS_TO_TRY = 2**26  # In a guide that is not asked for by name: half a gigabyte.


@dataclass(frozen=True)
class Series:
    """An SDE with its times and observations."""

    name: str
    key_name: str
    sde: SDE
    times: np.ndarray
    table: np.ndarray
    _grids: dict[int | None, Grid] = field(default_factory=dict, repr=False)

    def nearest_guide(self, level: int | None, guide: str) -> str:
        """Return a guide if the SDE may use it at a level, and else the first that it may."""
        guides = self.sde.guides
        if guide not in guides:
            return guides[0]
        if guide != "off" and "off" in guides:
            floats = self.sde.kernel(guide).guide_size(self._grid(level))
            return guide if floats <= _MOST_FLOATS_TO_TRY else "off"
        return guide

    def resolve(self, level: int | None, tuned: FilterChoice) -> FilterChoice:
        """Return what the SDE makes of a choice for all, given what it declares."""
        guide = self.nearest_guide(level, tuned.guide)
        fewest = counts_for(guide)[0]
        return FilterChoice(guide, self.sde.numerics.particles or max(tuned.particles, fewest))

    def filter(self, level: int | None, choice: FilterChoice, **options: Any) -> ParticleFilter:
        """Return a filter; a level of None is the declared one."""
        return self.sde.filter(self._grid(level), self.table, choice, **options)

    def work(self, level: int | None, choice: FilterChoice, paths: int) -> float:
        """Count the work of one filter call, in units of about a nanosecond."""
        return self.sde.kernel(choice.guide).work(self._grid(level), choice.particles, paths)

    def _grid(self, level: int | None) -> Grid:
        if level not in self._grids:
            self._grids[level] = self.sde.grid(self.times, level)
        return self._grids[level]

    @property
    def labels(self) -> pd.Index:
        """The times as the user gave them."""
        clock = self.sde.clock
        same = clock.is_dated or np.array_equal(clock.labels, self.times)
        return clock.labels if same else pd.Index(self.times)


def sde_variables(model: pm.Model) -> list[Graph]:
    """Return the model's SDEs, observed or not."""
    # On PyMC 5.28, `sample_posterior_predictive` leaves each observed variable in this list twice,
    # and the model's own logp then counts it twice.
    list.__setitem__(model.observed_RVs, slice(None), list(dict.fromkeys(model.observed_RVs)))
    return [rv for rv in model.basic_RVs if isinstance(rv.owner.op, SDERandomVariable)]


def parameters_of(variable: Graph) -> Graph:
    """Return the vector of the model's variables that an SDE depends on."""
    return variable.owner.inputs[-1]


def find_series(model: pm.Model, *, observed: bool = True) -> list[Series]:
    """Return the model's SDEs with their data, or with no data where that is not `observed`."""
    found = []
    for variable in sde_variables(model):
        key, times, _ = variable.owner.op.dist_params(variable.owner)
        sde, [times] = variable.owner.op.sde, interpreted([], [times])()
        if not observed:
            table = np.zeros((len(times), 0))
        elif variable in model.observed_RVs:
            table = sde.check_data(times, _data_of(model.rvs_to_values[variable]))
        else:
            raise ValueError(
                f"{variable.name!r} has no data: give it `observed`, or use pm.observe."
            )
        found.append(Series(variable.name, key.name, sde, np.array(times), table))
    if not found:
        raise ValueError(
            "The model has no ObservedSDE: declare one, or pass the model that has it."
        )
    return found


def _data_of(graph: Graph) -> np.ndarray:
    # Read directly where possible: evaluating a `pm.Data` would drop the mask of a masked array.
    if graph.owner is not None and isinstance(getattr(graph.owner.op, "scalar_op", None), Cast):
        [graph] = graph.owner.inputs
    return graph.get_value() if hasattr(graph, "get_value") else interpreted([], [graph])()[0]


def pick_series(series: Sequence[Series], name: str | None) -> Series:
    """Return the SDE of that name, or the only one."""
    chosen = [each for each in series if name in (None, each.name)]
    if len(chosen) != 1:
        raise ValueError(
            f"name={name!r} does not pick one SDE: choose among {[s.name for s in series]}."
        )
    return chosen[0]
