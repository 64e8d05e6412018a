"""From the functions and `x0` of an `ObservedSDE` to its equations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.graphs import Graph, interpreted, shape_of
from pymc_mlsrk.compiler.layout import flatten
from pymc_mlsrk.compiler.xtensors import as_tensor
from pymc_mlsrk.errors import one_of
from pymc_mlsrk.model.inputs.covariates import Covariates
from pymc_mlsrk.model.inputs.data import refuse_any
from pymc_mlsrk.model.inputs.frames import as_pandas
from pymc_mlsrk.model.inputs.per_observation import PerObservation
from pymc_mlsrk.model.tracing.functions import Caller, as_graph, detach, fit_coefficient
from pymc_mlsrk.model.tracing.observation import Observation
from pymc_mlsrk.model.tracing.state_space import StateSpace


class Functions(NamedTuple):
    """The three functions that a user writes."""

    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    observation: Callable[..., Any]


def trace_equations(
    model: pm.Model,
    functions: Functions,
    x0: Graph,
    states: StateSpace,
    covariates: Covariates,
    per_observation: PerObservation,
    calculus: str,
) -> tuple[Equations, Observation, Graph]:
    """Return the SDE's graphs, and the vector of the model's variables that they depend on."""
    stratonovich = one_of("calculus", calculus, ("ito", "stratonovich")) == "stratonovich"
    x = pt.tensor("x", dtype="float64", shape=(states.count,))
    t, row = pt.dscalar("t"), pt.lscalar("row")
    in_time = covariates.at(t)
    for name in in_time.keys() & per_observation.names:
        raise ValueError(f"{name!r} is in both covariates and per_observation: rename one.")

    call = Caller(states.as_seen(x), t)
    drift, diffusion = (
        as_graph(f"{name}(x, t)", call(name, getattr(functions, name), in_time))
        for name in ("drift", "diffusion")
    )
    parts = per_observation.apply(
        lambda by_row: call("observation", functions.observation, in_time | by_row), row
    )
    parts = parts if isinstance(parts, (list, tuple)) and parts else [parts]
    parts = [as_graph("observation(x, t)", part) for part in parts]
    if unused := (in_time.keys() | per_observation.names) - call.used:
        raise ValueError(
            f"No function takes any of {sorted(unused)}. Name each "
            "of covariates and per_observation as an argument, after x and t, or leave it out."
        )

    graphs, parameters = detach([x0, drift, diffusion, *parts], model, own=[x, t, row])
    x0, drift, diffusion, *parts = graphs
    observation = Observation(parts)
    equations = Equations(
        x=x,
        t=t,
        y=observation.y,
        row=row,
        parameters=list(parameters.values()),
        drift=fit_coefficient("drift", drift, x),
        diffusion=fit_coefficient("diffusion", diffusion, x),
        log_density=observation.log_density,
        exact=observation.exact,
        x0=pt.cast(x0, "float64").reshape((states.count,)),
        stratonovich=stratonovich,
        accumulators=states.accumulators,
        truncated=states.truncated,
        reflected=states.reflected,
    )
    return equations, observation, flatten([_same_shape(parameter) for parameter in parameters])


def _same_shape(parameter: Graph) -> Graph:
    """Guard against `pm.set_data`: the routines are generated for one shape."""
    values = as_tensor(parameter)
    if None not in values.type.shape:
        return values
    shape = shape_of(values)
    message = (
        f"{parameter} had shape {shape} when the SDE was declared: keep it, or declare it again."
    )
    return CheckAndRaise(ValueError, message)(values, pt.eq(values.shape, shape).all())


def initial_parameters(model: pm.Model, parameters: Graph, shift: float = 0.0) -> np.ndarray:
    """Return the parameters at the model's initial point, with its continuous values shifted."""
    point, variables = model.initial_point(random_seed=0), model.value_vars
    function = interpreted(variables, model.replace_rvs_by_values([parameters]))
    return function(
        *(np.asarray(point[v.name] + shift * ("float" in v.dtype), v.dtype) for v in variables)
    )[0]


def read_x0(x0: Any) -> Graph:
    """Return the first state as a graph."""
    graph = as_graph("x0", as_pandas("x0", x0))
    if all(v.owner or isinstance(v, pt.TensorConstant) for v in ancestors([graph])):
        [values] = interpreted([], [graph])()
        refuse_any("x0", values, ~np.isfinite(values), "but it must be finite: give it a prior.")
    return graph
