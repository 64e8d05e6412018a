"""A random variable that nothing integrates out is refused, wherever it is given."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mlsrk as ml
from tests import models

ROWS = {"times": [1.0, 2.0], "observed": [0.3, -0.4]}
TAKES_U = {"drift": lambda x, t, u: u - x}
PAIR = {"x0": [0, 0], "observed": np.zeros((2, 2))}
ONE, TWO = pm.Normal.dist(), pm.Normal.dist(shape=2)
with pm.Model():
    ELSEWHERE = pm.Normal("elsewhere")


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"impulses": {0: ([0, 1], TWO)}}, "impulses[0]"),
        ({"impulses": {0: ([0, 1], [1, 2 * pt.exp(ONE)])}}, "impulses[0]"),
        ({"impulses": {0: pd.Series([1, ONE], [0.5, 1.5])}}, "impulses[0]"),
        ({"impulses": {0: ([0, 1], ELSEWHERE)}}, "impulses[0]"),
        (TAKES_U | {"covariates": {"u": ml.Held([0, 1], TWO)}}, "covariates['u']"),
        (TAKES_U | {"subjects": [1, 2], "per_subject": {"u": TWO}}, "per_subject['u']"),
        (
            {"per_observation": {"u": TWO}, "observation": lambda x, t, u: pm.Normal.dist(x + u)},
            "per_observation['u']",
        ),
        (PAIR | {"observation": lambda x, t: pm.MvNormal.dist(x + TWO, np.eye(2))}, "observation"),
        ({"observation": lambda x, t: pm.Normal.dist(x + ONE, 0)}, "observation"),
        ({"observation": lambda x, t: pm.DiracDelta.dist(x + ONE)}, "observation"),
        ({"times": TWO}, "times"),
        ({"times": [1, ONE]}, "times"),
        ({"observed": TWO}, "observed"),
        ({"observed": [1, ONE]}, "observed"),
        ({"subjects": [1, 2], "t0": TWO}, "t0"),
        ({"subjects": [1, 2], "t0": [0, ONE]}, "t0"),
        ({"subjects": [ONE, ONE]}, "subjects"),
        ({"accumulators": {0: (1, ONE)}}, "accumulators"),
        ({"bounds": {0: (ONE, 9)}}, "bounds"),
        ({"dt": ONE}, "dt"),
    ],
)
def test_a_stray_random_variable_is_refused_by_name(options, name):
    with pm.Model() as model, pytest.raises(TypeError, match=re.escape(name)):
        models.declare_ou(**ROWS | options)
    assert not model.named_vars


def test_a_deterministic_does_not_hide_one():
    with pm.Model(), pytest.raises(TypeError, match="The Deterministic 'start' holds a random"):
        models.declare_ou(**ROWS, x0=pm.Deterministic("start", 2 * ONE))


def test_the_models_variables_and_the_shape_of_any_other_are_allowed():
    with pm.Model():
        size = pm.Deterministic("size", 2 * pm.Normal("half"))
        models.declare_ou(**ROWS, impulses={0: ([0, 1], size * pt.ones_like(TWO))})


def test_the_parameters_of_x0_are_integrated_out_with_it():
    x0 = pm.Normal.dist(pm.Normal.dist(0, 1), 0.5)
    model = models.fixed_ou(x0=x0, times=[0.0], observed=[1.5], guide="off")
    models.assert_likelihood(model, stats.norm.logpdf(1.5, 0, 1.5**0.5), repeats=20, particles=1000)
