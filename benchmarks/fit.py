"""Time default fits of one case: `python -m benchmarks.fit CASE SEEDS [driver]`, which prints JSON.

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
from benchmarks import cases, large_cases, panel_cases
from benchmarks.harness import quiet_pymc, use_one_core
from benchmarks.workloads import GBM, NONLINEAR

MODELS = {
    "gbm": GBM.model,
    "nonlinear": NONLINEAR.model,
    "GBP/USD": lambda: cases.build(cases.exchange_rate)[0],
    "Lotka-Volterra": lambda: cases.build(cases.lotka_volterra)[0],
    "theophylline": lambda: cases.build(panel_cases.theophylline)[0],
    "double well": lambda: cases.build(cases.double_well, 0.5, level=4)[0],
    "square": lambda: cases.build(cases.square)[0],
    "S&P 500": lambda: cases.build(cases.stock_index, scheme="euler", level=0)[0],
    "epidemic": lambda: cases.build(large_cases.epidemic)[0],
    "flexible drift": lambda: cases.build(large_cases.flexible)[0],
    "VAR panel": lambda: cases.build(large_cases.var_panel)[0],
    "stiff PK": lambda: cases.build(large_cases.stiff_pk)[0],
    "AnomAuth": lambda: cases.build(large_cases.anomauth)[0],
}


def least_ess(trace, model):
    names = [rv.name for rv in model.free_RVs if not rv.name.endswith("_key")]
    return float(az.summary(trace, var_names=names, round_to=6)["ess_bulk"].min())


def fit(model, seed):
    """Return one chain, and its least ESS a CPU second, with warm-up and without compiling.

    Its attrs have the CPU seconds in all, and those to the end of the search and of warm-up.
    """
    with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):
        step, seconds = ml.MLSRK(model=model), {}
        step_once = step.step

        def timed(point):
            began = seconds.setdefault("began", time.process_time())
            point, [stats] = step_once(point)
            seconds["s"] = time.process_time() - began
            if stats.get("kernel", 0) >= 0:
                seconds.setdefault("s to search", seconds["s"])
            if not step.tune:
                seconds.setdefault("s to warm up", seconds["s"])
            return point, [stats]

        step.step = timed
        trace = pm.sample(
            step=step,
            chains=1,
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
            model=model,
        )
    trace.posterior.attrs.update(seconds)
    return trace, least_ess(trace, model) / seconds["s"]


def measure(model, seeds):
    """Return the medians of the speed and the times over some seeds, and the first's choices."""
    traces, speeds = zip(*map(functools.partial(fit, model), range(seeds)), strict=True)
    stats = traces[0].sample_stats
    guide = ("off", "next", "all")[int(stats["guide"][0, 0]) if "guide" in stats else 0]
    times = ("s to search", "s to warm up", "s")
    return {
        "ESS/s": float(np.median(speeds)),
        **{
            name: float(np.median([each.posterior.attrs[name] for each in traces]))
            for name in times
        },
        "filter": f"{guide}, {int(stats['particles'][0, 0])}",
    }


def time_driver(model, seeds):
    """Return the median CPU seconds of `sample_multilevel` at the default accuracy."""
    ml.MLSRK(model=model)  # It compiles the filter.
    seconds = []
    for seed in range(seeds):
        began = time.process_time()
        with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):
            ml.sample_multilevel(cores=1, random_seed=seed, progressbar=False, model=model)
        seconds.append(time.process_time() - began)
    return {"s": float(np.median(seconds))}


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
    timer = time_driver if "driver" in sys.argv else measure
    print(json.dumps(compile_time(number) if name == "compile" else timer(MODELS[name](), number)))
