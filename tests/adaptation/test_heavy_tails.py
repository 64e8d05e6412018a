"""Under multiplicative noise a plain guide's weights have a heavy tail: `"auto"` turns it down."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_mlsrk as ml
from pymc_mlsrk.adaptation import warmup
from pymc_mlsrk.adaptation.chains import start_chain
from pymc_mlsrk.adaptation.guide_choice import POINTS, Comparison
from pymc_mlsrk.adaptation.record import Record, finished
from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.parameters import Parameters
from pymc_mlsrk.model.series import find_series
from pymc_mlsrk.posterior.level import Level


def gbm(sigma, error, rows=60, *, in_logarithms=False):
    """Return geometric Brownian motion, seen in logs every half unit of time, and its data."""
    rng = np.random.default_rng(8)
    y = np.cumsum(rng.normal(0, sigma * 0.5**0.5, rows)) + rng.normal(0, error, rows)
    with pm.Model(model=None) as model:
        volatility = pm.math.exp(pm.Normal("log_sigma", np.log(sigma), 0.2))
        ml.ObservedSDE(
            "y",
            drift=lambda x, t: volatility**2 / 2 * x,
            diffusion=lambda x, t: volatility * x,
            observation=lambda x, t: pm.Normal.dist(pm.math.log(x), error),
            x0=1.0,
            t0=0.0,
            times=0.5 * np.arange(1, rows + 1),
            observed=y,
            level=3,
            impulses=None if in_logarithms else {0: ([0.0], [0.0])},  # It keeps the guide plain.
        )
    return model, y


def parameters_of(model, sigma):
    return Parameters(model).of_params({"log_sigma": np.log(sigma)})["y"]


def test_the_variance_of_a_rows_weights_matches_its_closed_form():
    model, [y] = gbm(0.3, 0.2, rows=1)
    particle_filter = find_series(model)[0].likelihood(None, FilterChoice("off", 4096))
    found = [particle_filter.weight_variance(parameters_of(model, 0.3), key) for key in range(40)]
    prior, error = 0.3**2 / 2, 0.2**2
    square = stats.norm.pdf(y, 0, (prior + error / 2) ** 0.5) / (4 * np.pi * error) ** 0.5
    exact = square / stats.norm.pdf(y, 0, (prior + error) ** 0.5) ** 2 - 1
    assert abs(np.mean(found) - exact) < 4 * stats.sem(found) < 0.05 * exact


@pytest.mark.parametrize(("sigma", "error", "is_guided"), [(1.0, 0.7, False), (0.2, 0.05, True)])
def test_a_guide_is_chosen_only_if_its_weights_are_sound(sigma, error, is_guided):
    model, _ = gbm(sigma, error)
    series, points = find_series(model), [[parameters_of(model, sigma)]] * POINTS
    for seed in range(5):
        comparison = Comparison(series, None, points, Record(np.random.default_rng(seed)))
        assert (finished(comparison.choose(careful=True)).choice.guide != "off") == is_guided


def test_a_guide_in_logarithms_is_chosen_where_the_plain_one_is_not():
    model, _ = gbm(1.0, 0.7, in_logarithms=True)
    series, points = find_series(model), [[parameters_of(model, 1.0)]] * POINTS
    for seed in range(3):
        comparison = Comparison(series, None, points, Record(np.random.default_rng(seed)))
        assert finished(comparison.choose(careful=True)).choice == FilterChoice("all", 8)


def test_a_chain_gives_up_a_guide_that_it_began_with():
    target, rng = ml.MLSRK(model=gbm(1.0, 0.7)[0])._target, np.random.default_rng(0)
    tuning = Tuning(np.zeros(1), 0.01 * np.eye(1), 32, guide="all")
    chain = start_chain(target, Level(), np.zeros(1), rng, tuning)
    finished(warmup.Warmup(rng).review_guide(chain))
    assert chain.tuning.guide == "off"
