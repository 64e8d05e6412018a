"""Measure how fast each scheme converges on a user's own model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_mlsrk.errors import warn, whole_number
from pymc_mlsrk.filtering.grid import Grid
from pymc_mlsrk.filtering.records import COARSE, FINE, TWIN
from pymc_mlsrk.filtering.simulator import final_states
from pymc_mlsrk.likelihood import ParticleFilter
from pymc_mlsrk.model.inputs.grid import MAX_PARTICLES_TIMES_STATES, check_levels
from pymc_mlsrk.model.key import KEY_LIMIT
from pymc_mlsrk.model.parameters import Parameters
from pymc_mlsrk.model.sde import SDE
from pymc_mlsrk.model.series import find_series, pick_series
from pymc_mlsrk.results.regime import asymptotic_levels, evidence
from pymc_mlsrk.schemes import advise_implicit, resolve_scheme
from pymc_mlsrk.schemes.tableau import Tableau


def fitted_rate(levels: Any, sizes: Any) -> float:
    """Return r for which the sizes fall as `2**(-r * level)`, or NaN without two positive sizes."""
    levels, sizes = np.asarray(levels), np.asarray(sizes, dtype=float)
    usable = np.isfinite(sizes) & (sizes > 0)
    if usable.sum() < 2:
        return np.nan
    return -float(np.polyfit(levels[usable], np.log2(sizes[usable]), 1)[0])


def convergence_rates(
    params: Mapping[str, Any],
    schemes: Sequence[str | Tableau] = ("euler", "heun", "rk4"),
    *,
    levels: tuple[int, int] = (2, 6),
    paths: int = 20_000,
    antithetic: bool = False,
    function: Callable[[np.ndarray], np.ndarray] | None = None,
    name: str | None = None,
    random_seed: Any = None,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Measure each scheme's strong and weak errors and its cost, level by level.

    Each level is simulated together with the one below, on one Brownian path, from `t0` to the
    last of the SDE's times. The data play no part, and the SDE need not have any. In a panel, it is
    the first subject's path.

    Parameters
    ----------
    params : dict
        Untransformed values of the free variables that the SDEs depend on, by name.
    schemes : sequence of str or Tableau, default ("euler", "heun", "rk4")
        The schemes to compare.
    levels : (int, int), default (2, 6)
        The first and the last fine level.
    paths : int, default 20,000
        Simulated pairs at each level.
    antithetic : bool, default False
        Whether the fine value is the mean of a path's and its antithetic twin's.
    function : callable, optional
        What to compare in place of the last state. It maps an array of those, with paths along its
        first axis, to an array with the same first axis.
    name : str, optional
        Which SDE, if the model has several.
    random_seed : int or numpy.random.Generator, optional
        Makes the measurement reproducible.
    model : pymc.Model, optional
        By default, the model of the enclosing `with`.

    Returns
    -------
    pandas.DataFrame
        Indexed by scheme and level, for `plot_convergence`: `step` (the longest), `strong`
        (`E|fine - coarse|**2`), `weak` (`|E fine - E coarse|`) and its `weak_mcse`, `cost` (a count
        of work for one particle of the coupled filter, in roughly nanoseconds), and the scheme's
        fitted exponents `beta`, of `strong`, and `alpha`, of `weak`. Both leave out, with a
        warning, levels whose error is large and does not fall steadily, or comes from a few paths.
        They also leave out errors that are only rounding, and `alpha` uses only the levels at which
        `weak` is three times its error. An exponent is NaN without two levels to fit.
    """
    model = pm.modelcontext(model)
    series, *_ = pick_series(find_series(model, observed=False), name)
    parameters, rng = (
        Parameters(model).of_params(params)[series.name],
        np.random.default_rng(random_seed),
    )
    numbers = check_levels(levels, lowest=1)
    paths = whole_number("paths", paths, 10, MAX_PARTICLES_TIMES_STATES // series.sde.states.count)
    named = [schemes] if isinstance(schemes, (str, Tableau)) else list(schemes)
    if "exact" in named:
        raise ValueError(
            f"schemes={schemes!r} has 'exact', which has no error to measure: drop it."
        )
    chosen = list(map(resolve_scheme, named))
    if not chosen:
        raise ValueError(f"schemes={schemes!r} is empty: name at least one, such as 'heun'.")
    tables = {}
    for position, scheme in enumerate(chosen):
        sde = replace(series.sde, numerics=replace(series.sde.numerics, scheme=scheme))
        timeline = sde.timelines(series.all_times)[series.subject]
        rows = [
            _measure(sde, timeline.grid(n), parameters, n, paths, antithetic, function, rng)
            for n in numbers
        ]
        table = pd.DataFrame(rows, index=numbers)
        label = (
            scheme.name + f" {position}" * (scheme.name == "tableau") + ", antithetic" * antithetic
        )
        sound = table.loc[asymptotic_levels(label, table)]
        clear = sound["weak"].where(sound["weak"] > 3 * sound["weak_mcse"])
        tables[label] = table[["step", "strong", "weak", "weak_mcse", "cost"]].assign(
            beta=fitted_rate(sound.index, sound["strong"]), alpha=fitted_rate(sound.index, clear)
        )
    return pd.concat(tables, names=["scheme", "level"])


def _measure(
    sde: SDE,
    grid: Grid,
    parameters: np.ndarray,
    level: int,
    count: int,
    antithetic: bool,
    function: Callable[[np.ndarray], np.ndarray] | None,
    rng: np.random.Generator,
) -> dict[str, float]:
    paths = 3 if antithetic else 2
    setup = sde.simulation(grid, count, paths=paths)
    ends = sde.states.as_reported(final_states(setup, parameters, int(rng.integers(KEY_LIMIT))))
    with np.errstate(all="ignore"):
        values = [
            np.reshape(function(end) if function else end, (count, -1)).astype(float)
            for end in ends
        ]
        fine = (values[FINE] + values[TWIN]) / 2 if antithetic else values[FINE]
        gaps = fine - values[COARSE]
        if broken := np.mean(~np.isfinite(gaps).all(axis=1)):
            warn(
                f"Under {sde.numerics.scheme.name!r}, {broken:.2%} of the paths at levels "
                f"{level - 1} and {level} turned NaN or infinite, so that row is NaN. Use higher "
                f"levels, or set boundary.{advise_implicit([sde.numerics.scheme.name])}"
            )
            gaps[:] = np.nan
        return {
            "step": grid.longest_step,
            **evidence(fine, gaps),
            "weak": float(np.linalg.norm(gaps.mean(axis=0))),
            "weak_mcse": float(np.sqrt(gaps.var(axis=0).sum() / count)),
            "cost": ParticleFilter(setup).work / count,
        }
