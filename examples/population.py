"""Population pharmacokinetics: `python -m examples.population`.

Forty simulated patients each have their own doses and a few samples, of which the lowest are
censored. The fit is checked against new simulated patients, and then serves a new real one.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_mlsrk as ml
from examples.common import SMALL, save, simulate

LIMIT = 0.6  # Of quantification. A lower concentration is reported as this.

rng, patients = np.random.default_rng(0), pd.RangeIndex(1, 13 if SMALL else 41, name="id")
weight = pd.Series(rng.uniform(50, 100, len(patients)), patients)
doses = pd.Series(
    {(n, time): 2 * weight[n] for n in patients for time in range(0, 24 + 12 * (n % 3), 12)}
)
rows = pd.DataFrame(
    [(n, time) for n in patients for time in np.sort(rng.uniform(0.5, 48, 3 + n % 4))],
    columns=["id", "time"],
)


def build(rows, weight, doses):
    coords = {"subject": rows["id"].unique(), "effect": ["clearance", "volume"]}
    with pm.Model(coords=coords) as model:
        typical = pm.LogNormal("typical", [-3, -0.5], 1, dims="effect")  # For each kilogram.
        spread = pm.HalfNormal("spread", 0.5, dims="effect")
        own = typical * pm.math.exp(spread * pm.Normal("z", dims=("subject", "effect")))
        error = pm.HalfNormal("error", 0.3)

        def observation(x, t, own, kg):
            level = pm.LogNormal.dist(pm.math.log(x / own[1] / kg), error)
            return pm.Censored.dist(level, lower=LIMIT)

        ml.ObservedSDE(
            "amount",
            drift=lambda x, t, own: -own[0] / own[1] * x,
            diffusion=lambda x, t: 0.02 * x,
            observation=observation,
            x0=0.0,
            t0=0.0,
            subjects=rows["id"],
            times=rows["time"],
            observed=rows.get("level"),
            per_subject={"own": own, "kg": weight},
            impulses={0: doses},
        )
    return model


def visual_predictive_check(rows, simulated):
    """Compare quantiles of the data, in bins of time, with their range over simulated studies.

    A quantile that falls among the censored values is unknown, so their share is compared too.
    """
    bins, studies = pd.qcut(rows["time"], 6), pd.DataFrame(simulated.T, rows.index)
    hours = rows["time"].groupby(bins, observed=True).median()
    figure, (top, bottom) = plt.subplots(
        2, sharex=True, height_ratios=[3, 1], figsize=(8, 6), layout="constrained"
    )

    def compare(axes, statistic, colour, label, hidden=-np.inf):
        low, high = statistic(studies).quantile([0.025, 0.975], axis=1).to_numpy()
        seen = statistic(rows["level"])
        axes.fill_between(hours, low, high, color=colour, alpha=0.25, lw=0)
        axes.plot(hours, seen.where(seen > hidden), "o-", color=colour, label=label)

    for q, colour in ((0.9, "C0"), (0.5, "C3"), (0.1, "C2")):

        def quantile(values, q=q):
            return values.groupby(bins, observed=True).quantile(q, interpolation="lower")

        compare(top, quantile, colour, f"{q:.0%} quantile", hidden=LIMIT)
    compare(bottom, lambda v: (v <= LIMIT).groupby(bins, observed=True).mean(), "C4", None)
    top.plot(rows["time"], rows["level"], ".", color="0.6", ms=4, zorder=0)
    top.axhline(LIMIT, color="0.3", ls=":", label="limit of quantification")
    top.set(ylabel="concentration", yscale="log", title="The data, and 95% of simulated studies")
    bottom.set(xlabel="hours", ylabel="share censored")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


if __name__ == "__main__":
    truth = {"typical": [0.06, 0.7], "spread": [0.3, 0.2], "error": 0.1}
    effects = {"z": rng.normal(size=(len(patients), 2))}
    rows["level"] = simulate(build(rows, weight, doses), truth | effects, seed=1)
    with build(rows, weight, doses):
        trace = pm.sample(200 if SMALL else 1000, random_seed=1)
        print(ml.summary(trace, list(truth)), f"\nThe truth is {truth}.")
        thinned = trace.sel(draw=slice(None, None, 5))
        paths = ml.sample_paths(thinned, every_step=True)
        save(ml.plot_paths(paths.isel(time=paths["subject"] <= 8)), "population")
        studies = ml.simulate(thinned, new_subjects=True, random_seed=1)["amount_observed"]
        simulated = studies.to_numpy().reshape(-1, len(rows))
        save(visual_predictive_check(rows, simulated), "population-check")

    # A new patient has given two samples. What will three more doses do?
    samples = pd.DataFrame({"id": 99, "time": [2.0, 11.0], "level": [2.1, 0.7]})
    weight[99] = 70
    doses = pd.concat([doses, pd.Series({(99, time): 140 for time in range(0, 48, 12)})])
    with build(pd.concat([rows, samples], ignore_index=True), weight, doses):
        trace = ml.update(trace, random_seed=1)
        print(ml.summary(trace.sel(subject=[99]), ["z"]))
        thinned = trace.sel(draw=slice(None, None, 5))
        hours = pd.MultiIndex.from_product([[99], np.arange(11, 48.1, 0.25)])
        future = ml.forecast(thinned, hours, random_seed=1)
        paths = ml.sample_paths(thinned, every_step=True).sel(subject=99)
        save(ml.plot_paths(paths, future), "new-patient")
