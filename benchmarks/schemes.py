"""Rates, and CPU time to one accuracy, by scheme and coupling: `python -m benchmarks.schemes`."""

import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_mlsrk as ml
from benchmarks.harness import quiet_pymc, show, use_one_core
from examples.common import simulate
from pymc_mlsrk.results.rates import fitted_rate

#: Drift and diffusion given a parameter whose true value is one, and x0.
MODELS = {
    "non-commuting": (lambda x, a: -x / 2, lambda x, a: [1, a * pt.sin(x[0])], [0.5, 0.5]),
    "nonlinear additive": (lambda x, a: pt.sin(3 * x) - x, lambda x, a: a, 0.5),
    "Model 3": (lambda x, a: -x, lambda x, a: a / pt.sqrt(1 + x**2), [-1, -2]),
}
QUIET = {"cores": 1, "progressbar": False}


def build(name, times, observed=None, **options):
    drift, diffusion, x0 = MODELS[name]
    with pm.Model() as model:
        a = pm.LogNormal("a", 0, 0.5)
        ml.ObservedSDE(
            "y",
            drift=lambda x, t: drift(x, a),
            diffusion=lambda x, t: diffusion(x, a),
            observation=lambda x, t: pm.Normal.dist(x, 0.5),
            x0=x0,
            t0=0,
            times=times,
            observed=observed,
            **options,
        )
    return model


def with_data(name, scheme):
    times = np.arange(1.0, 16)
    return build(
        name, times, simulate(build(name, times, level=10), {"a": 1.0}, seed=1), scheme=scheme
    )


def path_rates():
    for name in MODELS:
        common = {"levels": (4, 8), "paths": 200_000, "random_seed": 0, "model": build(name, [1.0])}
        own = ["truncated_milstein"] if name == "non-commuting" else ["milstein", "srk15"]
        tables = [
            ml.convergence_rates({"a": 1}, ["euler", "heun", "rk4", *own], **common),
            ml.convergence_rates({"a": 1}, ["heun", own[0]], antithetic=True, **common),
        ]
        rates = pd.concat(tables)
        ml.plot_convergence(rates).savefig(
            f"output/rates-{name.replace(' ', '-').lower()}.png", dpi=80
        )
        for scheme, table in rates.groupby("scheme", sort=False):
            cost = table["cost"].iloc[-1] / rates.loc["heun", "cost"].iloc[-1]
            yield {
                "model": name,
                "scheme": scheme,
                "beta": table["beta"].iloc[0],
                "cost / heun's": cost,
            }


def correction_rates(seeds=8):
    """Yield the mean rate over seeds, since one run's scatters by about 0.2."""
    model = with_data("non-commuting", "heun")
    for antithetic in (False, True):
        plan = {"levels": (3, 8), "draws": 1500, "antithetic": antithetic}
        runs = (
            ml.sample_multilevel(**plan, random_seed=seed, model=model, **QUIET)
            for seed in range(seeds)
        )
        variances = pd.DataFrame([ml.level_summary(run)["variance_a"].iloc[1:] for run in runs])
        rates = variances.apply(lambda row: fitted_rate(row.index, row), axis=1)
        yield {
            "antithetic": antithetic,
            "rate": rates.mean(),
            "error": rates.sem(),
        } | variances.mean().to_dict()


def timed(model, seed, **options):
    """Return a run of the driver, and its CPU seconds."""
    began = time.process_time()
    result = ml.sample_multilevel(**options, random_seed=seed, model=model, **QUIET)
    return result, time.process_time() - began


def settings_of(result):
    return json.loads(result.posterior.attrs["mlsrk_settings"])


def best_single_level(model, results, rmse):
    """Return the cheapest plan of one level that meets an rmse, with hindsight from these runs.

    Its bias is the best guess from all their corrections, with no margin for caution.
    """
    settings, table = settings_of(results[0]), pd.concat(map(ml.summary, results))
    names = list(table.index.unique())
    if isinstance(rmse, dict):
        names = [name for name in names if name.partition("[")[0] in rmse]
        rmse = np.array([rmse[name.partition("[")[0]] for name in names])
    goal = 0.05 * table["sd"].groupby(level=0).median()[names].to_numpy() if rmse is None else rmse
    # The variance of a draw of the exact chains, which a Gaussian start does not show.
    first = (settings["levels"][0],) * 2
    chains_alone, _ = timed(model, 0, levels=first, draws=600)
    variances = ml.level_summary(chains_alone, settings["variables"])[
        [f"variance_{n}" for n in names]
    ].iloc[0]
    coupled, costs = [], {}
    for result in results:
        used, checks = (ml.level_summary(result, settings["variables"], checks=c) for c in (0, 1))
        coupled += [used.iloc[1:], checks]
        for n in (*used.index[1:], *checks.index):
            costs[n] = ml.level_trace(result, n).sample_stats.attrs["cost_per_draw"]
    by_level = pd.concat(each for each in coupled if len(each)).groupby(level=0)
    corrections = by_level[[f"correction_{name}" for name in names]].mean()
    corrections = corrections[by_level.size() >= len(results) / 2]
    tail = corrections.iloc[-1] / (2 ** settings["weak_order"] - 1)
    plans, chains = [], settings["chains"]
    for level in corrections.index:
        bias = (corrections.loc[level + 1 :].sum() + tail).to_numpy()
        if (abs(bias) < goal).all():
            draws = int((variances / (goal**2 - bias**2)).max() / chains)
            plans.append((costs[level] * (settings["tune"] / chains + draws), level, draws))
    _, level, draws = min(plans)
    return {"levels": (level, level), "draws": draws}


def time_to_accuracy(name, scheme, antithetic, rmse=0.005, seeds=range(3)):
    """Also time full runs of the best single level."""
    model = with_data(name, scheme)
    runs = [timed(model, seed, rmse=rmse, antithetic=antithetic) for seed in seeds]
    results, seconds = zip(*sorted(runs, key=lambda run: run[1]), strict=True)
    plan, middle = best_single_level(model, results, rmse), results[len(results) // 2]
    levels = settings_of(middle)["levels"]
    return {
        "model": name,
        "scheme": scheme + ", antithetic" * antithetic,
        "levels": f"{levels[0]}-{levels[-1]}",
        "mean": ml.summary(middle).loc["a", "mean"],
        "seconds": np.median(seconds),
        "range": f"{seconds[0]:.1f}-{seconds[-1]:.1f}",
        "best single level": plan["levels"][0],
        "its seconds": np.median([timed(model, seed, **plan)[1] for seed in seeds]),
    }


def main():
    quiet_pymc()
    use_one_core()
    Path("output").mkdir(exist_ok=True)
    show("Strong rates", path_rates())
    show(
        "The variance of the driver's corrections, by level (non-commuting, Heun)",
        correction_rates(),
    )
    cases = [("non-commuting", "heun", False), ("non-commuting", "heun", True)]
    cases += [
        (name, s, False) for name in ("nonlinear additive", "Model 3") for s in ("heun", "srk15")
    ]
    show("CPU seconds to rmse 0.005", [time_to_accuracy(*case) for case in cases])


if __name__ == "__main__":
    main()
