"""A linear panel with a random mean, and its exact posterior."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import softmax

from tests import models


def long_table(subjects, rows, seed=0):
    """Subjects have from one row to so many, at times of their own, and are interleaved."""
    rng, parts = np.random.default_rng(seed), []
    for n in range(subjects):
        times = np.cumsum(rng.choice([0.5, 1, 2], rows if n % 5 else 1))
        y = np.atleast_1d(models.ou_exact(times=times).simulate(n)) + rng.normal(1, 1)
        parts.append(pd.DataFrame({"id": f"s{(7 * n) % subjects}", "time": times, "y": y}))
    return pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)


def panel(table, form="non-centred", **options):
    count = table["id"].nunique()
    with pm.Model(model=None) as model:
        centre, spread = pm.Normal("centre", 0, 2), pm.LogNormal("spread", -0.3, 0.5)
        if form == "centred":
            levels = pm.Normal("levels", centre, spread, shape=count)
        else:
            levels = pm.Deterministic("levels", centre + spread * pm.Normal("z", shape=count))
        arguments = {
            "observation": lambda x, t, level: pm.Normal.dist(x + level, 0.5),
            "subjects": table["id"],
            "times": table["time"],
            "observed": table["y"],
            "per_subject": {"level": levels},
            "dt": 1,
            "level": 1,
        }
        models.declare_ou(**arguments | options)
    return model


def parabolas(table, scheme="heun", level=1):
    """Return each subject's log-likelihood, as a polynomial in its level."""
    fits = []
    for _, rows in table.groupby("id", sort=False):
        linear = models.ou_exact(times=rows["time"].to_numpy(), scheme=scheme, level=level)
        logs = [linear.log_likelihood(rows["y"].to_numpy() - m) for m in (-1, 0, 1)]
        fits.append(np.polyfit([-1, 0, 1], logs, 2))
    return np.array(fits)


def on_a_grid(table, scheme="heun", level=1):
    """Return points of the centre and the spread, and their log priors times the cell's area.

    Then, by point and subject: the marginal log-likelihood, and the level's mean and variance.
    """
    axes = np.linspace(-3, 5, 161), np.linspace(-3.3, 2.2, 111)
    centre, log_spread = (each.reshape(-1, 1) for each in np.meshgrid(*axes))
    a, b, c = parabolas(table, scheme, level).T
    prior = np.exp(-2 * log_spread)
    variance = 1 / (prior - 2 * a)
    mean = variance * (b + prior * centre)
    logs = c + (np.log(variance * prior) + mean**2 / variance - prior * centre**2) / 2
    log_prior = -(centre**2) / 8 - 2 * (log_spread + 0.3) ** 2 + np.log(0.05**2 / (2 * np.pi))
    return np.c_[centre, np.exp(log_spread)], log_prior.ravel(), logs, mean, variance


def moments(table, scheme="heun", level=1):
    """Return the posterior means and variances of the centre, the spread and each level."""
    points, log_prior, logs, mean, variance = on_a_grid(table, scheme, level)
    weights = softmax(log_prior + logs.sum(axis=1))
    first = weights @ np.c_[points, mean]
    return first, weights @ np.c_[points**2, mean**2 + variance] - first**2


def draws_of(trace):
    parts = [trace.posterior[name].values for name in ("centre", "spread", "levels")]
    return np.concatenate([each.reshape(*each.shape[:2], -1) for each in parts], axis=2)
