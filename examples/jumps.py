"""Regimes in an interest rate, and an outbreak of whole people: `python -m examples.jumps`.

The quarterly US Treasury bill rates, 1959 to 2009, are the Federal Reserve's, in the public domain,
and come with statsmodels. The outbreak is simulated.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from statsmodels.datasets import macrodata

import pymc_mlsrk as ml
from examples.common import SMALL, save, simulate

DRAWS = 200 if SMALL else 1000
PUPILS = 200


def interest_rate():
    """The rate is calm or wild, and now and then it jumps. It is seen exactly."""
    rates = macrodata.load_pandas().data["tbilrate"]
    quarters = pd.period_range("1959Q1", periods=len(rates), freq="Q")
    with pm.Model():
        calm = pm.LogNormal("calm", 0, 0.5)
        # A ratio above one keeps the two regimes from swapping their names.
        sigma = pt.stack([calm, calm * (1 + pm.LogNormal("excess", 1, 0.5))])
        onset, end = pm.LogNormal("onset", -2.5, 1), pm.LogNormal("end", -1, 1)  # A year.
        shocks = pm.LogNormal("shocks", -1.5, 1)
        ml.ObservedSDE(
            "rate",
            drift=lambda x, t: 0.1 * (5 - x),
            diffusion=lambda x, t, regime: sigma[regime],
            jumps=ml.Jumps(rate=lambda x, t: shocks, size=lambda x, t: pm.Normal.dist(0, 1.5)),
            regimes=ml.Regimes(pt.stacklists([[0, onset], [end, 0]])),
            observation=lambda x, t: pm.DiracDelta.dist(x),
            x0=rates[0],
            times=quarters,
            time_unit="365.25D",
            observed=rates,
        )
        trace = pm.sample(DRAWS, random_seed=1)
        print(ml.summary(trace).round(3).to_string())
        ahead = ml.forecast(trace, pd.period_range(quarters[-1], periods=13), random_seed=1)
        save(ml.plot_paths(trace, ahead), "regimes")


def outbreak(in_bed=None):
    with pm.Model() as model:
        beta, gamma = pm.LogNormal("beta", 0, 0.5), pm.LogNormal("gamma", -1, 0.5)
        ml.ObservedSDE(
            "pupils",
            drift=lambda x, t: 0,
            diffusion=lambda x, t: 0,
            jumps=[
                ml.Jumps(lambda x, t: beta * x[0] * x[1] / PUPILS, lambda x, t: [-1, 1]),
                ml.Jumps(lambda x, t: gamma * x[1], lambda x, t: [0, -1]),
            ],
            observation=lambda x, t: pm.Binomial.dist(x[1], 0.8),
            states=["susceptible", "infectious"],
            x0=[PUPILS - 3, 3],
            t0=0,
            times=np.arange(1, 15),
            observed=in_bed,
        )
    return model


def fit_outbreak():
    with outbreak(simulate(outbreak(), {"beta": 1.1, "gamma": 0.4}, seed=1)):
        trace = pm.sample(DRAWS, random_seed=1)
        # The steps hold each rate fixed for three hours. This removes the bias of that.
        print(ml.summary(ml.refine(trace, random_seed=1)).round(3).to_string())
        ahead = ml.forecast(trace, np.arange(14, 36), random_seed=1)
        over = (ahead["pupils"].sel(time=28, state="infectious") == 0).mean()
        print(f"The outbreak is over by day 28 with probability {float(over):.2f}.")
        save(ml.plot_paths(trace, ahead), "outbreak")


def main():
    interest_rate()
    fit_outbreak()


if __name__ == "__main__":
    main()
