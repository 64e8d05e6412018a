"""What release 8718cc1 stored for a model whose steps now end at a switch and a spike.

`python -m tests.straddled FOLDER` writes it, and was run once, on that release.
"""

import sys
import warnings
from pathlib import Path

import pymc as pm

import pymc_mlsrk as ml

QUIET = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 1}


def model():
    with pm.Model(model=None) as declared:
        rate = pm.LogNormal("rate", 0, 0.3)
        ml.ObservedSDE(
            "y",
            drift=lambda x, t, u: u + (t % 1.1 < 0.4) - rate * x,
            diffusion=lambda x, t: 0.5 + 0.3 * (t >= 2),
            observation=lambda x, t: pm.Normal.dist(x, 0.5),
            covariates={"u": ([0, 1.3, 1.4, 1.5, 9], [0, 0, 5, 0, 0])},
            x0=0.0,
            t0=0.0,
            times=[1, 2, 3],
            observed=[0.4, 1.3, 0.9],
        )
    return declared


def run(checkpoint, draws=20):
    plan = {"levels": (1, 2), "draws": draws, "tune": 50, "checkpoint": checkpoint}
    return ml.sample_multilevel(**plan, model=model(), **QUIET)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with warnings.catch_warnings(action="ignore"):  # The runs are far too short.
        traces = {
            "result": run(folder / "checkpoint"),
            "trace": pm.sample(4, tune=10, model=model(), **QUIET),
        }
    (folder / "checkpoint" / "lock").unlink(missing_ok=True)
    for name, trace in traces.items():
        trace.to_netcdf(folder / f"{name}.nc", compress=False)
        ml.sample_paths(trace, model=model()).to_netcdf(folder / f"{name}-paths.nc")
