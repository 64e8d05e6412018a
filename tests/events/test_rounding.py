"""Times that differ only by the rounding of a short float are one time."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
from scipy import stats

import pymc_mlsrk as ml
from pymc_mlsrk.model.series import find_series
from tests import models

# In single precision 0.3 is rounded up and 0.7 down; in half precision both are rounded up.
TIMES, EVENTS = np.array([0.1, 0.3, 0.7, 0.9]), np.array([0.3, 0.7])
Y = np.array([0.4, 1.3, 4.9, 9.2])
SHORT = {
    "float32": lambda t: t.astype("f4"),
    "float16": lambda t: t.astype("f2"),
    "converted": lambda t: t.astype("f4").tolist(),
    "Float32": lambda t: pd.Series(t, dtype="Float32"),
    "Series of float16": lambda t: pd.Series(t.astype("f2")),
    "Polars": lambda t: pl.Series(t, dtype=pl.Float32),
    "pyarrow": lambda t: pa.array(t.astype("f4")),
}


def walk(**options):
    still = {"drift": lambda x, t: 0 * x, "times": TIMES, "observed": Y, "guide": "all", "level": 0}
    return models.fixed_ou(**still | options)


def exact(mean, times=TIMES):
    times = np.asarray(times, dtype=float)
    covariance = np.minimum.outer(times, times) + 0.25 * np.eye(len(times))
    return stats.multivariate_normal(mean, covariance).logpdf(Y)


@pytest.mark.parametrize("short", SHORT.values(), ids=SHORT)
@pytest.mark.parametrize("which", ["rows", "events"])
def test_a_row_sees_the_new_held_value_but_not_the_dose(short, which):
    times, events = (short(TIMES), EVENTS) if which == "rows" else (TIMES, short(EVENTS))
    held = np.r_[0, EVENTS] if which == "rows" else short(np.r_[0, EVENTS])
    model = walk(
        times=times,
        impulses={0: (events, [3.0, 4.0])},
        covariates={"u": ml.Held(held, [0, 1.0, 2.0])},
        observation=lambda x, t, u: pm.Normal.dist(x + u, 0.5),
    )
    assert models.one_estimate(model) == pytest.approx(exact([0, 1, 5, 9], times), abs=1e-8)


def test_a_reset_comes_before_a_dose_between_the_rows():
    dose = np.array([0.45], "f4")  # Rounded down.
    [series] = find_series(walk(impulses={0: (dose, 1.0)}, accumulators={0: [0.45]}))
    assert series.grid(0).event_amounts.tolist() == [-1, 0]
    assert len(series.grid(0).edges) == 6


def test_a_start_and_the_ends_of_a_covariate_may_be_rounded():
    line = (np.array([0.1, 0.9], "f4"), [0, 0])
    model = walk(t0=np.float32(0.1), covariates={"u": line}, drift=lambda x, t, u: u)
    assert models.one_estimate(model) == pytest.approx(exact(np.zeros(4), TIMES - 0.1), abs=1e-8)


def test_a_dose_just_before_a_row_in_double_precision_stays_there():
    times = np.arange(1.0, 5)
    model = walk(times=times, impulses={0: ([2 - 1e-8], 3.0)})
    assert models.one_estimate(model) == pytest.approx(exact([0, 3, 3, 3], times), abs=1e-8)


def test_rounding_that_may_hide_a_real_difference_warns():
    with pytest.warns(ml.MLSRKWarning, match=r"time 200\.9, which is taken to be 201"):
        walk(times=np.arange(200, 204, dtype="f2"), t0=199, impulses={0: ([200.9], 1.0)})


def test_new_times_in_single_precision_warn():
    with pm.Model():
        times = pm.Data("times", TIMES)
        models.declare_ou(times=times, observed=Y, impulses={0: ([0.3], 1.0)})
        pm.set_data({"times": TIMES.astype("f4")})
        with pytest.warns(ml.MLSRKWarning, match="differ only by the rounding of float32"):
            ml.log_likelihood({})
