"""Tables from a multilevel result."""

from __future__ import annotations

from abc import ABC
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_mlsrk import compat
from pymc_mlsrk.multilevel.estimation.draws import LevelDraws
from pymc_mlsrk.multilevel.estimation.quantities import as_columns
from pymc_mlsrk.multilevel.storage.result import Run, read_result
from pymc_mlsrk.telescope import TelescopingSum

_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_COLUMNS = 20  # What pandas itself shows outside a terminal.


class _WrappingTable(pd.DataFrame, ABC):
    """A DataFrame that wraps in a narrow terminal, where pandas would hide the quantiles.

    Pandas has no display options for a single table, and the global ones belong to the user. Only
    a subclass can change the printing, and its other methods keep it from changing anything else.
    """

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        """Count any DataFrame as one of these, since `assert_frame_equal` compares the types."""
        return issubclass(other, pd.DataFrame)

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        """Keep the printing in derived tables, such as `table.round(3)`."""
        return _WrappingTable

    def __repr__(self) -> str:
        # Zero, the default in a terminal, means as many as fit on one line.
        most = pd.get_option("display.max_columns")
        with pd.option_context("display.max_columns", _MOST_COLUMNS if most == 0 else most):
            return super().__repr__()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a plain table, which opens without this package."""
        return pd.DataFrame, (pd.DataFrame(self),)


def choose_names(run: Run, var_names: str | Sequence[str] | None) -> list[str]:
    """Return the variables that the user asked for, or all."""
    known = run.settings["variables"]
    names = (
        known
        if var_names is None
        else [var_names]
        if isinstance(var_names, str)
        else list(var_names)
    )
    if not names or not set(names).issubset(known):
        raise ValueError(f"var_names={var_names!r} is not allowed: choose among {known}.")
    return names


def read_multilevel(result: compat.Trace) -> Run:
    """Return the run in a result of `sample_multilevel`, and refuse any other trace."""
    run = read_result(result)
    if "levels" not in run.settings:
        raise ValueError("result has no levels: pass what sample_multilevel returned.")
    return run


def tabulate(
    telescope: TelescopingSum, labels: Sequence[str], quantiles: Sequence[float] = _QUANTILES
) -> pd.DataFrame:
    """Return an estimator's table, a row for each quantity."""
    if np.ndim(quantiles) != 1 or not all(0 < each < 1 for each in quantiles):
        raise ValueError(
            f"quantiles={quantiles!r} is not allowed: give a list of numbers between 0 and 1."
        )
    points = {
        f"{100 * p:g}%": q for p, q in zip(quantiles, telescope.quantiles(quantiles).T, strict=True)
    }
    errors = {"mcse": telescope.mcse, "bias": telescope.bias, "rmse": telescope.rmse}
    return _WrappingTable(
        {"mean": telescope.mean, "sd": telescope.sd, **points, **errors}, index=labels
    )


def summary(
    result: compat.Trace,
    var_names: str | Sequence[str] | None = None,
    *,
    quantiles: Sequence[float] = _QUANTILES,
) -> pd.DataFrame:
    """Summarise the posterior from all levels, with the error of each mean.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `sample_multilevel`, or from `pm.sample`.
    var_names : str or list of str, optional
        By default, all free variables and Deterministics.
    quantiles : sequence of float, default (0.025, 0.25, 0.5, 0.75, 0.975)
        Read from the telescoped distribution function, made monotone.

    Returns
    -------
    pandas.DataFrame
        A row for each scalar, labelled as ArviZ labels it, with `mean`, `sd`, the quantiles
        (`"2.5%"`, ...), `mcse` (the mean's Monte Carlo error), `bias` (the estimated size of its
        time-step error) and `rmse` (the two together). The last two are NaN if only one level was
        run.
    """
    run = read_result(result)
    names = choose_names(run, var_names)
    return tabulate(run.telescope(names), as_columns(run.levels[0].draws, names)[0], quantiles)


def level_summary(
    result: compat.Trace, var_names: str | Sequence[str] | None = None, *, checks: bool = False
) -> pd.DataFrame:
    """Describe each level of a multilevel result.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `sample_multilevel`.
    var_names : str or list of str, optional
        Whose corrections to show; by default, the free variables'.
    checks : bool, default False
        Describe instead the levels that were run only to check the bias.

    Returns
    -------
    pandas.DataFrame
        A row for each level, with `draws` (a chain), `particles`, `cost` (a count of work, warm-up
        included, in units of roughly a CPU second), `acceptance`, `weight_ess` (a share of the
        draws), `ess` and `r_hat` (the worst variable's). For each scalar `v` there are
        `correction_v` (at the first level, the mean), `mcse_v` and `variance_v` (for one draw,
        with autocorrelation). Last comes `source`: the level whose draws are reweighted, -1 for the
        approximate posterior, or NaN for a level that runs chains.
        A reweighted level's draws are filter calls, so it has
        no `acceptance`. Its errors are correlated with its source's, which `summary` allows for.
    """
    run = read_multilevel(result)
    names = choose_names(run, run.settings["free_variables"] if var_names is None else var_names)
    records = run.checks if checks else run.levels
    index = pd.Index([record.level for record in records], name="level")
    return _WrappingTable([_describe(record, run, names) for record in records], index=index)


def _describe(record: LevelDraws, run: Run, names: Sequence[str]) -> dict[str, float]:
    term, attrs = record.term(names), record.stats.attrs
    row = {
        "draws": record.stats.sizes["draw"],
        "particles": int(attrs["particles"]),
        "cost": float(attrs["cost"]),
        "acceptance": np.nan if record.source else float(record.stats["accepted"].mean()),
        "weight_ess": record.weight_ess,
        "ess": record.ess,
        "r_hat": record.r_hat,
    }
    parts = {"correction": term.value, "mcse": term.mcse, "variance": term.variance}
    if record.corrects_approximation and run.approximate:
        both = TelescopingSum([run.approximate.term(names), term])
        parts |= {"correction": both.mean, "mcse": both.mcse}
        row["cost"] += float(run.approximate.stats.attrs["cost"])
    for n, label in enumerate(as_columns(record.draws, names)[0]):
        row |= {f"{part}_{label}": values[n] for part, values in parts.items()}
    source = record.source
    return row | {"source": np.nan if not source else -1 if source.is_approximate else source.level}


def level_trace(result: compat.Trace, level: int) -> compat.Trace:
    """Return one level's chains, for ArviZ's convergence diagnostics.

    Above the first level the draws follow a mixture of two levels' posteriors, or are a thinned
    copy of a plain level's, so their plain means estimate neither. The weights are in
    `sample_stats`.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `sample_multilevel`.
    level : int
        One of the levels in `level_summary`, or -1 if the approximate posterior is a source.

    Returns
    -------
    InferenceData or DataTree
        With the groups `posterior` and `sample_stats`.
    """
    run = read_multilevel(result)
    records = {record.level: record for record in (*run.checks, *run.levels)}
    records |= {-1: run.approximate} if run.approximate else {}
    if level not in records:
        raise ValueError(f"level={level!r} was not run: choose among {sorted(records)}.")
    return compat.make_trace(
        {"posterior": records[level].draws, "sample_stats": records[level].stats}, {}
    )
