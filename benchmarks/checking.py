"""What the checks of a model cost, beside its fit: `python -m benchmarks.checking`."""

import time

import numpy as np
import pymc as pm

import pymc_mlsrk as ml
from benchmarks import cases, panel_cases
from benchmarks.harness import quiet_pymc, show, use_one_core
from examples import interest_rate

CHECKS = [ml.one_step, ml.log_evidence, ml.predictive_score]


def linear(rows):
    rng = np.random.default_rng(0)
    walk = pm.LogNormal("walk", 0, 1)
    error = pm.LogNormal("error", 0, 1)
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: 0,
        diffusion=lambda x, t: walk,
        observation=lambda x, t: pm.Normal.dist(x, error),
        x0=0.0,
        t0=0,
        times=np.arange(1, rows + 1),
        observed=rng.normal(size=rows).cumsum() + rng.normal(size=rows),
    )


def costs(name, model):
    """Return CPU seconds at the defaults, once all is compiled."""
    options = {"random_seed": 0, "progressbar": False, "model": model}
    pm.sample(10, tune=10, chains=1, compute_convergence_checks=False, **options)
    began = time.process_time()
    trace = pm.sample(cores=1, **options)
    row = {"model": name, "fit": time.process_time() - began}
    for check in CHECKS:
        began = time.process_time()
        check(trace, **options)
        row[check.__name__] = time.process_time() - began
    return row


def main():
    quiet_pymc()
    use_one_core()
    models = {
        "a noisy walk, 100 rows": cases.build(linear, 100)[0],
        "a noisy walk, 1,000 rows": cases.build(linear, 1000)[0],
        "the bill rate, power law": interest_rate.build(interest_rate.load_rates(), None, level=3),
        "theophylline": cases.build(panel_cases.theophylline)[0],
    }
    show("CPU seconds", (costs(*each) for each in models.items()))


if __name__ == "__main__":
    main()
