"""Stochastic volatility with leverage and crashes, from prices: `python -m examples.volatility`.

The log price, in per cent, is seen exactly each day. Its log variance is hidden, and shows only in
the size of the moves. The data are simulated.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_mlsrk as ml
from examples.common import SMALL, save, simulate

DAYS = np.arange(1, 101 if SMALL else 1001)
TRUTH = {"level": -0.3, "pull": 0.04, "spread": 0.25, "leverage": -0.6, "crashes": 0.01}


def prices(log_prices=None):
    with pm.Model() as model:
        level, pull = pm.Normal("level", 0, 1), pm.LogNormal("pull", -3, 0.7)
        spread, leverage = pm.LogNormal("spread", -1.5, 0.5), pm.Uniform("leverage", -1, 1)
        crashes = pm.LogNormal("crashes", -4.5, 0.7)  # A day.
        ml.ObservedSDE(
            "index",
            drift=lambda x, t: [0.05, pull * (level - x[1])],
            diffusion=lambda x, t: [
                [pt.exp(x[1] / 2), 0],
                [spread * leverage, spread * pt.sqrt(1 - leverage**2)],
            ],
            jumps=ml.Jumps(lambda x, t: crashes, lambda x, t: [pm.Normal.dist(-3, 2), 0]),
            observation=lambda x, t: pm.DiracDelta.dist(x[0]),
            states=["log price", "log variance"],
            x0=[0, pm.Normal.dist(level, spread / pt.sqrt(2 * pull))],
            t0=0,
            times=DAYS,
            observed=log_prices,
            scheme="euler",  # One step a day is the model that finance usually fits.
            level=0,
        )
    return model


def main():
    with prices(simulate(prices(), TRUTH, seed=1)):
        length = 200 if SMALL else 1000
        print(ml.laplace(random_seed=1).mode)  # A first look, from the Gaussian filter alone.
        trace = pm.sample(length, tune=length, random_seed=1)
        print(ml.summary(trace).assign(truth=TRUTH).round(3).to_string())
        ahead = ml.forecast(trace, DAYS[-1] + np.arange(61), random_seed=1)
        save(ml.plot_paths(trace, ahead), "volatility")


if __name__ == "__main__":
    main()
