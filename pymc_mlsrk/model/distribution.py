"""`ObservedSDE`, the distribution that users declare."""

from __future__ import annotations

import functools
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.printing import str_for_dist
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_mlsrk.compiler.graphs import Graph, interpreted, random_variables, shape_of
from pymc_mlsrk.compiler.xtensors import lowered
from pymc_mlsrk.model.declaration import check_declaration
from pymc_mlsrk.model.dims import declare_dims, declare_subjects, labels_of_x0
from pymc_mlsrk.model.inputs.clock import Clock
from pymc_mlsrk.model.inputs.covariates import Covariates
from pymc_mlsrk.model.inputs.flows import Flow, Flows
from pymc_mlsrk.model.inputs.frames import as_pandas, column_labels
from pymc_mlsrk.model.inputs.impulses import Impulses
from pymc_mlsrk.model.inputs.jumps import Jumps, Regimes
from pymc_mlsrk.model.inputs.labels import (
    warn_if_reordered,
)
from pymc_mlsrk.model.inputs.lags import Lags
from pymc_mlsrk.model.inputs.per_observation import PerObservation
from pymc_mlsrk.model.inputs.randomness import refuse_stray_randomness
from pymc_mlsrk.model.inputs.subjects import Subjects
from pymc_mlsrk.model.key import KEY_BITS, KEY_SUFFIX, KeyRV
from pymc_mlsrk.model.numerics import Numerics, NumericsRequest
from pymc_mlsrk.model.ops import SDERandomVariable
from pymc_mlsrk.model.positive import example_parameters
from pymc_mlsrk.model.sde import SDE
from pymc_mlsrk.model.timeline import Events
from pymc_mlsrk.model.tracing.equations import Traced, read_x0, trace_equations
from pymc_mlsrk.model.tracing.jumps import read_jumps
from pymc_mlsrk.model.tracing.outputs import read_outputs
from pymc_mlsrk.model.tracing.regimes import read_regimes
from pymc_mlsrk.model.tracing.state_space import StateSpace
from pymc_mlsrk.model.tracing.tracer import Functions, Inputs
from pymc_mlsrk.schemes.tableau import Tableau


class ObservedSDE(pm.Distribution):
    """Noisy, partial observations of `dX = drift(X, t) dt + diffusion(X, t) dW`.

    The functions are called at declaration, on a symbolic state and time. They use `pm.math`
    or `pytensor.tensor`, and may close over any of the model's variables. The latent path is
    integrated out by a particle filter, whose random numbers are fixed by an extra free variable,
    `<name>_key`.

    Parameters
    ----------
    name : str
        The variable's name.
    drift : callable, optional
        `drift(x, t)` has the shape of `x`; a list of components will do. By default it is zero.
    diffusion : callable, optional
        `diffusion(x, t)` is a scalar or a `(d,)` vector, for independent noise in each state, or
        a `(d, m)` matrix, for `m` Brownian motions. By default it is zero.
    observation : callable
        `observation(x, t)` returns a `.dist()` for one row of `observed`, or a list of them for
        channels of different families. `pm.DiracDelta.dist(value)`, or an sd of zero, is a channel
        without error: a linear combination of states, or a monotone function of one.
    x0 : array_like, TensorVariable or "stationary"
        The state at `t0`, a scalar or `(d,)`: numbers, an expression of the model's variables, or
        a `.dist()`, which is drawn for each particle. With `subjects`, it may be a function that
        names some of `per_subject`. "stationary" is the stationary law of linear dynamics; the
        state is then a scalar unless `states` names several. A model of `regimes` alone needs none.
    times : array_like
        The observation times, in order: numbers, a `pm.Data`, or dates with a `time_unit`.
    observed : array_like, optional
        Shape `(K,)` or `(K, p)`. NaN means not observed.
    t0 : float or date, optional
        The time of `x0`, which is fixed. By default it is `times[0]`, whose row then observes it.
        With `subjects`, it may have a value for each, and is by default each one's first time.
    scheme : str or Tableau, optional
        "exact" for linear dynamics or independent increments, "implicit" for a stiff drift,
        "euler", "milstein", "truncated_milstein", "heun", "rk4", "srk15", or a `Tableau`. With no
        `scheme`, `level` or `dt`, it is "exact" where that applies. Otherwise the default is
        "heun".
    level : int, optional
        A gap between times takes `ceil(gap / dt) * 2**level` equal steps. Events cut it
        into intervals, each of which is divided in that way. By default 3, or 0 under "exact".
    dt : float or timedelta, optional
        The longest step at level 0. By default it is the median positive gap; under "exact" there
        is then no limit.
    particles : int, optional
        The filter's size. By default, warm-up chooses it.
    calculus : {"ito", "stratonovich"}, default "ito"
        How the SDE is to be read. The scheme never changes the model.
    states : sequence of str, optional
        Names for the components of the state.
    accumulators : sequence or dict, optional
        States that return to zero after each of `times`, as for incidence counts. A dict gives
        each its own reset times, or None for every row. A row at such a time sees the total first.
    boundary : {"truncate", "reflect"} or dict, optional
        How all states, or those that a dict names, are kept within their `bounds`. With
        "truncate" the functions and paths see the nearest bound; "reflect" mirrors the state there.
    covariates : dict or DataFrame, optional
        Tables to interpolate linearly in time, each a Series indexed by time or a pair
        `(times, values)`. A repeated time is a jump, and a `Held` table is not interpolated. A
        function receives one by naming it: `lambda x, t, rain: ...`.
    per_observation : dict or DataFrame, optional
        Arrays or model variables with a row for each time. `observation` receives a row of one by
        naming it: `lambda x, t, error_sd: ...`.
    time_unit : str or timedelta, optional
        With dates, the length of one unit of `t`, such as "D". `t` is then zero at `t0`.
    dims : str or tuple of str, optional
        Names for the dimensions of `observed`.
    guide : {"auto", "off", "next", "all"}, default "auto"
        How particles are steered: not at all, towards the next row, or towards all later rows.
        "auto" chooses by measurement. A guide changes the estimate's variance, never the model.
    impulses : dict, optional
        Amounts that are added to states at given times, such as doses: for each state, a table as
        for a covariate. An observation at the same time sees the state before. One at `t0` counts.
        `Lagged` moves a table's times. In a pair `(times, function)`, `function(x, t)` gives the
        amount from the state before any impulse of that time.
    bounds : dict, optional
        `(low, high)` for some states; by default `(0, inf)` where there is a `boundary`. Bounds
        without a `boundary` truncate.
    subjects : array_like, optional
        A label for each row of a long table. Each subject has its own path, and its times are in
        order. A table in time is then common to all, or is indexed by `(subject, time)`.
    per_subject : dict or DataFrame, optional
        Arrays or model variables with a row for each subject, in order of first appearance; a
        Series goes by its labels. A function receives a row of one by naming it.
    jumps : Jumps or sequence of Jumps, optional
        Random jumps, of one or more kinds. With no drift and no diffusion they make a reaction
        network, whose states stay whole numbers.
    regimes : Regimes, optional
        A hidden Markov chain. A function receives its present value by naming `regime`.
    flows : Flow or sequence of Flow, optional
        Movement between compartments, to which any `drift` and `diffusion` add.
    flows_as : {"counts", "diffusion", "mean"}, default "counts"
        Whole individuals, by the Euler-multinomial step; the diffusion in which a flow of total
        rate `f` and noise `s` has the drift `f` and the variance `f + (s f)**2`, truncated at zero;
        or the rate equations, with no noise.
    infusions : dict, optional
        For each state, a `Held` table of a rate that is added to its drift, and is zero before the
        table begins. It may be `Lagged`.
    resets : array_like, optional
        Times at which the state returns to `x0`, after that time's observation and before its
        impulses. With `subjects`, they are common to all, or a MultiIndex of `(subject, time)`.
    outputs : dict, optional
        Named scalar functions of `(x, t)`, such as a concentration. Paths, forecasts, simulations
        and `expectation` have each as `<name>_<output>`. They do not change the likelihood.

    Examples
    --------
    >>> with pm.Model():
    ...     rate = pm.LogNormal("rate", 0, 0.5)
    ...     y = ObservedSDE(
    ...         "y",
    ...         drift=lambda x, t: -rate * x,
    ...         diffusion=lambda x, t: 1.0,
    ...         observation=lambda x, t: pm.Normal.dist(x, 0.5),
    ...         x0=0.0, t0=0.0, times=[1, 2, 3], observed=[0.3, 0.6, -0.1],
    ...     )
    """

    rv_type = SDERandomVariable

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        *,
        drift: Callable[..., Any] | None = None,
        diffusion: Callable[..., Any] | None = None,
        observation: Callable[..., Any],
        x0: Any = None,
        times: Any,
        observed: Any = None,
        t0: Any = None,
        scheme: str | Tableau | None = None,
        level: int | None = None,
        dt: Any = None,
        particles: int | None = None,
        calculus: str = "ito",
        states: Sequence[str] | None = None,
        accumulators: Sequence[str | int] | Mapping[str | int, Any] | None = None,
        boundary: str | Mapping[str | int, str] | None = None,
        covariates: Any = None,
        per_observation: Any = None,
        time_unit: Any = None,
        dims: str | Sequence[str] | None = None,
        guide: str = "auto",
        impulses: Mapping[str | int, Any] | None = None,
        bounds: Mapping[str | int, tuple[float | None, float | None]] | None = None,
        subjects: Any = None,
        per_subject: Any = None,
        jumps: Jumps | Sequence[Jumps] | None = None,
        regimes: Regimes | None = None,
        flows: Flow | Sequence[Flow] | None = None,
        flows_as: str = "counts",
        infusions: Mapping[str | int, Any] | None = None,
        resets: Any = None,
        outputs: Mapping[str, Callable[..., Any]] | None = None,
    ) -> pt.TensorVariable:
        """Check everything first, so that an error leaves the model as it was."""
        model = pm.modelcontext(None)
        _check_name(model, name)
        tables = {
            "covariates": covariates,
            "impulses": impulses,
            "infusions": infusions,
            "per_observation": per_observation,
            "per_subject": per_subject,
        }
        refuse_stray_randomness(model, tables)
        times, observed = _without_dims(times), as_pandas("observed", _without_dims(observed))
        if subjects is None and per_subject is not None:
            raise ValueError("per_subject needs subjects=, a label for each row: give that too.")
        shares_t0 = subjects is None or np.ndim(t0) == 0
        clock = Clock(_current_value("times", times), t0 if shares_t0 else None, time_unit)
        panel = None if subjects is None else Subjects(subjects, clock, t0, model)
        by_subject = panel.read(per_subject, model) if panel else {}
        kinds, regimes = read_jumps(jumps), read_regimes(regimes)
        if x0 is None and (not regimes or any((drift, diffusion, kinds, flows))):
            raise TypeError(
                "x0 is missing: give the state at t0. Only a model of regimes alone has none."
            )
        start = read_x0(0.0 if x0 is None else x0, by_subject)
        shape = None if start is None else shape_of(start)
        space = StateSpace(shape, states, accumulators, boundary, bounds, regimes is not None)
        compartments = Flows(flows, flows_as, space)
        if compartments.form != "mean":
            space.keep_from_negative(compartments.states, are_counts=compartments.are_counts)
        warn_if_reordered("x0", labels_of_x0(model, x0), "states", space.names)
        lags = Lags(model, clock, panel)
        inputs = Inputs(
            covariates=Covariates(covariates, clock, panel, lags),
            per_observation=PerObservation(per_observation, clock, column_labels(observed), panel),
            per_subject=by_subject,
            impulses=Impulses(impulses, resets, space, clock, panel, lags),
            lags=lags,
            subjects=panel,
            origin=panel.origin(clock) if panel else None,
            t0=functools.partial(
                _t0_of, clock, panel, is_fixed=t0 is not None or not _is_graph(times)
            ),
        )
        inputs.covariates.add_infusions(infusions, space, lags)
        request = NumericsRequest(scheme, level, dt, particles, guide)
        stepping = request.stepping(clock, space.count)

        reported = read_outputs(outputs, model, name)
        functions = Functions(drift, diffusion, observation, kinds, compartments, regimes, reported)
        traced = trace_equations(model, functions, start, space, inputs, calculus)
        refuse_stray_randomness(model, _traced_parts(model, traced))
        numerics = request.settle(stepping, traced.equations, space.names)
        sde = _assemble(model, name, traced, inputs, space, clock, numerics)
        values = check_declaration(
            model, sde, traced, inputs, _current_value("observed", observed), dims
        )
        return _register(model, name, sde, traced.parameters, times, observed, values, dims)

    @classmethod
    def dist(cls, *args: Any, **kwargs: Any) -> Any:
        """Refuse, since the filter's key has to be a variable of a model."""
        raise NotImplementedError(
            "ObservedSDE has no .dist(). To simulate, declare it in a model without `observed`, "
            "and use pm.draw or pm.sample_prior_predictive."
        )


def _t0_of(clock: Clock, panel: Subjects | None, *, is_fixed: bool) -> Graph | None:
    if not is_fixed:
        return None
    if panel:
        return panel.own(panel.start_times(clock))
    return pt.as_tensor(np.float64(clock.declared[0] if clock.t0 is None else clock.t0))


def _traced_parts(model: pm.Model, traced: Traced) -> dict[str, Any]:
    """Name the graphs that must not be random, among those that the functions close over."""
    given, used = traced.equations, set(ancestors([traced.parameters]))
    return {
        **{f"The Deterministic {v.name!r}": v for v in model.root.deterministics if v in used},
        "drift(x, t)": given.drift,
        "diffusion(x, t)": given.diffusion,
        "The rate(x, t) of jumps": [jump.rate for jump in given.jumps],
        "outputs": traced.outputs.graphs,
        "regimes": list(given.regimes or ()),
        "A rate or a noise of flows": [each.graphs for each in given.flows],
        "A function in impulses": [each.values for each in given.effects],
        "A parameter of observation(x, t)": [given.log_density, *given.exact.values()],
    }


def _assemble(
    model: pm.Model,
    name: str,
    traced: Traced,
    inputs: Inputs,
    space: StateSpace,
    clock: Clock,
    numerics: Numerics,
) -> SDE:
    tables = inputs.subjects.tables if inputs.subjects else {}
    known = {k: table.data for k, table in tables.items() if isinstance(table, pt.TensorConstant)}
    is_tied = inputs.subjects or inputs.per_observation.names
    return SDE(
        name=model.name_for(name),
        equations=traced.equations,
        observation=traced.observation,
        outputs=traced.outputs,
        states=space,
        clock=clock,
        subjects=inputs.subjects,
        events=Events(
            inputs.covariates, inputs.impulses, traced.switches.known, known, traced.change_points
        ),
        numerics=numerics,
        fixed_rows=len(clock.labels) if is_tied else None,
        unplaced_switches=len(traced.switches.unplaced),
        as_written=traced.as_written,
        with_known_switches=traced.with_known_switches,
        examples=[]
        if numerics.scheme.is_exact
        else example_parameters(model.root, traced.parameters),
    )


def _register(
    model: pm.Model,
    name: str,
    sde: SDE,
    parameters: Graph,
    times: Any,
    observed: Any,
    values: np.ndarray,
    dims: Any,
) -> Graph:
    """Add the SDE, its key and its dims to the model."""
    dims = declare_dims(model, sde, dims, values.shape, column_labels(observed))
    keys = _draw(KeyRV(), KEY_BITS, size=(len(sde.subjects),) if sde.subjects else None)
    key = model.register_rv(keys, name + KEY_SUFFIX, dims=declare_subjects(model, sde))
    times = pt.cast(times, "float64") if _is_graph(times) else sde.clock.declared
    if not (observed is None or _is_graph(observed)):
        observed = pt.as_tensor(values)  # As a tensor, so that PyMC does not impute the NaNs.
    draw = _draw(SDERandomVariable.for_shape(sde, values.ndim), key, times, parameters)
    variable = model.register_rv(draw, name, observed=observed, dims=dims)
    variable.str_repr = types.MethodType(str_for_dist, variable)
    variable._repr_latex_ = functools.partial(str_for_dist, variable, formatting="latex")
    for parent in set(ancestors([parameters])).intersection(model.root.free_RVs):
        parent.tag.drives_sde = True  # For `MLSRK.competence`.
    return variable


def _draw(op: Any, *inputs: Any, size: Any = None) -> Graph:
    return op.make_node(pytensor.shared(np.random.default_rng()), size, *inputs).outputs[1]


def _is_graph(value: Any) -> bool:
    return isinstance(value, pt.TensorVariable)


def _without_dims(value: Any) -> Any:
    return lowered([value])[0] if isinstance(value, Variable) else value


def _current_value(name: str, value: Any) -> Any:
    if not _is_graph(value):
        return value
    if random_variables([value]):
        raise TypeError(f"{name} depends on a random variable: give data, or a pm.Data.")
    return interpreted([], [value])()[0]


def _check_name(model: pm.Model, name: str) -> None:
    if not isinstance(name, str):
        raise TypeError(f"name={name!r} is not allowed: give a string.")
    for taken in (name, name + KEY_SUFFIX):
        if model.name_for(taken) in model.root.named_vars:
            raise ValueError(f"The model already has a variable {taken!r}: rename it, or the SDE.")
