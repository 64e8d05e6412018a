"""Simulation-based calibration of the corrected Hamiltonian kernel (Talts et al., 2018).

The data are a few counts or prices, so the Gaussian filter is only approximate. They are simulated
here, by the same Euler steps that the models declare.
"""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_mlsrk as ml
from tests import many_parameters as many
from tests import models

FITS, DRAWS, KEPT = 120, 200, 39


def counts(rng, levels, rate, sigma):
    """Return a count for each level; the first axis is time."""
    x, found = np.zeros_like(levels[0]), []
    for level in levels:
        for _ in range(2):
            x = x + (np.sin(x) - rate * x) / 2 + sigma * rng.normal(size=x.shape) / 2**0.5
        found.append(rng.poisson(np.exp(level + x)))
    return np.array(found, float)


def declare(rate, sigma, **options):
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: pm.math.sin(x) - rate * x,
        diffusion=lambda x, t: sigma,
        observation=lambda x, t, level: pm.Poisson.dist(pm.math.exp(level + x)),
        x0=0.0,
        t0=0,
        scheme="euler",
        level=1,
        **options,
    )


def series(rng):
    truth = rng.normal(size=5)
    wave = np.column_stack([np.ones(30), np.cos(np.arange(30)), np.sin(np.arange(30))])
    rate, sigma = np.exp(0.5 + 0.2 * truth[0]), np.exp(-0.5 + 0.4 * truth[1])
    y = counts(rng, 0.5 + 0.5 * wave @ truth[2:], rate, sigma)
    with pm.Model() as model:
        z = pm.Normal("z", shape=5)
        declare(
            pm.math.exp(0.5 + 0.2 * z[0]),
            pm.math.exp(-0.5 + 0.4 * z[1]),
            per_observation={"level": 0.5 + 0.5 * wave @ z[2:]},
            times=np.arange(1, 31),
            observed=y,
        )
    return model, truth


def panel(rng):
    truth = rng.normal(size=11)

    def parts(z, exp):
        return 0.5 + 0.5 * z[0] + exp(-0.7 + 0.4 * z[1]) * z[3:], exp(-0.5 + 0.4 * z[2])

    level, sigma = parts(truth, np.exp)
    y = counts(rng, [level] * 6, 1.6, sigma)
    with pm.Model() as model:
        level, sigma = parts(pm.Normal("z", shape=11), pm.math.exp)
        declare(
            1.6,
            sigma,
            per_subject={"level": level},
            subjects=np.tile(np.arange(8), 6),
            times=np.repeat(np.arange(1, 7), 8),
            observed=y.ravel(),
        )
    return model, truth


def volatility_with_jumps(rng):
    truth = rng.normal(size=5)

    def parts(z, exp):
        return (
            0.5 * z[0],
            exp(-1.5 + 0.4 * z[1]),
            exp(-1 + 0.3 * z[2]),
            exp(-2.5 + 0.5 * z[3]),
            z[4],
        )

    level, pull, spread, rate, mean = parts(truth, np.exp)
    h, prices = level + 0.5 * rng.normal(), [0.0]
    for z, w in rng.normal(size=(60, 2)):
        jumps = rng.normal(mean, 2, rng.poisson(rate)).sum()
        prices.append(prices[-1] + np.exp(h / 2) * z + jumps)
        h += pull * (level - h) + spread * (0.8 * w - 0.6 * z)
    with pm.Model() as model:
        level, pull, spread, rate, mean = parts(pm.Normal("z", shape=5), pm.math.exp)
        ml.ObservedSDE(
            "y",
            drift=lambda x, t: [0, pull * (level - x[1])],
            diffusion=lambda x, t: [[pm.math.exp(x[1] / 2), 0], [-0.6 * spread, 0.8 * spread]],
            jumps=ml.Jumps(lambda x, t: rate, lambda x, t: [pm.Normal.dist(mean, 2), 0]),
            observation=lambda x, t: pm.DiracDelta.dist(x[0]),
            x0=[0, pm.Normal.dist(level, 0.5)],
            times=np.arange(61),
            observed=prices,
            scheme="euler",
            level=0,
        )
    return model, truth


@pytest.mark.slow
@pytest.mark.parametrize("case", [series, panel, volatility_with_jumps])
def test_the_truth_has_a_uniform_rank_among_the_draws(monkeypatch, case):
    many.keep_trajectories(monkeypatch)
    ranks, kernels = [], []
    for seed in range(FITS):
        model, truth = case(np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):
            step = ml.MLSRK(check_step=False, model=model)  # The level is the truth here.
            trace = models.sample(model, DRAWS, chains=1, tune=100, random_seed=seed, step=step)
        ranks.append((trace.posterior["z"].values[0, :: DRAWS // KEPT][:KEPT] < truth).sum(axis=0))
        kernels.append(int(trace.sample_stats["kernel"][0, 0]))
    assert np.mean(np.equal(kernels, 1)) > 0.95
    scores = stats.norm.ppf((np.array(ranks) + 0.5) / (KEPT + 1))
    uniform = stats.norm.ppf((np.arange(KEPT + 1) + 0.5) / (KEPT + 1))
    print(scores.mean(axis=0).round(2), (scores**2).mean(axis=0).round(2))
    for power, limit in ((1, 0.12), (2, 0.2)):
        # The error is that under uniform ranks. A square's own sd is low just when its mean is.
        exact, error = np.mean(uniform**power), np.std(uniform**power) / FITS**0.5
        models.assert_close((scores**power).mean(axis=0), exact, error, error_below=limit)
        pooled = (scores**power).mean(axis=1)
        models.assert_close(pooled.mean(), exact, stats.sem(pooled), error_below=limit / 2)
