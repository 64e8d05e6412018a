"""A trace, a result and a checkpoint of each kind of fit that release ceb75b9 stores.

`python -m tests.second_release FOLDER` writes them, with the paths that they replay, and was run
once, on that release.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_mlsrk as ml

QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
TIMES = [1.0, 2.0, 2.5, 4.0, 5.0, 6.0]
DATA = np.array([0.4, 1.3, 0.9, np.nan, 0.6, 1.1])
COUNTS = np.array([1, 4, 2, np.nan, 0, 3])


def _declare(rate, **options):
    """Linear dynamics seen with normal errors. No scheme, level or dt is given."""
    arguments = {
        "drift": lambda x, t: 0.5 - rate * x,
        "diffusion": lambda x, t: 0.6,
        "observation": lambda x, t: pm.Normal.dist(x, 0.3),
        "x0": 0.5,
        "t0": 0.0,
        "times": TIMES,
        "observed": DATA,
    }
    ml.ObservedSDE("y", **arguments | options)


def _exact_data(rate):
    observation = {"observation": lambda x, t: pm.DiracDelta.dist(x)}
    _declare(rate, drift=lambda x, t: rate * pt.cos(x), level=1, **observation)


def _panel_with_doses(rate):
    _declare(
        rate,
        drift=lambda x, t, own: -own * x,
        observation=lambda x, t: pm.StudentT.dist(nu=5, mu=x, sigma=0.3),
        subjects=["a", "b", "a", "c", "b", "c"],
        per_subject={"own": rate * pt.exp(pm.Normal("effect", 0, 0.2, shape=3))},
        impulses={0: ([0, 2.2], [1.0, 0.5])},
        level=1,
    )


def _multiplicative_noise(rate):
    _declare(
        rate,
        diffusion=lambda x, t: 0.3 * x,
        observation=lambda x, t: pm.Normal.dist(pt.log(x), 0.1),
        observed=np.log(DATA),
        level=2,
        guide="all",
    )


def _change_point(rate):
    change = pm.Uniform("change", 1, 3)
    _declare(rate, drift=lambda x, t: 1.0 * (t > change) - rate * x, level=2)


#: What declares each case's SDE, given its rate.
CASES = {
    "exact-data": _exact_data,
    "panel-doses": _panel_with_doses,
    "kalman": lambda rate: _declare(rate, scheme="heun", level=2),
    "reweighted": lambda rate: _declare(
        1.5, diffusion=lambda x, t: rate, scheme="heun", level=1, guide="off"
    ),
    "linear-default": _declare,
    "linear-counts": lambda rate: _declare(
        rate, observation=lambda x, t: pm.Poisson.dist(pt.exp(x)), observed=COUNTS
    ),
    "no-noise": lambda rate: _declare(rate, diffusion=lambda x, t: 0.0),
    "multiplicative": _multiplicative_noise,
    "change-point": _change_point,
}


def model(name):
    with pm.Model(model=None) as declared:
        CASES[name](pm.LogNormal("rate", 0, 0.3))
    return declared


def run(declared, checkpoint, rmse=0.02):
    return ml.sample_multilevel(rmse=rmse, tune=100, checkpoint=checkpoint, model=declared, **QUIET)


def replay(trace, declared):
    return ml.sample_paths(trace.sel(draw=slice(7)), model=declared)["y"].values


def write(folder, name):
    declared = model(name)
    with warnings.catch_warnings(action="ignore"):  # The runs are far too short.
        stored = {
            "trace": pm.sample(40, tune=100, model=declared, **QUIET),
            "result": run(declared, folder / "checkpoint"),
        }
    (folder / "checkpoint" / "lock").unlink(missing_ok=True)
    for kind, trace in stored.items():
        trace.to_netcdf(folder / f"{kind}.nc")
        np.save(folder / f"{kind}-paths.npy", replay(trace, declared))
    ml.summary(stored["result"]).to_csv(folder / "summary.csv")


if __name__ == "__main__":
    for case in CASES:
        write(Path(sys.argv[1]) / case, case)
