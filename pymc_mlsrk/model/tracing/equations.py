"""From the functions and `x0` of an `ObservedSDE` to its equations."""

from __future__ import annotations

import functools
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_mlsrk.compiler.draws import RandomFunction
from pymc_mlsrk.compiler.equations import Chain, Equations, Jump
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
from pymc_mlsrk.model.inputs.covariates import Covariates
from pymc_mlsrk.model.inputs.data import refuse_any
from pymc_mlsrk.model.inputs.frames import as_pandas
from pymc_mlsrk.model.inputs.impulses import Impulses
from pymc_mlsrk.model.inputs.jumps import Jumps
from pymc_mlsrk.model.inputs.lags import Lags
from pymc_mlsrk.model.inputs.per_observation import PerObservation
from pymc_mlsrk.model.inputs.subjects import Subjects
from pymc_mlsrk.model.tracing.exactness import is_zero
from pymc_mlsrk.model.tracing.functions import (
    Caller,
    as_graph,
    detach,
    fit_coefficient,
    known_value,
    with_placeholders,
)
from pymc_mlsrk.model.tracing.indices import HeldIndices
from pymc_mlsrk.model.tracing.jump_sizes import standardised
from pymc_mlsrk.model.tracing.jumps import (
    first_regime,
    fit_jump,
    padded,
    regime_changes,
    regime_in,
    without_lookups,
)
from pymc_mlsrk.model.tracing.observation import Ahead, Observation, as_row
from pymc_mlsrk.model.tracing.state_space import StateSpace
from pymc_mlsrk.model.tracing.switches import Switches

_ROUNDING = 4e-15  # A row this little before a covariate's jump is meant to be at it.


class Functions(NamedTuple):
    """The functions that a user writes."""

    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    observation: Callable[..., Any]
    jumps: dict[str, Jumps]


class Inputs(NamedTuple):
    """What the functions may be given by name, and what else happens in time."""

    covariates: Covariates
    per_observation: PerObservation
    per_subject: dict[str, Graph]
    impulses: Impulses
    lags: Lags
    subjects: Subjects | None
    #: The time on the clock at which a subject's `t` is zero, or None if that is zero.
    origin: Graph | None
    regimes: Chain | None


class Traced(NamedTuple):
    """An SDE's graphs."""

    equations: Equations
    observation: Observation
    switches: Switches
    as_written: tuple[Graph, Graph]  #: The drift and the diffusion with no switch settled.
    with_known_switches: tuple[Graph, Graph]  #: The same after `Switches.settle_known` alone.
    change_points: range  #: Their places among the shifts.
    parameters: Graph  #: The vector of the model's variables that they depend on.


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
    x = pt.tensor("x", dtype="float64", shape=(states.length,))
    t, midpoint, row = pt.dscalar("t"), pt.dscalar("midpoint"), pt.lscalar("row")
    stationary = None
    if x0 is None:
        if functions.jumps or inputs.regimes:
            raise ValueError(
                "x0='stationary' is not known for a model with jumps or regimes. Give x0 a wide "
                ".dist(), or a t0 well before the data."
            )
        x0 = pm.Normal.dist(shape=states.count)
        stationary = pt.as_tensor(np.zeros(law_size(states.count)))
    seen, in_step = states.as_seen(x), inputs.covariates.at(t, midpoint)
    caller = Caller(
        seen[0] if states.is_scalar else seen, t if inputs.origin is None else t - inputs.origin
    )
    held = HeldIndices(inputs.covariates)

    regime = pt.lscalar("regime")
    always = inputs.per_subject | ({"regime": regime} if inputs.regimes else {})

    def call(name: str, function: Callable[..., Any], extras: Mapping[str, Graph]) -> Any:
        return held.apply(functools.partial(caller, name, function), {**extras, **always})

    dynamics = {"drift": functions.drift, "diffusion": functions.diffusion}
    for name, kind in functions.jumps.items():
        dynamics |= {f"{name}.rate": kind.rate, f"{name}.size": kind.size}
    coefficients = [
        as_graph(f"{name}(x, t)", call(name, function, in_step))
        for name, function in dynamics.items()
    ]
    at_row = inputs.covariates.at(t, t + _ROUNDING * abs(t))
    parts = inputs.per_observation.apply(
        lambda by_row: call("observation", functions.observation, at_row | by_row), row
    )
    parts = parts if isinstance(parts, (list, tuple)) and parts else [parts]
    parts = [as_graph("observation(x, t)", part) for part in parts]
    in_x0 = {name for name, each in inputs.per_subject.items() if inputs_among([x0], [each])}
    _check_names(inputs, caller.used | in_x0)

    tables = inputs.subjects.tables if inputs.subjects else {}
    amounts = [] if inputs.impulses.amounts is None else [inputs.impulses.amounts]
    lags = [pt.stack(inputs.lags.values)] if inputs.lags.values else []
    groups = [[x0], coefficients, parts, amounts, lags, list(inputs.regimes or ())]
    graphs, shared = detach(
        list(itertools.chain(*groups)), model, [x, t, midpoint, row, regime, *tables]
    )
    ahead = _ahead(parts, inputs.per_observation, shared)
    if inputs.regimes:
        held_in_x = {regime: regime_in(x, states.regimes)}
        graphs = replace(without_lookups(graphs, regime, states.regimes), held_in_x)
        ahead = ahead._replace(draw=replace([ahead.draw], held_in_x)[0])
    [x0], coefficients, parts, amounts, lags, of_chain = (
        [graphs.pop(0) for _ in each] for each in groups
    )
    _check_drawable(x0, [*shared.values(), *tables])
    x0, chain = pt.cast(x0, "float64").reshape((states.count,)), None
    as_written = (
        padded(fit_coefficient("drift", coefficients[0], x, states.count), states.length),
        _padded_noise(fit_coefficient("diffusion", coefficients[1], x, states.count), states),
    )
    jumps = [
        fit_jump(name, rate, size, states.count, states.length)
        for name, rate, size in zip(
            functions.jumps, coefficients[2::2], coefficients[3::2], strict=True
        )
    ]
    if inputs.regimes:
        chain = Chain(*(pt.specify_shape(each, shape_of(each)) for each in of_chain))
        x0 = pt.specify_shape(pt.concatenate([x0, first_regime(chain)[None]]), states.length)
    observation = Observation(parts, ahead, is_lattice=_is_lattice(as_written, jumps))
    fixed = [each for each, table in tables.items() if isinstance(table, pt.TensorConstant)]
    parameters = [*shared.values(), *tables]
    unknown = [each for each in parameters if each not in fixed]
    switches = Switches(t, midpoint, fixed, unknown, set(ancestors(in_step.values())))
    settled = switches.settle_known([*as_written, *itertools.chain(*jumps)])
    with_known_switches = settled[0], settled[1]
    drift, diffusion, *settled = switches.settle_change_points(settled)
    jumps = [
        *zip(settled[::2], settled[1::2], strict=True),
        *([regime_changes(chain, x)] if chain else []),
    ]
    shifts = pt.concatenate(every) if (every := [*lags, *switches.change_points]) else None
    change_points = range(len(inputs.lags.values), 0 if shifts is None else shape_of(shifts)[0])
    # Exact observations lie inside the bounds, where truncation is the identity.
    exact = replace(
        list(observation.exact.values()),
        {seen: x[: states.count] if chain else x} if states.boundaries else {},
    )
    equations = Equations(
        x=x,
        t=t,
        midpoint=midpoint,
        y=observation.y,
        row=row,
        parameters=parameters,
        drift=drift,
        diffusion=diffusion,
        log_density=observation.log_density,
        exact=dict(zip(observation.exact, exact, strict=True)),
        x0=x0,
        amounts=amounts[0] if amounts else None,
        shifts=shifts,
        stationary=stationary,
        stratonovich=stratonovich,
        event_states=inputs.impulses.states,
        accumulators=states.accumulators,
        boundaries=states.boundaries,
        jumps=tuple(Jump(rate, size, standardised(size)) for rate, size in jumps),
        regimes=chain,
    )
    vector = flatten([_same_shape(each) for each in (*shared, *tables.values())])
    return Traced(
        equations, observation, switches, as_written, with_known_switches, change_points, vector
    )


def _padded_noise(diffusion: Graph, states: StateSpace) -> Graph:
    """Return the diffusion of the whole state, with no Brownian motion for the regime."""
    if states.regimes and diffusion.ndim == 1:
        diffusion = diffusion[:, None] * np.eye(states.count)
    return padded(diffusion, states.length)


def _is_lattice(coefficients: Sequence[Graph], jumps: Sequence[tuple[Graph, Graph]]) -> bool:
    """Return whether only jumps of discrete sizes move the state, so that it has no density."""
    draws = random_variables([size for _, size in jumps])
    return (
        bool(jumps) and all(map(is_discrete, draws)) and all(is_zero(c).all() for c in coefficients)
    )


def _ahead(parts: list[Graph], tables: PerObservation, shared: Mapping[Graph, Graph]) -> Ahead:
    """Return the observation with placeholders for the entries of its tables too."""
    used = {name: each for name, each in tables.entries.items() if inputs_among(parts, [each])}
    entries = {n: pt.tensor(dtype=each.dtype, shape=shape_of(each)) for n, each in used.items()}
    freed = with_placeholders(parts, {**shared, **{used[n]: entries[n] for n in used}})
    return Ahead(as_row(freed), entries, tables.indices)


def _check_names(inputs: Inputs, used: set[str]) -> None:
    names = {
        "covariates": set(inputs.covariates.by_name),
        "per_observation": inputs.per_observation.names,
        "per_subject": set(inputs.per_subject),
        "regimes": {"regime"} if inputs.regimes else set(),
    }
    for one, other in itertools.combinations(names, 2):
        for name in names[one] & names[other]:
            raise ValueError(f"{name!r} is in both {one} and {other}: rename one.")
    if names["regimes"] - used:
        raise ValueError(
            "No function takes regime, so the regimes change nothing. Name it as an argument, as "
            "in lambda x, t, regime: sigma[regime], or leave regimes out."
        )
    if unused := set().union(*names.values()) - used:
        raise ValueError(
            f"No function takes any of {sorted(unused)}. Name each of covariates, per_observation "
            "and per_subject as an argument, after x and t, or leave it out."
        )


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
    if callable(x0) and not isinstance(x0, Variable):
        wanted = inspect.signature(x0).parameters.values()
        takes_all = any(each.kind is each.VAR_KEYWORD for each in wanted)
        names = {each.name for each in wanted}
        given = {name: each for name, each in per_subject.items() if takes_all or name in names}
        try:
            x0 = x0(**given)
        except TypeError as error:
            raise TypeError(
                f"x0 is a function, and calling it failed: {error}. It may take any of per_subject "
                f"by name: {list(per_subject)}."
            ) from error
    graph = as_graph("x0", as_pandas("x0", x0))
    if (values := known_value(graph)) is not None:
        refuse_any("x0", values, ~np.isfinite(values), "but it must be finite: give it a prior.")
    return graph
