"""Call the user's functions on placeholders, and detach their graphs from the model."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt

from pymc_mlsrk.compiler.equations import Chain
from pymc_mlsrk.compiler.graphs import Graph, inputs_among, replace, shape_of
from pymc_mlsrk.model.inputs.covariates import Covariates
from pymc_mlsrk.model.inputs.flows import Flows
from pymc_mlsrk.model.inputs.impulses import Impulses
from pymc_mlsrk.model.inputs.jumps import Jumps, Regimes
from pymc_mlsrk.model.inputs.lags import Lags
from pymc_mlsrk.model.inputs.per_observation import PerObservation
from pymc_mlsrk.model.inputs.subjects import Subjects
from pymc_mlsrk.model.tracing.effects import trace_amounts
from pymc_mlsrk.model.tracing.flows import trace_flows
from pymc_mlsrk.model.tracing.functions import Caller, as_graph, detach, with_placeholders
from pymc_mlsrk.model.tracing.indices import HeldIndices
from pymc_mlsrk.model.tracing.jumps import padded
from pymc_mlsrk.model.tracing.observation import Ahead
from pymc_mlsrk.model.tracing.outputs import Outputs, trace_outputs
from pymc_mlsrk.model.tracing.regimes import (
    regime_in,
    stationary_at_start,
    trace_regimes,
    without_lookups,
)
from pymc_mlsrk.model.tracing.state_space import StateSpace

_ROUNDING = 4e-15  # A row this little before a covariate's jump is meant to be at it.


class Functions(NamedTuple):
    """The functions that a user writes."""

    drift: Callable[..., Any] | None
    diffusion: Callable[..., Any] | None
    observation: Callable[..., Any]
    jumps: dict[str, Jumps]
    flows: Flows
    regimes: Regimes | None
    outputs: dict[str, Callable[..., Any]]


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
    #: Returns a subject's `t0`, or None if that is not fixed. A panel then gains a table.
    t0: Callable[[], Graph | None]


class Graphs(NamedTuple):
    """What the user gave, in groups. Their order fixes that of the parameters."""

    x0: list[Graph]
    coefficients: list[Graph]  #: The drift, the diffusion, and each kind of jump's rate and size.
    parts: list[Graph]  #: Of the observation.
    amounts: list[Graph]
    lags: list[Graph]
    regimes: list[Graph]  #: Their rates, and then any first probabilities.
    flows: list[Graph]
    infusions: list[Graph]
    functions: list[Graph]  #: The amounts of the impulses that depend on the state.
    t0: list[Graph]  #: If the regimes' first probabilities depend on it.


def regrouped(graphs: Sequence[Graph], like: Sequence[Sequence[Graph]]) -> list[list[Graph]]:
    """Return the graphs in groups as long as those of `like`."""
    remaining = iter(graphs)
    return [[next(remaining) for _ in group] for group in like]


class Tracer:
    """The placeholders, and the calls of the user's functions on them."""

    def __init__(self, states: StateSpace, inputs: Inputs) -> None:
        self._states, self._inputs = states, inputs
        self.x = pt.tensor("x", dtype="float64", shape=(states.length,))
        self.t, self.midpoint, self.row = pt.dscalar("t"), pt.dscalar("midpoint"), pt.lscalar("row")
        self.seen, self._regime = states.as_seen(self.x), pt.lscalar("regime")
        #: The covariates within a step, and at a row or an event.
        self.in_step = inputs.covariates.at(self.t, self.midpoint)
        self._at_moment = inputs.covariates.at(self.t, _just_after(self.t))
        self._caller = Caller(
            self.seen[0] if states.is_scalar else self.seen,
            self.t if inputs.origin is None else self.t - inputs.origin,
        )
        self._held = HeldIndices(inputs.covariates)

    def _call(self, name: str, function: Any, values: Mapping[str, Graph]) -> Any:
        infusions = self._inputs.covariates.infusions.values()
        extras = {k: each for k, each in values.items() if k not in infusions}
        extras |= self._inputs.per_subject
        return self._held.apply(functools.partial(self._caller, name, function), extras)

    def _called(self, functions: Functions, x0: Graph) -> Graphs:
        inputs, regime = self._inputs, {"regime": self._regime} if functions.regimes else {}
        in_step = functools.partial(self._call, values=self.in_step | regime)
        dynamics = {"drift": functions.drift, "diffusion": functions.diffusion}
        dynamics = {k: (lambda x, t: 0) if each is None else each for k, each in dynamics.items()}
        for name, kind in functions.jumps.items():
            dynamics |= {f"{name}.rate": kind.rate, f"{name}.size": kind.size}
        coefficients = [as_graph(f"{k}(x, t)", in_step(k, each)) for k, each in dynamics.items()]
        parts = inputs.per_observation.apply(
            lambda by_row: self._call(
                "observation", functions.observation, self._at_moment | by_row | regime
            ),
            self.row,
        )
        parts = parts if isinstance(parts, (list, tuple)) and parts else [parts]
        regimes, t0 = [], None
        if functions.regimes:
            without_regime = functools.partial(self._call, values=self.in_step)
            regimes = trace_regimes(functions.regimes, without_regime, inputs.per_subject)
            if len(regimes) == 1 and inputs_among(regimes, [self.t, self.midpoint]):
                t0 = inputs.t0()
        at_event = functools.partial(self._call, values=self._at_moment | regime)
        return Graphs(
            x0=[x0],
            coefficients=coefficients,
            parts=[as_graph("observation(x, t)", part) for part in parts],
            amounts=[] if inputs.impulses.amounts is None else [inputs.impulses.amounts],
            lags=[pt.stack(inputs.lags.values)] if inputs.lags.values else [],
            regimes=regimes,
            flows=trace_flows(functions.flows, in_step),
            infusions=[self.in_step[name] for name in inputs.covariates.infusions.values()],
            functions=trace_amounts(inputs.impulses.effects, at_event),
            t0=[] if t0 is None else [t0],
        )

    def trace(
        self, model: pm.Model, functions: Functions, x0: Graph
    ) -> tuple[Graphs, dict[Graph, Graph], Ahead, Outputs]:
        """Return the graphs on placeholders, the variables that those stand for, and the rest."""
        inputs, called = self._inputs, self._called(functions, x0)
        regime = {"regime": self._regime} if functions.regimes else {}
        at_moment = functools.partial(self._call, values=self._at_moment | regime)
        outputs = trace_outputs(functions.outputs, at_moment)
        at_start = [x0, *called.regimes[1:]]
        used = {name for name, own in inputs.per_subject.items() if inputs_among(at_start, [own])}
        _check_names(inputs, self._caller.used | used, has_regimes=bool(functions.regimes))
        tables = inputs.subjects.tables if inputs.subjects else {}
        own = [self.x, self.t, self.midpoint, self.row, self._regime, *tables]
        graphs, shared = detach(list(itertools.chain(*called)), model, own)
        ahead = _ahead(called.parts, inputs.per_observation, shared)
        outputs, reported = detach(outputs, model, own)
        if functions.regimes:
            count = shape_of(called.regimes[0])[0]
            held_in_x = {self._regime: regime_in(self.x, count)}
            graphs = replace(without_lookups(graphs, self._regime, count), held_in_x)
            ahead = ahead._replace(parts=replace(ahead.parts, held_in_x))
            outputs = replace(outputs, held_in_x)
        named = set(model.root.named_vars.values())
        variables = {own: each.name if each in named else each for each, own in reported.items()}
        by_name = Outputs(dict(zip(functions.outputs, outputs, strict=True)), variables)
        return Graphs(*regrouped(graphs, called)), shared, ahead, by_name

    def chain(self, rates: Graph, traced: Graphs, x0: Graph) -> Chain:
        """Return the regimes' chain, given its rates with their switches settled."""
        if len(traced.regimes) > 1:
            initial = traced.regimes[1]
        else:
            t0 = traced.t0[0] if traced.t0 else None
            start = {self.x: padded(x0, self._states.length), self.t: t0}
            start[self.midpoint] = None if t0 is None else _just_after(t0)
            initial = stationary_at_start(traced.regimes[0], start)
        return Chain(*(pt.specify_shape(each, shape_of(each)) for each in (rates, initial)))


def _just_after(t: Graph) -> Graph:
    return t + _ROUNDING * abs(t)


def _ahead(parts: list[Graph], tables: PerObservation, shared: Mapping[Graph, Graph]) -> Ahead:
    """Return the observation with placeholders for the entries of its tables too."""
    used = {name: each for name, each in tables.entries.items() if inputs_among(parts, [each])}
    entries = {n: pt.tensor(dtype=each.dtype, shape=shape_of(each)) for n, each in used.items()}
    freed = with_placeholders(parts, {**shared, **{used[n]: entries[n] for n in used}})
    return Ahead(freed, entries, tables.indices)


def _check_names(inputs: Inputs, used: set[str], *, has_regimes: bool) -> None:
    names = {
        "covariates": set(inputs.covariates.named),
        "per_observation": inputs.per_observation.names,
        "per_subject": set(inputs.per_subject),
        "regimes": {"regime"} if has_regimes else set(),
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
