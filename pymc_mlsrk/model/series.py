"""Find a model's SDEs, each with its data as they now stand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.scalar import Cast

from pymc_mlsrk.compiler.graphs import Graph, interpreted
from pymc_mlsrk.filtering.particle_filter import ParticleFilter
from pymc_mlsrk.model.key import DEFAULT_PARTICLES
from pymc_mlsrk.model.ops import SDERandomVariable
from pymc_mlsrk.model.sde import SDE


@dataclass(frozen=True)
class Series:
    """An SDE with its times and observations."""

    name: str
    key_name: str
    sde: SDE
    times: np.ndarray
    table: np.ndarray

    def filter(self, level: int | None, particles: int | None, **options: Any) -> ParticleFilter:
        """Return a filter; a level or a particle count of None is the declared one."""
        if particles is None:
            particles = self.sde.numerics.particles or DEFAULT_PARTICLES
        return self.sde.filter(self.sde.grid(self.times, level), self.table, particles, **options)

    def work(self, level: int | None, particles: int, paths: int) -> float:
        """Count the work of one filter call, in units of about a nanosecond."""
        return self.sde.program.kernel.work(self.sde.grid(self.times, level), particles, paths)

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
