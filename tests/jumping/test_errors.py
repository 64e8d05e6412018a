"""What is refused at declaration, and what is reported later."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml
from tests.jumping import models as jumpy


def jumps(rate=0.3, size=1.0):
    return {"jumps": ml.Jumps(lambda x, t: rate, lambda x, t: size)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (jumps(rate=-1), r"jumps.rate\(x, t\) is -1: give a rate"),
        (jumps(rate=[1, 2]), r"jumps.rate\(x, t\) has shape \(2,\).*a list"),
        (jumps(size=[1, 2]), r"jumps.size\(x, t\) has shape \(2,\), but x0 has 1"),
        (jumps(1e9, pm.Exponential.dist(1)), r"1.25e\+08 events, where 1,000 is the most"),
        (jumps(size=pm.VonMises.dist(0, 1)), "family 'vonmises'.*from the families"),
        (jumps() | {"scheme": "exact"}, "with jumps or regimes it needs more.*Leave scheme out"),
        (jumps() | {"x0": "stationary"}, "not known for a model with jumps"),
        ({"jumps": [lambda x, t: 1]}, r"jumps\[0\]=.* give ml.Jumps"),
        ({"jumps": ml.Jumps(0.3, lambda x, t: 1)}, "jumps.rate=0.3 is not a function"),
        ({"regimes": jumpy.RATES}, "give ml.Regimes"),
        ({"regimes": ml.Regimes([0.1, 0.2])}, r"regimes.rates has shape \(2,\): give a square"),
        ({"regimes": ml.Regimes([[0, -1], [1, 0]])}, "regimes.rates.*-1.*not negative"),
        ({"regimes": ml.Regimes(jumpy.RATES, [0.5, 0.6])}, r"initial is \[0.5, 0.6\].*sum to one"),
        ({"regimes": ml.Regimes(jumpy.RATES)}, "No function takes regime"),
        (
            {
                "regimes": ml.Regimes(np.ones((3, 3))),
                "drift": lambda x, t, regime: pt.as_tensor([1.0, 2.0])[regime],
            },
            "there are 3 regimes",
        ),
    ],
)
def test_a_declaration_is_refused_with_its_cure(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jumpy.hidden(**{"jumps": None} | options)


def test_a_rate_that_turns_negative_loses_those_particles_and_says_so():
    model = jumpy.hidden(jumps=ml.Jumps(lambda x, t: 0.4 + x, jumpy.normal_jumps().size))
    with pytest.warns(ml.MLSRKWarning, match="rate of jumps that is negative"):
        assert np.isfinite(ml.log_likelihood({}, model=model, random_seed=0)).all()
    lost = ml.filter_diagnostics({}, model=model, random_seed=0)["lost"]
    assert 0 < lost.max() < 1


@pytest.mark.parametrize("guide", ["off", "next"])
@pytest.mark.parametrize("value", [-1, 1e12])
def test_a_parameter_that_gives_an_impossible_rate_has_no_likelihood_or_path(value, guide):
    with pm.Model() as model:
        jumpy.declare_hidden(**jumps(pm.Normal("rate", 1), pm.Exponential.dist(1)), guide=guide)
    with pytest.warns(ml.MLSRKWarning, match="negative or far too high"):
        assert ml.log_likelihood({"rate": value}, model=model, random_seed=0) == -np.inf
    with pytest.warns(ml.MLSRKWarning, match="bound the rate, or the state"):
        assert ml.simulate({"rate": value}, model=model)["y"].isnull().all()
