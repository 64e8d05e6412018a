"""What the ladder saves over one level, and how it scales: `python -m benchmarks.ladder`.

Name some of `PARTS` to run only those; `--seeds=2` gives a quick look. It needs the data in
`../shared/cases`, and Dask.
"""

import functools
import heapq
import os
import sys
import time
import warnings
from collections import defaultdict
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm

import pymc_mlsrk as ml
from benchmarks import cases
from benchmarks.harness import ALL_CORES, quiet_pymc, show, use_one_core
from benchmarks.schemes import best_single_level, settings_of, timed, with_data

SEEDS = range(next((int(a.removeprefix("--seeds=")) for a in sys.argv if "--seeds=" in a), 10))


def ou100(scheme):
    data = pd.read_csv(cases.FOLDER / "ou100.csv")
    with pm.Model() as model:
        rate, sigma = (pm.math.exp(pm.Normal(name, 0, 0.5)) for name in ("log_rate", "log_sigma"))
        ml.ObservedSDE(
            "y",
            drift=lambda x, t: -rate * x,
            diffusion=lambda x, t: sigma,
            observation=lambda x, t: pm.Normal.dist(x, 0.5),
            x0=0.0,
            t0=0,
            times=data["time"],
            observed=data["y"],
            scheme=scheme,
        )
    return model


#: Each case's model and rmse. All declare the default level, 3.
CASES = {
    "ou100, Euler": (lambda: ou100("euler"), None),
    "Model 3, Heun": (lambda: with_data("Model 3", "heun"), 0.005),
    "one-month rate": (lambda: cases.build(cases.one_month_rate)[0], None),
    "ou100, Heun": (lambda: ou100("heun"), None),
    "Model 3, srk15": (lambda: with_data("Model 3", "srk15"), 0.005),
    "additive, srk15": (lambda: with_data("nonlinear additive", "srk15"), 0.005),
}
FINE_LEVELS, ONE_LEVEL = list(CASES)[:3], list(CASES)[3:]


def compiled(name):
    """Return a case's model and rmse, after a short run that leaves nothing to compile."""
    build, rmse = CASES[name]
    with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):
        timed(model := build(), 0, levels=(1, 2), draws=10, tune=0, chains=1)
    return model, rmse


def against_one_level(name):
    model, rmse = compiled(name)
    results = [timed(model, seed, rmse=rmse)[0] for seed in SEEDS]
    plan = best_single_level(results, rmse)
    # The same runs again, in turns with the rival's, since a shared machine's speed drifts.
    seconds, alone = np.transpose(
        [[timed(model, seed, **each)[1] for each in ({"rmse": rmse}, plan)] for seed in SEEDS]
    )
    return {
        "case": name,
        "last level": np.median([settings_of(result)["levels"][-1] for result in results]),
        "seconds": np.median(seconds),
        "range": f"{min(seconds):.1f}-{max(seconds):.1f}",
        "best single level": plan["levels"][0],
        "its seconds": np.median(alone),
        "saving": np.median(alone / seconds),
    }


def savings():
    """The target is a saving of at least 2."""
    yield from map(against_one_level, FINE_LEVELS)


def one_level_is_enough():
    """The target is a cost of at most 1.25."""
    for row in map(against_one_level, ONE_LEVEL):
        yield {"cost": 1 / row.pop("saving")} | row


@functools.cache
def rate_and_trace():
    model, _ = compiled("one-month rate")
    with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):  # Of its step.
        trace = pm.sample(500, chains=4, cores=1, random_seed=0, progressbar=False, model=model)
    return model, trace


def two_workers():
    """Wall time in the corrections of `refine`. The target is a speed-up of at least 1.7."""
    from distributed import Client, get_task_stream

    from pymc_mlsrk.multilevel.execution.ladder import Ladder

    (model, trace), extend, spent = rate_and_trace(), Ladder._draw, []

    def clocked(ladder, levels):
        began = time.perf_counter()
        extend(ladder, levels)
        if any(each.drawn_by is not each for each in levels):
            spent.append(time.perf_counter() - began)

    os.sched_setaffinity(0, sorted(ALL_CORES)[:2])
    rows, local = [], {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    for workers in (1, 2, 2, 1):  # So that a drift in the machine's speed favours neither.
        with (
            Client(n_workers=workers, **local) as client,
            mock.patch.object(Ladder, "_draw", clocked),
        ):
            options = {"executor": client, "progressbar": False, "model": model}
            ml.refine(trace, rmse=1.0, random_seed=0, **options)  # The workers load the code.
            for seed in SEEDS:
                spent.clear()
                with get_task_stream(client) as stream:
                    began = time.perf_counter()
                    ml.refine(trace, random_seed=seed, **options)
                    whole = time.perf_counter() - began
                spans = (span for task in stream.data for span in task["startstops"])
                busy = sum(s["stop"] - s["start"] for s in spans if s["action"] == "compute")
                rows.append((workers, sum(spent), whole, busy))
    use_one_core()
    seconds = pd.DataFrame(rows, columns=["workers", "corrections", "all of refine", "in tasks"])
    for part, (one, two) in seconds.groupby("workers").sum().items():
        yield {"part": part, "one worker": one, "two": two, "speed-up": one / two}


def makespan(jobs, workers):
    """Return the time for independent jobs, each given to the worker that is free first."""
    ends = [0.0] * workers
    for seconds in jobs:
        heapq.heapreplace(ends, ends[0] + seconds)
    return max(ends)


def many_workers():
    """Time each task on one core, and work out what more workers would make of them."""
    from pymc_mlsrk.multilevel.execution import workers

    (model, trace), rounds, batches = rate_and_trace(), [], []
    run, perform = workers.Workers.run, workers.perform

    def new_round(*arguments):
        rounds.append(defaultdict(float))
        run(*arguments)

    def clocked(target, task):
        began = time.process_time()
        segment = perform(target, task)
        seconds, is_batch = time.process_time() - began, task.origins is not None
        rounds[-1][task.id if is_batch else task.id[:2]] += seconds  # A chain is one job.
        batches.extend([seconds] * is_batch)
        return segment

    options = {"cores": 1, "random_seed": 0, "progressbar": False, "model": model}
    runs = {
        "sample_multilevel": lambda: ml.sample_multilevel(**options),
        "refine": lambda: ml.refine(trace, **options),
    }
    for name, start in runs.items():
        rounds.clear()
        batches.clear()
        with (
            mock.patch.object(workers.Workers, "run", new_round),
            mock.patch.object(workers, "perform", clocked),
        ):
            began = time.process_time()
            start()
        planning = time.process_time() - began - sum(sum(each.values()) for each in rounds)
        row = {"run": name, "batches": len(batches), "median batch": np.median(batches)}
        yield row | {
            "planning": planning,
            **{
                f"{count} workers": planning + sum(makespan(r.values(), count) for r in rounds)
                for count in (1, 4, 64, 1000)
            },
        }


PARTS = [savings, one_level_is_enough, two_workers, many_workers]

if __name__ == "__main__":
    quiet_pymc()
    use_one_core()
    for part in [part for part in PARTS if part.__name__ in sys.argv] or PARTS:
        show(part.__name__.replace("_", " "), part())
