"""One series with 18 parameters, for about an hour: `python -m benchmarks.cholera`.

It needs the data in `../shared/cases`.
"""

import time

import arviz as az
import numpy as np
import pymc as pm

from benchmarks import cases
from benchmarks.harness import quiet_pymc, show, use_one_core
from benchmarks.workloads import bare_filter


def guide_as_surrogate(model, draws):
    """Say how well the guide's likelihood, under one key, follows the bootstrap filter's.

    Leapfrog steps on it would be accepted only if their gap varied by less than about one.
    """
    blind = [bare_filter(model, each, particles=8192)(n) for n, each in enumerate(draws)]
    for guide in ("next", "all"):
        runs = [bare_filter(model, each, particles=8, guide=guide) for each in draws]
        began = time.process_time()
        gaps = np.array([run(0) for run in runs]) - blind
        seconds = (time.process_time() - began) / len(runs)
        low, middle, high = np.quantile(gaps, [0.25, 0.5, 0.75], method="nearest")
        yield {"guide": guide, "median gap": middle, "quartile range": high - low, "s": seconds}


def main():
    quiet_pymc()
    use_one_core()
    model, published = cases.build(cases.cholera, seasons_free=True)
    began = time.process_time()
    trace = pm.sample(
        400, tune=200, chains=1, initvals=published, random_seed=1, progressbar=False, model=model
    )
    seconds = time.process_time() - began
    table = az.summary(trace, var_names=list(published), round_to=6)
    table["sds away"] = (table["mean"] - np.hstack(list(published.values()))) / table["sd"]
    show(f"{seconds:.0f} CPU seconds", table[["mean", "sd", "ess_bulk", "sds away"]].reset_index())
    draws = [{k: trace.posterior[k].values[0, n] for k in published} for n in range(0, 400, 20)]
    show("The guide as a surrogate", guide_as_surrogate(model, draws))


if __name__ == "__main__":
    main()
