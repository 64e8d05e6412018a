"""The paper's study of cost against MSE: `python -m benchmarks.paper [--full]`.

Each chain of a run is one independent repeat of the estimator. `--full` takes the paper's targets,
burn-in and 50 repeats, and needs days. Finished cases are kept in `output/`: delete them to
measure again.
"""

import itertools
import json
import sys
import time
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
AUTOCORRELATION_TIMES = 20  #: The least length of the first level's chain.
#: At each target, from the loosest. The ends weigh most in a slope.
REPEATS = {"paper": (128, 24, 24, 40), "sparse": (256, 48, 48, 80), "comparison": (48, 32, 32)}
#: In three dimensions the paper's 120 leave the likelihood too noisy; None has warm-up choose.
MODEL_2_PARTICLES = {"paper": 120 if FULL else 480, "sparse": None}


def plans(number, spacing, scheme, autocorrelation):
    """Yield the paper's plans, with a chain for each repeat, from its loosest target down."""
    # Euler takes Milstein's rate: its own plan would pass level 13.
    beta = {"heun": 3, "rk4": 4}.get(scheme, 2) if number < 3 else 2
    if scheme == "heun" and spacing == "sparse":
        beta = 2  # Its true rate. Where the step matters, a plan for rate 3 leaves too much bias.

    def plan(target):
        return ml.paper_plan(target**0.5, beta, first_level=1, chains=1)

    loosest = 2e-2 if number == 3 else 2e-3
    if FULL:
        yield from (plan(loosest / 10**n) | {"chains": 50} for n in range(4))
        return
    is_comparison = scheme in ("euler", "milstein")
    if is_comparison and number < 3:
        loosest *= 4  # A plan for their rate costs about four times Heun's.
    # A chain that is short beside its autocorrelation has an MSE that does not yet fall as 1/draws.
    loosest *= min(1, plan(loosest)["draws"][0] / (AUTOCORRELATION_TIMES * autocorrelation))
    repeats = REPEATS["comparison" if is_comparison else spacing]
    if (number, spacing, scheme) == (1, "sparse", "heun"):
        # Here the corrections carry most of the variance, so their chains must be long too.
        loosest, repeats = loosest / 4, REPEATS["paper"]
    for n, chains in enumerate(repeats):
        yield plan(loosest / 4**n) | {"chains": chains}


def run(model, seed, **plan):
    """Return the terms by level and chain, the run, and a chain's CPU seconds with its warm-up."""
    began = time.process_time()
    options = {"tune": 8000 if FULL else 100, "cores": 1, "progressbar": False, "random_seed": seed}
    with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):  # Chains are short.
        result = ml.sample_multilevel(**plan, **options, model=model)
    seconds, whole = (time.process_time() - began) / plan["chains"], read_result(result)
    terms = [
        sum(
            sign * np.average(sample.values[..., 0], axis=1, weights=sample.weights + 1e-300)
            for sign, sample in term.signed_samples
        )
        for term in whole.telescope(["theta"]).terms
    ]
    return np.array(terms), whole, seconds


def score(terms, exact):
    """Return the MSE of a sum of one term from each level, and that figure's standard error.

    Levels are independent, so any choice of a chain at each is a repeat. This is the mean over all
    such choices, which is less noisy than that over chains with one index.
    """
    bias2, variances = (terms.mean(axis=1).sum() - exact) ** 2, terms.var(axis=1)
    scatter = 2 * (variances**2).sum() + 4 * bias2 * variances.sum()  # For normal terms.
    return {"mse": bias2 + variances.sum(), "mse error": (scatter / terms.shape[1]) ** 0.5}


def single_level(model, level, exact):
    """Measure the squared bias, the variance and time of a draw, and the time to warm up."""
    warm_up = run(model, 0, levels=(level, level), draws=10, chains=8)[2]
    draws = 40_000 if FULL else 3000
    [estimates], whole, seconds = run(model, 1, levels=(level, level), draws=draws, chains=16)
    [term] = whole.telescope(["theta"]).terms
    return {
        "level": level,
        "bias2": max((estimates.mean() - exact) ** 2 - term.mcse.item() ** 2, 0),
        "variance": term.variance.item(),
        "autocorrelation": term.variance.item() / term.fine.values.var(),
        "draw_seconds": (seconds - warm_up) / draws,
        "warm_up": warm_up,
    }


def study(number, spacing, scheme, replicate=0):
    """Measure one case. Another `replicate` takes other seeds for its multilevel runs."""
    suffix = "-full" * FULL + f"-{replicate}" * bool(replicate)
    stored = OUTPUT / f"paper-{number}-{spacing}-{scheme}{suffix}.json"
    if stored.exists():
        return json.loads(stored.read_text())
    quiet_pymc()
    times = SPACINGS[spacing][: 6 if (number, spacing) == (2, "sparse") else None]
    particles = MODEL_2_PARTICLES[spacing] if number == 2 else 120
    y = paper_models.data(number, times)
    model, exact = (
        paper_models.build(number, times, y, scheme=scheme, particles=particles),
        posterior_mean(number, times, y),
    )
    singles = [single_level(model, level, exact) for level in range(2 if spacing == "paper" else 4)]
    points, first_seed = [], 10_000 * replicate + 1000 * number + 10 * SCHEMES.index(scheme)
    case_plans = plans(number, spacing, scheme, singles[1]["autocorrelation"])
    for seed, plan in enumerate(case_plans, start=first_seed):
        terms, _, seconds = run(model, seed, **plan)
        steps = sum(draws * 2**level for level, draws in enumerate(plan["draws"], start=1))
        points.append(
            {"cost": steps, "seconds": seconds, "terms": terms.tolist()} | score(terms, exact)
        )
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
    """Return the least CPU time in which one level reaches an MSE, and that level."""
    return min(
        (
            s["warm_up"] + s["draw_seconds"] * s["variance"] / (mse - s["bias2"])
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
    seconds, level = best_single(record["singles"], last["mse"])
    return {key: record[key] for key in ("spacing", "model", "scheme")} | {
        "autocorrelation": record["singles"][1]["autocorrelation"],
        "slope": 1 / fit[0],
        "slope error": covariance[0, 0] ** 0.5 / fit[0] ** 2,
        "last mse": last["mse"],
        "multilevel s": last["seconds"],
        "single s": seconds,
        "its level": level,
        "saving": seconds / last["seconds"],
    }


def plot(records, spacing):
    figure, panels = plt.subplots(2, 3, figsize=(12, 7), layout="constrained", sharex="col")
    for record in (each for each in records if each["spacing"] == spacing):
        points, (steps, seconds) = pd.DataFrame(record["points"]), panels[:, record["model"] - 1]
        colour = f"C{SCHEMES.index(record['scheme'])}"
        label = f"{record['scheme']}, slope {summarise(record)['slope']:.2f}"
        steps.loglog(points["mse"], points["cost"], "o-", color=colour, label=label)
        seconds.loglog(points["mse"], points["seconds"], "o-", color=colour)
        mses = np.geomspace(points["mse"].min(), points["mse"].max())
        seconds.loglog(
            mses, [best_single(record["singles"], mse)[0] for mse in mses], "--", color=colour
        )
        steps.set(title=f"Model {record['model']}")
        steps.legend(frameon=False)
        seconds.set(xlabel="MSE")
    panels[0, 0].set(ylabel="the paper's cost: draws times steps")
    panels[1, 0].set(ylabel="CPU seconds (dashed: best single level)")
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
