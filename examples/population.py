"""Population pharmacokinetics: 40 patients, each with their own doses and a few samples."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_mlsrk as ml
from examples.common import SMALL, save, simulate

rng, patients = np.random.default_rng(0), pd.RangeIndex(1, 13 if SMALL else 41, name="id")
weight = pd.Series(rng.uniform(50, 100, len(patients)), patients)
doses = pd.Series(
    {(n, time): 2 * weight[n] for n in patients for time in range(0, 24 + 12 * (n % 3), 12)}
)
rows = pd.DataFrame(
    [(n, time) for n in patients for time in np.sort(rng.uniform(0.5, 48, 3 + n % 4))],
    columns=["id", "time"],
)


def build(observed=None):
    with pm.Model(coords={"subject": patients, "effect": ["clearance", "volume"]}) as model:
        typical = pm.LogNormal("typical", [-3, -0.5], 1, dims="effect")  # For each kilogram.
        spread = pm.HalfNormal("spread", 0.5, dims="effect")
        own = typical * pm.math.exp(spread * pm.Normal("z", dims=("subject", "effect")))
        error = pm.HalfNormal("error", 0.3)
        ml.ObservedSDE(
            "amount",
            drift=lambda x, t, own: -own[0] / own[1] * x,
            diffusion=lambda x, t: 0.02 * x,
            observation=lambda x, t, own, kg: pm.LogNormal.dist(
                pm.math.log(x / own[1] / kg), error
            ),
            x0=0.0,
            t0=0.0,
            subjects=rows["id"],
            times=rows["time"],
            observed=observed,
            per_subject={"own": own, "kg": weight},
            impulses={0: doses},
        )
    return model


if __name__ == "__main__":
    truth = {"typical": [0.06, 0.7], "spread": [0.3, 0.2], "error": 0.1}
    effects = {"z": rng.normal(size=(len(patients), 2))}
    with build(simulate(build(), truth | effects, seed=1)):
        trace = pm.sample(200 if SMALL else 1000, random_seed=1)
        print(ml.summary(trace, list(truth)), f"\nThe truth is {truth}.")
        paths = ml.sample_paths(trace.sel(draw=slice(None, None, 5)), every_step=True)
        save(ml.plot_paths(paths.isel(time=paths["subject"] <= 8)), "population")
