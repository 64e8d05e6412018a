"""The stored form of a run: flat ArviZ groups. `docs/formats.md` describes it."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations

from pymc_mlsrk import compat
from pymc_mlsrk.model.key import holds_keys
from pymc_mlsrk.multilevel.estimation.draws import LevelDraws
from pymc_mlsrk.multilevel.estimation.quantities import named_dataset
from pymc_mlsrk.telescope import TelescopingSum
from pymc_mlsrk.version import __version__
from pymc_mlsrk.weights import systematic_resample

FORMAT_VERSION = 4
_APPROXIMATE = "approximate"


@dataclass(frozen=True)
class Run:
    """The levels in the sum, those that only check the bias, and the run's settings."""

    levels: Sequence[LevelDraws]
    checks: Sequence[LevelDraws]
    settings: dict[str, Any]  #: As they are stored, in JSON.
    #: Draws of the approximate posterior, if the first level reweights them.
    approximate: LevelDraws | None = None

    @property
    def weak_order(self) -> float:
        """The order of the bias. Exact steps have an infinite one, which is stored as null."""
        return self.settings["weak_order"] or math.inf

    def telescope(self, names: Sequence[str]) -> TelescopingSum:
        """Return the estimator for some variables."""
        summed = [*filter(None, [self.approximate]), *self.levels]
        terms, checks = ([record.term(names) for record in part] for part in (summed, self.checks))
        return TelescopingSum(terms, checks, self.weak_order)


def _resampled(record: LevelDraws, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
    """Resample each chain to equal weights under the fine posterior, keeping the draws' order."""
    stats = record.stats[["log_likelihood_estimate", "lost"]]
    if not record.coupled:
        return record.draws.copy(), stats.copy()
    picks = []
    for chain in record.stats["log_weight_fine"].values:
        if not np.isfinite(chain.max()):
            raise RuntimeError(
                f"A chain at level {record.level} never visited that level's posterior, so there "
                "are no draws to give. Start from a finer level."
            )
        picks.append(systematic_resample(chain, rng))
    rows = np.arange(len(picks))[:, None]
    draws, stats = (
        each.copy(data={name: array.values[rows, picks] for name, array in each.items()})
        for each in (record.draws, stats)
    )
    return draws, stats


def data_groups(model: pm.Model) -> dict[str, xr.Dataset]:
    """Return the groups in which `pm.sample` stores a model's data."""
    found = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    return {
        name: named_dataset({k: np.asarray(v) for k, v in arrays.items()}, model, sampled=False)
        for name, arrays in found.items()
        if arrays
    }


def write_result(run: Run, model: pm.Model, *, complete: bool) -> compat.Trace:
    """Return a run in the kind of object that `pm.sample` returns."""
    versions = {
        name: metadata.version(name) for name in ("pymc", "pytensor", "arviz", "numba", "numpy")
    }
    settings = run.settings | {
        "levels": [record.level for record in run.levels],
        "checks": [record.level for record in run.checks],
    }
    attrs = {
        "inference_library": "pymc_mlsrk",
        "inference_library_version": __version__,
        "mlsrk_format_version": FORMAT_VERSION,
        "mlsrk_settings": json.dumps(settings),
        "mlsrk_versions": json.dumps({"pymc_mlsrk": __version__, **versions}),
        "complete": int(complete),
    }
    posterior, stats = _resampled(run.levels[-1], np.random.default_rng(settings["random_seed"]))
    groups = {"posterior": posterior.assign_attrs(attrs), "sample_stats": stats}
    groups |= data_groups(model)
    for prefix, records in (("level", run.levels), ("check", run.checks)):
        for record in records:
            groups[f"{prefix}_{record.level}"] = record.draws
            groups[f"{prefix}_{record.level}_stats"] = record.stats
    if run.approximate:
        groups |= {
            _APPROXIMATE: run.approximate.draws,
            f"{_APPROXIMATE}_stats": run.approximate.stats,
        }
    return compat.make_trace(groups, attrs)


def read_result(trace: compat.Trace) -> Run:
    """Return the run in a multilevel result, or a `pm.sample` trace as a run of one level."""
    groups = compat.groups_of(trace)
    if "posterior" not in groups:
        raise ValueError(
            "The trace has no posterior group: pass what pm.sample or sample_multilevel returned."
        )
    posterior = groups["posterior"]
    if "mlsrk_format_version" not in posterior.attrs:
        return _single_level(posterior, groups.get("sample_stats", xr.Dataset()))
    if (version := posterior.attrs["mlsrk_format_version"]) > FORMAT_VERSION:
        raise ValueError(
            f"The result has format version {version}, which is newer than this release: upgrade "
            "pymc_mlsrk."
        )
    settings = json.loads(posterior.attrs["mlsrk_settings"])
    if list(groups) == ["posterior"] and isinstance(trace, xr.Dataset | xr.DataTree):
        return _single_level(posterior, xr.Dataset(attrs=_finest_filter(settings)))

    def record(name: str) -> LevelDraws:
        return LevelDraws(groups[name], groups[f"{name}_stats"], settings["free_variables"])

    try:
        levels, checks = (
            [record(f"{prefix}_{n}") for n in settings[f"{prefix}s"]]
            for prefix in ("level", "check")
        )
        approximate = record(_APPROXIMATE) if levels[0].corrects_approximation else None
    except KeyError as missing:
        raise ValueError(
            f"The result lacks its group {missing}: save and load it with all its groups."
        ) from None
    return Run(levels, checks, settings, approximate)


def _finest_filter(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that name the filter of a result's posterior."""
    paths = 1 if len(settings["levels"]) == 1 else 3 if settings["antithetic"] else 2
    return {"level": settings["levels"][-1], "paths": paths, "coupling": settings["coupling"]}


def _single_level(posterior: xr.Dataset, stats: xr.Dataset) -> Run:
    if "log_weight_coarse" in stats:
        raise ValueError(
            "These are one coupled level's raw draws, which follow a mixture of two posteriors, or "
            "a coarser level's. They are for diagnosis; pass the whole result of "
            "sample_multilevel."
        )
    names = [str(name) for name, draws in posterior.items() if not holds_keys(draws)]
    record = LevelDraws(posterior, stats, names)
    return Run([record], [], {"variables": names, "weak_order": 1})
