"""`scheme="exact"`, and the default where the dynamics are linear."""

import decimal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pymc_mlsrk as ml
from pymc_mlsrk.compat import groups_of
from pymc_mlsrk.model.series import find_series
from tests import models, moments

TIMES = np.array([0.3, 1.0, 1.7, 2.4, 4.9, 5.0, 9.0])
Y = np.array([0.4, -0.3, 0.8, 1.1, -0.2, 0.1, 0.6])
G = np.array([[0.7, 0.2], [-0.4, 0.9]])


def pair(A, b=(0.0, 0.0), noise=G, **options):
    """Two states, the first seen. The coefficients are data, so that all cases share their code."""
    with pm.Model(model=None) as model:
        A, b, noise = (
            pm.Data(n, np.array(v, float)) for n, v in (("A", A), ("b", b), ("G", noise))
        )
        arguments = {
            "drift": lambda x, t: A @ x + b,
            "diffusion": lambda x, t: noise,
            "observation": lambda x, t: pm.Normal.dist(x[0], 0.5),
            "x0": [1.0, -0.5],
            "times": TIMES,
            "observed": Y,
            "scheme": None,
        }
        models.declare_ou(**arguments | options)
    return model


def sde_of(model):
    return find_series(model)[0].sde


@pytest.mark.parametrize(
    "A",
    [
        pytest.param([[0, 0], [0, 0]], id="zero"),
        pytest.param([[-1, 1], [1, -1]], id="singular"),
        pytest.param([[0, 1], [0, 0]], id="nilpotent"),
        pytest.param([[-0.8, 1], [0, -0.8]], id="defective"),
        pytest.param([[0, 1], [-39, -0.5]], id="oscillating"),
        pytest.param([[0.3, 0.2], [0, -1]], id="growing"),
    ],
)
def test_the_likelihood_is_that_of_the_moment_equations(A):
    exact = moments.log_likelihood(lambda t: (A, [0.3, -0.2], G), TIMES, Y, mean=[1, -0.5])
    assert models.closed_form(pair(A, [0.3, -0.2])) == pytest.approx([exact], abs=1e-9)


@pytest.mark.parametrize("fast", [1e6, 1e12])
@pytest.mark.parametrize("is_seen", [True, False])
def test_rates_far_apart(fast, is_seen):
    """A fast state feeds a slow one, or follows it; one row, against 60-digit arithmetic."""
    with decimal.localcontext(prec=60):
        one = decimal.Decimal(1)
        own, other = (one * int(fast), one) if is_seen else (one, one * int(fast))
        gain = one * int(fast) / (own - other)

        def mean_decay(rate):
            return (1 - (-2 * rate).exp()) / rate

        mean = (-2 * own).exp() - gain / 2 * ((-2 * other).exp() - (-2 * own).exp())
        fed = mean_decay(2 * other) - 2 * mean_decay(own + other) + mean_decay(2 * own)
        variance = mean_decay(2 * own) + gain**2 * fed
    A = [[-float(own), fast], [0, -float(other)]]
    model = pair(A, noise=np.eye(2), times=[2.0], observed=[0.4])
    exact = stats.norm.logpdf(0.4, float(mean), (float(variance) + 0.25) ** 0.5)
    assert models.closed_form(model) == pytest.approx([exact], abs=1e-12)


def with_every_input(error=0.5, **options):
    knots, rain = [0, 0.6, 2.0, 2.0, 3.1, 9], [0.0, 1.5, -1.0, 0.5, 0.4, 2.0]
    with pm.Model(model=None) as model:
        models.declare_ou(
            drift=lambda x, t, rain, rate: [x[1], rain - rate * x[1] + 0.1 * t + (t > 6.5)],
            diffusion=lambda x, t, rate: [0, 0.5 * rate],
            observation=lambda x, t: pm.Normal.dist(x[0], error),
            x0=[0.0, 1.0],
            times=TIMES,
            observed=Y,
            covariates={"rain": (knots, rain), "rate": ml.Held([0, 1.3, 5], [1.0, 3.0, 0.5])},
            impulses={1: ([0.0, 1.7, 3.3], [0.5, 1.0, -2.0])},
            accumulators=[0],
            **{"scheme": None} | options,
        )

    def coefficients(t):
        rate = 1.0 if t < 1.3 else 3.0 if t < 5 else 0.5
        inflow = np.interp(t, knots, rain) + 0.1 * t + (t > 6.5)
        return [[0, 1], [0, -rate]], [0, inflow], [[0], [0.5 * rate]]

    events = {"cuts": [*knots, 1.3, 6.5], "doses": [(0, 1, 0.5), (1.7, 1, 1), (3.3, 1, -2)]}
    return model, moments.log_likelihood(
        coefficients, TIMES, Y, mean=[0, 1], resets=[0], error=error, **events
    )


@pytest.mark.parametrize(
    "options", [{}, {"scheme": "exact", "level": 2}, {"scheme": "exact", "dt": 0.4}]
)
def test_covariates_switches_impulses_and_accumulators_at_any_level(options):
    model, exact = with_every_input(**options)
    assert models.closed_form(model) == pytest.approx([exact], abs=1e-9)


@pytest.mark.parametrize("guide", ["off", "next", "all"])
def test_the_particle_filter_takes_the_same_steps_on_every_coupled_path(guide):
    model, exact = with_every_input(error=5.0)
    logs = models.estimates(model, guide, 500, 100, paths=3, level=2)
    np.testing.assert_allclose(logs, logs[:, [0, 0, 0]], rtol=1e-12)
    models.assert_unbiased(logs, exact, error_below=0.01)


@models.each_guide
def test_counts_take_one_step_a_gap(guide):
    options = {"observation": lambda x, t: pm.Poisson.dist(pt.exp(x)), "x0": 2.0, "guide": guide}
    model = models.fixed_ou(
        rate=3.0, times=[1, 1.01, 1.02, 50], observed=[2, *[np.nan] * 2, 1], scheme=None, **options
    )
    assert find_series(model)[0].grid(None).all_steps == 4

    def mass(count, mean, variance):
        def joint(x):
            return stats.poisson.pmf(count, np.exp(x)) * stats.norm.pdf(x, mean, variance**0.5)

        return integrate.quad(joint, -6, 6)[0]

    exact = mass(2, 2 * np.exp(-3), -np.expm1(-6) / 6) * mass(1, 0, 1 / 6)
    models.assert_likelihood(model, np.log(exact), repeats=40, error_below=0.005)


def test_a_panel_seen_exactly_whose_noise_reaches_the_channel_only_through_the_drift():
    y, times = models.OSCILLATOR_DATA[:12], np.r_[models.TIMES[:6], models.TIMES[:6] * 0.7]
    with pm.Model() as model:
        models.declare_ou(
            drift=lambda x, t, k: [x[1], -k * x[0] - 0.8 * x[1]],
            diffusion=lambda x, t: [0, 1],
            observation=lambda x, t: pm.DiracDelta.dist(x[0]),
            x0=[1, 0],
            times=times,
            observed=y,
            subjects=np.repeat([0, 1, 2], [6, 3, 3]),
            per_subject={"k": [1.0, 1.0, 2.0]},
            scheme=None,
        )
    exact = sum(
        models.oscillator_exact(np.log(k), R=0.0, times=times[rows]).log_likelihood(y[rows])
        for k, rows in ((1, slice(6)), (1, slice(6, 9)), (2, slice(9, 12)))
    )
    assert models.one_estimate(model) == pytest.approx(exact, abs=1e-9)
    assert model.compile_logp()(model.initial_point()) == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "scheme", "level"),
    [
        ({}, "exact", 0),
        ({"level": 2}, "heun", 2),
        ({"dt": 0.5}, "heun", 3),
        ({"scheme": "rk4"}, "rk4", 3),
        ({"drift": lambda x, t: pt.sin(t) - x}, "heun", 3),
        ({"drift": lambda x, t: -abs(x)}, "heun", 3),
        ({"diffusion": lambda x, t: x}, "heun", 3),
        ({"boundary": "reflect"}, "heun", 3),
    ],
)
def test_the_default(options, scheme, level):
    numerics = sde_of(models.fixed_ou(**{"scheme": None} | options)).numerics
    assert (numerics.scheme.name, numerics.level) == (scheme, level)


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"drift": lambda x, t: [x[1], -x[0] * x[1]]}, "drift of the state 'v' is not linear in"),
        ({"drift": lambda x, t: [x[1], 1.0 * (x[0] > 0)]}, "drift of the state 'v' is not linear"),
        ({"diffusion": lambda x, t: [x[1], 1]}, "diffusion of the state 'u' depends on the state"),
        ({"bounds": {"u": (0, 9)}}, "the state 'u' has a boundary"),
    ],
)
def test_other_dynamics_are_refused_by_name(options, fault):
    with pytest.raises(ValueError, match=f"needs linear dynamics, but .*{fault}"):
        pair(-np.eye(2), scheme="exact", states=["u", "v"], **options)


def test_smooth_forcing_is_stepped_with_a_warning():
    with pytest.warns(ml.MLSRKWarning, match="is curved in t. So 'heun' is used, at level 3"):
        model = models.fixed_ou(drift=lambda x, t: pt.sin(t) - x, scheme="exact")
    assert sde_of(model).numerics.scheme.name == "heun"


@pytest.fixture(scope="module")
def fitted():
    model = models.ou(scheme=None)
    return model, models.sample(model)


def test_pm_sample_has_no_bias_and_no_check(fitted, monkeypatch):
    models.assert_posterior(fitted[1], models.posterior(models.ou))
    monkeypatch.delattr("pymc_mlsrk.sampling.step.StepCheck")
    models.sample(fitted[0], 5, tune=20, chains=1)


@pytest.mark.parametrize("refines", [True, False])
def test_the_driver_runs_one_level_and_reports_no_bias(fitted, refines):
    model, trace = fitted
    options = {"model": model, "rmse": 0.01} | models.QUIET
    result = ml.refine(trace, **options) if refines else ml.sample_multilevel(**options)
    table = ml.summary(result)
    assert list(ml.level_summary(result).index) == [0]
    assert models.settings(result)["checks"] == []
    assert (table["bias"] == 0).all()
    models.assert_close(
        table["mean"], models.posterior(models.ou).mean, table["rmse"], error_below=0.0103
    )


def test_refine_extends_a_short_trace_before_it_has_done_any_work(fitted):
    model, trace = fitted
    result = ml.refine(trace.sel(draw=slice(299)), rmse=0.005, model=model, **models.QUIET)
    assert models.settings(result)["trace"] == "The trace's draws are reused."
    table, exact = ml.summary(result), models.posterior(models.ou).mean
    models.assert_close(table["mean"], exact, table["rmse"], error_below=0.0052)


def test_a_goal_out_of_reach_is_said(fitted):
    with pytest.warns(ml.MLSRKWarning, match="out of reach.*About rmse"):
        models.multilevel(fitted[0], rmse=1e-7)


def test_beside_a_stepped_sde_only_that_one_has_levels():
    with pm.Model() as model:
        rate, sigma = (pm.math.exp(pm.Normal(name, 0, 0.5)) for name in models.NAMES)
        rows = {"times": models.TIMES[:12], "observed": models.OU_DATA[:12]}
        models.declare_ou(rate, sigma, "exact", scheme=None, **rows)
        models.declare_ou(rate, sigma, "stepped", scheme="euler", level=2, **rows)

    class Twice:
        def __init__(self, *parameters):
            self._linear = models.ou_exact(*parameters, times=rows["times"])

        def log_likelihood(self, y):
            return 2 * self._linear.log_likelihood(y)

    table = ml.summary(models.multilevel(model, rmse=0.02))
    exact = models.Grid(Twice, rows["observed"]).mean
    assert (table["bias"] > 0).all()
    models.assert_close(table["mean"], exact, table["rmse"], error_below=0.0205)


def test_paths_are_filled_in_between_the_rows():
    with pm.Model():
        pm.Normal("unused")
        models.declare_ou(
            drift=lambda x, t: [x[1], -x[0] - 0.8 * x[1]],
            diffusion=lambda x, t: [0, 1],
            observation=lambda x, t: pm.Normal.dist(x[0], 0.5),
            x0=[1, 0],
            times=[1, 2, 4],
            observed=Y[:3],
            scheme=None,
        )
        draws = groups_of(pm.sample_prior_predictive(1000, random_seed=0))["prior"]
        paths = ml.sample_paths(draws, every_step=True)["y"]
    fine = paths["time"].values[1:]
    assert len(fine) == 32
    y = pd.Series(Y[:3], [1.0, 2.0, 4.0]).reindex(fine).to_numpy()
    mean, variance = models.oscillator_exact(times=fine).smooth(y)
    states = paths.values[:, :, 1:]
    models.assert_mean(states, mean, error_below=0.03)
    models.assert_mean((states - mean) ** 2, variance, error_below=0.03)


def test_convergence_rates_still_compares_stepping_schemes():
    params = dict.fromkeys(models.NAMES, 0.0)
    options = {"levels": (2, 4), "paths": 200, "random_seed": 0}
    default, stepped = (
        ml.convergence_rates(params, model=models.ou(scheme=scheme), **options)
        for scheme in (None, "heun")
    )
    pd.testing.assert_frame_equal(default, stepped)
    with pytest.raises(ValueError, match="no error to measure"):
        ml.convergence_rates(params, schemes=["exact"], model=models.ou())


@pytest.mark.parametrize(
    ("options", "particles"),
    [
        ({}, 1),
        ({"drift": lambda x, t: -x * x}, 1),
        ({"particles": 32}, 32),
        ({"x0": pm.Normal.dist()}, None),
        ({"diffusion": lambda x, t: 1e-9}, None),
    ],
)
def test_with_nothing_random_one_particle_runs(options, particles):
    fixed = {"diffusion": lambda x, t: 0.0, "x0": 1.0, "scheme": None}
    assert sde_of(models.ou(**fixed | options)).particles == particles


def test_steady_state_dosing():
    """The manual's example, against the closed form for repeated oral doses."""
    times, ka, ke, dose, interval = np.array([1.0, 4, 12, 13, 20]), 1.3, 0.1, 100.0, 12.0
    rates = np.array([ke, ka])[:, None]
    decays = np.exp(-rates * (times % interval)) / -np.expm1(-rates * interval)
    amounts = dose * ka / (ka - ke) * (decays[0] - decays[1])

    manual = (models.ROOT / "docs" / "schemes.md").read_text("utf-8")
    [code] = (part for part in manual.split("```") if part.startswith("python\n# At steady state"))
    names = {"pm": pm, "ml": ml, "pt": pt, "hours": times, "amounts": amounts}
    exec(code.removeprefix("python"), names)
    exact = stats.lognorm.logpdf(amounts, 0.1, scale=amounts).sum()
    estimate = ml.log_likelihood({"ka": ka, "ke": ke}, model=names["model"])
    assert estimate == pytest.approx([exact], abs=1e-9)
    trace = models.sample(names["model"], 20, chains=1)
    assert (trace.sample_stats["particles"] == 1).all()
