"""A guide finds a first state that is far from its prior's centre, or says what it misses."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_mlsrk as ml
from pymc_mlsrk.filtering.records import Horizon
from pymc_mlsrk.likelihood import ParticleFilter
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.parameters import Parameters
from pymc_mlsrk.model.series import find_series
from tests import models, vague

QUICK = {"fishery", "half-normal", "overshoots from the centre"}


def assert_near(logs, exact):
    """Check that the estimates are quiet, and right to four standard errors."""
    assert (logs.std(axis=0) < 1).all()
    mean = special.logsumexp(logs, axis=0) - np.log(len(logs))
    error = np.hypot(np.exp(logs - mean).std(axis=0) / len(logs) ** 0.5, vague.ERROR)
    assert (error < 0.1).all()
    assert (abs(mean - exact) < 4 * error).all(), (mean, exact)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in vague.CASES]
)
def test_plain_and_coupled_filters_match_numpy(name):
    case = vague.CASES[name]
    model, fine, coarse = case.model(), vague.exact(name), case.exact(case.level - 1)
    for guide in ("next", "all"):
        assert_near(models.estimates(model, guide, 256, 100), fine)
        assert_near(models.estimates(model, guide, 256, 100, paths=3), [fine, coarse, fine])


@pytest.mark.parametrize(
    ("x0", "law", "near"),
    [
        (lambda: pm.Gamma.dist(0.1, 0.5), stats.gamma(0.1, scale=2), 0.01),
        (lambda: pm.Gamma.dist(0.5, 0.2), stats.gamma(0.5, scale=5), 3.0),
        (lambda: pm.Gamma.dist(400, 100), stats.gamma(400, scale=0.01), 4.5),
        (lambda: pm.Exponential.dist(0.1), stats.expon(scale=10), 0.5),
        (lambda: pm.Beta.dist(0.8, 3), stats.beta(0.8, 3), 0.4),
    ],
)
def test_a_start_that_is_made_from_gammas_is_drawn_near_precise_data(x0, law, near):
    model = models.fixed_ou(
        x0=x0(),
        observation=lambda x, t: pm.Normal.dist(x, 0.01),
        times=[0.0],
        observed=np.array([near]),
    )
    starts = law.ppf((np.arange(400_000) + 0.5) / 400_000)
    exact = np.log(stats.norm.pdf(near, starts, 0.01).mean())
    logs = models.estimates(model, "all", 64, 3000)
    models.assert_unbiased(logs, exact, error_below=0.01)


def test_the_rows_own_terms_add_up_to_the_likelihood():
    """Residuals and scores use this horizon, under which a hidden start is drawn from its prior."""
    case = vague.CASES["fishery"]
    logs = models.estimates(case.model(), "next", 8192, 20, horizon=Horizon.OWN_ROW)
    assert_near(logs, vague.exact("fishery"))


def test_each_subject_of_a_panel_is_searched_for():
    case = vague.CASES["half-normal"]
    other = case._replace(near=[vague.log_normal(-2, 0.4)])
    model = case.model(
        subjects=np.repeat([0, 1], 10),
        times=np.tile(case.times, 2),
        observed=np.vstack([case.data(), other.data()]),
    )
    logs = ml.log_likelihood({}, model=model, repeats=8, random_seed=0)
    assert_near(logs, vague.exact("half-normal") + other.exact())


def test_a_start_that_is_served_well_gets_the_same_guide():
    case = vague.CASES["fishery"]
    model = case.model(x0=[pm.Normal.dist(-0.1, 0.1), pm.Normal.dist(-2.5, 0.1)])
    [series] = find_series(model)
    parameters = Parameters(model).of_params({})[series.name]
    setups = (
        sde.setup(series.grid(None), series.table, FilterChoice("all", 8))
        for sde in (series.sde, series.sde.unrevised)
    )
    now, before = (ParticleFilter(s).estimate(parameters, 0).log_likelihoods[0] for s in setups)
    assert now == pytest.approx(before, abs=1e-9)


def test_a_second_mode_that_blind_particles_cannot_reach_is_measured():
    case = vague.mirrored(lambda x: x**2, 0.02)
    with pytest.warns(ml.MLSRKWarning, match="is failing.*named variable") as said:
        logs = ml.log_likelihood({}, model=case.model(guide="auto"), repeats=8, random_seed=0)
    [message] = (str(each.message) for each in said)
    assert "auto" not in message
    # The paths are symmetric, so the modes differ only in their priors.
    missed = np.log1p(stats.norm.pdf(-4, 1, 10) / stats.norm.pdf(4, 1, 10))
    assert float(message.split("about ")[1].split()[0]) == pytest.approx(missed, abs=0.05)
    assert logs.std() < 0.1


def test_a_second_mode_is_left_to_blind_particles_that_reach_it():
    case = vague.mirrored(lambda x: x**2, 0.5)
    both = case.exact() + np.log1p(stats.norm.pdf(-4, 1, 10) / stats.norm.pdf(4, 1, 10))
    model = case.model(guide="auto")
    assert_near(ml.log_likelihood({}, model=model, repeats=100, random_seed=0), both)
