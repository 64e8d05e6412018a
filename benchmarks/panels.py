"""Panels against nutpie, and events: `python -m benchmarks.panels`.

Name some of `PARTS` to run only those. It needs the data in `../shared/cases`.
"""

import sys
import time

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_mlsrk as ml
from benchmarks import cases, panel_cases
from benchmarks.fit import fit, least_ess, measure
from benchmarks.harness import quiet_pymc, race, show, use_one_core
from benchmarks.workloads import bare_filter
from pymc_mlsrk.model.series import find_series


def latent_theophylline(grids=None):
    """With the closed form and exact transitions, or else by Heun's steps over some grids."""
    data = pd.read_csv(cases.FOLDER / "theophylline.csv")
    times, y = (data[name].to_numpy().reshape(12, -1) for name in ("time_h", "conc_mg_per_l"))
    dose = data.groupby("subject")["dose_mg_per_kg"].first().to_numpy()
    with pm.Model() as model:
        effects, sigma, error = panel_cases.theophylline_priors()
        ka, ke, inflow = effects[:, 0], effects[:, 1], dose * effects[:, 0] / effects[:, 2]
        if grids is None:
            ka, ke, inflow = ka[:, None], ke[:, None], inflow[:, None]
            spread = sigma * pt.sqrt(-pt.expm1(-2 * ke * np.diff(times)) / (2 * ke))
            decay, t = pt.exp(-ke * times[:, 1:]), times[:, 1:]
            shocks = pt.cumsum(spread * pm.Normal("w", shape=t.shape) / decay, axis=1)
            x = inflow * (decay - pt.exp(-ka * t)) / (ka - ke) + decay * shocks
        else:
            ends = [grid.points().times for grid in grids]
            t = np.array([np.pad(e, (0, max(map(len, ends)) - len(e)), "edge") for e in ends]).T

            def step(t, h, w, x, ka, ke, inflow):
                early = h * (inflow * pt.exp(-ka * t) - ke * x) + w
                return x + (early + h * (inflow * pt.exp(-ka * (t + h)) - ke * (x + early)) + w) / 2

            h = np.diff(t, axis=0)
            noise = sigma * h**0.5 * pm.Normal("w", shape=h.shape)
            inputs = [pt.as_tensor(each) for each in (t[:-1], h, noise)]
            path = pytensor.scan(step, inputs, pt.zeros(12), [ka, ke, inflow], return_updates=False)
            x = path[
                np.array([np.cumsum(grid.steps[1:]) - 1 for grid in grids]), np.arange(12)[:, None]
            ]
        pm.Normal("y", pt.concatenate([np.zeros((12, 1)), x], axis=1), error, observed=y)
    return model


def theophylline():
    import nutpie

    model, _ = cases.build(panel_cases.theophylline)
    trace, ours = fit(model, 0)[0], measure(model, 5)["ESS/s"]
    yield {"sampler": "a panel", "ESS/s": ours, "ratio": 1.0}
    separate = measure(cases.build(panel_cases.theophylline_one_by_one)[0], 1)["ESS/s"]
    yield {"sampler": "separate SDEs", "ESS/s": separate, "ratio": ours / separate}
    grids = [series.grid(None) for series in find_series(model)]
    for name, latent, seeds in (("closed form", None, 5), ("scan", grids, 1)):
        compiled, speeds = nutpie.compile_pymc_model(latent_theophylline(latent)), []
        for seed in range(seeds):
            began = time.process_time()
            theirs = nutpie.sample(compiled, chains=1, cores=1, seed=seed, progress_bar=False)
            seconds = time.process_time() - began
            speeds.append(least_ess(theirs, model) / seconds)
        means = [float(each.posterior["sigma"].mean()) for each in (trace, theirs)]
        if abs(means[0] - means[1]) > 0.01:  # A quarter of its sd.
            raise SystemExit(f"The means of sigma disagree: {means}")
        yield {
            "sampler": f"nutpie, {name}",
            "ESS/s": np.median(speeds),
            "ratio": ours / np.median(speeds),
        }


def growth():
    ml.MLSRK(model=cases.build(panel_cases.simulated, 5)[0])  # The kernel serves any size.
    for subjects in (50, 500):
        began = time.process_time()
        model, _ = cases.build(panel_cases.simulated, subjects)
        ml.MLSRK(model=model)
        row = {"subjects": subjects, "s to a step": time.process_time() - began}
        yield row | {f"ESS/s, seed {seed}": fit(model, seed)[1] for seed in range(4)}


def events():
    """Ten thousand doses, against as many steps without any."""

    def declare(doses, dt):
        ml.ObservedSDE(
            "y",
            drift=lambda x, t: -x,
            diffusion=lambda x, t: 1.0,
            observation=lambda x, t: pm.Normal.dist(x, 0.5),
            x0=0.0,
            t0=0,
            times=np.arange(1, 101),
            observed=np.zeros(100),
            impulses={0: (np.linspace(0, 100, doses, endpoint=False), 1e-3)},
            scheme="heun",
            dt=dt,
        )

    for guide, particles in (("off", 128), ("all", 8)):
        runners = {
            doses: bare_filter(
                cases.build(declare, doses, dt)[0], {}, particles=particles, guide=guide
            )
            for doses, dt in ((0, 0.01), (1000, 1), (10_000, 1))
        }
        ms = {doses: 1e3 * seconds for doses, seconds in race(runners, rounds=5).items()}
        yield {"guide": guide, "1,000 doses": ms[1000], "10,000": ms[10_000], "none": ms[0]}


PARTS = [theophylline, growth, events]

if __name__ == "__main__":
    quiet_pymc()
    use_one_core()
    for part in PARTS:
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            show(part.__name__, part())
