"""The mean and covariance of a jump's size, and the diffusion that has the jumps' moments."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mlsrk.compiler import graphs
from pymc_mlsrk.compiler.equations import Equations, Jump, Standardised
from pymc_mlsrk.compiler.expression import UnsupportedError
from pymc_mlsrk.compiler.graphs import Graph, shape_of

_NODE = math.sqrt(3)  # Of the three-point Gauss-Hermite rule, whose outer weights are a sixth.
_LEAST_RATE = 1e-12  # Under a root, whose slope at zero is infinite.


def standard_form(jump: Jump) -> Standardised:
    """Return a jump's size as a function of standardised draws, or say that it is not one."""
    if jump.standardised is None:
        raise UnsupportedError("a jump whose size has no known mean and variance")
    return jump.standardised


def size_moments(size_at: Callable[[np.ndarray], Any], variates: int) -> tuple[Any, list[Any]]:
    """Return a size's mean, and its loading on each of so many standardised draws.

    They come from three points in each draw, which is exact if the size is linear in it.
    """
    centre = size_at(np.zeros(variates))
    pairs = [(size_at(step), size_at(-step)) for step in _NODE * np.eye(variates)]
    mean = sum(((up + down - 2 * centre) / 6 for up, down in pairs), centre)
    return mean, [(up - down) / (2 * _NODE) for up, down in pairs]


def _moments_in_graphs(form: Standardised) -> tuple[Graph, list[Graph]]:
    def size_at(variates: np.ndarray) -> Graph:
        return graphs.replace([form.size], {form.variates: pt.as_tensor(variates)})[0]

    return size_moments(size_at, form.variates.type.shape[0])


def as_diffusion(equations: Equations, kept: Collection[int] = ()) -> Equations:
    """Return the diffusion whose small steps have the same mean and covariance as with the jumps.

    The kinds whose numbers are `kept` stay jumps. Changes of regime are left out.
    """
    if not equations.jumps:
        return equations
    kinds = equations.jumps[: len(equations.jumps) - (equations.regimes is not None)]
    drift, noise = equations.drift, equations.diffusion
    columns = [noise if noise.ndim == 2 else noise[:, None] * np.eye(equations.states)]
    for jump in (each for n, each in enumerate(kinds) if n not in kept):
        mean, loadings = _moments_in_graphs(standard_form(jump))
        drift = drift + jump.rate * mean
        root_rate = pt.sqrt(pt.maximum(jump.rate, _LEAST_RATE))
        columns.append(root_rate * pt.stack([mean, *loadings], axis=1))
    diffusion = pt.concatenate(columns, axis=1)
    return replace(
        equations,
        drift=pt.specify_shape(drift, equations.states),
        diffusion=pt.specify_shape(diffusion, shape_of(diffusion)),
        jumps=tuple(kinds[n] for n in kept),
    )
