"""Jumps and regimes: `python -m benchmarks.jumps [fits] [outbreak] [coupling]`.

It needs the data in `../shared/cases`, and `outbreak` needs pypomp.
"""

import time
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_mlsrk as ml
from benchmarks import cases, jump_cases
from benchmarks.harness import race, run_parts
from pymc_mlsrk.likelihood import ParticleFilter
from pymc_mlsrk.model.key import GUIDES, FilterChoice
from pymc_mlsrk.model.parameters import Parameters
from pymc_mlsrk.model.series import find_series
from pymc_mlsrk.results.rates import fitted_rate
from tests.jumping import models


def bare_fit(case, draws=1000, chains=2, **options):
    """The declaration and all warm-up are counted."""
    began = time.process_time()
    model, _ = cases.build(case, **options)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ml.MLSRKWarning)
        trace = pm.sample(
            draws, tune=draws, chains=chains, cores=1, random_seed=0, progressbar=False, model=model
        )
    seconds, stats = time.process_time() - began, trace.sample_stats.isel(chain=0, draw=0)
    table = az.summary(trace, var_names=["~y_key"], round_to=5)
    print(table[["mean", "sd"]], *(w.message for w in said if w.category is ml.MLSRKWarning))
    return {
        "case": case.__name__,
        **options,
        "CPU s": seconds,
        "R-hat": table["r_hat"].max(),
        "least ESS": table["ess_bulk"].min(),
        "filter": f"{GUIDES[int(stats['guide'])]}, {int(stats['particles'])}",
        "kernel": int(stats["kernel"]),
    }


def fits():
    yield bare_fit(jump_cases.merton)
    yield bare_fit(jump_cases.two_regimes, level=0)
    yield bare_fit(jump_cases.boarding_school)


def outbreak(particles=1024):
    """The filter beside pypomp's Euler-multinomial steps, eight a day. The target is 3 times."""
    from benchmarks import peer_filters

    model, params = cases.build(jump_cases.boarding_school)
    [series], vector = find_series(model), Parameters(model).of_params(params)["y"]
    likelihood = series.likelihood(None, FilterChoice("off", particles))
    runners = {
        "pymc_mlsrk": lambda key: likelihood.estimate(vector, key).log_likelihoods[0],
        "pypomp": peer_filters.pypomp_outbreak(series.table[:, 0], params, particles),
    }
    seconds = race(runners)
    for name, run in runners.items():
        logs = [run(key) for key in range(20)]
        ratio = seconds[name] / seconds["pymc_mlsrk"]
        yield {"filter": name, "ms": 1e3 * seconds[name], "ratio": ratio, "log": np.mean(logs)}


def coupling(levels=range(5, 10), keys=400):
    """The rates at which the paths' squared distance and the likelihoods' log ratio shrink."""
    found = {
        "constant rate": models.hidden(is_constant=True),
        "state-dependent rate": models.hidden(),
        "birth and death": models.population(),
    }
    for name, model in found.items():
        span = (levels[0], levels[-1])
        paths = ml.convergence_rates({}, ["euler"], levels=span, random_seed=0, model=model)
        row, [series] = {"case": name, "paths": paths["beta"].iloc[0]}, find_series(model)
        for guide in series.sde.guides[:2]:
            variances = {}
            for level in levels:
                setup = series.setup(level, FilterChoice(guide, 128))._replace(paths=2)
                likelihood = ParticleFilter(setup)
                logs = [likelihood.estimate(np.zeros(1), k).log_likelihoods for k in range(keys)]
                variances[level] = np.var([fine - coarse for fine, coarse, _ in logs])
            row[f"guide={guide!r}"] = fitted_rate(pd.Index(levels), pd.Series(variances))
            row[f"its last variance, {guide}"] = variances[levels[-1]]
        yield row


if __name__ == "__main__":
    run_parts([fits, outbreak, coupling])
