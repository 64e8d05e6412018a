"""Time default fits of one case: `python -m benchmarks.fit CASE SEEDS`, which prints JSON.

It uses only the public interface, so `benchmarks.compare` can run it on another commit.
"""

import functools
import json
import sys
import time
import warnings

import arviz as az
import numpy as np
import pymc as pm

import pymc_mlsrk as ml
from benchmarks import cases, panel_cases
from benchmarks.harness import quiet_pymc, use_one_core
from benchmarks.workloads import GBM, NONLINEAR

MODELS = {
    "gbm": GBM.model,
    "nonlinear": NONLINEAR.model,
    "GBP/USD": lambda: cases.build(cases.exchange_rate)[0],
    "Lotka-Volterra": lambda: cases.build(cases.lotka_volterra)[0],
    "theophylline": lambda: cases.build(panel_cases.theophylline)[0],
}


def least_ess(trace, model):
    names = [rv.name for rv in model.free_RVs if not rv.name.endswith("_key")]
    return float(az.summary(trace, var_names=names, round_to=6)["ess_bulk"].min())


def fit(model, seed):
    """Return one chain, and its least ESS a CPU second, with warm-up and without compiling."""
    with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):
        trace = pm.sample(
            step=ml.MLSRK(model=model),
            chains=1,
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
            model=model,
        )
    seconds = trace.posterior.attrs["sampling_time"]  # On one core, no less than CPU time.
    return trace, least_ess(trace, model) / seconds


def measure(model, seeds):
    """Return the median speed over some seeds, and the first chain's choices."""
    traces, speeds = zip(*map(functools.partial(fit, model), range(seeds)), strict=True)
    stats = traces[0].sample_stats
    guide = ("off", "next", "all")[int(stats["guide"][0, 0]) if "guide" in stats else 0]
    return {
        "ESS/s": float(np.median(speeds)),
        "filter": f"{guide}, {int(stats['particles'][0, 0])}",
    }


def compile_time(states):
    """Return the seconds from declaration to a step, for a new model once the loop is compiled."""
    ml.MLSRK(model=cases.build(cases.square)[0])
    began = time.process_time()
    case = (cases.ring, states) if states else (cases.lotka_volterra,)
    ml.MLSRK(model=cases.build(*case)[0])
    return time.process_time() - began


if __name__ == "__main__":
    quiet_pymc()
    use_one_core()
    name, number = sys.argv[1], int(sys.argv[2])
    print(
        json.dumps(compile_time(number) if name == "compile" else measure(MODELS[name](), number))
    )
