"""What the ladder saves over one level, and how it scales: `python -m benchmarks.ladder`.

Name some of `PARTS` to run only those, and some of `MODELS` likewise; `--seeds=2` gives a quick
look. It needs the data in `../shared/cases`, and Dask.
"""

import functools
import heapq
import os
import sys
import time
import warnings
from collections import defaultdict
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm

import pymc_mlsrk as ml
from benchmarks import cases, large_cases
from benchmarks.harness import ALL_CORES, quiet_pymc, show, use_one_core
from benchmarks.schemes import best_single_level, settings_of, timed, with_data
from benchmarks.workloads import GBM, NONLINEAR
from pymc_mlsrk.multilevel.driver import prepare
from pymc_mlsrk.posterior.level import Level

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


def paper(case, scheme):
    """One of the paper's models, with the speed workload's data and priors."""
    return case.model(scheme=scheme, level=3, particles=None)


#: All declare the default level, 3, but for the epidemic, which declares 1.
MODELS = {
    "Model 1": functools.partial(paper, GBM),
    "Model 3": functools.partial(paper, NONLINEAR),
    "long gaps": functools.partial(with_data, "Model 3"),
    "epidemic": lambda scheme: cases.build(large_cases.epidemic, scheme=scheme)[0],
    "one-month rate": lambda scheme: cases.build(cases.one_month_rate, scheme=scheme)[0],
    "OU": ou100,
}
CASES = [f"{name}, {scheme}" for name in MODELS for scheme in ("euler", "heun")]
CHOSEN = [case for case in CASES if any(a in case for a in sys.argv[1:])] or CASES
#: A single level that would take longer is timed for this long, and the rest is in proportion.
LONGEST = 4.0


@functools.cache
def compiled(case):
    """Return a case's model and its posterior sds, after a run that leaves nothing to compile."""
    name, scheme = case.split(", ")
    model = MODELS[name](scheme)
    problem = prepare(model, None, 1)
    problem.target.approximate_at(Level(0))
    result, _ = timed(model, 0, levels=(2, 3), draws=300, chains=2)
    names = settings_of(result)["free_variables"]
    return model, {name: result.posterior[name].std(("chain", "draw")) for name in names}


def single_level_seconds(model, seed, plan):
    """Time a single level: its warm-up in full, and then enough of its draws to scale up."""
    short = plan | {"draws": min(plan["draws"], 100)}
    result, seconds = timed(model, seed, **short)
    cost = ml.level_trace(result, plan["levels"][0]).sample_stats.attrs["cost_per_draw"]
    draws = min(plan["draws"], 100 + int(LONGEST / (4 * cost)))
    if draws == short["draws"]:
        return seconds
    longer = timed(model, seed, **plan | {"draws": draws})[1]
    return seconds + (longer - seconds) * (plan["draws"] - 100) / (draws - 100)


def against_one_level(case, share):
    """Compare the two at an rmse of a share of each variable's least posterior sd."""
    with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):
        model, sds = compiled(case)
        rmse = {name: share * float(sd.min()) for name, sd in sds.items()}
        results, seconds = zip(*(timed(model, seed, rmse=rmse) for seed in SEEDS), strict=True)
        plan = best_single_level(model, results, rmse)
        alone = [single_level_seconds(model, seed, plan) for seed in SEEDS]
    plans = list(map(settings_of, results))
    return {
        "case": case,
        "share": share,
        "levels": np.median([[each["levels"][n] for n in (0, -1)] for each in plans], axis=0),
        "from Gaussian": np.mean(["Gaussian" in each["plan"] for each in plans]),
        "seconds": np.median(seconds),
        "best single level": plan["levels"][0],
        "its seconds": np.median(alone),
        "saving": np.median(alone) / np.median(seconds),
    }


def savings():
    """The targets are 3 where level 5 or finer is needed, and 8 from level 8."""
    return (against_one_level(case, 0.01) for case in CHOSEN)


def default_accuracy():
    """The target is a saving of at least 0.8."""
    return (against_one_level(case, 0.05) for case in CHOSEN)


def figure():
    """Draw the manual's figure of time against accuracy."""
    from matplotlib.figure import Figure

    table = pd.DataFrame(
        against_one_level("long gaps, euler", s) for s in (0.1, 0.05, 0.02, 0.01, 0.005)
    )
    axes = Figure(figsize=(6, 3.8), layout="constrained").subplots()
    axes.loglog(table["share"], table["seconds"], "o-", label="sample_multilevel")
    axes.loglog(table["share"], table["its seconds"], "s--", label="the best single level")
    for _, row in table.iterrows():
        place = row["share"], row["its seconds"]
        axes.annotate(
            f"level {row['best single level']}",
            place,
            (2, -13),
            textcoords="offset points",
            fontsize=8,
        )
    axes.set(xlabel="rmse, in posterior sds", ylabel="CPU seconds", xlim=(0.12, 0.0035))
    axes.set_ylim(bottom=table["its seconds"].min() / 2)
    axes.set_xticks(table["share"], map(str, table["share"]))
    axes.set_xticks([], minor=True)
    axes.set_title("The paper's Model 3, seen at 15 unit gaps, under Euler's scheme")
    axes.legend(frameon=False)
    axes.figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "ladder.png", dpi=110)
    return table


@functools.cache
def rate_and_trace():
    model, _ = compiled("one-month rate, heun")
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
        seconds, is_batch = time.process_time() - began, task.id.source is not None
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


PARTS = [savings, default_accuracy, figure, two_workers, many_workers]

if __name__ == "__main__":
    quiet_pymc()
    use_one_core()
    for part in [part for part in PARTS if part.__name__ in sys.argv] or PARTS:
        show(part.__name__.replace("_", " "), part())
