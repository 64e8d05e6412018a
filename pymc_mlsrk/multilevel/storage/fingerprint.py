"""Recognise a run's model and data again, in another process or under other package versions."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mlsrk.compiler.graphs import Graph, batched, interpreted, is_random, rewrite_each
from pymc_mlsrk.model.series import Series
from pymc_mlsrk.sampling.target import Target
from pymc_mlsrk.schemes.tableau import Tableau


def fingerprint(target: Target, position: np.ndarray) -> dict[str, Any]:
    """Describe a model by name and by what its functions give at fixed points.

    Graphs and generated code differ between versions; values do not.
    """
    # RandomState's stream is frozen, unlike Generator's.
    rng = np.random.RandomState(0)
    shifts = np.where(target.discrete, 0, rng.normal(0, [[0.1], [0.5], [2.0]], (3, target.size)))
    origin = np.where(target.discrete, position, 0)  # Initial points differ between versions.
    positions = [origin, *(origin + shifts)]
    priors = [np.nan if (values := target(each)) is None else values[0] for each in positions]
    marks: dict[str, Any] = {
        "model's variables": [
            [name, list(v.shape)] for name, v in target.scatter(position).items()
        ],
        "model's SDEs": [series.name for series in target.series],
    }
    for number, series in enumerate(target.series):
        parameters = [target.parameters_at(each)[number] for each in positions[1:3]]
        marks |= {
            f"{what} of {series.name!r}": mark
            for what, mark in _marks(series, parameters, rng).items()
        }
    return marks | {"model's priors": _finite(np.array(priors)).tolist()}


def _finite(values: np.ndarray) -> np.ndarray:
    return np.arcsinh(np.nan_to_num(values, nan=-7.0, posinf=11.0, neginf=-11.0))


def _digest(*arrays: np.ndarray) -> str:
    content = b"".join((np.nan_to_num(a, nan=np.inf) + 0.0).astype("<f8").tobytes() for a in arrays)
    return hashlib.sha256(content).hexdigest()


def _marks(
    series: Series, parameters: list[np.ndarray], rng: np.random.RandomState
) -> dict[str, Any]:
    sde, given, grid = series.sde, series.sde.equations, series.sde.grid(series.times, 0)
    custom = type(sde.numerics.scheme) is Tableau
    marks: dict[str, Any] = {
        "data (times)": _digest(grid.times),
        "data (observed)": _digest(series.table),
        "data (covariates)": _digest(
            *(a for table in sde.covariates.tables.values() for a in table)
        ),
        "dt": _digest(grid.steps),
        "scheme": repr(sde.numerics.scheme) if custom else sde.numerics.scheme.name,
        "calculus": "stratonovich" if given.stratonovich else "ito",
        "particles": sde.numerics.particles,
        "accumulators": list(given.accumulators),
        "boundary": [list(sde.states.truncated), list(sde.states.reflected)],
    }
    if sde.numerics.guide in ("next", "all"):  # Under the others, each stored chain names its own.
        marks["guide"] = sde.numerics.guide
    rows = np.tile(np.arange(len(series.times)), 3)
    shape = (len(series.times), given.states)
    x = np.vstack(
        [rng.uniform(0, 1, shape), np.exp(rng.uniform(0, 6, shape)), rng.normal(0, 3, shape)]
    )
    inputs = {given.x: x, given.t: series.times[rows], given.y: series.table[rows], given.row: rows}
    outputs = {"drift": given.drift, "diffusion": given.diffusion, "observation": given.log_density}
    outputs |= {f"exact channel {column}": value for column, value in given.exact.items()}
    functions = batched(list(outputs.values()), list(inputs), given.parameters)
    x0 = interpreted(given.parameters, rewrite_each([given.x0], _stand_in), rewrite=True)
    for values in map(sde.read_parameters, parameters):
        results = [*functions(*inputs.values(), *values), *x0(*values)]
        for name, result in zip([*outputs, "x0"], results, strict=True):
            weights = rng.normal(size=(2, result.size)) / result.size**0.5
            marks.setdefault(f"model's {name}", []).extend(
                (weights @ _finite(result).ravel()).tolist()
            )
    return marks


def _stand_in(node: Any) -> Graph | None:
    """Replace a draw by a number that depends on its family and its parameters."""
    if not any(map(is_random, node.outputs)):
        return None
    numeric = [v for v in node.inputs if isinstance(v, pt.TensorVariable) and "float" in v.dtype]
    terms = [(n + 1.5) * pt.arctan(v).sum() for n, v in enumerate(numeric)]
    draw = node.outputs[-1]
    return pt.full(draw.shape, pt.add(sum(node.op.name.encode()) / 1000, 0.0, *terms)).astype(
        draw.dtype
    )


def first_difference(stored: dict[str, Any], current: dict[str, Any]) -> str | None:
    """Say what first differs between two fingerprints, if anything does."""
    for name, now in current.items():
        then = stored.get(name)
        computed = isinstance(now, list) and bool(now) and isinstance(now[0], float)
        # PyTensor computes some constants in float32, and not alike in all its versions.
        if computed and then is not None and np.allclose(then, now, rtol=0, atol=1e-6):
            continue
        if then != now:
            opaque = computed or (isinstance(now, str) and len(now) == 64)
            return f"the {name}" if opaque else f"the {name} ({then!r} there, {now!r} here)"
    return None
