import numpy as np
import pymc as pm
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.multilevel.initvals import initial_point
from tests import models


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        rate, shares = pm.LogNormal("rate"), pm.Dirichlet("shares", np.ones(2), dims="side")
        pm.Deterministic("half_life", np.log(2) / rate)
        models.declare_ou(rate, shares[0])
    return model


@pytest.mark.parametrize(
    ("initvals", "message"),
    [
        ({"rat": 1}, r"initvals has 'rat'.*among \['rate', 'shares'\]"),
        ({0: 1}, "initvals has 0"),
        ([{"rate": 1}] * 4, "is not a dict: give one for all chains"),
        (1.0, "initvals=1.0 is not a dict"),
        ({"rate": [1, 2]}, r"initvals\['rate'\]=\[1, 2\] has shape \(2,\).*shape \(\)"),
        ({"shares": 0.5}, r"give values of shape \(2,\)"),
        ({"shares": [0.2, 0.3, 0.5]}, r"give values of shape \(2,\)"),
        ({"rate": "fast"}, r"initvals\['rate'\]='fast'"),
        ({"rate": {"value": 1}}, "give numbers"),
    ],
)
def test_bad_initvals(model, initvals, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.multilevel(model, initvals=initvals)


@pytest.mark.parametrize(
    ("initvals", "message"),
    [({"half_life": 1}, "is ignored"), ({"rate": -1}, "not inside its prior's support")],
)
def test_initvals_that_can_have_no_effect_are_reported(model, initvals, message):
    with pytest.warns(ml.MLSRKWarning, match=message):
        initial_point(model, initvals)


def test_the_forms_that_pymc_takes_are_taken(model):
    for initvals in (
        {"rate": 2, "shares": "prior"},
        {model["rate"]: 2.0, "shares": None},
        {"rate_log__": np.log(2), "shares_simplex__": np.zeros(1)},
    ):
        assert initial_point(model, initvals)["rate_log__"] == pytest.approx(np.log(2))
