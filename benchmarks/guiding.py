"""What guides gain, against blind filters and two peers: `python -m benchmarks.guiding`.

Name some of `PARTS` to run only those. It needs the data in `../shared/cases`.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from benchmarks import cases, multiplicative_cases
from benchmarks.filters import mean_likelihood
from benchmarks.fit import MODELS, fit, least_ess, measure
from benchmarks.harness import race, run_parts
from benchmarks.workloads import bare_filter

ROOT = Path(__file__).parents[1]
ONE_EULER_STEP = {"scheme": "euler", "level": 0}


def noise():
    """Particles for a log-likelihood variance of one, and the log of the mean likelihood."""
    rows = {
        "GBP/USD": (cases.exchange_rate, {}, 512, 8),
        "Lotka-Volterra": (cases.lotka_volterra, {}, 8192, 8),
        "building": (cases.building, {"scheme": "srk15", "level": 5}, None, 16),
        "one-month rate, 1 Euler step": (cases.one_month_rate, ONE_EULER_STEP, None, 8),
        "one-month rate, 256 steps": (cases.one_month_rate, {"level": 8}, None, 32),
        "ten-year rate, 1 Euler step": (cases.ten_year_rate, ONE_EULER_STEP, None, 8),
        "S&P 500, 1 Euler step": (cases.stock_index, ONE_EULER_STEP, None, 1000),
    }
    for name, (case, options, blind, guided) in rows.items():
        model, truth = cases.build(case, **options)
        for guide, count in (("off", blind), ("next", guided), ("all", guided)):
            if count:
                run = bare_filter(model, truth, particles=count, guide=guide)
                logs = np.array([run(key) for key in range(100)])
                mean, error = mean_likelihood(logs.__getitem__, len(logs))
                row = {"case": name, "guide": guide, "particles": count}
                needed = count * logs.var() if np.isfinite(logs).all() else np.inf
                yield row | {"needed": needed, "log-likelihood": f"{mean:.4f} ± {error:.4f}"}


def default_fits():
    for name, seeds in (("gbm", 5), ("nonlinear", 5), ("GBP/USD", 3)):
        yield {"case": name, **measure(MODELS[name](), seeds)}


def where_guides_fail():
    rows = {
        "double well, 0.5": (cases.double_well, 0.5),
        "double well, 0.05": (cases.double_well, 0.05),
        "square": (cases.square,),
    }
    for name, case in rows.items():
        seeds = 1 if name == "double well, 0.05" else 5
        auto, off = (measure(cases.build(*case, guide=g)[0], seeds) for g in ("auto", "off"))
        yield {"case": name, **auto, "off": off["ESS/s"], "ratio": auto["ESS/s"] / off["ESS/s"]}


def multiplicative_noise(seeds=10):
    """The speed of "auto" over that of "off" at each seed, which should never be under 0.7."""
    rows = {
        "GBM, volatility 1": (multiplicative_cases.gbm,),
        "GBM, volatility 0.5": (multiplicative_cases.gbm, 0.5, 0.5, 0.5),
        "logistic": (multiplicative_cases.logistic,),
        "square root": (multiplicative_cases.square_root,),
    }
    return _against_off(rows, seeds)


def more_multiplicative_noise(seeds=10):
    """The same, on models that take longer."""
    rows = {
        "GBM, error 0.2": (multiplicative_cases.gbm, 1.0, 0.5, 0.2),
        "Gompertz": (multiplicative_cases.gompertz,),
        "two competitors": (multiplicative_cases.competitors,),
        "a panel of GBMs": (multiplicative_cases.gbm_panel,),
    }
    return _against_off(rows, seeds)


def _against_off(rows, seeds):
    for name, case in rows.items():
        auto, off = (cases.build(*case, guide=guide)[0] for guide in ("auto", "off"))
        ratios, guided = [], 0
        for model in (auto, off):  # Compiling is not counted.
            pm.sample(5, tune=5, chains=1, model=model, progressbar=False, random_seed=0)
        for seed in range(seeds):
            (trace, speed), (_, blind) = fit(auto, seed), fit(off, seed)
            ratios.append(speed / blind)
            guided += bool(trace.sample_stats["guide"].any())
        yield {"case": name, "guided": guided, "least": min(ratios), "median": np.median(ratios)}


def latent_bridge_model(steps=4):
    """The one-month rate, with the points between rows as a non-centred diffusion bridge."""
    rates = pd.read_csv(cases.FOLDER / "irates_1m.csv")["rate"].to_numpy()
    h, x, end = 1 / 12 / steps, rates[:-1], rates[1:]
    with pm.Model() as model:
        intercept, slope, scale, power = cases.rate_priors()
        z, log_weight = pm.Normal("z", shape=(steps - 1, len(x))), 0
        for n in range(steps):
            spread, left = scale * x**power * h**0.5, steps - n
            moved = end
            if left > 1:
                width = spread * (1 - 1 / left) ** 0.5
                moved = x + (end - x) / left + width * z[n]
                log_weight += pt.log(width) + z[n] ** 2 / 2
            log_weight += pm.logp(pm.Normal.dist(x + h * (intercept + slope * x), spread), moved)
            x = moved
        pm.Potential("path", log_weight.sum())
    return model


def against_nutpie():
    import nutpie

    model, truth = cases.build(cases.one_month_rate, scheme="euler", level=2)
    compiled = nutpie.compile_pymc_model(latent_bridge_model(), var_names=list(truth))
    rows = []
    for seed in range(5):
        began = time.process_time()
        theirs = nutpie.sample(compiled, chains=1, cores=1, seed=seed, progress_bar=False)
        their_speed = least_ess(theirs, model) / (time.process_time() - began)
        ours, our_speed = fit(model, seed)
        powers = (float(trace.posterior["power"].mean()) for trace in (ours, theirs))
        rows.append([our_speed, their_speed, *powers])
    ours, theirs, our_power, their_power = np.median(rows, axis=0)
    if abs(our_power - their_power) > 0.02:  # A fifth of its sd.
        raise SystemExit(f"The mean powers disagree: {our_power}, {their_power}")
    yield {"ESS/s": ours, "nutpie": theirs, "ratio": ours / theirs, "mean power": our_power}


def cholera_against_pypomp(particles=2500):
    from benchmarks.peer_filters import pypomp_cholera

    runners = {
        "pymc_mlsrk": bare_filter(*cases.build(cases.cholera), particles=particles),
        "pypomp": pypomp_cholera(particles),
    }
    seconds = race(runners, rounds=3)
    for name, run in runners.items():
        mean, error = mean_likelihood(run, 12)
        ratio = seconds[name] / seconds["pymc_mlsrk"]
        yield {
            "filter": name,
            "s": seconds[name],
            "ratio": ratio,
            "mean": f"{mean:.1f} ± {error:.1f}",
        }


def peak_megabytes(model, truth):
    """Return the memory that a guided filter and its first call take, once compiled."""
    bare_filter(model, truth, particles=8, guide="all")(0)
    tracemalloc.start()
    bare_filter(model, truth, particles=8, guide="all")(0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def growth():
    for rows in (1000, 10_000):
        model, truth = cases.build(cases.simulated_volatility, rows)
        yield {"case": f"{rows} rows", **measure(model, 3), "MB": peak_megabytes(model, truth)}
    for states in (2, 10, 30):
        model, truth = cases.build(cases.ring, states)
        call = race({"call": bare_filter(model, truth, particles=8, guide="all")}, rounds=3)["call"]
        speed = measure(model, 1) if states < 30 else {}
        yield {"case": f"{states} states", **speed, "ms a call": 1e3 * call}


def compiling():
    """Seconds to compile a new model, each in a process of its own with an empty cache."""
    for states in (0, 2, 10, 30):
        command = [sys.executable, "-m", "benchmarks.fit", "compile", str(states)]
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"PYMC_MLSRK_CACHE": cache}
            seconds = json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))
        yield {"model": f"{states} states" if states else "Lotka-Volterra", "s": seconds}


PARTS = [
    noise,
    default_fits,
    against_nutpie,
    cholera_against_pypomp,
    where_guides_fail,
    multiplicative_noise,
    more_multiplicative_noise,
    growth,
    compiling,
]

if __name__ == "__main__":
    run_parts(PARTS)
