"""Families whose count parameter is a state."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import beta, binom

import pymc_mlsrk as ml
from pymc_mlsrk.compiler.draws import RandomFunction

Y = np.arange(7)
BINOMIAL = binom(6.5, Y) * 0.8**Y * 0.2 ** (6.5 - Y)
#: Each one at a state of 6.5, and its density but for a constant factor.
FAMILIES = {
    "binomial": (lambda x: pm.Binomial.dist(x, 0.8), BINOMIAL),
    "whole": (lambda x: pm.Binomial.dist(pt.floor(x), 0.8), stats.binom.pmf(Y, 6, 0.8)),
    "beta": (lambda x: pm.BetaBinomial.dist(3, 1, x), binom(6.5, Y) * beta(Y + 3, 7.5 - Y)),
    "hypergeometric": (
        lambda x: pm.HyperGeometric.dist(20, x, 9),
        binom(6.5, Y) * binom(13.5, 9 - Y),
    ),
    "inflated": (
        lambda x: pm.ZeroInflatedBinomial.dist(0.7, x, 0.2),
        0.7 * binom(6.5, Y) * 0.2**Y * 0.8 ** (6.5 - Y) + 0.3 * (Y == 0),
    ),
    "truncated": (lambda x: pm.Truncated.dist(pm.Binomial.dist(x, 0.8), 4), BINOMIAL * (Y >= 4)),
    "multinomial": (
        lambda x: pm.Multinomial.dist(pt.floor(x), [0.8, 0.2]),
        stats.binom.pmf(Y, 6, 0.8),
    ),
    "dirichlet": (
        lambda x: pm.DirichletMultinomial.dist(pt.floor(x), [3, 1]),
        stats.betabinom.pmf(Y, 6, 3, 1),
    ),
}


def assert_drawn_from(draws, density):
    shares, found = density / density.sum(), (np.reshape(draws, (-1, 1)) == Y).mean(axis=0)
    errors = np.sqrt(shares * (1 - shares) / np.size(draws))
    assert found.sum() == pytest.approx(1)
    assert (abs(found - shares) <= 4 * errors).all()
    assert errors.max() < 0.012


@pytest.mark.parametrize("name", FAMILIES)
def test_draws_follow_the_density(name):
    (family, density), x = FAMILIES[name], pt.tensor(shape=(2000,))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):  # A truncation's loop is slow to build.
        draws = RandomFunction(family(x), [], [x]).examples(1, [np.full(2000, 6.5)])[0]
    assert_drawn_from(draws.reshape(2000, -1)[:, 0], density)


@pytest.mark.parametrize("name", ["binomial", "beta"])
def test_simulations_and_residuals_follow_the_density(name):
    family, density = FAMILIES[name]
    y = np.random.default_rng(1).choice(Y, 2000, p=density / density.sum())
    with pm.Model():
        ml.ObservedSDE(
            "y",
            drift=lambda x, t: 0.0,
            diffusion=lambda x, t: 0.0,
            observation=lambda x, t: family(x),
            **{"x0": 6.5, "times": np.arange(2000), "observed": y, "level": 0, "guide": "off"},
        )
        assert_drawn_from(ml.simulate({}, random_seed=0)["y_observed"].values, density)
        residuals = ml.one_step({}, particles=128, random_seed=0)["residual"].values
    assert abs(residuals.mean()) < 4 / 2000**0.5
    assert abs(residuals.var() - 1) < 4 / 1000**0.5
