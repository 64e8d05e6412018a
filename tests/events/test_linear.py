"""Doses, held inputs and reporting windows, against a Kalman filter."""

import math

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mlsrk as ml
from pymc_mlsrk.model.series import find_series
from tests import models
from tests.exact import one_step

TIMES = np.array([0, 1, 2, 2, 3.5, 5])
DOSES = pd.Series([2, 1, -0.5, 0.7, 3, 4], [0, 0.3, 2, 2, 5, 6.2])
HEAT = pd.Series([0.0, 1.5, 1.5, -1, 2], [-1, 0.55, 0.8, 2, 5.5])
RESETS = [0.7, 2, 4.1]
Y = np.array([[0.2, 0], [2.3, 0.9], [2.0, 2.8], [1.6, np.nan], [np.nan, 1.1], [-0.9, -0.4]])
#: Of the level, its running total, and the input.
A, L = np.array([[-0.8, 0, 1], [1, 0, 0], [0, 0, 0]]), np.array([[0.6], [0], [0]])


def kalman(scheme="exact", level=0, times=TIMES, y=Y, error=0.4):
    """Return the log-likelihood, and the filtered moments at the last time."""
    m, P, total = np.zeros(3), np.diag([0.25, 0, 0]), 0.0
    stops = np.unique([*times, *DOSES.index, 0.55, 5.5, *RESETS])
    for now, then in zip(stops, [*stops[1:], None], strict=True):
        for row, state in zip(*np.nonzero((times == now)[:, None] & ~np.isnan(y)), strict=True):
            spread = P[state, state] + (error if state == 0 else 0.4) ** 2
            total += stats.norm.logpdf(y[row, state], m[state], spread**0.5)
            gain = P[state] / spread
            m, P = m + gain * (y[row, state] - m[state]), P - np.outer(gain, P[state])
        if now == times[-1]:
            return total, m[:2], P.diagonal()[:2]
        if now in RESETS:
            m[1] = P[1] = P[:, 1] = 0
        m[0], m[2] = m[0] + DOSES[DOSES.index == now].sum(), HEAT.asof(now)
        steps = 1 if scheme == "exact" else math.ceil(then - now - 1e-9) * 2**level
        F, Q = one_step(A, L, (then - now) / steps, scheme)
        for _ in range(steps):
            m, P = F @ m, F @ P @ F.T + Q


def declare(**options):
    arguments = {
        "drift": lambda x, t, heat: [heat - 0.8 * x[0], x[0]],
        "diffusion": lambda x, t: [[0.6], [0]],
        "observation": lambda x, t: pm.Normal.dist(x, 0.4),
        "x0": pm.Normal.dist(0, 0.5) * np.array([1, 0]),
        "states": ["level", "total"],
        "covariates": {"heat": ml.Held(HEAT)},
        "impulses": {"level": DOSES},
        "accumulators": {"total": RESETS},
        "times": TIMES,
        "observed": Y,
        "dt": 1,
    }
    return models.declare_ou(**arguments | options)


def model(**options):
    with pm.Model(model=None) as declared:
        declare(**options)
    return declared


@pytest.mark.parametrize("scheme", ["euler", "heun", "rk4", "srk15"])
def test_each_level_and_path_has_its_own_likelihood(scheme):
    logs = models.estimates(model(scheme=scheme), "all", 8, 2, level=2, paths=3)
    np.testing.assert_allclose(logs, [[kalman(scheme, n)[0] for n in (2, 1, 2)]] * 2, atol=1e-8)


@pytest.mark.parametrize("guide", ["off", "next"])
def test_the_noisy_filters_are_unbiased(guide):
    logs = models.estimates(model(), guide, 600, 300, level=1, paths=3)
    models.assert_unbiased(logs, [kalman("heun", n)[0] for n in (1, 0, 1)], error_below=0.02)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("heun", 2)])
def test_a_scheme_keeps_its_order(scheme, order):
    declared = model(scheme=scheme)
    coarse, fine = (models.estimates(declared, "all", 8, 1, level=n).item() for n in (6, 7))
    assert np.log2((coarse - kalman()[0]) / (fine - kalman()[0])) == pytest.approx(order, abs=0.1)


def test_exact_values_are_those_before_a_dose():
    y = Y.copy()
    y[3, 0] = np.nan
    declared = model(observation=lambda x, t: pm.Normal.dist(x, [0, 0.4]), observed=y, level=1)
    expected = kalman("heun", 1, y=y, error=0)[0]
    np.testing.assert_allclose(models.estimates(declared, "all", 8, 2), expected, atol=1e-8)


def test_amounts_and_values_may_be_variables_or_data():
    with pm.Model() as declared:
        share, heat = pm.Normal("share"), pm.Data("heat", np.zeros(5))
        declare(
            impulses={0: (DOSES.index, share * 2 * DOSES.to_numpy())},
            covariates={"heat": ml.Held(HEAT.index[[0, 1, 3, 4]], heat[[0, 1, 3, 4]])},
        )
        pm.set_data({"heat": HEAT.to_numpy()})
    for guide, particles, error in (("all", 8, 1e-8), ("off", 20_000, 0.15)):
        logs = models.estimates(declared, guide, particles, 1, {"share": 0.5})
        np.testing.assert_allclose(logs, kalman("heun", 3)[0], atol=error)


SPELLINGS = {
    "repeated times": {
        "covariates": {"heat": ([0, 0.55, 0.55, 2, 2, 9], [0, 0, 1.5, 1.5, -1, -1])}
    },
    "by hand": {
        "covariates": None,
        "drift": lambda x, t: [1.5 * (t > 0.55) - 2.5 * (t >= 2) - 0.8 * x[0], x[0]],
    },
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_other_spellings_of_the_input(name):
    logs = models.estimates(model(**SPELLINGS[name], scheme="rk4"), "all", 8, 1)
    np.testing.assert_allclose(logs, kalman("rk4", 3)[0], atol=1e-8)


def test_dates():
    def dated(days):
        return pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(days, "D")

    declared = model(
        times=dated(TIMES),
        t0=None,
        time_unit="D",
        impulses={"level": (dated(DOSES.index), DOSES.to_numpy())},
        covariates={"heat": ml.Held(dated(HEAT.index), HEAT.to_numpy())},
        accumulators={"total": dated(RESETS)},
    )
    np.testing.assert_allclose(models.estimates(declared, "all", 8, 1), kalman("heun", 3)[0])


def test_the_general_path_and_threads_agree_with_the_fast_one():
    def drift(x, t, heat):
        return [heat - 0.8 * pt.linalg.solve(np.eye(2), x)[0] + (t % 2 < 0.1), x[0]]

    with pytest.warns(ml.MLSRKWarning, match="general path"):
        slow = model(drift=drift, level=1, guide="off")
    fast = model(
        drift=lambda x, t, heat: [heat - 0.8 * x[0] + (t % 2 < 0.1), x[0]], level=1, guide="off"
    )
    assert models.one_estimate(slow) == pytest.approx(models.one_estimate(fast), abs=1e-9)
    alone, shared = (models.estimates(fast, "off", 60_000, 1, threads=n) for n in (1, 2))
    assert alone == shared


def test_events_add_no_resampling():
    """Nor any loss of weight, where the rows have no data."""
    [series] = find_series(model())
    assert series.grid(0).rows == len(TIMES)
    assert len(ml.filter_diagnostics({}, model=model(), random_seed=0)) == len(TIMES)


@pytest.fixture(scope="module", params=["off", "all"])
def fit(request):
    with pm.Model(model=None) as declared:
        declare(guide=request.param, level=2, x0=pm.Normal("start", 0, 0.5) * np.array([1, 0]))
    return declared, models.sample(declared, 600)


def test_a_forecast_takes_the_last_dose_and_later_ones(fit):
    declared, trace = fit
    with pytest.warns(ml.MLSRKWarning, match="running totals"):
        ahead = ml.forecast(trace, [5, 7], observations=True, random_seed=0, model=declared)
    for n, end in enumerate([[], [7]]):
        y = np.vstack([Y, np.full((len(end), 2), np.nan)])
        _, mean, variance = kalman("heun", 2, np.append(TIMES, end), y)
        for name, error in (("y", 0), ("y_observation", 0.4)):
            scores = (ahead[name][:, :, n] - mean) / np.sqrt(variance + error**2)
            models.assert_mean(scores, [0, 0], error_below=0.05)
            models.assert_mean(scores**2, [1, 1], error_below=0.08)


def test_the_path_at_every_step_is_the_same_path_with_its_peaks(fit):
    declared, trace = fit[0], fit[1].sel(draw=slice(30))
    rows = ml.sample_paths(trace, model=declared)
    steps = ml.sample_paths(trace, every_step=True, model=declared)
    is_row = steps["y_observed"].notnull().any("channel").values
    np.testing.assert_array_equal(steps["y"][:, :, is_row], rows["y"])
    np.testing.assert_array_equal(steps["y_observed"][is_row], Y)
    level, total = steps["y"].sel(state="level"), steps["y"].sel(state="total")
    for time, dose in ((0, 2), (0.3, 1), (2, 0.2)):
        np.testing.assert_allclose(level.sel(time=time).diff("time").sum("time"), dose)
    assert (total.sel(time=4.1)[..., -1] == 0).all()
    # Heun's total over a step is the trapezium of the level, but for terms in its square.
    gained = total.sel(time=slice(0.71, 0.99)).diff("time")
    heights = level.sel(time=slice(0.71, 0.99)).rolling(time=2).mean()[..., 1:]
    np.testing.assert_allclose(gained, 0.075 * heights, atol=0.005)
    assert len(ml.plot_paths(steps).axes) == 2


def test_the_driver_corrects_a_dosed_model():
    with pm.Model() as declared:
        declare(scheme="euler", x0=pm.Normal("start", 0, 0.5) * np.array([1, 0]), guide="off")
    result = models.multilevel(declared, levels=(0, 2), draws=2500, antithetic=True)
    table = ml.expectation(result, lambda draw: draw["y"][-1], model=declared)
    models.assert_close(table["mean"], kalman("euler", 2)[1], table["mcse"], error_below=0.015)
