"""The benchmark models, each written once for any array library."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_mlsrk as ml
from benchmarks.cases import FOLDER as CASES
from pymc_mlsrk.filtering.workspace import Workspace
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.parameters import Parameters
from pymc_mlsrk.model.series import find_series


@dataclass(frozen=True)
class Workload:
    """`drift` and `diffusion` take (library, parameters, list of states).

    Peers get `heun_drift`, the drift with the Itô correction worked out by hand, and `shock`, the
    diffusion times the increments with its zeros left out.
    """

    name: str
    truth: dict
    priors: Callable
    drift: Callable
    diffusion: Callable
    heun_drift: Callable
    shock: Callable
    x0: tuple
    noises: int
    mean: Callable
    error_sd: float | None  #: None for Poisson counts.
    times: np.ndarray
    file: str | None
    level: int = 2
    particles: int | None = None

    @property
    def particle_steps(self):
        return len(self.times) * 2**self.level * self.particles

    def model(self, observed=True, **options):
        """The PyMC model; `observed` is True for the workload's data, else the data or None."""
        with pm.Model(model=None) as model:
            p = self.priors()
            d = len(self.x0)

            def observation(x, t):
                mean = self.mean(pt, x)
                return (
                    pm.Normal.dist(mean, self.error_sd) if self.error_sd else pm.Poisson.dist(mean)
                )

            arguments = {
                "drift": lambda x, t: self.drift(pt, p, [x[i] for i in range(d)]),
                "diffusion": lambda x, t: self.diffusion(pt, p, [x[i] for i in range(d)]),
                "observation": observation,
                "x0": self.x0,
                "t0": 0.0,
                "times": self.times,
                "observed": self.data() if observed is True else observed,
                "scheme": "heun",
                "level": self.level,
                "particles": self.particles,
            }
            ml.ObservedSDE("y", **(arguments | options))
        return model

    def data(self):
        """The reference data where they are present, else a simulation of the same model."""
        if self.file and (CASES / self.file).exists():
            return pd.read_csv(CASES / self.file).to_numpy()
        model = replace(self, level=6).model(observed=None)
        return pm.draw(pm.do(model, self.truth)["y"], random_seed=2)

    def heun_step(self, lib, p, x, h, dw):
        def change(state):
            parts = zip(self.heun_drift(lib, p, state), self.shock(lib, p, state, dw), strict=True)
            return [h * drift + shock for drift, shock in parts]

        first = change(x)
        second = change([a + b for a, b in zip(x, first, strict=True)])
        return [a + 0.5 * (b + c) for a, b, c in zip(x, first, second, strict=True)]


def bare_filter(model, truth, level=None, particles=None, guide="off", **options):
    """Return a function from a key to one log-likelihood estimate."""
    series = find_series(model)[0]
    parameters = Parameters(model).of_draw(truth)["y"]
    setup = series.setup(level, FilterChoice(guide, particles or series.sde.numerics.particles))
    particle_filter = Workspace(setup._replace(**options))
    return lambda key: particle_filter.run(parameters, key).log_likelihoods[0]


def _log_normals(**medians):
    return lambda: {name: pm.LogNormal(name, np.log(m), 0.5) for name, m in medians.items()}


def _nonlinear_drift(lib, p, x):
    return [x_i * (0.5 * p["sigma"] ** 2 / (1 + x_i * x_i) ** 2 - p["theta"]) for x_i in x]


def _reaction_noise(lib, p, x):
    """The Cholesky-free square root: a column for each of birth, predation and death."""
    birth, eat, death = (lib.sqrt(r) for r in (p["a"] * x[0], p["b"] * x[0] * x[1], p["c"] * x[1]))
    return [[birth, -eat, 0.0], [0.0, eat, -death]]


def _reaction_shock(lib, p, x, dw):
    (birth, _, _), (_, eat, death) = _reaction_noise(lib, p, x)
    return [birth * dw[0] - eat * dw[1], eat * dw[1] + death * dw[2]]


def _reaction_drift(lib, p, x, share=0.0):
    eaten, bend = p["b"] * x[0] * x[1], p["b"] * (x[0] - x[1]) / 2
    return [
        p["a"] * x[0] - eaten - share * (p["a"] / 2 - bend),
        eaten - p["c"] * x[1] - share * (p["c"] / 2 + bend),
    ]


GBM = Workload(
    name="gbm",
    truth={"theta": -1.8971, "sigma": 0.66},
    priors=lambda: {
        "theta": pm.Normal("theta", -1.4, 0.2**0.5),
        "sigma": pm.LogNormal("sigma", -0.5, 0.5),
    },
    drift=lambda lib, p, x: [lib.exp(p["theta"]) * x[0]],
    diffusion=lambda lib, p, x: [p["sigma"] * x[0]],
    heun_drift=lambda lib, p, x: [(lib.exp(p["theta"]) - 0.5 * p["sigma"] ** 2) * x[0]],
    shock=lambda lib, p, x, dw: [p["sigma"] * x[0] * dw[0]],
    x0=(0.7,),
    noises=1,
    mean=lambda lib, x: lib.log(x),
    error_sd=0.1**0.5,
    times=np.arange(1, 121) / 120,
    file="speed_gbm.csv",
)
NONLINEAR = Workload(
    name="nonlinear",
    truth={"theta": 1.0, "sigma": 1.0},
    priors=_log_normals(theta=1, sigma=1),
    drift=lambda lib, p, x: [-p["theta"] * x_i for x_i in x],
    diffusion=lambda lib, p, x: [p["sigma"] / lib.sqrt(1 + x_i**2) for x_i in x],
    heun_drift=_nonlinear_drift,
    shock=lambda lib, p, x, dw: [
        p["sigma"] / lib.sqrt(1 + x_i * x_i) * w for x_i, w in zip(x, dw, strict=True)
    ],
    x0=(-1.0, -2.0),
    noises=2,
    mean=lambda lib, x: x,
    error_sd=2.0,
    times=np.arange(1, 121) / 120,
    file="speed_nonlinear.csv",
)
LOTKA_VOLTERRA = Workload(
    name="lotka-volterra",
    truth={"a": 0.5, "b": 0.001, "c": 0.3},
    priors=_log_normals(a=0.5, b=0.001, c=0.3),
    drift=_reaction_drift,
    diffusion=_reaction_noise,
    heun_drift=lambda lib, p, x: _reaction_drift(lib, p, x, share=0.5),
    shock=_reaction_shock,
    x0=(250.0, 400.0),
    noises=3,
    mean=lambda lib, x: 0.2 * x,
    error_sd=None,
    times=np.arange(1.0, 41),
    file=None,
)

FILTER_WORKLOADS = [
    replace(GBM, name="gbm, 2 steps", level=1, particles=120),
    replace(GBM, name="gbm, 16 steps", level=4, particles=120),
    replace(NONLINEAR, name="nonlinear, 120", level=4, particles=120),
    replace(NONLINEAR, name="nonlinear, 2,000", level=4, particles=2000),
    replace(LOTKA_VOLTERRA, level=3, particles=500),
]
