"""Modes that carry mass are all visited in their right shares, or a warning says so."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mlsrk as ml
from tests import many_parameters as many
from tests import models
from tests.panels import linear

TIMES = np.arange(1.0, 21)
COVARIANCE = 0.01 * np.minimum.outer(TIMES, TIMES) + 0.01 * np.eye(20)
Y = 2 * TIMES + np.random.default_rng(0).multivariate_normal(0 * TIMES, COVARIANCE)


def speed(a, where=np.where):
    """Even in `a` but for a factor, so that the two modes differ in width as well as in height."""
    return where(a > 0, 1, 4) * a * a


def two_speeds():
    with pm.Model() as model:
        a = pm.Normal("a", 0.3, 1)
        ml.ObservedSDE(
            "y",
            drift=lambda x, t: speed(a, pt.where),
            diffusion=lambda x, t: 0.1,
            observation=lambda x, t: pm.Normal.dist(x, 0.1),
            x0=0.0,
            t0=0.0,
            times=TIMES,
            observed=Y,
        )
    return model


def exact_mean():
    grid = np.linspace(-1, 1.6, 5201)
    likelihood = stats.multivariate_normal(cov=COVARIANCE).pdf(Y - speed(grid)[:, None] * TIMES)
    return np.average(grid, weights=likelihood * stats.norm.pdf(grid, 0.3))


def test_each_chain_of_a_small_model_hops_between_two_modes():
    draws = models.sample(two_speeds(), 800, chains=4).posterior["a"].values
    for chain in draws:
        models.assert_mean([chain], exact_mean(), error_below=0.08)


@pytest.mark.parametrize("seed", range(2))
def test_the_driver_weighs_two_modes(seed):
    row = ml.summary(models.multilevel(two_speeds(), random_seed=seed)).loc["a"]
    models.assert_close(row["mean"], exact_mean(), row["rmse"], error_below=0.06)


def test_trajectories_run_in_each_of_two_modes(monkeypatch):
    """The last slope is |a|, so the prior alone sets the odds of the sign."""
    many.keep_trajectories(monkeypatch)

    def slopes():
        last = 1 + 8 * (abs(pm.Normal("a", 0.3, 1)) - 1.2)
        return pt.concatenate([pm.Normal("b", shape=3), [last]])

    trace = models.sample(many.regression(slopes, guide="off"), 1200, chains=1)
    assert (trace.sample_stats["kernel"] == 1).all()
    a = trace.posterior["a"].values
    odds = np.exp(0.6 * abs(a))
    models.assert_mean((a > 0) - odds / (1 + odds), 0, error_below=0.035)
    assert 0.2 < np.mean(a < 0) < 0.5


@pytest.mark.filterwarnings("ignore:.*(R-hat|The ESS is only)")
def test_a_panel_warns_of_a_mode_that_it_cannot_reach():
    table = linear.long_table(6, 10)
    with pm.Model() as model:
        levels = pm.Normal("root", 0.1, 3) ** 2 + pm.Normal("z", 0, 0.5, shape=6)
        models.declare_ou(
            observation=lambda x, t, level: pm.Normal.dist(x + level, 0.5),
            subjects=table["id"],
            times=table["time"],
            observed=table["y"] + 8,
            per_subject={"level": levels},
        )
    with pytest.warns(ml.MLSRKWarning, match=r"another mode .* near root=-?[23]\."):
        models.sample(model, 10, chains=1)
    with pytest.warns(ml.MLSRKWarning, match="another mode"):
        models.multilevel(model, levels=(0, 0), draws=50, chains=2)
