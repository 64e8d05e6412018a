"""Traces that release 8718cc1 wrote, with the paths that it replayed from them.

`python -m tests.pinned FOLDER` writes them, and was run once, on that release. Between them the
cases use every part of the filter's random stream; see `pymc_mlsrk/filtering/stream.py`.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import pymc_mlsrk as ml

TIMES = [0.5, 1.0, 1.0, 2.5, 3.0]
DATA = np.array([0.4, 1.3, 0.9, np.nan, -0.6])


def _model(x0, **options):
    with pm.Model(model=None) as model:
        rate, sigma = pm.LogNormal("rate", 0, 0.3), pm.Uniform("sigma", 0.5, 1.5)
        arguments = {
            "drift": lambda x, t: pt.sin(t) - rate * x,
            "diffusion": lambda x, t: sigma * pt.sqrt(1 + 0.1 * x**2),
            "observation": lambda x, t: pm.Normal.dist(x.mean(), 0.5),
        }
        ml.ObservedSDE("y", x0=x0(), t0=0.0, times=TIMES, observed=DATA, **arguments | options)
    return model


def _narrow(**options):
    """Three chunks of 256 particles, and batches of four steps."""
    return _model(lambda: pm.Normal.dist(0, 1), **{"particles": 600} | options)


def _wide(**options):
    """Three chunks of 128 particles, and batches of two steps."""
    return _model(lambda: pm.Normal.dist(0, 1, shape=9), particles=300, level=2, **options)


def _very_wide():
    """Chunks of the least size, 32."""
    return _model(lambda: pm.LogNormal.dist(-1, 0.5, shape=130), particles=70, level=0)


def _started_by_numpy():
    """One chunk for all particles, as on the general path."""
    return _model(lambda: pm.Gamma.dist(2, 4), particles=600)


#: Each case's model, and its arguments for the driver, or None for `pm.sample`.
CASES = {
    "sample-narrow": (_narrow, None),
    "sample-tuned": (lambda: _narrow(particles=None), None),
    "sample-wide": (_wide, None),
    "sample-very-wide": (_very_wide, None),
    "sample-numpy-start": (_started_by_numpy, None),
    "plain": (_wide, {"levels": (2, 2)}),
    "coupled": (_wide, {"levels": (1, 2), "antithetic": False}),
    "coupled-srk15": (lambda: _narrow(scheme="srk15"), {"levels": (2, 3)}),
    "coupled-max": (_narrow, {"levels": (2, 3), "coupling": "max"}),
    "antithetic": (_wide, {"levels": (1, 2), "antithetic": True}),
}


def replay(trace, model):
    """Return all that is replayed from a trace: its paths, a forecast and a path's expectation."""
    first = {"state": [0, -1]}
    paths = ml.sample_paths(trace, model=model)["y"].isel(first, missing_dims="ignore")
    ahead = ml.forecast(trace, [3.5, 5], random_seed=1, model=model)["y"]
    table = ml.expectation(trace, lambda draw: draw["y"].reshape(len(TIMES), -1)[:, 0], model=model)
    return xr.Dataset(
        {
            "paths": (paths.dims, paths.values),
            "forecast": ("entry", ahead.isel(first, missing_dims="ignore").values.ravel()),
            "expectation": ("time", table["mean"].to_numpy()),
        }
    )


def write(folder):
    folder.mkdir(parents=True, exist_ok=True)
    quiet = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}
    for name, (declare, plan) in CASES.items():
        model = declare()
        with warnings.catch_warnings(action="ignore"):  # The runs are far too short.
            if plan is None:
                trace = pm.sample(4, tune=10, model=model, **quiet)
            else:
                trace = ml.sample_multilevel(**plan, draws=10, tune=50, model=model, **quiet)
        trace.to_netcdf(folder / f"{name}.nc", compress=False)
        replay(trace, model).to_netcdf(folder / f"{name}-replayed.nc")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
