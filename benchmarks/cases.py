"""Models with precise or exact data, or long series. Each declares itself in the enclosing model.

Each takes options for `ObservedSDE`, and returns the published or the true parameters. The real
data are not part of the project: they are read from `../shared/cases`.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_mlsrk as ml

FOLDER = Path(__file__).parents[2] / "shared" / "cases"


def build(case, *arguments, **options):
    """Return a case's model and its parameters."""
    with pm.Model(model=None) as model:
        return model, case(*arguments, **options)


def _volatility(returns, **options):
    phi = pm.Deterministic("phi", 2 * pm.Beta("phi_share", 20, 1.5) - 1)
    s = pm.Deterministic("s", pt.sqrt(pm.InverseGamma("s2", 2.5, 0.025)))
    mu = pm.Flat("mu")
    pm.Deterministic("beta", pt.exp(mu / 2))
    pull, spread = -pt.log(phi), s / pt.sqrt(1 - phi**2)
    ml.ObservedSDE(
        "y",
        drift=lambda h, t: pull * (mu - h),
        diffusion=lambda h, t: spread * pt.sqrt(2 * pull),
        observation=lambda h, t: pm.Normal.dist(0, pt.exp(h / 2)),
        x0=pm.Normal.dist(mu, spread),
        times=np.arange(len(returns)),
        observed=returns,
        **options,
    )
    return {"phi_share": 0.989, "s2": 0.158**2, "mu": 2 * np.log(0.647)}


def exchange_rate(**options):
    """Stochastic volatility of GBP/USD, at the means of Kim, Shephard and Chib (1998)."""
    returns = pd.read_csv(FOLDER / "gbp_usd_returns.csv")["return_pct"].to_numpy()
    return _volatility(returns - returns.mean(), **options)


def simulated_volatility(rows, **options):
    rng, h, returns = np.random.default_rng(0), 0.0, []
    for _ in range(rows):
        h = 0.978 * h + 0.158 * rng.normal()
        returns.append(0.647 * np.exp(h / 2) * rng.normal())
    return _volatility(np.array(returns), **options)


def lotka_volterra(**options):
    """The Langevin equation from (100, 100), seen at 50 times with an error variance of 10."""
    truth, changes = np.array([0.5, 0.0025, 0.3]), np.array([[1, -1, 0], [0, 1, -1]])
    rng, x, rows = np.random.default_rng(0), np.array([100.0, 100.0]), []
    for _ in range(50):
        for _ in range(200):
            events = truth * [x[0], x[0] * x[1], x[1]] / 200
            x = x + changes @ (events + np.sqrt(events) * rng.normal(size=3))
        rows.append(x + np.sqrt(10) * rng.normal(size=2))
    c = pm.LogNormal("c", np.log(truth), 0.5)

    def rates(x):
        return c * pt.stack([x[0], x[0] * x[1], x[1]])

    ml.ObservedSDE(
        "y",
        drift=lambda x, t: changes @ rates(x),
        diffusion=lambda x, t: changes * pt.sqrt(rates(x)),
        observation=lambda x, t: pm.Normal.dist(x, np.sqrt(10)),
        x0=[100.0, 100.0],
        t0=0,
        times=np.arange(1, 51),
        observed=np.array(rows),
        **{"level": 2} | options,
    )
    return {"c": truth}


def rate_priors():
    drift = pm.Normal("intercept", 0, 5), pm.Normal("slope", 0, 1)
    return *drift, pm.LogNormal("scale", -1, 1.5), pm.LogNormal("power", 0, 0.5)


def _ckls(rates, gap, **options):
    intercept, slope, scale, power = rate_priors()
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: intercept + slope * x,
        diffusion=lambda x, t: scale * x**power,
        observation=lambda x, t: pm.DiracDelta.dist(x),
        x0=rates[0],
        times=gap * np.arange(len(rates)),
        observed=rates,
        **options,
    )


def one_month_rate(**options):
    """The US one-month rate (McCulloch and Kwon, 1993), seen exactly."""
    _ckls(pd.read_csv(FOLDER / "irates_1m.csv")["rate"].to_numpy(), 1 / 12, **options)
    return {"intercept": 2.07695, "slope": -0.26319, "scale": 0.13022, "power": 1.45132}


def ten_year_rate(**options):
    """The US ten-year rate, on 14,802 days."""
    _ckls(pd.read_csv(FOLDER / "dgs10.csv")["rate"].to_numpy(), 1 / 252, **options)
    values = (0.0189153215, 0.0000213208, 0.558760343, 0.337675286)
    return dict(zip(("intercept", "slope", "scale", "power"), values, strict=True))


def stock_index(first_variance=None, **options):
    """Heston's model of the S&P 500, in trading days, at the estimates of Kim (2025)."""
    prices = pd.read_csv(FOLDER / "spx.csv")["close"].to_numpy()
    mu, rho = pm.Normal("mu", 0, 1e-3), pm.Uniform("rho", -1, 1)
    medians = {"kappa": 0.03, "theta": 1e-4, "xi": 2e-3}
    kappa, theta, xi = (pm.LogNormal(name, np.log(m), 1) for name, m in medians.items())
    v0 = first_variance or pm.LogNormal("v0", np.log(1e-4), 1)
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: [mu - x[1] / 2, kappa * (theta - x[1])],
        diffusion=lambda x, t: (
            pt.sqrt(x[1]) * pt.stacklists([[1.0, 0.0], [xi * rho, xi * pt.sqrt(1 - rho**2)]])
        ),
        observation=lambda x, t: pm.DiracDelta.dist(x[0]),
        x0=[np.log(prices[0]), v0],
        boundary={1: "truncate"},
        times=np.arange(len(prices)),
        observed=np.log(prices),
        **options,
    )
    values = (3.857704e-4, -0.7231781, 3.220282e-2, 1.064001e-4, 2.265493e-3, 2.82e-5)
    return dict(zip(("mu", "rho", *medians, "v0"), values, strict=True))


def building(**options):
    """A test building's wall and indoor temperatures, at pySIP's estimates. Time is in days."""
    data = pd.read_csv(FOLDER / "armadillo.csv")
    days = data["seconds"] / 86400
    medians = {"Ro": 0.01, "Ri": 0.001, "Cw": 100, "Ci": 10, "sw": 0.3, "sv": 0.03}
    Ro, Ri, Cw, Ci, sw, sv = (pm.LogNormal(name, np.log(m), 2) for name, m in medians.items())
    ml.ObservedSDE(
        "y",
        drift=lambda x, t, outside, heat: [
            ((outside - x[0]) / Ro + (x[1] - x[0]) / Ri) / Cw,
            ((x[0] - x[1]) / Ri + heat) / Ci,
        ],
        diffusion=lambda x, t: [[sw], [0]],
        observation=lambda x, t: pm.Normal.dist(x[1], sv),
        x0=pm.Normal.dist([26.594539, 26.7], 0.1),
        covariates={"outside": (days, data["T_ext"]), "heat": (days, data["P_hea"])},
        times=days,
        observed=data["T_int"],
        **options,
    )
    values = (0.017593, 0.001984, 169.597, 18.94635, 0.521344, 0.034325)
    return dict(zip(medians, values, strict=True))


def cholera(seasons_free=False, **options):
    """Deaths in Dacca, under the model and estimates of King, Ionides, Pascual and Bouma (2008)."""
    data, table = (pd.read_csv(FOLDER / f"{name}.csv") for name in ("dacca", "dacca_covariates"))
    noise, error = pm.LogNormal("noise", 1, 0.5), pm.LogNormal("error", -1.5, 0.5)
    published = {
        "log_beta": np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
        "log_omega": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
        "trend": -0.00498,
        "recovery": 20.8,
        "mortality": 0.06,
        "waning": 57.3,
    }
    beta, omega, trend, recovery, mortality, waning = published.values()
    if seasons_free:  # With four rates besides, which makes 18 parameters.
        beta, omega = pm.Normal("log_beta", 3, 3, shape=6), pm.Normal("log_omega", -4, 2, shape=6)
        trend = pm.Normal("trend", 0, 0.01)
        medians = {"recovery": 20, "mortality": 0.05, "waning": 50}
        recovery, mortality, waning = (pm.LogNormal(n, np.log(m), 0.5) for n, m in medians.items())
    seasons = table[[f"seas{n}" for n in range(1, 7)]].to_numpy()

    def drift(x, t, inputs):
        (S, infected, R1, R2, R3, _), people, growth = x, inputs[0], inputs[1]
        log_beta, log_omega = trend * inputs[2] + inputs[3:] @ beta, inputs[3:] @ omega
        infections = (pt.exp(log_omega) + pt.exp(log_beta) * infected / people) * S
        return [
            growth + 0.02 * (people - S) + waning * R3 - infections,
            infections - (recovery + mortality + 0.02) * infected,
            recovery * infected - (waning + 0.02) * R1,
            waning * R1 - (waning + 0.02) * R2,
            waning * R2 - (waning + 0.02) * R3,
            mortality * infected,
        ]

    def diffusion(x, t, inputs):
        return noise * x[0] * x[1] / inputs[0] * np.array([[-1], [1], [0], [0], [0], [0]])

    shares = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0])
    inputs = np.column_stack([table["pop"], table["dpopdt"], table["trend"], seasons])
    ml.ObservedSDE(
        "y",
        drift=drift,
        diffusion=diffusion,
        observation=lambda x, t: pm.Normal.dist(x[5], error * x[5]),
        x0=table["pop"].iloc[0] * shares / shares.sum(),
        t0=1891,
        covariates={"inputs": (table["time"], inputs)},
        accumulators=[5],
        times=data["time"],
        observed=data["deaths"],
        **{"scheme": "euler", "level": 0, "dt": 1 / 240} | options,
    )
    return {"noise": 3.13, "error": 0.23} | (published if seasons_free else {})


def _simulate(drift, x, rows, seed):
    rng, states = np.random.default_rng(seed), []
    for _ in range(rows):
        for _ in range(200):
            x = x + drift(x) / 200 + rng.normal(size=np.shape(x)) / 200**0.5
        states.append(x)
    return np.array(states), rng


def double_well(error, **options):
    """Two stable states, between which the path may cross in a gap."""
    states, rng = _simulate(lambda x: 4 * x * (1 - x**2), 1.0, 100, 0)
    depth, sigma = pm.LogNormal("depth", np.log(4), 0.2), pm.LogNormal("sigma", 0, 0.2)
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: depth * x * (1 - x**2),
        diffusion=lambda x, t: sigma,
        observation=lambda x, t: pm.Normal.dist(x, error),
        x0=1.0,
        t0=0,
        times=np.arange(1, 101),
        observed=states + error * rng.normal(size=100),
        **options,
    )
    return {"depth": 4.0, "sigma": 1.0}


def square(**options):
    """A state that is seen through its square, and so could have either sign."""
    states, rng = _simulate(lambda x: 0.5 * (0.5 - x), 1.0, 50, 0)
    level, sigma = pm.Normal("level", 0.5, 0.5), pm.LogNormal("sigma", 0, 0.2)
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: 0.5 * (level - x),
        diffusion=lambda x, t: sigma,
        observation=lambda x, t: pm.Normal.dist(x**2, 0.5),
        x0=1.0,
        t0=0,
        times=np.arange(1, 51),
        observed=states**2 + 0.5 * rng.normal(size=50),
        **options,
    )
    return {"level": 0.5, "sigma": 1.0}


def ring(states, **options):
    """Nonlinear states, each coupled to the next and each seen, at 100 times."""
    path, rng = _simulate(lambda x: np.sin(np.roll(x, 1)) / 2 - x, np.zeros(states), 100, 0)
    rate, sigma = pm.LogNormal("rate", 0, 0.5), pm.LogNormal("sigma", 0, 0.5)
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: pt.sin(x[np.roll(np.arange(states), 1)]) / 2 - rate * x,
        diffusion=lambda x, t: sigma,
        observation=lambda x, t: pm.Normal.dist(x, 0.5),
        x0=np.zeros(states),
        t0=0,
        times=np.arange(1, 101),
        observed=path + 0.5 * rng.normal(size=path.shape),
        **{"level": 2} | options,
    )
    return {"rate": 1.0, "sigma": 1.0}
