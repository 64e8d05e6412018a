"""Models with jumps and regimes, on the S&P 500 in per cent and on the boarding school's flu."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_mlsrk as ml
from benchmarks.cases import FOLDER

BOYS = 763


def _index(**arguments):
    y = 100 * np.log(pd.read_csv(FOLDER / "spx.csv")["close"].to_numpy())
    seen = {"observation": lambda x, t: pm.DiracDelta.dist(x), "x0": y[0]}
    arguments = seen | {n: v(y[0]) if n == "x0" else v for n, v in arguments.items()}
    ml.ObservedSDE("y", times=np.arange(len(y)), observed=y, **arguments)


def merton(**options):
    mu, sigma = pm.Normal("mu", 0, 0.2), pm.LogNormal("sigma", 0, 1)
    rate = pm.LogNormal("rate", -2, 1.5)
    mean, sd = pm.Normal("mean", 0, 2), pm.LogNormal("sd", 0.5, 1)
    _index(
        drift=lambda x, t: mu,
        diffusion=lambda x, t: sigma,
        jumps=ml.Jumps(lambda x, t: rate, lambda x, t: pm.Normal.dist(mean, sd)),
        **options,
    )


def two_regimes(**options):
    mu, calm = pm.Normal("mu", 0, 0.2), pm.LogNormal("calm", -0.5, 1)
    sigma = pt.stack([calm, calm * (1 + pm.LogNormal("excess", 0, 1))])
    up, down = (pm.LogNormal(name, -4, 1.5) for name in ("up", "down"))
    _index(
        drift=lambda x, t: mu,
        diffusion=lambda x, t, regime: sigma[regime],
        regimes=ml.Regimes(pt.stacklists([[0, up], [down, 0]])),
        **options,
    )


def volatility_with_jumps(**options):
    """The log variance reverts to a mean, and its noise is correlated with the price's."""
    mu, level = pm.Normal("mu", 0, 0.2), pm.Normal("level", -0.5, 1)
    pull, spread = pm.LogNormal("pull", -3.5, 1), pm.LogNormal("spread", -1.5, 0.7)
    rho = pm.Uniform("rho", -1, 1)
    rate = pm.LogNormal("rate", -4.5, 1)
    mean, sd = pm.Normal("mean", -1, 1.5), pm.LogNormal("sd", 0.5, 0.5)
    _index(
        drift=lambda x, t: [mu, pull * (level - x[1])],
        diffusion=lambda x, t: [
            [pt.exp(x[1] / 2), 0],
            [spread * rho, spread * pt.sqrt(1 - rho**2)],
        ],
        jumps=ml.Jumps(lambda x, t: rate, lambda x, t: [pm.Normal.dist(mean, sd), 0]),
        observation=lambda x, t: pm.DiracDelta.dist(x[0]),
        x0=lambda first: [first, pm.Normal.dist(level, 1)],
        **{"scheme": "euler", "level": 0} | options,
    )


def boarding_school(**options):
    """Whole boys are infected and recover, and those who are infectious are counted in bed."""
    data = pd.read_csv(FOLDER / "boarding_school_flu.csv")
    beta, gamma = pm.LogNormal("beta", 0.5, 0.5), pm.LogNormal("gamma", -0.7, 0.5)
    size = pm.LogNormal("size", 2.5, 1)
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: 0,
        diffusion=lambda x, t: 0,
        jumps=[
            ml.Jumps(lambda x, t: beta * x[0] * x[1] / BOYS, lambda x, t: [-1, 1]),
            ml.Jumps(lambda x, t: gamma * x[1], lambda x, t: [0, -1]),
        ],
        observation=lambda x, t: pm.NegativeBinomial.dist(mu=x[1] + 0.01, alpha=size),
        x0=[BOYS - 1, 1],
        t0=0,
        times=data["day"],
        observed=data["in_bed"],
        **options,
    )
    return {"beta": 1.9, "gamma": 0.5, "size": 8.0}
