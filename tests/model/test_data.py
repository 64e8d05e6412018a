import datetime

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import pymc_mlsrk as ml
from pymc_mlsrk.model.series import find_series
from tests import models

NAN = np.nan
Y = np.array([0.5, NAN, -0.25, 1.0, 0.75])
TIMES = np.arange(1.0, 6)


def estimate(**options):
    return models.one_estimate(models.fixed_ou(**{"times": TIMES, "observed": Y} | options))


@pytest.mark.parametrize(
    ("times", "y", "options"),
    [
        ([0.3, 1, 1.7, 4.2, 5], Y, {}),
        ([1, 1.001, 2, 3, 4], Y, {}),
        ([1, 2, 3, 400, 401], Y, {}),
        ([1, 1, 1, 2, 2], Y, {}),
        ([2.5], [0.3], {}),
        ([0, 1, 2, 3, 4], Y, {"t0": None}),
        ([0], [0.3], {"t0": None}),
        (TIMES, [NAN, 0.3, NAN, 0.1, NAN], {}),
        (TIMES, Y, {"dt": 0.4}),
    ],
    ids=[
        "irregular",
        "short",
        "long",
        "replicates",
        "single",
        "at t0",
        "only t0",
        "ends missing",
        "dt",
    ],
)
@models.each_guide
def test_times_against_a_kalman_filter(times, y, options, guide):
    gaps = np.diff(times, prepend=0)
    dt = options.get("dt", np.median(gaps[gaps > 0]) if gaps.any() else 1)
    exact = models.ou_exact(times=times, scheme="euler", level=1, dt=dt).log_likelihood(y)
    model = models.fixed_ou(
        times=times, observed=y, scheme="euler", level=1, guide=guide, **options
    )
    models.assert_likelihood(model, exact, error_below=0.01)


@pytest.mark.parametrize("form", ["independent", "cov", "chol", "tau", "list"])
@models.each_guide
def test_missing_channels_against_a_kalman_filter(form, guide):
    R = np.array([[0.5, 0.3, 0.1], [0.3, 0.6, -0.2], [0.1, -0.2, 0.7]])
    R = R if form in ("cov", "chol", "tau") else np.diag(R.diagonal())
    H, sd = np.array([[1, 0], [0, 1], [1, 1.0]]), np.sqrt(R.diagonal())
    y = np.array([[NAN, 1, 0.3], [0.2, NAN, NAN], [NAN] * 3, [0.1, -1, -0.4], [1, 0.5, NAN]])
    observation = {
        "independent": lambda x, t: pm.Normal.dist(H @ x, sd),
        "cov": lambda x, t: pm.MvNormal.dist(H @ x, cov=R),
        "chol": lambda x, t: pm.MvNormal.dist(H @ x, chol=np.linalg.cholesky(R)),
        "tau": lambda x, t: pm.MvNormal.dist(H @ x, tau=np.linalg.inv(R)),
        "list": lambda x, t: [pm.Normal.dist(x, sd[:2]), pm.Normal.dist(x.sum(), sd[2])],
    }[form]
    exact = models.oscillator_exact(H=H, R=R, times=TIMES, scheme="heun", level=3).log_likelihood(y)
    model = models.oscillator(observation=observation, times=TIMES, observed=y, guide=guide)
    models.assert_likelihood(model, exact, dict.fromkeys(models.NAMES, 0.0), error_below=0.01)


@pytest.mark.parametrize(
    "observed",
    [
        Y.tolist(),
        [0.5, None, -0.25, 1, 0.75],
        Y.astype("float32"),
        np.ma.array([0.5, 99, -0.25, 1, 0.75], mask=np.isnan(Y)),
        pd.Series(Y, index=[9, 3, 1, 7, 5]),
        pd.Series(Y).astype("Float64"),
        pd.Series([0.5, pd.NA, -0.25, 1, 0.75], dtype=object),
        pd.DataFrame({"a": Y}).convert_dtypes(),
        xr.DataArray(Y, dims="when"),
        Y[:, None],
        np.repeat(Y, 2)[::2],
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_container_gives_the_clean_arrays_result(observed):
    assert estimate(observed=observed) == estimate()


def test_counts_in_any_type():
    forms = [
        [3, NAN, 0, 1, 2],
        pd.array([3, None, 0, 1, 2], "Int64"),
        np.ma.masked_equal([3, -9, 0, 1, 2], -9),
    ]
    first, *others = (
        estimate(observed=y, observation=lambda x, t: pm.Poisson.dist(pm.math.exp(x)))
        for y in forms
    )
    assert np.isfinite(first)
    assert others == [first] * 2


DAYS = pd.date_range("2024-03-02", periods=5)


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (range(1, 6), {}),
        (pd.Series([1, 2, 3, 4, 5], dtype="Int64"), {}),
        (xr.DataArray(TIMES), {}),
        (DAYS, {"t0": "2024-03-01", "time_unit": "D"}),
        (DAYS.tz_localize("Asia/Tokyo"), {"t0": "2024-03-01", "time_unit": "24h", "dt": "1D"}),
        (
            pd.Series(DAYS.tz_localize("UTC")),
            {"t0": pd.Timestamp("2024-03-01 09:00", tz="Asia/Tokyo"), "time_unit": "D"},
        ),
        (
            DAYS.to_numpy().astype("datetime64[D]"),
            {"t0": np.datetime64("2024-03-01"), "time_unit": np.timedelta64(1, "D")},
        ),
        (DAYS.to_period("D"), {"t0": pd.Period("2024-03-01"), "time_unit": "D"}),
        (list(DAYS.date), {"t0": datetime.date(2024, 3, 1), "time_unit": datetime.timedelta(1)}),
        (pd.to_timedelta(TIMES, unit="h"), {"t0": "0h", "time_unit": "h"}),
        (pd.to_timedelta(TIMES, unit="min"), {"t0": 0, "time_unit": "m"}),
    ],
)
def test_dates_give_the_result_of_numbers(times, options):
    drift = {"drift": lambda x, t: pm.math.sin(t) - x}
    assert estimate(times=times, **drift, **options) == estimate(**drift)


def test_a_doubtful_unit_keeps_its_meaning_where_the_times_allow_it():
    with pytest.warns(ml.MLSRKWarning, match="reads time_unit='MS' as milliseconds"):
        assert estimate(times=pd.to_timedelta(TIMES, unit="ms"), time_unit="MS") == estimate()


@given(
    st.floats(1e-3, 1e3),
    st.sampled_from([0, 1, 1000]),
    st.integers(0, 4),
    st.sampled_from(["f4", "f8"]),
)
def test_rounding_noise_adds_no_step(gap, start, level, dtype):
    times = (gap * (start + np.array([0, 1, 2, 3, 5, 6, 7.5]))).astype(dtype)
    [series] = find_series(models.fixed_ou(times=times, t0=None, observed=None), observed=False)
    assert series.grid(level).steps.tolist() == [n * 2**level for n in (0, 1, 1, 1, 2, 1, 2)]


def test_set_data_changes_parameters_observations_and_times():
    with pm.Model() as model:
        rate, y, times = (
            pm.Data("rate", 3.0),
            pm.Data("data", np.zeros(3)),
            pm.Data("times", TIMES[:3]),
        )
        models.declare_ou(rate, observed=y, times=times)
        before = models.one_estimate(model)
        pm.set_data({"rate": 0.7, "data": Y, "times": TIMES})
        assert before != models.one_estimate(model) == estimate(rate=0.7)
        pm.set_data({"data": np.ones(2)})
        with pytest.raises(ValueError, match=r"shape \(2,\), but there are 5 times"):
            ml.log_likelihood({})


def test_set_data_may_not_reshape_a_parameter():
    with pm.Model():
        rates = pm.Data("rates", [1.0, 2.0])
        models.declare_ou(rates.sum())
        pm.set_data({"rates": [1.0, 2.0, 3.0]})
        with pytest.raises(ValueError, match=r"rates had shape \(2,\)"):
            ml.log_likelihood({})
