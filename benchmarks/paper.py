"""The paper's study of cost against MSE: `python -m benchmarks.paper [--full]`.

Each chain of a run is one independent repeat of the estimator. `--full` takes the paper's targets,
burn-in and 50 repeats, and needs days. Finished cases are kept in `output/`: delete them to
measure again.
"""

import itertools
import json
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_mlsrk as ml
from benchmarks.harness import quiet_pymc, show
from benchmarks.paper_reference import posterior_mean
from examples import paper_models
from pymc_mlsrk.multilevel.storage.result import read_result

FULL = "--full" in sys.argv
OUTPUT = Path("output")
SPACINGS = {"paper": paper_models.DENSE, "sparse": paper_models.SPARSE}
SCHEMES = ("euler", "milstein", "heun", "rk4")
AUTOCORRELATION_TIMES = 20  #: The length of the first level's chain, at the loosest target.
BUDGET = 12  #: Counted work for each target of each case, in about seconds.
FEWEST_TARGETS, FEWEST_REPEATS, MOST_REPEATS = 3, 16, 128


def plan_for(number, scheme, target):
    """Return the paper's plan for an MSE. Euler takes rate 2: its own plan would pass level 13."""
    rates = {"rk4": 4, "heun": 3 if FULL else 2} if number < 3 else {}
    return ml.paper_plan(target**0.5, rates.get(scheme, 2), first_level=1, chains=1)


def plans(number, scheme, first_level):
    """Yield the plans, with a chain for each repeat, given the first level's measurements."""
    if FULL:
        loosest = 2e-2 if number == 3 else 2e-3
        yield from (plan_for(number, scheme, loosest / 10**n) | {"chains": 50} for n in range(4))
        return
    # A chain that is short beside its autocorrelation has an MSE that does not yet fall as 1/draws.
    target, shortest = 0.2, AUTOCORRELATION_TIMES * first_level["autocorrelation"]
    while plan_for(number, scheme, target)["draws"][0] < shortest:
        target *= 0.9
    for n in itertools.count():
        plan = plan_for(number, scheme, target / 4**n)
        work = first_level["warm_up"] + first_level["draw_work"] * steps_of(plan) / 2
        if n >= FEWEST_TARGETS and FEWEST_REPEATS * work > 2 * BUDGET:
            return
        yield plan | {"chains": int(np.clip(BUDGET / work, FEWEST_REPEATS, MOST_REPEATS))}


def steps_of(plan):
    """Return the paper's cost: draws times steps."""
    return sum(draws * 2**level for level, draws in enumerate(plan["draws"], start=1))


def run(model, seed, **plan):
    """Return the terms by level and chain, the run, and a chain's counted work with its warm-up."""
    options = {"tune": 8000 if FULL else 100, "cores": 1, "progressbar": False, "random_seed": seed}
    with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):  # Chains are short.
        result = ml.sample_multilevel(**plan, **options, model=model)
    whole = read_result(result)
    terms = [
        sum(
            sign * np.average(sample.values[..., 0], axis=1, weights=sample.weights + 1e-300)
            for sign, sample in term.signed_samples
        )
        for term in whole.telescope(["theta"]).terms
    ]
    return np.array(terms), whole, whole.settings["cost"] / plan["chains"]


def score(terms, exact):
    """Return the MSE of a sum of one term from each level, and that figure's standard error.

    Levels are independent, so any choice of a chain at each is a repeat. This is the mean over all
    such choices, which is less noisy than that over chains with one index.
    """
    bias2, variances = (terms.mean(axis=1).sum() - exact) ** 2, terms.var(axis=1)
    scatter = 2 * (variances**2).sum() + 4 * bias2 * variances.sum()  # For normal terms.
    return {"mse": bias2 + variances.sum(), "mse error": (scatter / terms.shape[1]) ** 0.5}


def single_level(model, level, exact):
    """Measure the squared bias, the variance and work of a draw, and the work to warm up."""
    warm_up = run(model, 0, levels=(level, level), draws=10, chains=4)[2]
    draws = 40_000 if FULL else 2000
    [estimates], whole, work = run(model, 1, levels=(level, level), draws=draws, chains=8)
    [term] = whole.telescope(["theta"]).terms
    return {
        "level": level,
        "bias2": max((estimates.mean() - exact) ** 2 - term.mcse.item() ** 2, 0),
        "variance": term.variance.item(),
        "autocorrelation": term.variance.item() / term.fine.values.var(),
        "draw_work": (work - warm_up) / draws,
        "warm_up": warm_up,
    }


def study(number, spacing, scheme):
    """Measure one case."""
    stored = OUTPUT / f"paper-{number}-{spacing}-{scheme}{'-full' * FULL}.json"
    if stored.exists():
        return json.loads(stored.read_text())
    quiet_pymc()
    times = SPACINGS[spacing][: 6 if (number, spacing) == (2, "sparse") else None]
    particles = 120 if FULL else None
    y = paper_models.data(number, times)
    model, exact = (
        paper_models.build(number, times, y, scheme=scheme, particles=particles, guide="off"),
        posterior_mean(number, times, y),
    )
    singles = [single_level(model, level, exact) for level in range(2 if spacing == "paper" else 4)]
    points, first_seed = [], 1000 * number + 10 * SCHEMES.index(scheme)
    for seed, plan in enumerate(plans(number, scheme, singles[1]), start=first_seed):
        terms, _, work = run(model, seed, **plan)
        points.append({"cost": steps_of(plan), "work": work} | score(terms, exact))
    # Go on until a finer level has been seen to cost more.
    while (best := best_single(singles, points[-1]["mse"]))[0] == np.inf or (
        best[1] == len(singles) - 1
    ):
        singles.append(single_level(model, len(singles), exact))
    record = {
        "model": number,
        "spacing": spacing,
        "scheme": scheme,
        "exact": exact,
        "points": points,
        "singles": singles,
    }
    stored.write_text(json.dumps(record))
    return record


def best_single(singles, mse):
    """Return the least work in which one level reaches an MSE, and that level."""
    return min(
        (
            s["warm_up"] + s["draw_work"] * s["variance"] / (mse - s["bias2"])
            if mse > s["bias2"]
            else np.inf,
            s["level"],
        )
        for s in singles
    )


def summarise(record):
    points = pd.DataFrame(record["points"])
    # The noise is in the MSE, so that is regressed on the cost, and the slope inverted.
    weights = points["mse"] / points["mse error"]
    fit, covariance = np.polyfit(
        np.log(points["cost"]), np.log(points["mse"]), 1, w=weights, cov="unscaled"
    )
    last = points.iloc[-1]
    work, level = best_single(record["singles"], last["mse"])
    return {key: record[key] for key in ("spacing", "model", "scheme")} | {
        "autocorrelation": record["singles"][1]["autocorrelation"],
        "targets": len(points),
        "slope": 1 / fit[0],
        "slope error": covariance[0, 0] ** 0.5 / fit[0] ** 2,
        "last mse": last["mse"],
        "multilevel work": last["work"],
        "single work": work,
        "its level": level,
        "saving": work / last["work"],
    }


def plot(records, spacing):
    figure, panels = plt.subplots(2, 3, figsize=(12, 7), layout="constrained", sharex="col")
    for record in (each for each in records if each["spacing"] == spacing):
        points, (steps, work) = pd.DataFrame(record["points"]), panels[:, record["model"] - 1]
        colour = f"C{SCHEMES.index(record['scheme'])}"
        label = f"{record['scheme']}, slope {summarise(record)['slope']:.2f}"
        steps.loglog(points["mse"], points["cost"], "o-", color=colour, label=label)
        work.loglog(points["mse"], points["work"], "o-", color=colour)
        mses = np.geomspace(points["mse"].min(), points["mse"].max())
        work.loglog(
            mses, [best_single(record["singles"], mse)[0] for mse in mses], "--", color=colour
        )
        steps.set(title=f"Model {record['model']}")
        steps.legend(frameon=False)
        work.set(xlabel="MSE")
    panels[0, 0].set(ylabel="draws times steps")
    panels[1, 0].set(ylabel="counted work, about seconds\n(dashed: best single level)")
    figure.savefig(OUTPUT / f"paper-{spacing}.png", dpi=80)


def main():
    OUTPUT.mkdir(exist_ok=True)
    model = paper_models.build(3, [1.0])
    rates = ml.convergence_rates(
        {"theta": 1}, SCHEMES, levels=(3, 8), paths=10**6, random_seed=0, model=model
    )
    ml.plot_convergence(rates).savefig(OUTPUT / "paper-rates.png", dpi=80)
    show(
        "Model 3's rates",
        rates.groupby("scheme", sort=False)[["beta", "alpha"]].first().reset_index(),
    )

    cases = [  # The slowest come first, so that no core waits at the end.
        c
        for c in itertools.product((2, 1, 3), SPACINGS, SCHEMES[::-1])
        if c[2] != "milstein" or c[0] == 1
    ]
    with ProcessPoolExecutor() as pool:
        records = list(pool.map(study, *zip(*cases, strict=True)))
    records.sort(key=lambda r: (r["spacing"], r["model"], SCHEMES.index(r["scheme"])))
    show("Cost against MSE", list(map(summarise, records)))
    for spacing in SPACINGS:
        plot(records, spacing)


if __name__ == "__main__":
    main()
