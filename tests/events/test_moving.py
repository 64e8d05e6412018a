"""Change points and lags whose times depend on the model's variables."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mlsrk as ml
from tests import models, moments

TIMES = np.arange(1.0, 7)
Y = np.array([0.2, 0.1, 1.4, 1.9, 1.1, 0.9])
#: Inside a gap, on a row, a hair from a row, at t0, and beyond the data.
PLACES = [2.37, 3.0, 3 - 1e-9, 3 + 1e-9, 0.0, 7.5]


def declare(s, kind, **options):
    """Declare a decay whose input comes at the time `s`."""
    arguments = {
        "change point": {"drift": lambda x, t: 2.0 * (t > s) - x},
        "scaled": {"drift": lambda x, t: pt.switch(pt.lt(3 * (t - s), 0), 0, 2.0) - x},
        "dose": {"impulses": {0: ml.Lagged(([0.0, 1.5], [2.0, 1.0]), s)}},
        "infusion": {
            "drift": lambda x, t, rate: rate - x,
            "covariates": {"rate": ml.Lagged(ml.Held([-1, 0, 0.1], [0, 20.0, 0]), s)},
        },
    }[kind]
    return models.declare_ou(
        **{"times": TIMES, "observed": Y, "scheme": None} | arguments | options
    )


def inferred(kind, **options):
    with pm.Model(model=None) as model:
        declare(pm.Flat("s"), kind, **options)
    return model


def exact(kind, s, sigma=1.0, times=TIMES, y=Y):
    def coefficients(t):
        inflow = {"dose": 0, "infusion": 20 * (s < t < s + 0.1)}.get(kind, 2 * (t > s))
        return [[-1]], [inflow], [[sigma]]

    doses = [(s, 0, 2.0), (s + 1.5, 0, 1.0)] * (kind == "dose")
    return moments.log_likelihood(coefficients, times, y, mean=[0], cuts=[s, s + 0.1], doses=doses)


@pytest.mark.parametrize("kind", ["change point", "scaled", "dose", "infusion"])
def test_the_likelihood_is_exact_wherever_the_event_falls(kind):
    model = inferred(kind)
    found = [models.closed_form(model, {"s": s})[0] for s in PLACES]
    np.testing.assert_allclose(found, [exact(kind, s) for s in PLACES], atol=1e-8)


@pytest.mark.parametrize("kind", ["change point", "dose", "infusion"])
def test_a_scheme_keeps_its_order_and_couples_its_levels(kind):
    model, truth = inferred(kind, scheme="heun", dt=0.5), exact(kind, 2.37)
    fine, coarse = models.closed_form(model, {"s": 2.37}, level=5, paths=2)
    assert coarse == pytest.approx(models.closed_form(model, {"s": 2.37}, level=4)[0], abs=1e-12)
    assert (coarse - truth) / (fine - truth) == pytest.approx(4, abs=0.15)


def test_a_stepped_likelihood_is_continuous_in_the_change_point():
    model = inferred("change point", scheme="euler", level=1, dt=0.5)
    for edge in (2.25, 2.5, 3.0):
        before, after = (models.closed_form(model, {"s": edge + e})[0] for e in (-1e-7, 1e-7))
        assert abs(before - after) < 1e-5


@pytest.mark.parametrize("guide", ["off", "next"])
@pytest.mark.parametrize("scheme", [None, "heun"])
def test_particles_meet_the_events_too(guide, scheme):
    model = inferred("dose", scheme=scheme)
    logs = models.estimates(model, guide, 500, 100, {"s": 2.37}, paths=2)
    expected = models.closed_form(model, {"s": 2.37}, paths=2)
    models.assert_unbiased(logs, expected, error_below=0.02)


def test_several_events_may_pass_each_other():
    with pm.Model() as model:
        s = pm.Flat("s", shape=2)
        models.declare_ou(
            drift=lambda x, t: ((t >= s) * [2.0, -1.0]).sum() - x,
            impulses={0: ml.Lagged(([1.0], 1.0), s[0])},
            times=TIMES,
            observed=Y,
            scheme=None,
        )
    for s in ([2.2, 2.6], [2.6, 2.2], [2.2, 2.2], [2.2, 3.2], [1.5, -4.0], [1.5, np.inf]):

        def coefficients(t, s=s):
            return [[-1]], [2 * (t >= s[0]) - (t >= s[1])], [[1]]

        events = {"cuts": s, "doses": [(1 + s[0], 0, 1.0)]}
        truth = moments.log_likelihood(coefficients, TIMES, Y, mean=[0], **events)
        logp = model.compile_logp()(model.initial_point() | {"s": np.array(s)})
        assert logp == pytest.approx(truth, abs=1e-8)


def test_a_change_point_in_data_follows_set_data_far_from_time_zero():
    origin = 1.7e9
    with pm.Model() as model:
        declare(pm.Data("s", origin + 1), "change point", t0=origin, times=origin + TIMES)
        pm.set_data({"s": origin + 2.375})
    assert models.closed_form(model) == pytest.approx([exact("change point", 2.375)], abs=1e-8)


@pytest.mark.parametrize("kind", ["dose", "infusion"])
@pytest.mark.parametrize("form", ["variable", "numbers", "series"])
def test_each_subject_has_its_own_lag(kind, form):
    lags = np.array([0.4, 2.37])
    with pm.Model() as model:
        given = {"numbers": lags, "series": pd.Series(lags[::-1], ["b", "a"])}.get(form)
        long = {"times": np.tile(TIMES, 2), "observed": np.r_[Y, Y[::-1]]}
        lag = pm.Flat("s", shape=2) if given is None else given
        declare(lag, kind, subjects=np.repeat(["a", "b"], 6), **long)
    truth = exact(kind, 0.4) + exact(kind, 2.37, y=Y[::-1])
    params = {"s": lags} if given is None else {}
    assert models.one_estimate(model, params) == pytest.approx(truth, abs=1e-8)


@pytest.mark.parametrize("kind", ["dose", "infusion"])
def test_a_fixed_lag_is_the_moved_table(kind):
    with pm.Model() as model:
        declare(2.37, kind)
    assert models.closed_form(model) == pytest.approx([exact(kind, 2.37)], abs=1e-8)


def test_a_lag_may_be_a_duration():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.r_[0, TIMES, 1.5], "D")
    doses = ml.Lagged(pd.Series([2.0, 1.0], days[[0, -1]]), pd.Timedelta("6h"))
    model = models.fixed_ou(
        times=days[1:-1], t0=days[0], time_unit="D", observed=Y, impulses={0: doses}, scheme=None
    )
    assert models.closed_form(model) == pytest.approx([exact("dose", 0.25)], abs=1e-8)


@pytest.mark.parametrize(("kind", "prior"), [("change point", (0, 6)), ("dose", (-1, 4))])
def test_a_bare_pm_sample_finds_the_closed_form_posterior(kind, prior):
    with pm.Model():
        declare(pm.Uniform("s", *prior), kind, diffusion=lambda x, t: 0.0)
        draws = pm.sample(chains=2, **models.QUIET).posterior["s"].values
    s = np.linspace(0, prior[1], 6001)[:, None]
    if kind == "dose":
        mean = sum(a * np.exp(at - TIMES) * (at < TIMES) for a, at in ((2, s), (1, s + 1.5)))
    else:
        mean = -2 * np.expm1(np.minimum(s - TIMES, 0))
    weights = stats.norm.pdf(Y, mean, 0.5).prod(axis=1)
    first = np.average(s[:, 0], weights=weights)
    second = np.average((s[:, 0] - first) ** 2, weights=weights)
    models.assert_mean(np.dstack([draws, (draws - first) ** 2]), [first, second], error_below=0.03)


@pytest.fixture(scope="module", params=[None, "rk4"])
def lagged_fit(request):
    with pm.Model(model=None) as model:
        lag = pm.Uniform("s", 4.6, 4.9)
        declare(lag, "dose", diffusion=lambda x, t: 0.0, scheme=request.param)
    trace = models.sample(model, 20, chains=1)
    return model, trace, trace.posterior["s"].values[..., None]


def dosed(t, s):
    return sum(a * np.exp(at - t) * (at < t) for a, at in ((2, s), (1, s + 1.5)))


def test_paths_at_every_step_have_the_same_times_in_every_draw(lagged_fit):
    model, trace, s = lagged_fit
    paths = ml.sample_paths(trace, every_step=True, model=model)["y"]
    np.testing.assert_allclose(paths["time"], np.arange(49) / 8)
    np.testing.assert_allclose(paths, dosed(paths["time"].values, s), atol=2e-3)


def test_a_forecast_gives_the_doses_that_are_still_to_come(lagged_fit):
    model, trace, s = lagged_fit
    ahead = ml.forecast(trace, times=[6.05, 7.0], model=model, random_seed=0)
    np.testing.assert_allclose(ahead["y"], dosed(np.array([6.05, 7.0]), s), atol=1e-5)


@models.each_guide
def test_a_lag_that_moves_a_dose_before_t0_has_zero_density(guide):
    model = inferred("dose", guide=guide)
    logp = model.compile_logp()
    assert logp(model.initial_point() | {"s": -0.01}) == -np.inf
    assert np.isfinite(logp(model.initial_point() | {"s": 0.01}))


def test_simulations_from_such_a_lag_are_nan_with_a_warning():
    with pm.Model():
        declare(pm.Normal("s"), "dose")
        with pytest.warns(ml.MLSRKWarning, match="moves an impulse before t0"):
            draws = pm.sample_prior_predictive(20, random_seed=0)
        with pytest.warns(ml.MLSRKWarning, match="moves an impulse before t0"):
            ml.simulate({"s": -0.5}, random_seed=0)
    is_nan = np.isnan(draws.prior_predictive["y"].values)
    assert (is_nan == (draws.prior["s"].values < 0)[..., None]).all()


def test_threads_share_a_filter_whose_density_is_often_zero():
    def draws(threads):
        with pm.Model() as model:
            declare(pm.Normal("s", 0, 0.1), "dose", guide="off", particles=20_000)
        step = ml.MLSRK(threads=threads, model=model)
        return models.sample(model, 20, tune=20, chains=1, step=step).posterior["s"].values

    alone = draws(1)
    assert alone.min() >= 0 < np.ptp(alone)
    np.testing.assert_array_equal(draws(2), alone)


def test_a_bare_pm_sample_finds_each_subject_s_lag():
    data = np.array([Y, Y[::-1]])
    with pm.Model():
        long = {"times": np.tile(TIMES, 2), "observed": data.ravel()}
        lags = pm.Normal("s", 0.8, 0.7, shape=2)
        declare(lags, "dose", diffusion=lambda x, t: 0.0, subjects=np.repeat([0, 1], 6), **long)
        draws = pm.sample(chains=2, **models.QUIET).posterior["s"].values
    s = np.linspace(0, 5, 5001)[:, None]
    fits = stats.norm.pdf(data[:, None], dosed(TIMES, s), 0.5).prod(axis=2)
    weights = fits * stats.norm.pdf(s[:, 0], 0.8, 0.7)
    models.assert_mean(draws, weights @ s[:, 0] / weights.sum(axis=1), error_below=0.03)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"impulses": {0: ml.Lagged(([0.5], 1.0), -1)}}, ValueError, "at t=-0.5, before t0"),
        ({"impulses": {0: ml.Lagged(([0.5], 1.0), np.nan)}}, ValueError, "lag of .* finite"),
        ({"impulses": {0: ml.Lagged(([0, 1], 1.0), [1, 2])}}, ValueError, "give one number"),
        ({"impulses": {0: ml.Lagged(([0], 1.0), pm.Normal.dist())}}, TypeError, "frozen"),
        ({"impulses": {0: ml.Lagged(ml.Lagged(([0], 1.0), 1), 1)}}, TypeError, "Lagged twice"),
        ({"covariates": {"u": ml.Lagged(([0, 30], [0, 1]), 1)}}, TypeError, "but not Held"),
        (
            {"impulses": {0: ml.Lagged(([0], 1.0), [1, -1])}, "subjects": [0] * 20 + [1] * 5},
            ValueError,
            "subject 1.* before t0",
        ),
    ],
)
def test_bad_lags_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        models.fixed_ou(**options)


def test_a_prior_that_allows_only_such_lags_is_named_as_the_cause():
    with pm.Model() as model:
        declare(pm.Uniform("s", -2, -1), "dose")
    with pytest.raises(Exception, match="A lag that moves an impulse before t0 gives no path"):
        models.multilevel(model)


def test_a_held_input_that_is_on_at_t0_has_no_known_history():
    rate = ml.Lagged(ml.Held([0, 2], [5.0, 0]), 0.5)
    with pytest.warns(ml.MLSRKWarning, match="does not say what held before t0"):
        models.fixed_ou(drift=lambda x, t, rate: rate - x, covariates={"rate": rate})


def test_a_checkpoint_tells_one_lag_from_another(tmp_path):
    def run(factor):
        with pm.Model():
            declare(factor * pm.Uniform("s", 0, 2), "dose")
            return ml.sample_multilevel(rmse=0.2, checkpoint=tmp_path, **models.QUIET)

    models.assert_same_run(run(1), run(1))
    with pytest.raises(ValueError, match="lags and change points"):
        run(2)
