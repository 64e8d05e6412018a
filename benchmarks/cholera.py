"""One series with 18 parameters, for about an hour: `python -m benchmarks.cholera`.

It needs the data in `../shared/cases`.
"""

import time

import arviz as az
import numpy as np
import pymc as pm

from benchmarks import cases
from benchmarks.harness import quiet_pymc, show, use_one_core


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


if __name__ == "__main__":
    main()
