"""Traces in format 2, with the paths that were replayed from them when they were written.

`python -m tests.second_format FOLDER` writes them, and was run once. A guided path rests on the
guide's arithmetic, and one with events on the way that its intervals use the random stream.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_mlsrk as ml

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}
DATA = np.array([[0.4, 3], [1.3, 7], [np.nan, 1], [0.9, np.nan], [-0.2, 2], [0.1, 4]])


def model(guide, subjects=None):
    with pm.Model(model=None) as declared:
        rate = pm.LogNormal("rate", 0, 0.3, shape=2 if subjects else ())
        ml.ObservedSDE(
            "y",
            drift=lambda x, t, u, k=rate: [u + pt.sin(x[1]) - k * x[0], 0.5 - x[1]],
            diffusion=lambda x, t: 0.6 / pt.sqrt(1 + x**2),
            observation=lambda x, t: [
                pm.Normal.dist(x[0], 0.3 * (guide == "off")),
                pm.Poisson.dist(2 * pt.exp(x[1])),
            ],
            x0=pm.Normal.dist([0, 0.5], 0.3),
            t0=0,
            times=[0.5, 1, 1.2, 2.5, 3, 3.4],
            observed=DATA,
            covariates={"u": ml.Held([0, 0.7], [0, 0.5])},
            impulses={0: ([0, 0.8, 2.5], [0.2, 0.5, -0.5])},
            level=1,
            guide=guide,
            **({"subjects": subjects, "per_subject": {"k": rate}} if subjects else {}),
        )
    return declared


#: Each case's arguments for its model.
CASES = {"off": ["off"], "next": ["next"], "all": ["all"], "panel": ["all", [1, 2, 1, 2, 2, 1]]}


def run(name, checkpoint):
    options = {"rmse": 0.2, "chains": 1, "tune": 100, "antithetic": True, "checkpoint": checkpoint}
    return ml.sample_multilevel(**options, model=model(*CASES[name]), **QUIET)


def replay(result, name):
    return ml.sample_paths(result.sel(draw=slice(9)), model=model(*CASES[name]))["y"].values


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for case in CASES:
        with warnings.catch_warnings(action="ignore"):  # The runs are far too short.
            result = run(case, folder / case if case == "panel" else None)
        result.to_netcdf(folder / f"{case}.nc", compress=False)
        np.save(folder / f"{case}-paths.npy", replay(result, case))
    (folder / "panel" / "lock").unlink(missing_ok=True)
