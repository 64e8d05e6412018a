"""A guide in the logarithms of positive states: unbiased, quiet, and named by its keys."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mlsrk as ml
from pymc_mlsrk import compat, legacy
from pymc_mlsrk.model.key import LOGARITHMS_MARK, FilterChoice, with_choice
from pymc_mlsrk.model.parameters import Parameters
from pymc_mlsrk.model.series import find_series
from pymc_mlsrk.results.replay import Replay
from tests import models
from tests.guiding.test_nonlinear import GAP, Case

LOGS = np.array([0.3, -0.4, np.nan, 0.1, 0.6, 0.2])


def in_logs(sd):
    def log_density(y, x):
        return np.where(x > 0, stats.norm.logpdf(y, np.log(np.maximum(x, 1e-300)), sd), -np.inf)

    return lambda x: pm.Normal.dist(pt.log(x), sd), log_density


def logistic(observation, log_density, y, sigma=0.6, **options):
    return Case(
        observation,
        log_density,
        y,
        drift=lambda m, x: 0.5 * x * (1 - abs(x)),
        noise=lambda m, x: sigma * x,
        slope=lambda x: sigma,
        **{"span": (0, 8)} | options,
    )


def geometric(sigma, error, y, **options):
    return models.fixed_ou(
        drift=lambda x, t: sigma**2 / 2 * x,
        diffusion=lambda x, t: sigma * x,
        observation=lambda x, t: pm.Normal.dist(pt.log(x), error),
        times=GAP * np.arange(1, len(y) + 1),
        observed=y,
        **{"x0": 1.0, "scheme": "heun"} | options,
    )


def logged(model):
    return find_series(model)[0].sde.logged_states


def test_geometric_brownian_motion_has_its_closed_form_with_hardly_any_noise():
    times = GAP * np.arange(1, 31)
    covariance = 0.3**2 + np.minimum.outer(times, times) + 0.5**2 * np.eye(30)
    law = stats.multivariate_normal(np.full(30, 2.0), covariance)
    y = law.rvs(random_state=np.random.RandomState(0))
    # The bias of 512 steps a gap is far below the error.
    model = geometric(1.0, 0.5, y, x0=pm.LogNormal.dist(2.0, 0.3), scheme="rk4")
    logs = models.estimates(model, "all", 8, 50, level=9)
    assert logs.var() < 1e-3  # Under the plain guide it is about one.
    models.assert_unbiased(logs, law.logpdf(y), error_below=0.005)


COUNTS = (
    lambda x: pm.Poisson.dist(0.5 + 4 * abs(x)),
    lambda y, x: stats.poisson.logpmf(y, 0.5 + 4 * abs(x)),
    [3, 1, np.nan, 0, 4, 2],
)
WEIBULL_START = {
    "x0": lambda: pm.Weibull.dist(3, 1),
    "start": lambda z: stats.weibull_min.ppf(stats.norm.cdf(z), 3),
}
GAMMA_START = {
    "x0": lambda: pm.Gamma.dist(8, 8),
    "start": lambda z: stats.gamma.ppf(stats.norm.cdf(z), 8, scale=1 / 8),
}
CASES = {
    "noisy": (logistic(*in_logs(0.4), LOGS), "heun"),
    "precise": (logistic(*in_logs(0.08), LOGS), "heun"),
    # A step crosses zero one time in 25, or in 10 on the coarse path, and the particle lives on.
    "negative steps": (logistic(*COUNTS, sigma=1.15, span=(-12, 12)), "euler"),
    "a gamma start": (logistic(*in_logs(0.4), LOGS, **GAMMA_START), "heun"),
    "drawn by NumPy": (logistic(*in_logs(0.4), LOGS, **WEIBULL_START), "heun"),
}


@pytest.mark.parametrize("guide", ["next", "all"])
@pytest.mark.parametrize("name", CASES)
def test_coupled_paths_are_each_unbiased(name, guide):
    case, scheme = CASES[name]
    model, level = case.model(scheme), 1 if scheme == "euler" else 2
    assert logged(model) == (0,)
    fine, coarse = case.exact(level, scheme), case.exact(level - 1, scheme)
    logs = models.estimates(model, guide, 64, 1000, level=level, paths=3)
    models.assert_unbiased(logs, [fine, coarse, fine], error_below=0.02)


def test_a_state_in_logarithms_beside_one_that_is_not():
    model = models.fixed_ou(
        drift=lambda x, t: [-x[0], x[0] * x[1]],
        diffusion=lambda x, t: [0.5, 0.4 * x[1]],
        observation=lambda x, t: pm.Normal.dist(pt.log(x[1]), 0.3),
        x0=[0.0, 1.0],
        times=GAP * np.arange(1, 7),
        observed=LOGS,
    )
    assert logged(model) == (1,)
    guided = models.estimates(model, "all", 8, 500, level=3)
    blind = models.estimates(model, "off", 4096, 200, level=3)
    assert guided.var() < 0.003
    means = [np.exp(each - guided.mean()) for each in (guided, blind)]
    error = np.hypot(*(stats.sem(each, axis=None) for each in means))
    assert abs(means[0].mean() - means[1].mean()) < 4 * error < 0.02


@pytest.mark.parametrize(
    ("observation", "expected"),
    [
        (lambda x: pm.LogNormal.dist(pt.log(x), 0.2), (0,)),
        (lambda x: pm.NegativeBinomial.dist(mu=3 * x, alpha=5), (0,)),
        (lambda x: pm.Normal.dist(x, 0.1 * x), (0,)),
        (lambda x: pm.Normal.dist(x, 0.2), ()),
        (lambda x: pm.StudentT.dist(4, mu=x, sigma=0.2), ()),
        (lambda x: pm.DiracDelta.dist(pt.log(x)), ()),
    ],
)
def test_logarithms_are_taken_where_the_data_see_them(observation, expected):
    assert logged(logistic(observation, None, [1.0, 2.0]).model()) == expected


def test_a_key_without_the_mark_keeps_the_plain_guide():
    model, choice = geometric(0.6, 0.4, LOGS), FilterChoice("all", 8)
    [series], estimate = find_series(model), model.compile_logp(mode="FAST_COMPILE")
    parameters = Parameters(model).of_params({})[series.name]
    for form, mark in ((series, LOGARITHMS_MARK), (legacy.with_plain_guides([series])[0], 0)):
        key = int(with_choice(np.int64(2**40), choice, mark))
        expected = form.likelihood(None, choice).estimate(parameters, key).log_likelihoods[0]
        assert estimate({series.key_name: key}) == expected


def with_volatility():
    with pm.Model(model=None) as model:
        sigma = pm.LogNormal("sigma", -0.5, 0.2)
        ml.ObservedSDE(
            "y",
            drift=lambda x, t: 0.2 * x,
            diffusion=lambda x, t: sigma * x,
            observation=lambda x, t: pm.Normal.dist(pt.log(x), 0.4),
            x0=1.0,
            t0=0.0,
            times=GAP * np.arange(1, 7),
            observed=LOGS,
            guide="all",
        )
    return model


def test_a_new_run_marks_its_keys_and_replays_and_extends(tmp_path):
    def run(draws):
        options = {"tune": 50, "chains": 1, "cores": 1, "progressbar": False, "random_seed": 0}
        return ml.sample_multilevel(
            levels=(2, 2), draws=draws, checkpoint=tmp_path, model=model, **options
        )

    model = with_volatility()
    first, longer = run(500), run(1000)
    keys = longer["level_2"]["y_key"].values
    assert (-keys & LOGARITHMS_MARK).all()
    np.testing.assert_array_equal(keys[:, :500], first["level_2"]["y_key"].values)
    replay = Replay(model, *(compat.groups_of(longer)[g] for g in ("level_2", "level_2_stats")))
    assert replay._replays_exactly_with(replay.series)


@pytest.mark.filterwarnings("ignore::pymc_mlsrk.MLSRKWarning")
def test_what_was_stored_under_the_plain_guide_goes_on_with_it(tmp_path, monkeypatch):
    options = {"chains": 1, "cores": 1, "progressbar": False, "random_seed": 0}
    ladder = {"levels": (2, 2), "tune": 50, "checkpoint": tmp_path} | options
    with monkeypatch.context() as before:
        before.setattr("pymc_mlsrk.model.sde.seen_in_logarithms", lambda equations: set())
        model = with_volatility()
        draws = compat.groups_of(ml.sample_multilevel(draws=100, model=model, **ladder))["level_2"]
    model = with_volatility()
    keys = ml.sample_multilevel(draws=200, model=model, **ladder)["level_2"]["y_key"].values
    assert logged(model)
    assert not (-keys & LOGARITHMS_MARK).any()
    np.testing.assert_array_equal(keys[:, :100], draws["y_key"].values)
    assert legacy.has_plain_guides(find_series(model), draws)
