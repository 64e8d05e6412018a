"""Volatility that shows only in the size of exact prices' moves."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

from tests import models

LEVERAGE = -0.6
#: The volatility state's start, drift and noise, and the price's noise.
KINDS = {
    "Heston": (1.0, lambda v: 0.1 * (1 - v), lambda m, v: 0.35 * m.sqrt(v), lambda m, v: m.sqrt(v)),
    "log": (0.0, lambda v: -0.05 * v, lambda m, v: 0.3, lambda m, v: m.exp(v / 2)),
}


def volatility_paths(kind, rows, steps, count, rng):
    """Return the log price's mean and variance in each gap, given the volatility's Euler path."""
    start, drift, own_noise, price_noise = KINDS[kind]
    v, h = np.full(count, start), 1 / steps
    means, variances = np.zeros((2, rows, count))
    for row in np.repeat(np.arange(rows), steps):
        seen, move = np.maximum(v, 0) if kind == "Heston" else v, rng.normal(0, h**0.5, count)
        means[row] += LEVERAGE * price_noise(np, seen) * move
        variances[row] += (1 - LEVERAGE**2) * price_noise(np, seen) ** 2 * h
        v = v + drift(seen) * h + own_noise(np, seen) * move
    return means, variances


def by_brute_force(kind, prices, steps):
    """Return the log-likelihood and its error, by averaging over blind volatility paths."""
    rng, seen = np.random.default_rng(1), ~np.isnan(prices)
    paths = volatility_paths(kind, len(prices), steps, 400_000, rng)
    means, variances = (np.diff(each.cumsum(axis=0)[seen], axis=0, prepend=0) for each in paths)
    moves = np.diff(prices[seen], prepend=0)[:, None]
    logs = stats.norm.logpdf(moves, means, np.sqrt(variances + 1e-100)).sum(axis=0)
    mean = logsumexp(logs, b=1 / len(logs))
    return mean, np.exp(logs - mean).std() / len(logs) ** 0.5


def assert_unbiased(logs, reference, its_error):
    mean = logsumexp(logs, axis=0, b=1 / len(logs))
    error = np.hypot(np.exp(logs - mean).std(axis=0) / len(logs) ** 0.5, its_error)
    models.assert_close(mean, reference, error, error_below=0.02)


def model_of(kind, prices, **options):
    start, drift, own_noise, price_noise = KINDS[kind]
    mix = np.array([LEVERAGE, (1 - LEVERAGE**2) ** 0.5])
    return models.fixed_ou(
        drift=lambda x, t: [0, drift(x[1])],
        diffusion=lambda x, t: pt.stack(
            [price_noise(pt, x[1]) * mix, own_noise(pt, x[1]) * np.array([1.0, 0.0])]
        ),
        observation=lambda x, t: pm.DiracDelta.dist(x[0]),
        x0=[0.0, start],
        boundary={1: "truncate"} if kind == "Heston" else None,
        times=np.arange(1.0, len(prices) + 1),
        observed=prices,
        **{"scheme": "euler"} | options,
    )


@pytest.mark.parametrize("kind", KINDS)
def test_each_guide_is_unbiased_plain_and_coupled(kind):
    prices = np.array([0.3, 0.2, np.nan, -0.4, -3.6, -2.0, -2.1, -0.7])
    exact, errors = np.transpose([by_brute_force(kind, prices, steps) for steps in (1, 4, 2)])
    model = model_of(kind, prices)
    for guide in ("next", "all"):
        plain = models.estimates(model, guide, 64, 1000, level=0)
        logs = np.hstack([plain, models.estimates(model, guide, 64, 1000, level=2, paths=2)])
        assert_unbiased(logs, exact, errors)


@pytest.mark.parametrize("level", [0, 2])
@pytest.mark.parametrize(("kind", "gain"), [("Heston", 1), ("log", 2)])
def test_looking_ahead_is_quieter_and_agrees(kind, gain, level):
    """The gains are at least 1.9 and 4, and a hundred runs measure one to about a fifth."""
    rng = np.random.default_rng(0)
    means, variances = volatility_paths(kind, 500, 16, 1, rng)
    moves = rng.normal(means, np.sqrt(variances)).ravel()
    moves[[100, 300]] = -6  # Crashes, which only a rise in volatility before them explains.
    model = model_of(kind, moves.cumsum())
    ahead = models.estimates(model, "all", 128, 100, level=level)
    assert ahead.var() < models.estimates(model, "next", 128, 100, level=level).var() / gain
    sure = models.estimates(model, "next", 8192, 20, level=level)
    both = [logsumexp(each, b=1 / len(each)) for each in (ahead, sure)]
    error = np.hypot(*(np.expm1(each.var()) ** 0.5 / len(each) ** 0.5 for each in (ahead, sure)))
    models.assert_close(*both, error, error_below=0.3)


def test_independent_assets_in_levels_multiply():
    moves = np.random.default_rng(0).normal(size=(6, 3))
    prices = np.where(np.eye(6, 3, dtype=bool), np.nan, moves.cumsum(axis=0))
    exact, errors = np.transpose([by_brute_force("log", each, 2) for each in prices.T])
    (start, drift, own_noise, price_noise), eye = KINDS["log"], np.eye(3)
    mix = np.hstack([LEVERAGE * eye, (1 - LEVERAGE**2) ** 0.5 * eye])
    model = models.fixed_ou(
        drift=lambda x, t: pt.concatenate([np.zeros(3), drift(x[3:])]),
        diffusion=lambda x, t: pt.concatenate(
            [price_noise(pt, x[3:, None]) * mix, own_noise(pt, x[3:]) * np.eye(3, 6)]
        ),
        observation=lambda x, t: pm.DiracDelta.dist(pt.exp(x[:3])),
        x0=np.repeat([0, start], 3),
        times=np.arange(1.0, 7),
        observed=np.exp(prices),
        scheme="euler",
    )
    logs = models.estimates(model, "all", 64, 1000, level=1)
    assert_unbiased(logs + np.nansum(prices), exact.sum(), np.hypot.reduce(errors))
