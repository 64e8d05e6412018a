"""All the stages of one model's Gaussian filter."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pymc_mlsrk.compiler import fast
from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.exact import Constraint
from pymc_mlsrk.compiler.expression import ZERO, Expr, UnsupportedError, apply, in_order, symbol
from pymc_mlsrk.compiler.graphs import Graph, inputs_among
from pymc_mlsrk.compiler.jump_moments import as_diffusion
from pymc_mlsrk.compiler.layout import SharingLayout
from pymc_mlsrk.compiler.linear import LinearDynamics
from pymc_mlsrk.compiler.start_moments import with_normal_draws
from pymc_mlsrk.compiler.stationary import stationary_dynamics
from pymc_mlsrk.gaussian import flows, predict, regimes
from pymc_mlsrk.gaussian.belief import Coordinates
from pymc_mlsrk.gaussian.focus import FocusStages, focus_stages, focus_start
from pymc_mlsrk.gaussian.mixture import Mixture
from pymc_mlsrk.gaussian.stage import Stage, StageWriter
from pymc_mlsrk.gaussian.update import Updates
from pymc_mlsrk.gaussian.vagueness import Example, vague_normals
from pymc_mlsrk.schemes.base import Scheme

# A stage's length grows as the cube of the states, and would soon pass the compiler's limit.
_MOST_STATES, _MOST_STATES_OF_A_POINT = 16, 1000
_MOST_OPERATIONS_IN_A_BATCH = 12_000  # Each is compiled a second time.


class Regime(NamedTuple):
    """The stages of one regime's law. A model with no regimes has one such."""

    start: Stage
    step: Stage
    updates: tuple[Stage, ...]


class Switching(NamedTuple):
    """The stages between the regimes' laws."""

    generator: Stage
    switch: Stage
    either: Stage


@dataclass(frozen=True)
class Stages:
    """What the driver runs. Its `repr` determines the machine code."""

    regimes: tuple[Regime, ...]
    #: If the law is a mixture within a gap. Under regimes alone it gathers their laws.
    split: Stage | None
    switching: Switching | None
    impulses: dict[int, Stage]  #: By state.
    resets: dict[int, Stage]
    clock: Stage | None  #: If there are moving events.
    flow: flows.FlowStages | None  #: If there are regimes, or either of the next two.
    step_coefficients: Stage | None  #: If the steps are exact.
    start_coefficients: Stage | None  #: If the start is stationary.
    channels: int
    focus: FocusStages | None  #: If the start is vague.
    #: If subjects can run in batches: the stage by which one with fewer steps sits some out.
    choice: Stage | None = None

    @property
    def law_size(self) -> int:
        """The floats in one regime's law within a gap."""
        return self.regimes[0].step.size

    @property
    def updates(self) -> list[Stage]:
        """Those of all the regimes."""
        return [stage for regime in self.regimes for stage in regime.updates]

    def suit_batches(self) -> bool:
        """Return whether the lanes are free for subjects, who all take the same stages."""
        flow = (self.flow.add_term, self.flow.finish, self.flow.double) if self.flow else ()
        coefficients = filter(None, (self.start_coefficients, self.step_coefficients))
        events, (start, step, _) = (*self.impulses.values(), *self.resets.values()), self.regimes[0]
        stages = (start, step, *self.updates, *events, *coefficients, *flow)
        return (
            self.clock is None
            and self.switching is None
            and all(stage.lanes == 1 and stage.search is None for stage in stages)
            and sum(stage.operations for stage in stages) <= _MOST_OPERATIONS_IN_A_BATCH
        )


class GaussianProgram(NamedTuple):
    """A model's stages, and what they need of its parameters."""

    stages: Stages
    parts: list[Graph]  #: The graphs that, flattened and joined, are the stages' `p`.
    differentiated: list[Graph]  #: Those among them in which some stage has a derivative.
    #: The parameters that an exact step's flow depends on, or None if it also changes in time.
    flow_inputs: list[Graph] | None


def compile_gaussian(
    equations: Equations,
    scheme: Scheme,
    coordinates: Coordinates,
    variables: list[Graph],
    examples: Sequence[Example] = (),
) -> GaussianProgram:
    """Generate the stages, with derivatives in the parameters that are `variables`.

    The `examples` tell whether the start is vague.
    """
    equations = replace(equations, x0=with_normal_draws(equations.x0))
    alone = regimes.by_regime(equations)
    vague: tuple[int, ...] = ()
    if equations.regimes is None:
        vague = vague_normals(as_diffusion(equations), scheme, coordinates.logged, examples)
    searched = replace(coordinates, states=coordinates.states + len(vague), vague=vague)
    mixture = Mixture() if coordinates.is_point else Mixture.of(alone, coordinates)
    # Either of the two may make the stages too large, and the filter is then cruder.
    *finer, plainest = dict.fromkeys(
        [
            (searched, mixture),
            (coordinates, mixture),
            (searched, Mixture()),
            (coordinates, Mixture()),
        ]
    )
    for form in finer:
        with contextlib.suppress(UnsupportedError):
            return _Compiler(equations, alone, scheme, *form).program(variables)
    return _Compiler(equations, alone, scheme, *plainest).program(variables)


class _Expressions(NamedTuple):
    """One regime's model."""

    start: LinearDynamics | predict.Start
    log_weight: Expr  #: Of the regime at the start.
    step: LinearDynamics | predict.Step
    density: Expr
    constraints: list[Constraint]


class _Compiler:
    """Builds all expressions first: only then is it known which of their symbols are constants."""

    def __init__(
        self,
        equations: Equations,
        by_regime: Sequence[Equations],
        scheme: Scheme,
        coordinates: Coordinates,
        mixture: Mixture,
    ) -> None:
        chain = equations.regimes
        self._needs_flow = bool(scheme.reads_law or equations.stationary is not None or chain)
        is_cheap = coordinates.is_point and not self._needs_flow
        if coordinates.states > (most := _MOST_STATES_OF_A_POINT if is_cheap else _MOST_STATES):
            raise UnsupportedError(f"more than {most} states")
        if coordinates.is_point and equations.exact:
            raise UnsupportedError("an exact channel, but no noise")

        # A logarithm's tail can be too heavy for a few cumulants, and it has little skew otherwise.
        is_single = coordinates.states == 1 and not (chain or mixture)
        has_shape = is_single and not (coordinates.logged or coordinates.is_point)
        self._equations, self._scheme, self._mixture = equations, scheme, mixture
        self._coordinates, self._layout = replace(coordinates, has_shape=has_shape), SharingLayout()
        log_weights = [ZERO]
        if chain:
            self._rates, initial = map(self._layout.elements, chain)
            log_weights = [apply("log", each + regimes.LEAST_PROBABILITY) for each in initial]
        self._regimes = list(map(self._expressions, by_regime, log_weights))
        step = self._regimes[0].step
        if isinstance(step, LinearDynamics) or step.slopes is not None:  # It stays normal.
            self._coordinates = coordinates
        self._amounts = [] if equations.amounts is None else self._layout.table(equations.amounts)

    def _expressions(self, equations: Equations, log_weight: Expr) -> _Expressions:
        coordinates, layout = self._coordinates, self._layout
        equations = as_diffusion(equations, self._mixture.kinds)
        step: LinearDynamics | predict.Step = (
            LinearDynamics(equations, layout)
            if self._scheme.reads_law
            else predict.Step(equations, self._scheme, layout, coordinates, self._mixture)
        )
        start: LinearDynamics | predict.Start = (
            predict.Start(equations, layout, coordinates)
            if equations.stationary is None
            else stationary_dynamics(equations, layout)
        )
        density = fast.log_density(equations, layout)
        return _Expressions(start, log_weight, step, density, Constraint.all_of(equations, layout))

    def program(self, variables: list[Graph]) -> GaussianProgram:
        """Write the stages."""
        equations, symbols = self._equations, self._layout.symbols()
        fixed = {s for graph, own in symbols if not inputs_among([graph], variables) for s in own}
        writer = StageWriter(fixed, has_moving_times=equations.shifts is not None)
        stages = self._stages(writer)
        if stages.suit_batches():
            stages = replace(stages, choice=predict.choice_stage(stages.law_size, writer))
        differentiated = [graph for graph, own in symbols if writer.differentiated & set(own)]
        differentiated += [g for g in (equations.amounts, equations.shifts) if g is not None]

        flow_inputs, used = None, set(in_order(self._flow_coefficients()))
        if used and symbol("midpoint") not in used:
            graphs = [graph for graph, own in symbols if used.intersection(own)]
            flow_inputs = list(inputs_among(graphs, equations.parameters))
        return GaussianProgram(stages, self._layout.parts(), differentiated, flow_inputs)

    def _flow_coefficients(self) -> list[Expr]:
        """Return the expressions on which a step's flow depends, if it has one."""
        if isinstance(step := self._regimes[0].step, LinearDynamics):
            return [*step.rates.flat, *step.noise.flat]
        return list(self._rates.flat) if self._equations.regimes else []

    def _stages(self, writer: StageWriter) -> Stages:
        equations, coordinates, mixture = self._equations, self._coordinates, self._mixture
        (start, _, step, *_), wide = self._regimes[0], mixture.widened(coordinates)
        focus = switching = flow = None
        if isinstance(start, predict.Start) and coordinates.vague:
            focus = focus_stages(focus_start(start, coordinates.vague), coordinates, writer)
        if chain := equations.regimes:
            switching = Switching(
                regimes.generator_stage(self._rates, writer),
                regimes.switch_stage(chain.size, wide, writer),
                regimes.either_stage(writer),
            )
        if self._needs_flow:
            has_slope = isinstance(step, LinearDynamics) and any(e is not ZERO for e in step.slope)
            size = chain.size if chain else equations.states
            flow = flows.flow_stages(size, writer, has_slope=has_slope)

        def coefficients(dynamics: Any) -> Stage | None:
            is_linear = isinstance(dynamics, LinearDynamics)
            return flows.coefficients_stage(dynamics, writer) if is_linear else None

        return Stages(
            regimes=tuple(self._regime(each, writer) for each in self._regimes),
            split=mixture.split_stage(coordinates, writer) if mixture or switching else None,
            switching=switching,
            impulses={
                n: predict.impulse_stage(n, self._amounts, equations.bounds[n], wide, writer)
                for n in equations.event_states * (equations.amounts is not None)
            },
            resets={n: predict.reset_stage(n, wide, writer) for n in equations.accumulators},
            clock=None if equations.shifts is None else predict.clock_stage(writer),
            flow=flow,
            step_coefficients=coefficients(step),
            start_coefficients=coefficients(start),
            channels=equations.y.type.shape[0],
            focus=focus,
        )

    def _regime(self, model: _Expressions, writer: StageWriter) -> Regime:
        coordinates, mixture = self._coordinates, self._mixture
        updates = Updates(self._equations.y.type.shape[0], coordinates, mixture, writer)
        return Regime(
            predict.start_stage(model.start, model.log_weight, coordinates, writer)
            if isinstance(model.start, predict.Start)
            else flows.stationary_stage(coordinates, writer),
            predict.step_stage(model.step, mixture.widened(coordinates), mixture, writer)
            if isinstance(model.step, predict.Step)
            else flows.exact_step_stage(coordinates, writer),
            updates.stages(model.density, model.constraints),
        )
