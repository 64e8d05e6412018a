"""All that differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from pymc.model import fgraph
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.op import Op

from pymc_mlsrk.call_stack import lengths_of_run

IS_PYMC_5 = pm.__version__.startswith("5.")

#: What `pm.sample` returns: `InferenceData` on PyMC 5, and `DataTree` on PyMC 6.
Trace = Any


class OpWithPullback(Op):
    """An Op that gives its gradient in `pullback`, which PyTensor 2 calls `L_op`."""

    if IS_PYMC_5:

        def L_op(self, *arguments: Any) -> Any:
            """Call `pullback`."""
            return self.pullback(*arguments)  # type: ignore[attr-defined]


class StepWithSetup(BlockedStep):
    """A step method that begins each chain in `setup_chain`, which PyMC 5 calls `set_rng`."""

    def set_rng(self, rng: Any) -> None:
        """Call `setup_chain`, with the run's lengths if `pm.sample` is the caller."""
        self.setup_chain(rng, *lengths_of_run())  # type: ignore[attr-defined]


def drop_repeated_observed(model: pm.Model) -> None:
    """Repair a model on which PyMC 5.28 has run `sample_posterior_predictive`.

    That lists each observed variable twice, and the model's logp then counts each twice.
    """
    list.__setitem__(model.observed_RVs, slice(None), list(dict.fromkeys(model.observed_RVs)))


def model_potential(value: Any, name: str) -> Any:
    """Return what marks a value as a Potential, in the graph of a model."""
    value.name = name
    takes_name = inspect.isfunction(fgraph.model_potential)
    return fgraph.model_potential(value, *[name] * takes_name)


def step_methods() -> list[type]:
    """Return the list from which `pm.sample` picks its steps."""
    return pm.STEP_METHODS if IS_PYMC_5 else pm.step_methods.STEP_METHODS


def inner_graph(op: Any) -> Any:
    """Return the graph inside an `OpFromGraph`, in a form that can be rebuilt."""
    return op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph


def make_score(elpd_i: xr.DataArray, pareto_k: xr.DataArray, **fields: Any) -> Any:
    """Return a leave-future-out score for `az.compare`, with the same names on ArviZ 0 and 1.

    `fields` holds `mcse`, and each field of ArviZ 1's `ELPDDataLFO` that the arrays do not give.
    """
    with np.errstate(invalid="ignore"):
        elpd, se = float(elpd_i.values.sum()), float(np.sqrt(elpd_i.size * elpd_i.values.var()))
    fields |= {"elpd": elpd, "se": se, "elpd_i": elpd_i, "pareto_k": pareto_k, "scale": "log"}
    fields |= {"n_data_points": elpd_i.size, "forecast_horizon": 1}
    fields["n_refits"] = len(fields["refits"])
    if hasattr(az, "psislw"):  # ArviZ 0 knows only "loo" and "waic", and reads by position.
        first = {"elpd_loo": elpd, "se": se, "p_loo": fields["p"], "loo_i": elpd_i}
        return az.ELPDData(list((first | fields).values()), list(first | fields))
    from arviz_stats import utils

    kind = getattr(utils, "ELPDDataLFO", utils.ELPDData)
    fields["kind"] = "loo"  # Only for the releases of ArviZ that lack `ELPDDataLFO`.
    score = kind(**{f.name: fields[f.name] for f in dataclasses.fields(kind) if f.name in fields})
    score.mcse = fields["mcse"]
    return score


def make_trace(groups: Mapping[str, xr.Dataset], attrs: dict[str, Any]) -> Trace:
    """Put datasets together as `pm.sample` does."""
    if IS_PYMC_5:
        return az.InferenceData(attrs=attrs, **groups)  # type: ignore[arg-type]
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def unstacked(draws: xr.Dataset) -> xr.Dataset:
    """Return draws by chain and draw; what `az.extract` stacked becomes one chain."""
    if "sample" not in draws.dims:
        return draws
    draws = draws.drop_vars(["sample", "chain", "draw"], errors="ignore").rename(sample="draw")
    return draws.assign_coords(draw=range(draws.sizes["draw"])).expand_dims(chain=[0])


def groups_of(trace: Trace) -> dict[str, xr.Dataset]:
    """Return the groups of either kind of trace, whichever PyMC is installed."""
    if isinstance(trace, xr.DataTree):
        if not trace.children:
            return groups_of(trace.to_dataset())
        return {name: node.to_dataset() for name, node in trace.children.items()}
    if isinstance(trace, xr.Dataset) and {"chain", "draw"}.issubset(unstacked(trace).dims):
        return {"posterior": unstacked(trace)}
    if callable(getattr(trace, "groups", None)):
        return {name: trace[name] for name in trace.groups()}
    raise TypeError(
        f"Expected what pm.sample or sample_multilevel returns, but got a {type(trace).__name__}. "
        "Pass the whole result."
    )
