"""The cost of an update, and effective samples against nutpie: `python -m benchmarks.sampling`."""

import os
import time

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_mlsrk as ml
from benchmarks.harness import ALL_CORES, quiet_pymc, race, show, use_one_core
from benchmarks.workloads import FILTER_WORKLOADS, GBM, NONLINEAR, bare_filter

QUIET = {"progressbar": False, "compute_convergence_checks": False, "chains": 2}
NAMES = ["theta", "sigma"]


def update_cost(cores):
    """Return the wall time of one update in a chain after warm-up, over that of a filter call."""
    workload = FILTER_WORKLOADS[0]
    model, ratios = workload.model(guide="off"), []
    bare = {"bare": bare_filter(model, workload.truth)}
    for seed in range(5):
        stamps = {0: [], 1: []}

        def stamp(trace, draw, stamps=stamps):
            if not draw.tuning:
                stamps[draw.chain].append(time.perf_counter())

        before = race(bare, rounds=3)["bare"]
        trace = pm.sample(
            1000, tune=200, cores=cores, callback=stamp, random_seed=seed, model=model, **QUIET
        )
        updates = trace.sample_stats["updates"].values[:, 1:].sum()
        seconds = sum(each[-1] - each[0] for each in stamps.values()) / updates
        ratios.append(seconds / np.mean([before, race(bare, rounds=3)["bare"]]))
    return float(np.median(ratios))


def latent_path_model(workload):
    """The same level's posterior with the Brownian increments as variables."""
    steps = 2**workload.level
    h, count = workload.times[0] / steps, steps * len(workload.times)
    with pm.Model() as model:
        p = workload.priors()
        dw = pm.Normal("z", shape=(count, workload.noises)) * h**0.5
        if workload is GBM:  # Each step multiplies the state, so its log is a cumulative sum.
            growth = workload.heun_step(pt, p, [1.0], h, [dw])[0]
            means = np.log(workload.x0[0]) + pt.cumsum(pt.log(growth), axis=0)
        else:  # The states do not interact, so both take the scalar step as one vector.
            means = pytensor.scan(
                lambda w, x, theta, sigma: workload.heun_step(
                    pt, {"theta": theta, "sigma": sigma}, [x], h, [w]
                )[0],
                sequences=dw,
                outputs_info=pt.as_tensor(np.array(workload.x0)),
                non_sequences=[p[name] for name in NAMES],
                return_updates=False,
            )
        pm.Normal("y", means[steps - 1 :: steps], workload.error_sd, observed=workload.data())
    return model


def effective_rates(workload):
    """Return effective samples a CPU second, with warm-up and without compiling, by sampler."""
    import nutpie

    compiled, model = (
        nutpie.compile_pymc_model(latent_path_model(workload), var_names=NAMES),
        workload.model(),
    )
    rates, means = {"pymc_mlsrk": [], "nutpie": []}, {"pymc_mlsrk": [], "nutpie": []}
    for seed in range(5):
        began = time.process_time()
        theirs = nutpie.sample(compiled, chains=2, cores=1, seed=seed, progress_bar=False)
        their_seconds = time.process_time() - began
        ours = pm.sample(
            step=ml.MLSRK(model=model), cores=1, random_seed=seed, model=model, **QUIET
        )
        our_seconds = ours.posterior.attrs["sampling_time"]  # On one core, no less than CPU time.
        for name, trace, seconds in (
            ("pymc_mlsrk", ours, our_seconds),
            ("nutpie", theirs, their_seconds),
        ):
            table = az.summary(trace, var_names=NAMES, round_to=6).loc[NAMES]
            rates[name].append(table["ess_bulk"].min() / seconds)
            means[name].append(table[["mean", "mcse_mean"]].to_numpy().T)
    (ours, our_error), (theirs, their_error) = (np.mean(each, axis=0) for each in means.values())
    if not (abs(ours - theirs) < 4 * np.hypot(our_error, their_error) / 5**0.5).all():
        raise SystemExit(f"The posterior means disagree on {workload.name}: {ours}, {theirs}")
    row = {name: float(np.median(each)) for name, each in rates.items()}
    return {"workload": workload.name, **row, "ratio": row["pymc_mlsrk"] / row["nutpie"]}


def main():
    quiet_pymc()
    rows = []
    for cores in (1, 2):
        os.sched_setaffinity(0, sorted(ALL_CORES)[:cores])
        rows.append({"cores": cores, "update / filter call": update_cost(cores)})
    show("A PMMH update inside pm.sample (gbm, 2 steps)", rows)
    use_one_core()
    show("Effective samples a CPU second", [effective_rates(each) for each in (GBM, NONLINEAR)])


if __name__ == "__main__":
    main()
