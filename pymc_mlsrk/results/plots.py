"""Figures that diagnose a run, a filter or a scheme."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_mlsrk import compat
from pymc_mlsrk.multilevel.estimation.quantities import as_columns
from pymc_mlsrk.results.rates import fitted_rate
from pymc_mlsrk.results.summary import choose_names, level_summary, read_multilevel
from pymc_mlsrk.results.time_axis import TimeAxis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 8


def new_figure(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    """Return a figure and its axes as a flat array."""
    import matplotlib.pyplot as plt  # Slow to import, and most programs never plot.

    figure, axes = plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes.ravel()


def _with_rate(label: str, symbol: str, rate: float) -> str:
    return label if np.isnan(rate) else f"{label}, ${symbol}$ = {rate:.1f}"


def plot_levels(result: compat.Trace, var_names: str | Sequence[str] | None = None) -> Figure:
    """Plot the correction, its variance, the cost and the draws by level, with fitted rates.

    Hollow markers are levels that only checked the bias. Corrections fall as `2**(-alpha level)`
    and variances as `2**(-beta level)`; cost grows as `2**(gamma level)`. Corrections within two
    errors of zero are left out of the fit.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `sample_multilevel`.
    var_names : str or list of str, optional
        By default, the free variables. At most eight scalars are drawn.

    Returns
    -------
    matplotlib.figure.Figure
    """
    run = read_multilevel(result)
    names = choose_names(run, run.settings["free_variables"] if var_names is None else var_names)
    used, checks = (level_summary(result, names, checks=flag) for flag in (False, True))
    used["per_draw"], checks["per_draw"] = (
        [r.stats.attrs["cost_per_draw"] for r in part] for part in (run.levels, run.checks)
    )
    coupled = pd.concat([used.iloc[1:], checks] if len(checks) else [used.iloc[1:]]).sort_index()
    figure, (correction, variance, cost, draws) = new_figure(2, 2, (9, 6.5), sharex=True)

    def mark(axes: Any, column: str, colour: str, label: str | None = None) -> None:
        axes.plot(coupled.index, coupled[column].abs(), color=colour, label=label)
        for table, fill in ((used.iloc[int(axes is correction) :], colour), (checks, "white")):
            if len(table):
                axes.plot(table.index, table[column].abs(), "o", color=colour, mfc=fill)

    for n, label in enumerate(as_columns(run.levels[0].draws, names)[0][:_MOST_LINES]):
        size, error = coupled[f"correction_{label}"].abs(), coupled[f"mcse_{label}"]
        alpha = fitted_rate(coupled.index, size.where(size > 2 * error))
        beta = fitted_rate(coupled.index, coupled[f"variance_{label}"])
        mark(correction, f"correction_{label}", f"C{n}", _with_rate(label, r"\alpha", alpha))
        correction.vlines(
            coupled.index, np.maximum(size - error, size / 10), size + error, color=f"C{n}"
        )
        mark(variance, f"variance_{label}", f"C{n}", _with_rate(label, r"\beta", beta))
    gamma = -fitted_rate(coupled.index, coupled["per_draw"])
    mark(cost, "per_draw", "0.3", _with_rate("coupled", r"\gamma", gamma))
    mark(draws, "draws", "0.3")

    titles = (
        "Size of the correction",
        "Variance for one draw",
        "Cost of one draw (about seconds)",
        "Draws a chain",
    )
    for axes, title in zip((correction, variance, cost, draws), titles, strict=True):
        axes.set(
            title=title,
            yscale="log" if len(coupled) else "linear",
            xticks=sorted({*used.index, *checks.index}),
        )
    variance.legend(frameon=False)
    if len(coupled):
        correction.legend(frameon=False)
    else:
        correction.set(yticks=[])
        note = "None: only one level was run"
        correction.text(0.5, 0.5, note, ha="center", transform=correction.transAxes)
    if not np.isnan(gamma):
        cost.legend(frameon=False)
    _add_marker_key(figure, has_checks=bool(len(checks)))
    figure.supxlabel("level")
    return figure


def _add_marker_key(figure: Figure, *, has_checks: bool) -> None:
    from matplotlib.lines import Line2D

    fills = {"in the estimate": "0.3"}
    if has_checks:
        fills["coupled to the level below, only to check the bias"] = "white"
    markers = [Line2D([], [], ls="", marker="o", color="0.3", mfc=fill) for fill in fills.values()]
    figure.legend(markers, fills, loc="outside upper center", ncols=2, frameon=False)


def plot_filter(diagnostics: pd.DataFrame) -> Figure:
    """Plot the effective particles and the log-likelihood of each observation.

    Parameters
    ----------
    diagnostics : pandas.DataFrame
        From `filter_diagnostics`. Of a panel, the subject with the lowest `ess` is drawn.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _check_table("diagnostics", diagnostics, "ess", "filter_diagnostics")
    whose = ""
    if diagnostics.index.nlevels > 1:
        subject = diagnostics["ess"].idxmin()[0]
        diagnostics, whose = diagnostics.loc[subject], f" of subject {subject}"
    columns = {"ess": "effective particles", "log_likelihood": "log-likelihood"}
    if diagnostics["lost"].any():
        columns["lost"] = "share lost"
    figure, panels = new_figure(len(columns), 1, (9, 2.2 * len(columns)), sharex=True)
    time_axis = TimeAxis(diagnostics.index)
    times, worst = time_axis.positions(diagnostics.index), int(np.nanargmin(diagnostics["ess"]))
    for axes, (column, label) in zip(panels, columns.items(), strict=True):
        axes.plot(times, diagnostics[column], ".-")
        axes.axvline(times[worst], color="C3", lw=0.8, zorder=0)
        axes.set(ylabel=label)
    panels[0].set(
        ylim=(0, None),
        title=f"Fewest at observation {worst}{whose}, time {diagnostics.index[worst]}",
    )
    time_axis.label(panels[-1])
    return figure


def plot_convergence(rates: pd.DataFrame) -> Figure:
    """Plot each scheme's strong and weak error against the step, and the former against cost.

    Weak errors within three Monte Carlo errors of zero are hollow.

    Parameters
    ----------
    rates : pandas.DataFrame
        From `convergence_rates`; several such tables may be joined with `pd.concat`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    _check_table("rates", rates, "strong", "convergence_rates")
    figure, (strong, weak, cost) = new_figure(1, 3, (12, 4))
    for n, (scheme, table) in enumerate(rates.groupby("scheme", sort=False)):
        style: dict[str, Any] = {"color": f"C{n}", "marker": "o"}
        first, unclear = table.iloc[0], table[table["weak"] <= 3 * table["weak_mcse"]]
        strong.loglog(
            table["step"],
            table["strong"],
            label=_with_rate(str(scheme), r"\beta", first["beta"]),
            **style,
        )
        weak.loglog(
            table["step"],
            table["weak"],
            label=_with_rate(str(scheme), r"\alpha", first["alpha"]),
            **style,
        )
        weak.plot(unclear["step"], unclear["weak"], ls="", mfc="white", **style)
        cost.loglog(table["cost"], table["strong"], **style)
    strong.set(xlabel="step", title=r"Strong: $E\,|\mathrm{fine} - \mathrm{coarse}|^2$")
    weak.set(xlabel="step", title=r"Weak: $|E\,\mathrm{fine} - E\,\mathrm{coarse}|$")
    cost.set(xlabel="cost of a particle (about ns)", title="Strong, against cost")
    for axes in (strong, weak):
        axes.set_xscale("log", base=2)
        axes.legend(frameon=False)
    return figure


def _check_table(argument: str, table: Any, column: str, source: str) -> None:
    if not (isinstance(table, pd.DataFrame) and column in table):
        raise TypeError(
            f"{argument} is a {type(table).__name__} with no {column!r} column: pass what {source} "
            "returned."
        )
