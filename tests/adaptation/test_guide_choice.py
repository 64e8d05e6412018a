"""Warm-up chooses the guide, says which it used, and catches one that is failing."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats
from scipy.special import softmax

import pymc_mlsrk as ml
from pymc_mlsrk.adaptation.guide_choice import Comparison
from pymc_mlsrk.compat import groups_of
from tests import models
from tests.exact import Grid, grid_log_likelihood, scalar_step

PRECISE = models.ou_exact(R=1e-4).simulate(1)


def precise(**options):
    observation = {"observation": lambda x, t: pm.Normal.dist(x, 0.01), "observed": PRECISE}
    return models.ou(**observation | {"level": 2} | options)


@pytest.fixture(scope="module")
def fit():
    return (model := precise()), models.sample(model)


def test_precise_data_are_guided_with_eight_particles(fit):
    _, trace = fit
    assert (trace.sample_stats["guide"] > 0).all()
    assert (trace.sample_stats["particles"] == 8).all()
    exact = Grid(lambda *p: models.ou_exact(*p, R=1e-4, scheme="heun", level=2), PRECISE, 101)
    models.assert_posterior(trace, exact)


def test_a_guided_trace_replays_from_a_file_whatever_the_model_now_declares(fit, tmp_path):
    model, trace = fit[0], fit[1].sel(draw=slice(20))
    trace.to_netcdf(tmp_path / "trace.nc")
    paths = ml.sample_paths(az.from_netcdf(tmp_path / "trace.nc"), model=precise(guide="off"))
    np.testing.assert_array_equal(paths["y"], ml.sample_paths(trace, model=model)["y"])
    draw = {name: each.values[0, 0] for name, each in groups_of(trace)["posterior"].items()}
    logp = model.compile_logp(model["y"])(draw)
    assert logp == trace.sample_stats["log_likelihood_estimate"][0, 0]


@pytest.mark.parametrize("guide", ["next", "all"])
@models.coarse_step
def test_paths_and_forecasts_under_a_guide_match_the_kalman_smoother(guide):
    model = models.oscillator(scheme="euler", level=1, guide=guide)
    trace = models.sample(model, 700)
    assert (trace.sample_stats["guide"] == ["off", "next", "all"].index(guide)).all()
    ahead = ml.forecast(trace, [26], random_seed=0, model=model)["y"]
    states = np.concatenate([ml.sample_paths(trace, model=model)["y"], ahead], axis=2)
    times, y = np.arange(1, 27), np.append(models.OSCILLATOR_DATA, np.nan)
    mean, variance = Grid(
        lambda *p: models.oscillator_exact(*p, times=times, scheme="euler", level=1), y
    ).states()
    scores = (states - mean) / np.sqrt(variance)
    models.assert_mean(scores, np.zeros(mean.size), error_below=0.06)
    models.assert_mean(scores**2, np.ones(mean.size), error_below=0.15)


def test_expectations_of_the_path_under_a_guided_antithetic_ladder():
    times, y = models.TIMES[:5], models.OU_DATA[:5]
    model = models.ou(scheme="euler", times=times, observed=y, guide="all")
    result = models.multilevel(model, levels=(0, 1), draws=3000, antithetic=True)
    assert ml.level_trace(result, 1).sample_stats.attrs["guide"] == "all"
    table = ml.expectation(result, lambda draw: draw["y"], model=model)
    exact = Grid(lambda *p: models.ou_exact(*p, times=times, scheme="euler", level=1), y)
    models.assert_close(table["mean"], exact.states()[0].ravel(), table["mcse"], error_below=0.02)


def test_a_guided_run_resumes_from_its_checkpoint_on_any_cores(tmp_path):
    plan = {"levels": (1, 2), "chains": 2, "tune": 200}
    models.multilevel(precise(), **plan, draws=400, checkpoint=tmp_path)
    longer = models.multilevel(precise(), **plan, draws=600, checkpoint=tmp_path)
    models.assert_same_run(longer, models.multilevel(precise(), **plan, draws=600, cores=2))


@models.coarse_step
def test_sdes_with_different_guides_share_a_chain():
    with pm.Model() as model:
        rate, sigma = (pt.exp(pm.Normal(name, 0, 0.5)) for name in models.NAMES)
        models.declare_ou(rate, sigma, level=1, guide="all")
        blank = np.full(25, np.nan)
        models.declare_ou(rate, sigma, name="blind", level=1, observed=blank, guide="off")
    trace = models.sample(model)
    assert (trace.posterior["y_key"] < 0).all()
    assert (trace.posterior["blind_key"] > 0).all()
    models.assert_posterior(trace, models.posterior(models.ou, "heun", 1))
    assert list(ml.sample_paths(trace.sel(draw=slice(9)), model=model)) == ["y", "blind"]


SQUARES = [1.2, 2.0, 0.1, 1.5, 2.5, 0.0, 1.8, 1.1, 0.2, 2.2]


def square(guide):
    """The state may change sign wherever its square is small, and a guide follows one sign."""
    with pm.Model(model=None) as model:
        level = pm.Normal("level", 0.3, 0.5)
        models.declare_ou(
            drift=lambda x, t: 0.5 * (level - x),
            observation=lambda x, t: pm.Normal.dist(x**2, 0.3),
            x0=1.0,
            times=np.arange(1, 11),
            observed=SQUARES,
            scheme="euler",
            level=1,
            guide=guide,
        )
    return model


def square_log_likelihood(level):
    step = scalar_step(lambda x: 0.5 * (level - x), np.ones_like, np.zeros_like, "euler")
    return grid_log_likelihood(
        step,
        lambda y, x: stats.norm.logpdf(y, x**2, 0.3),
        np.linspace(-5, 5, 801),
        np.ones_like,
        SQUARES,
        1,
        2,
    )


def test_a_quiet_guide_that_misses_a_mode_is_caught():
    exact, at = square_log_likelihood(0.0), {"level": 0.0}
    guided = models.estimates(square("all"), "all", 128, 50, at)
    assert guided.var() < 0.5
    assert np.median(guided) < exact - 1
    models.assert_likelihood(square("auto"), exact, at)
    with pytest.warns(ml.MLSRKWarning, match="guide='all' is failing"):
        ml.log_likelihood(at, random_seed=0, model=square("all"))


@pytest.mark.parametrize("driver", [False, True])
def test_auto_gives_the_posterior_that_a_forced_guide_warns_of_missing(driver):
    def fit(guide):
        if driver:
            return models.multilevel(square(guide), levels=(1, 1), draws=2000)
        return models.sample(square(guide), 500)

    levels = np.linspace(-2, 2.5, 46)
    weights = softmax([square_log_likelihood(each) - 2 * (each - 0.3) ** 2 for each in levels])
    models.assert_mean(fit("auto").posterior["level"], weights @ levels, error_below=0.025)
    with pytest.warns(ml.MLSRKWarning) as said:
        fit("all")
    assert any("guide='all' is failing" in str(each.message) for each in said)


def test_a_model_on_the_general_path_is_not_guided():
    options = {"drift": lambda x, t: -pt.psi(abs(x) + 2)}
    with pytest.raises(ValueError, match=r"A guide needs derivatives.*guide='auto'"):
        models.fixed_ou(**options, guide="next")
    with pytest.warns(ml.MLSRKWarning, match="general path"):
        auto = models.fixed_ou(**options, guide="auto")
    assert auto["y"].owner.op.sde.guides == ("off",)
    assert np.isfinite(models.one_estimate(auto))


def test_a_hidden_markov_models_guide_is_not_put_on_trial(monkeypatch):
    monkeypatch.delattr(Comparison, "choose")
    model = models.fixed_ou(
        rate=0.0,
        sigma=0.0,
        observation=lambda x, t, regime: pm.Normal.dist(regime, 0.5),
        regimes=ml.Regimes([[0, 0.3], [0.2, 0]], initial=[1, 0]),
    )
    belief = np.array([1.0, 0])
    for y in models.OU_DATA:
        belief = belief @ linalg.expm([[-0.3, 0.3], [0.2, -0.2]]) * stats.norm.pdf(y, [0, 1], 0.5)
    exact = np.log(belief.sum())
    assert models.one_estimate(model) == pytest.approx(exact, abs=1e-8)
