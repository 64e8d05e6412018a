"""Timing on one core, and tables."""

import logging
import os
import sys
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

ALL_CORES = os.sched_getaffinity(0)


def use_one_core():
    """Call before JAX starts, so that its thread pool has one core too."""
    os.sched_setaffinity(0, {min(ALL_CORES)})
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"


def quiet_pymc():
    logging.getLogger("pymc").setLevel(logging.ERROR)


def race(runners, rounds=9, seconds=0.15):
    """Return each runner's median seconds a call. They take turns, so noise hits all alike."""
    repeats = {}
    for name, run in runners.items():
        run(0)
        began = time.perf_counter()
        run(1)
        repeats[name] = max(1, int(seconds / (time.perf_counter() - began)))
    times = {name: [] for name in runners}
    for _ in range(rounds):
        for name, run in runners.items():
            began = time.perf_counter()
            for seed in range(repeats[name]):
                run(seed)
            times[name].append((time.perf_counter() - began) / repeats[name])
    return {name: float(np.median(each)) for name, each in times.items()}


def show(title, rows):
    if isinstance(rows, Iterator):  # Rows can take minutes, and a later one may fail.
        rows = [print(row, file=sys.stderr, flush=True) or row for row in rows]
    table = pd.DataFrame(rows)
    print(f"\n## {title}\n")
    print(table.to_string(index=False, float_format=lambda value: f"{value:.4g}"), flush=True)
    return table


def run_parts(parts):
    """Show, on one core, each part that the command line names; or all, if it names none."""
    quiet_pymc()
    use_one_core()
    for part in parts:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            show(part.__name__.replace("_", " "), part())
