"""Models with many parameters. `../shared/cases/README.md` describes each."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_mlsrk as ml
from benchmarks.cases import FOLDER


def epidemic(rows=None, **options):
    """An SEIR model whose log rate of infection wanders, with a weekly pattern in its reports."""
    data = pd.read_csv(FOLDER / "epidemic.csv").iloc[:rows]
    sigma, onset = pm.LogNormal("sigma", -3, 0.7), pm.LogNormal("onset", -1.2, 0.2)
    recovery, size = pm.LogNormal("recovery", -1.5, 0.2), pm.LogNormal("size", 3, 1)
    first, log_rate = pm.LogNormal("first", 4, 1), pm.Normal("log_rate", -1, 0.3)
    share = pt.sigmoid(pm.Normal("logit_share", -1, 0.5))
    week = pm.ZeroSumNormal("week", 0.3, shape=7)

    def drift(x, t):
        force = pt.exp(x[3]) * x[0] * x[2] / 1e6
        return [-force, force - onset * x[1], onset * x[1] - recovery * x[2], 0, onset * x[1]]

    ml.ObservedSDE(
        "y",
        drift=drift,
        diffusion=lambda x, t: [[0], [0], [0], [sigma], [0]],
        observation=lambda x, t, seen: pm.NegativeBinomial.dist(seen * x[4] + 0.01, size),
        per_observation={"seen": share * pt.exp(week[data["weekday"].to_numpy()])},
        x0=pt.stack([1e6, first, first, log_rate, 0]),
        accumulators=[4],
        t0=0,
        times=data["day"],
        observed=data["cases"],
        **{"level": 1} | options,
    )


def flexible(knots=20, **options):
    """A drift that is a sum of bumps, each with its own weight."""
    data, centres = pd.read_csv(FOLDER / "flexible.csv"), np.linspace(-2.5, 2.5, knots)
    weights = pm.Normal("weights", 0, 0.7, shape=knots)
    sigma, error = pm.LogNormal("sigma", 0, 0.5), pm.LogNormal("error", -1, 0.5)
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: weights @ pt.exp(-(((x - centres) / 0.35) ** 2) / 2) - 0.7 * x,
        diffusion=lambda x, t: sigma,
        observation=lambda x, t: pm.Normal.dist(x, error),
        x0=0.0,
        t0=0,
        times=data["time"],
        observed=data["y"],
        **{"level": 1} | options,
    )


def var_panel():
    """Three coupled linear states in each of 50 subjects, who have their own levels."""
    data = pd.read_csv(FOLDER / "var_panel.csv")
    rates = pm.Normal("rates", -0.7 * np.eye(3), 0.4)
    own, shared = pm.LogNormal("own", 0, 0.5, shape=3), pm.Normal("shared", 0, 0.5, shape=3)
    mu, tau = pm.Normal("mu", 0, 2, shape=3), pm.HalfNormal("tau", 1, shape=3)
    error = pm.LogNormal("error", -1, 0.5, shape=3)
    noise = [[own[0], 0, 0], [shared[0], own[1], 0], [shared[1], shared[2], own[2]]]
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: rates @ x,
        diffusion=lambda x, t: noise,
        observation=lambda x, t, level: pm.Normal.dist(x + level, error),
        per_subject={"level": pm.Normal("level", mu, tau, shape=(data["id"].nunique(), 3))},
        x0=pm.Normal.dist(np.zeros(3), 0.75),
        subjects=data["id"],
        times=data["time"],
        observed=data[["a", "b", "c"]],
    )


def stiff_pk(subjects=None):
    """Fast absorption and saturating elimination, with concentrations censored below."""
    data = pd.read_csv(FOLDER / "stiff_pk.csv")
    data = data[data["id"].isin(data["id"].unique()[:subjects])]
    doses = data.groupby("id")["dose"].first()
    medians = {"ka": 4, "vmax": 20, "km": 2, "volume": 25, "k12": 0.4, "k21": 0.4}
    ka, vmax, km, volume, k12, k21 = (pm.LogNormal(n, np.log(m), 0.5) for n, m in medians.items())
    spreads, error = pm.HalfNormal("spreads", 0.4, shape=2), pm.HalfNormal("error", 0.3)
    effects = pt.exp(spreads * pm.Normal("z", shape=(len(doses), 2)))
    index = pd.MultiIndex.from_product([doses.index, [0, 12, 24, 36, 48]])

    def drift(x, t, most, size):
        exchange = k12 * x[1] - k21 * x[2]
        return [-ka * x[0], ka * x[0] - most * x[1] / (km * size + x[1]) - exchange, exchange]

    def observation(x, t, size):
        return pm.Censored.dist(pm.LogNormal.dist(pt.log(x[1] / size), error), 0.4, None)

    ml.ObservedSDE(
        "y",
        drift=drift,
        diffusion=lambda x, t: 0,
        observation=observation,
        per_subject={"most": vmax * effects[:, 0], "size": volume * effects[:, 1]},
        impulses={0: pd.Series(doses.repeat(5).to_numpy(float), index)},
        x0=[0, 0, 0],
        t0=0,
        subjects=data["id"],
        times=data["time"],
        observed=data["conc"],
        scheme="rk4",
        level=4,
    )


def anomauth():
    """Two attitudes of 2,722 people, seen exactly at up to five waves. The priors are flat."""
    data = pd.read_csv(FOLDER / "anomauth.csv")

    def triangular(name):
        diagonal = pt.exp(pm.Flat(f"log_{name}", shape=2))
        return pt.stacklists([[diagonal[0], 0], [pm.Flat(name), diagonal[1]]])

    rates = pm.Flat("rates", shape=(2, 2), initval=-0.5 * np.eye(2))
    noise, factor = triangular("noise"), triangular("factor")
    first, mu = pm.Flat("first", shape=2), pm.Flat("mu", shape=2)
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: rates @ x,
        diffusion=lambda x, t: noise,
        observation=lambda x, t: pm.DiracDelta.dist(x + mu),
        x0=pm.MvNormal.dist(first, chol=factor),
        t0=0,
        subjects=data["id"],
        times=data["time"],
        observed=data[["y1", "y2"]],
    )
