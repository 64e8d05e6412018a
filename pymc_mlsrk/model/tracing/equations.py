"""From the functions and `x0` of an `ObservedSDE` to its equations."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_mlsrk.compiler.draws import RandomFunction
from pymc_mlsrk.compiler.equations import Equations, Jump
from pymc_mlsrk.compiler.families import is_discrete
from pymc_mlsrk.compiler.graphs import (
    Graph,
    inputs_among,
    interpreted,
    random_variables,
    replace,
    shape_of,
)
from pymc_mlsrk.compiler.layout import flatten
from pymc_mlsrk.compiler.xtensors import as_tensor
from pymc_mlsrk.errors import one_of
from pymc_mlsrk.linear.routines import law_size
from pymc_mlsrk.model.inputs.data import refuse_any
from pymc_mlsrk.model.inputs.frames import as_pandas
from pymc_mlsrk.model.tracing.effects import as_effects
from pymc_mlsrk.model.tracing.exactness import is_zero
from pymc_mlsrk.model.tracing.flows import with_flows
from pymc_mlsrk.model.tracing.functions import (
    as_graph,
    call_by_subject,
    fit_coefficient,
    known_value,
)
from pymc_mlsrk.model.tracing.jump_sizes import standardised
from pymc_mlsrk.model.tracing.jumps import fit_jump, padded
from pymc_mlsrk.model.tracing.observation import Observation
from pymc_mlsrk.model.tracing.outputs import Outputs
from pymc_mlsrk.model.tracing.regimes import first_regime, regime_changes
from pymc_mlsrk.model.tracing.state_space import StateSpace
from pymc_mlsrk.model.tracing.switches import Switches
from pymc_mlsrk.model.tracing.tracer import Functions, Inputs, Tracer, regrouped


class Traced(NamedTuple):
    """An SDE's graphs."""

    equations: Equations
    observation: Observation
    switches: Switches
    as_written: tuple[Graph, Graph]  #: The drift and the diffusion with no switch settled.
    with_known_switches: tuple[Graph, Graph]  #: The same after `Switches.settle_known` alone.
    change_points: range  #: Their places among the shifts.
    parameters: Graph  #: The vector of the model's variables that they depend on.
    outputs: Outputs


def trace_equations(
    model: pm.Model,
    functions: Functions,
    x0: Graph | None,
    states: StateSpace,
    inputs: Inputs,
    calculus: str,
) -> Traced:
    """Call the user's functions on symbols. An `x0` of None is the stationary law."""
    stratonovich = one_of("calculus", calculus, ("ito", "stratonovich")) == "stratonovich"
    tracer, stationary = Tracer(states, inputs), None
    if x0 is None:
        if functions.jumps or functions.regimes or functions.flows.are_counts:
            raise ValueError(
                "x0='stationary' is not known for a model with jumps, regimes or flows of counts. "
                "Give x0 a wide .dist(), or a t0 well before the data."
            )
        x0 = pm.Normal.dist(shape=states.count)
        stationary = pt.as_tensor(np.zeros(law_size(states.count)))
    x, t, midpoint = tracer.x, tracer.t, tracer.midpoint
    traced, shared, ahead, outputs = tracer.trace(model, functions, x0)
    tables = inputs.subjects.tables if inputs.subjects else {}
    _check_drawable(traced.x0[0], [*shared.values(), *tables])
    x0 = pt.cast(traced.x0[0], "float64").reshape((states.count,))
    effects = as_effects(inputs.impulses.effects, traced.functions, x, x0, states)

    drift, diffusion, *of_jumps = traced.coefficients
    drift = fit_coefficient("drift", drift, x, states.count)
    for state, rate in zip(inputs.covariates.infusions, traced.infusions, strict=True):
        drift = drift + rate * np.eye(states.count)[state]
    as_written = (
        padded(drift, states.length),
        _padded_noise(fit_coefficient("diffusion", diffusion, x, states.count), states),
    )
    jumps = [
        fit_jump(name, rate, size, states.count, states.length)
        for name, rate, size in zip(functions.jumps, of_jumps[::2], of_jumps[1::2], strict=True)
    ]
    lattice = _lattice_states(as_written, jumps, functions, states)
    observation = Observation(traced.parts, ahead, x, lattice)

    fixed = [each for each, table in tables.items() if isinstance(table, pt.TensorConstant)]
    parameters = [*shared.values(), *tables]
    unknown = [each for each in parameters if each not in fixed]
    switches = Switches(t, midpoint, fixed, unknown, set(ancestors(tracer.in_step.values())))
    in_steps = [as_written, list(itertools.chain(*jumps)), traced.flows, traced.regimes[:1]]
    settled = switches.settle_known(list(itertools.chain(*in_steps)))
    with_known_switches = settled[0], settled[1]
    settled = switches.settle_change_points(settled)
    (drift, diffusion), of_jumps, of_flows, rates = regrouped(settled, in_steps)
    jumps, chain = list(zip(of_jumps[::2], of_jumps[1::2], strict=True)), None
    if rates:
        chain = tracer.chain(rates[0], traced, x0)
        x0 = pt.specify_shape(pt.concatenate([x0, first_regime(chain)[None]]), states.length)
        jumps.append(regime_changes(chain, x))
    shifts = pt.concatenate(every) if (every := [*traced.lags, *switches.change_points]) else None
    change_points = range(len(inputs.lags.values), 0 if shifts is None else shape_of(shifts)[0])
    # Exact observations lie inside the bounds, where truncation is the identity.
    exact = replace(
        list(observation.exact.values()),
        {tracer.seen: x[: states.count] if chain else x} if states.boundaries else {},
    )
    equations = Equations(
        x=x,
        t=t,
        midpoint=midpoint,
        y=observation.y,
        row=tracer.row,
        parameters=parameters,
        drift=drift,
        diffusion=diffusion,
        log_density=observation.log_density,
        exact=dict(zip(observation.exact, exact, strict=True)),
        x0=x0,
        amounts=traced.amounts[0] if traced.amounts else None,
        shifts=shifts,
        stationary=stationary,
        stratonovich=stratonovich,
        event_states=inputs.impulses.states,
        accumulators=states.accumulators,
        boundaries=states.boundaries,
        jumps=tuple(Jump(rate, size, standardised(size)) for rate, size in jumps),
        regimes=chain,
        effects=effects,
    )
    if of_flows:  # No earlier release had them, so they have no earlier form.
        equations = with_flows(equations, functions.flows, of_flows)
        as_written = with_known_switches = equations.drift, equations.diffusion
    vector = flatten([_same_shape(each) for each in (*shared, *tables.values())])
    forms = as_written, with_known_switches
    return Traced(equations, observation, switches, *forms, change_points, vector, outputs)


def _padded_noise(diffusion: Graph, states: StateSpace) -> Graph:
    """Return the diffusion of the whole state, with no Brownian motion for the regime."""
    if states.has_regimes and diffusion.ndim == 1:
        diffusion = diffusion[:, None] * np.eye(states.count)
    return padded(diffusion, states.length)


def _lattice_states(
    coefficients: Sequence[Graph],
    jumps: Sequence[tuple[Graph, Graph]],
    functions: Functions,
    states: StateSpace,
) -> set[int]:
    """Return the states that move only by discrete amounts, so that they have no density."""
    is_counted = functions.flows.are_counts
    if not all(map(is_discrete, random_variables([size for _, size in jumps]))):
        return set()
    is_still = np.logical_and.reduce(
        [
            np.broadcast_to(is_zero(c), shape_of(c)).reshape(states.length, -1).all(1)
            for c in coefficients
        ]
    )
    is_still[[] if is_counted else functions.flows.states] = False
    if (jumps or is_counted or functions.regimes) and is_still.all():
        return set(range(states.length))
    regime = {states.count} if functions.regimes else set()
    return regime | {n for n in functions.flows.states if is_still[n]}


def _check_drawable(x0: Graph, parameters: list[Graph]) -> None:
    """Refuse a `.dist()` in `x0` that has no draws, since each particle starts from one."""
    used = inputs_among([x0], parameters)
    ones = [np.ones(each.type.shape, each.dtype) for each in used]
    for draw in random_variables([x0]):
        try:
            RandomFunction(draw, [], used).examples(1, ones)
        except NotImplementedError:
            family = type(draw.owner.op).__name__.removesuffix("RV")
            raise ValueError(
                f"x0 holds a {family} .dist() that cannot be drawn from, but each particle starts "
                "from a draw. Give a wide proper one, such as pm.Normal.dist(0, 100); or a named "
                'variable, such as pm.Flat("start"), which is sampled like any parameter.'
            ) from None
        except Exception:  # A user's code may refuse made-up values, which says nothing of x0.
            return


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


def read_x0(x0: Any, per_subject: Mapping[str, Graph]) -> Graph | None:
    """Return the first state as a graph, or None for the stationary law."""
    if isinstance(x0, str):
        if x0 != "stationary":
            raise ValueError(
                f"x0={x0!r} is not known: give 'stationary', numbers, a variable or a .dist()."
            )
        return None
    graph = as_graph("x0", as_pandas("x0", call_by_subject("x0", x0, per_subject)))
    if (values := known_value(graph)) is not None:
        refuse_any("x0", values, ~np.isfinite(values), "but it must be finite: give it a prior.")
    return graph
