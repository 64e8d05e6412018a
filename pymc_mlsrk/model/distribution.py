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
from pymc_mlsrk.errors import one_of, warn
from pymc_mlsrk.model.dims import check_channel_labels, declare_dims, labels_of_x0
from pymc_mlsrk.model.exact_data import check_exact_values
from pymc_mlsrk.model.inputs.clock import Clock
from pymc_mlsrk.model.inputs.covariates import Covariates
from pymc_mlsrk.model.inputs.data import to_floats
from pymc_mlsrk.model.inputs.frames import as_pandas, column_labels
from pymc_mlsrk.model.inputs.grid import check_level, check_particles
from pymc_mlsrk.model.inputs.labels import (
    warn_if_misaligned,
    warn_if_reordered,
)
from pymc_mlsrk.model.inputs.per_observation import PerObservation
from pymc_mlsrk.model.key import GUIDES, KEY_LIMIT, KEY_SUFFIX, KeyRV
from pymc_mlsrk.model.ops import SDERandomVariable
from pymc_mlsrk.model.sde import SDE, Numerics
from pymc_mlsrk.model.tracing.equations import (
    Functions,
    initial_parameters,
    read_x0,
    trace_equations,
)
from pymc_mlsrk.model.tracing.state_space import StateSpace
from pymc_mlsrk.schemes import resolve_scheme
from pymc_mlsrk.schemes.tableau import Tableau

_SHIFT = 0.0137  # From the initial point, at which a variable may equal the data by design.


class ObservedSDE(pm.Distribution):
    """Noisy, partial observations of `dX = drift(X, t) dt + diffusion(X, t) dW`.

    The three functions are called at declaration, on a symbolic state and time. They use `pm.math`
    or `pytensor.tensor`, and may close over any of the model's variables. The latent path is
    integrated out by a particle filter, whose random numbers are fixed by an extra free variable,
    `<name>_key`.

    Parameters
    ----------
    name : str
        The variable's name.
    drift : callable
        `drift(x, t)` has the shape of `x`; a list of components will do.
    diffusion : callable
        `diffusion(x, t)` is a scalar or a `(d,)` vector, for independent noise in each state, or
        a `(d, m)` matrix, for `m` Brownian motions.
    observation : callable
        `observation(x, t)` returns a `.dist()` for one row of `observed`, or a list of them for
        channels of different families. `pm.DiracDelta.dist(value)`, or an sd of zero, is a channel
        without error: a linear combination of states, or a monotone function of one.
    x0 : array_like or TensorVariable
        The state at `t0`, a scalar or `(d,)`: numbers, an expression of the model's variables, or
        a `.dist()`, which is drawn for each particle.
    times : array_like
        The observation times, in order: numbers, a `pm.Data`, or dates with a `time_unit`.
    observed : array_like, optional
        Shape `(K,)` or `(K, p)`. NaN means not observed.
    t0 : float or date, optional
        The time of `x0`, which is fixed. By default it is `times[0]`, whose row then observes it.
    scheme : str or Tableau, default "heun"
        "euler", "milstein", "truncated_milstein", "heun", "rk4", "srk15", or a `Tableau`.
    level : int, default 3
        A gap between times takes `ceil(gap / dt) * 2**level` equal steps.
    dt : float or timedelta, optional
        The longest step at level 0. By default it is the median positive gap.
    particles : int, optional
        The filter's size. By default, warm-up chooses it.
    calculus : {"ito", "stratonovich"}, default "ito"
        How the SDE is to be read. The scheme never changes the model.
    states : sequence of str, optional
        Names for the components of the state.
    accumulators : sequence of str or int, optional
        States that return to zero after each of `times`, as for incidence counts.
    boundary : {"truncate", "reflect"} or dict, optional
        How all states, or those that a dict names, are kept from going negative. With "truncate"
        the functions and paths see `max(x, 0)`; with "reflect" the state becomes `abs(x)`.
    covariates : dict or DataFrame, optional
        Tables to interpolate linearly in time, each a Series indexed by time or a pair
        `(times, values)`. A function receives one by naming it: `lambda x, t, rain: ...`.
    per_observation : dict or DataFrame, optional
        Arrays or model variables with a row for each time. `observation` receives a row of one by
        naming it: `lambda x, t, error_sd: ...`.
    time_unit : str or timedelta, optional
        With dates, the length of one unit of `t`, such as "D". `t` is then zero at `t0`.
    dims : str or tuple of str, optional
        Names for the dimensions of `observed`.
    guide : {"auto", "off", "next", "all"}, default "auto"
        How particles are steered: not at all, towards the next row, or towards all later rows.
        "auto" chooses by measurement. A guide changes the noise of the estimate, never the model.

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
        drift: Callable[..., Any],
        diffusion: Callable[..., Any],
        observation: Callable[..., Any],
        x0: Any,
        times: Any,
        observed: Any = None,
        t0: Any = None,
        scheme: str | Tableau = "heun",
        level: int = 3,
        dt: Any = None,
        particles: int | None = None,
        calculus: str = "ito",
        states: Sequence[str] | None = None,
        accumulators: Sequence[str | int] | None = None,
        boundary: str | Mapping[str | int, str] | None = None,
        covariates: Any = None,
        per_observation: Any = None,
        time_unit: Any = None,
        dims: str | Sequence[str] | None = None,
        guide: str = "auto",
    ) -> pt.TensorVariable:
        """Check everything first, so that an error leaves the model as it was."""
        model = pm.modelcontext(None)
        _check_name(model, name)
        times, observed = _without_dims(times), as_pandas("observed", _without_dims(observed))
        clock, start = Clock(_current_value("times", times), t0, time_unit), read_x0(x0)
        space = StateSpace(shape_of(start), states, accumulators, boundary)
        warn_if_reordered("x0", labels_of_x0(model, x0), "states", space.names)
        tables = Covariates(covariates, clock)
        by_row = PerObservation(per_observation, clock, column_labels(observed))
        numerics = Numerics(
            scheme=resolve_scheme(scheme),
            level=check_level(level),
            dt=None if dt is None else clock.span("dt", dt),
            particles=None if particles is None else check_particles(particles, space.count),
            guide=one_of("guide", guide, ("auto", *GUIDES)),
        )

        functions = Functions(drift, diffusion, observation)
        equations, density, parameters = trace_equations(
            model, functions, start, space, tables, by_row, calculus
        )
        rows = None if per_observation is None else len(clock.labels)
        sde = SDE(model.name_for(name), equations, density, space, clock, tables, numerics, rows)

        values = _check_data(model, sde, observed, dims, by_row, parameters)
        sde.kernel("off" if guide == "auto" else guide)  # Refuses a guide that cannot be had.
        _warn_if_slow(sde)
        return _register(model, name, sde, parameters, times, observed, values, dims)

    @classmethod
    def dist(cls, *args: Any, **kwargs: Any) -> Any:
        """Refuse, since the filter's key has to be a variable of a model."""
        raise NotImplementedError(
            "ObservedSDE has no .dist(). To simulate, declare it in a model without `observed`, "
            "and use pm.draw or pm.sample_prior_predictive."
        )


def _check_data(
    model: pm.Model, sde: SDE, observed: Any, dims: Any, by_row: PerObservation, parameters: Graph
) -> np.ndarray:
    """Return the data as floats, all NaN if there are none, or say what is wrong with them."""
    times = sde.clock.numbers("times", sde.clock.labels)
    sde.grid(times)
    table = np.full((len(times), len(sde.observation.lowest_count)), np.nan)
    values = table[:, 0] if table.shape[1] == 1 else table
    if observed is not None:
        values = to_floats("observed", _current_value("observed", observed))
        table = sde.check_data(times, values)
        warn_if_misaligned("observed", observed, sde.clock)
        check_channel_labels(model, sde, column_labels(observed), dims)

    def example(shift: float = 0.0) -> list[np.ndarray]:
        return sde.read_parameters(initial_parameters(model.root, parameters, shift))

    by_row.check(sde.equations, times, table, example)
    if sde.equations.exact and observed is not None:
        check_exact_values(sde, times, table, [example(), example(_SHIFT)])
    return values


def _warn_if_slow(sde: SDE) -> None:
    if sde.program.slow_because:
        warn(
            f"{sde.name!r} takes the general path, which is right but much slower: its "
            f"{', and its '.join(sde.program.slow_because)}. For the fast path, write it with "
            "arithmetic, indexing and elementary functions, or make it smaller."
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
    key = model.register_rv(_draw(KeyRV(), 0, KEY_LIMIT), name + KEY_SUFFIX)
    times = pt.cast(times, "float64") if _is_graph(times) else sde.clock.numbers("times", times)
    if not (observed is None or _is_graph(observed)):
        observed = pt.as_tensor(values)  # As a tensor, so that PyMC does not impute the NaNs.
    draw = _draw(SDERandomVariable.for_shape(sde, values.ndim), key, times, parameters)
    variable = model.register_rv(draw, name, observed=observed, dims=dims)
    variable.str_repr = types.MethodType(str_for_dist, variable)
    variable._repr_latex_ = functools.partial(str_for_dist, variable, formatting="latex")
    for parent in set(ancestors([parameters])).intersection(model.root.free_RVs):
        parent.tag.drives_sde = True  # For `MLSRK.competence`.
    return variable


def _draw(op: Any, *inputs: Any) -> Graph:
    return op.make_node(pytensor.shared(np.random.default_rng()), None, *inputs).outputs[1]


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
