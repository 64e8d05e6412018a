"""New data without a refit: `python -m benchmarks.updating [next_week] [new_subject] [predictive]`.

It needs the data in `../shared/cases`.
"""

import time
import warnings

import numpy as np
import pymc as pm

import pymc_mlsrk as ml
from benchmarks import cases, large_cases
from benchmarks.fit import least_ess
from benchmarks.harness import run_parts

QUIET = {"cores": 1, "progressbar": False}


def timed(function, *arguments, **options):
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):
        return function(*arguments, **options), time.process_time() - began


def against_a_fresh_fit(before, after, seeds=3, chains=2):
    """Whole calls are timed, with their set-up. The first fit has left nothing to compile."""
    rows = []
    for seed in range(seeds):
        options = {"random_seed": seed, **QUIET}
        old, _ = timed(pm.sample, chains=chains, model=before(), **options)
        fresh, refit = timed(pm.sample, chains=chains, model=(model := after()), **options)
        new, seconds = timed(ml.update, old, model=after(), **options)
        print(new.posterior.attrs["mlsrk_update"])
        rows.append((seconds, least_ess(new, model), refit, least_ess(fresh, model)))
    seconds, ess, refit, fresh_ess = np.transpose(rows)
    return {
        "update, s": np.median(seconds),
        "its ESS": np.median(ess),
        "fresh fit, s": np.median(refit),
        "its own ESS": np.median(fresh_ess),
        "cost of an effective draw, as a share": np.median(seconds / ess * fresh_ess / refit),
    }


def next_week():
    """Seven rows after 113. The target is a third."""
    before, after = (
        lambda rows=rows: cases.build(large_cases.epidemic, rows)[0] for rows in (113, 120)
    )
    yield against_a_fresh_fit(before, after)


def new_subject():
    before, after = (
        lambda count=count: cases.build(large_cases.stiff_pk, count)[0] for count in (15, 16)
    )
    yield against_a_fresh_fit(before, after)


def predictive():
    for case in (large_cases.epidemic, large_cases.stiff_pk):
        model, _ = cases.build(case)
        trace, _ = timed(pm.sample, 300, chains=1, random_seed=0, model=model, **QUIET)
        options = {"progressbar": False, "model": model}
        calls = {
            "simulate": (ml.simulate, options),
            "sample_posterior_predictive": (
                pm.sample_posterior_predictive,
                options | {"var_names": ["y"]},
            ),
        }
        yield {"case": case.__name__} | {
            name: np.median([timed(function, trace, **given)[1] for _ in range(3)])
            for name, (function, given) in calls.items()
        }


if __name__ == "__main__":
    run_parts([next_week, new_subject, predictive])
