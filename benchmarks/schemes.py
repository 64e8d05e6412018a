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


def time_to_accuracy(name, scheme, antithetic, rmse=0.005):
    """Also give the time for the finest level alone, from a short run's variance and speed."""
    model, rows = with_data(name, scheme), []
    for seed in range(3):
        began = time.process_time()
        result = ml.sample_multilevel(
            rmse=rmse, antithetic=antithetic, random_seed=seed, model=model, **QUIET
        )
        seconds = time.process_time() - began
        rows.append(
            (
                seconds,
                json.loads(result.posterior.attrs["mlsrk_settings"])["levels"],
                ml.summary(result).loc["a"],
            )
        )
    seconds, levels, table = sorted(rows, key=lambda row: row[0])[1]
    began = time.process_time()
    alone = ml.sample_multilevel(
        levels=(levels[-1],) * 2, draws=1000, tune=200, random_seed=0, model=model, **QUIET
    )
    squared_error = ml.summary(alone).loc["a", "mcse"] ** 2
    single = (time.process_time() - began) * squared_error / (rmse**2 - table["bias"] ** 2)
    return {
        "model": name,
        "scheme": scheme + ", antithetic" * antithetic,
        "levels": f"{levels[0]}-{levels[-1]}",
        "mean": table["mean"],
        "seconds": seconds,
        "range": f"{min(row[0] for row in rows):.1f}-{max(row[0] for row in rows):.1f}",
        "finest level alone": single,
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
