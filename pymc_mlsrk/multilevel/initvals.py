"""The point from which warm-up starts, with the user's `initvals` checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn

from pymc_mlsrk.compiler.graphs import shape_of
from pymc_mlsrk.errors import one_of, warn
from pymc_mlsrk.posterior.target import is_key

_STRATEGIES = ("support_point", "prior")


def initial_point(model: pm.Model, initvals: Any) -> dict[str, np.ndarray]:
    """Return the transformed values of all free variables."""
    if initvals is None or (isinstance(initvals, (list, tuple)) and not initvals):
        initvals = {}
    if not isinstance(initvals, Mapping):
        raise TypeError(
            f"initvals={initvals!r} is not a dict: give one for all chains, which maps some of "
            f"{_free_names(model)} to values."
        )
    given = {key: _check_entry(model, key, value) for key, value in initvals.items()}
    point = make_initial_point_fn(model=model, overrides=initvals, jitter_rvs=set())(0)
    for key, variable in given.items():
        if variable not in model.free_RVs:
            warn(
                f"initvals[{key!r}] is ignored, since that is not a free variable. Choose among "
                f"{_free_names(model)}."
            )
        elif not np.isfinite(point[model.rvs_to_values[variable].name]).all():
            warn(
                f"initvals[{key!r}]={initvals[key]!r} is not inside its prior's support, so "
                "warm-up cannot start there. Give an untransformed value that the prior allows."
            )
    return point


def _free_names(model: pm.Model) -> list[str]:
    return [rv.name for rv in model.free_RVs if not is_key(rv)]


def _check_entry(model: pm.Model, key: Any, value: Any) -> Any:
    """Return the variable that an entry is for. PyMC also takes variables and transformed names."""
    transformed = {model.rvs_to_values[rv].name: rv for rv in model.free_RVs}
    variable = key
    if not isinstance(key, pt.TensorVariable):
        try:
            variable = transformed[key] if key in transformed else model[key]
        except (KeyError, AttributeError):
            raise ValueError(
                f"initvals has {key!r}, which is not a variable of the model: choose among "
                f"{_free_names(model)}."
            ) from None
    if variable not in model.free_RVs or value is None or isinstance(value, pt.TensorVariable):
        return variable
    name = f"initvals[{key!r}]"
    if isinstance(value, str):
        one_of(name, value, _STRATEGIES)
        return variable
    try:
        shape = shape_of(pt.as_tensor(value))
    except (TypeError, ValueError, NotImplementedError):
        raise TypeError(f"{name}={value!r} is not allowed: give numbers.") from None
    # A transform may change the shape.
    if getattr(key, "name", key) == variable.name and shape != shape_of(variable):
        raise ValueError(
            f"{name}={value!r} has shape {shape}: give values of shape {shape_of(variable)}."
        )
    return variable
