import re

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml
from tests import models

NAN = np.nan
Y = np.array([0.5, NAN, -0.25, 1.0])
CLASSES = np.array([0, 1, 2, 1])
SD = np.array([0.3, 0.6, 1.1])


def declare(observation, observed=Y, **tables):
    return models.fixed_ou(
        times=range(1, 5), observed=observed, observation=observation, per_observation=tables
    )


def assert_sd_is(model, sd, params=None):
    plain = declare(lambda x, t, sd: pm.Normal.dist(x, sd), sd=np.array(sd, dtype=float))
    options = {"random_seed": 0, "particles": 64}
    estimate = ml.log_likelihood(params or {}, model=model, **options)
    assert estimate == pytest.approx(ml.log_likelihood({}, model=plain, **options))


@pytest.mark.parametrize("form", [np.uint8, list, pl.Series, lambda v: pd.array(v, "Int64")])
def test_integers_index_a_parameter(form):
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", shape=3)
        models.declare_ou(
            times=range(1, 5),
            observed=Y,
            observation=lambda x, t, kind: pm.Normal.dist(x, sd[kind]),
            per_observation={"kind": form(CLASSES)},
        )
    assert_sd_is(model, SD[CLASSES], {"sd": SD})


def test_integers_that_are_no_index_keep_the_arithmetic_of_floats():
    def observation(x, t, kind, n):
        types.append((kind.dtype, n.dtype))
        return pm.Normal.dist(x, pt.as_tensor(SD)[kind - 1] * n**3 * n**-2 / 1e7)

    types, n = [], np.array([1, 2, 3, 4]) * 10**7
    assert_sd_is(declare(observation, kind=CLASSES + 1, n=n), SD[CLASSES] * n / 1e7)
    assert types[-1] == ("int64", "float64")


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (CLASSES + 1, "among ['kind']: index 3 is out of bounds"),
        (CLASSES > 0, "must have an integer type"),
        (CLASSES / 2, "must have an integer type"),
        (pd.array([0, None, 1, 1], "Int64"), "a value in every row"),
    ],
)
def test_a_bad_index_is_explained(kind, message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        declare(lambda x, t, kind: pm.Normal.dist(x, pt.as_tensor(SD)[kind]), kind=kind)


def test_an_index_into_a_numpy_array_is_explained():
    with pytest.raises(TypeError, match=r"wrap an array in pt\.as_tensor"):
        declare(lambda x, t, kind: pm.Normal.dist(x, SD[kind]), kind=CLASSES)


@pytest.mark.parametrize("scaled", [False, True])
def test_a_nan_that_the_data_need_is_named(scaled):
    with pm.Model(), pytest.raises(ValueError, match=re.escape("['lagged'][0] holds NaN")):
        declare_with_lag(scaled)


def declare_with_lag(scaled):
    phi, lagged = pm.Flat("phi"), pd.Series(Y).shift().to_numpy()
    models.declare_ou(
        times=range(1, 5),
        observed=Y,
        observation=lambda x, t, sd, lagged: pm.Normal.dist(x + phi * lagged, sd),
        per_observation={"sd": abs(Y), "lagged": phi * lagged if scaled else lagged},
    )


def test_a_nan_that_the_function_skips_is_allowed():
    def observation(x, t, sd):
        return pm.Normal.dist(x, pt.switch(pt.isnan(sd), 2.0, sd))

    assert_sd_is(declare(observation, sd=[NAN, 1, 1, 0.5]), [2, 1, 1, 0.5])


def test_a_nan_that_other_data_switch_off_is_allowed():
    with pm.Model() as model:
        models.declare_ou(
            times=range(1, 5),
            observed=Y,
            observation=lambda x, t, sd, known: pm.Normal.dist(x, pt.switch(known, sd, 2.0)),
            per_observation={"sd": [NAN, 1, 1, 0.5], "known": pm.Data("known", [0.0, 1, 1, 1])},
        )
    assert_sd_is(model, [2, 1, 1, 0.5])


def test_a_nan_is_allowed_where_only_a_missing_channel_reads_it():
    def estimate(sd):
        model = declare(
            lambda x, t, sd: [pm.Normal.dist(x, sd), pm.Normal.dist(x, 1)],
            np.column_stack([Y, np.ones(4)]),
            sd=[1, sd, 1, 0.5],
        )
        return models.one_estimate(model)

    assert estimate(NAN) == estimate(7.0)
