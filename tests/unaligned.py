"""What release ceb75b9 stored for models with float32 event times just beside float64 rows.

`python -m tests.unaligned FOLDER` writes it, and was run once, on that release.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_mlsrk as ml

QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
EVENTS = np.float32([0, 0.7, 1.1])  # The second falls just before its row, the third just after.
BY_SUBJECT = pd.MultiIndex.from_arrays([list("aaabb"), EVENTS[[0, 1, 2, 0, 2]]])
CASES = {
    "dose": {"drift": lambda x, t: -x, "impulses": {0: (EVENTS, [1.0, 2.0, 0.5])}},
    "kalman": {"drift": lambda x, t: -x, "impulses": {0: (EVENTS[2:], [1.0])}, "guide": "auto"},
    "held": {"covariates": {"u": ml.Held(EVENTS, [0.0, 2.0, -1.0])}},
    "held-by-subject": {
        "covariates": {"u": ml.Held(pd.Series([0.0, 2.0, -1.0, 1.0, 0.0], BY_SUBJECT))},
        "subjects": list("abab"),
        "times": [0.7, 0.7, 1.1, 1.1],
    },
}


def model(name):
    with pm.Model(model=None) as declared:
        scale = pm.LogNormal("scale", 0, 0.3)
        arguments = {
            "drift": lambda x, t, u: u - x,
            "diffusion": lambda x, t: scale,
            "observation": lambda x, t, u=0.0: pm.Normal.dist(x + u, 0.5),
            "x0": 0.0,
            "t0": 0.0,
            "times": [0.3, 0.7, 1.1, 1.6],
            "observed": [0.4, 1.3, 0.9, 0.6],
            "level": 1,
            "guide": "off",
        }
        ml.ObservedSDE("y", **arguments | CASES[name])
    return declared


def run(declared, checkpoint, draws=20):
    plan = {"levels": (0, 1), "draws": draws, "tune": 50, "checkpoint": checkpoint}
    return ml.sample_multilevel(**plan, model=declared, **QUIET)


def write(folder, name):
    declared = model(name)
    with warnings.catch_warnings(action="ignore"):  # The runs are far too short.
        stored = {
            "result": run(declared, folder / "checkpoint"),
            "trace": pm.sample(4, tune=10, model=declared, **QUIET),
        }
    (folder / "checkpoint" / "lock").unlink(missing_ok=True)
    for kind, trace in stored.items():
        trace.to_netcdf(folder / f"{kind}.nc", compress=False)
        np.save(folder / f"{kind}-paths.npy", ml.sample_paths(trace, model=declared)["y"].values)


if __name__ == "__main__":
    for case in CASES:
        write(Path(sys.argv[1]) / case, case)
