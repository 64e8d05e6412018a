"""An exact value must fix the state."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mlsrk as ml
from pymc_mlsrk.model.series import find_series

TIMES = np.arange(1.0, 5)
KNOTS = np.array([-1e4, 3001, 3002, 1e4])
WALK = np.array([0.4, 1.3, 0.9, 0.2])


def walk(function, y, x0=0.0, **options):
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: 0 * x,
        diffusion=lambda x, t: 1.0,
        observation=lambda x, t: pm.DiracDelta.dist(function(x, t)),
        **{"x0": x0, "t0": 0.0, "times": TIMES, "observed": y, "level": 0} | options,
    )


FAULTS = {
    "saturates": (lambda x, t: pt.minimum(x, 10), [9, 10, 9, 8], {}),
    "in single precision": (lambda x, t: pt.minimum(x, 9.9), np.float32([9, 9.9, 9, 8]), {}),
    "saturates in time": (lambda x, t: pt.minimum(x, 10 * t), [9, 10, 30, 8], {}),
    "rounds to its limit": (lambda x, t: pt.sigmoid(x), [0.5, 1, 0.5, 0.5], {}),
    "underflows": (lambda x, t: pt.exp(x), [1, 0, 1, 1], {}),
    "rounds far out": (lambda x, t: pt.switch(x > 1e4, pt.round(x), x), [1, 2, 3, 12345], {}),
    "dead zone": (lambda x, t: x - pt.clip(x - 5e4, 0, 0.01), [1, 2, 5e4, 3], {}),
    "turns far out": (lambda x, t: (x - 2e7) ** 2, WALK, {}),
    "turns near zero": (lambda x, t: abs(x - 1e-7), WALK, {"boundary": "truncate"}),
    "narrow bump": (lambda x, t: x + pt.exp(-(((x - 2345) / 0.01) ** 2)), 2345 + WALK, {}),
    "barely turns": (lambda x, t: x + 1.001 * pt.sin(x), WALK, {}),
    "turns at one time": (lambda x, t: x**3 - pt.eq(t, 3) * x, WALK, {}),
    "table": (lambda x, t: pt.interp(x, KNOTS, KNOTS - [0, 0, 1.5, 0]), 3000 + WALK, {}),
    "wraps": (lambda x, t: x % 5000, WALK, {"boundary": "truncate"}),
    "no slope at one time": (lambda x, t: (t - 2) * x, [1, 0, 1, 1], {}),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_turn_or_a_flat_is_refused(name):
    function, y, options = FAULTS[name]
    with pm.Model(), pytest.raises(ValueError, match="not strictly monotone"):
        walk(function, y, **options)


@pytest.mark.parametrize(
    ("function", "last", "options"),
    [
        (lambda x, t: 2 * x, 0, {"boundary": "truncate"}),
        (lambda x, t: t * pt.exp(x), 4, {"boundary": "reflect"}),
        (lambda x, t: pt.log(x), np.log(7), {"bounds": {0: (None, 7)}}),
        (lambda x, t: x.sum(), 0, {"boundary": "truncate", "x0": [1.0, 1.0]}),
    ],
)
def test_a_value_at_a_bound_is_refused(function, last, options):
    with pm.Model(), pytest.raises(ValueError, match=r"observed\[3\].*at its bound"):
        walk(function, [1.5, 1.6, 1.7, last], **{"x0": 1.0} | options)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (lambda m, x, t: x**2, {"boundary": "truncate"}),
        (lambda m, x, t: x / (5000 + x), {}),
        (lambda m, x, t: x + m.sqrt(x**2 + 1), {}),
        (lambda m, x, t: m.exp(x) / (1 + m.exp(x)), {}),
        (lambda m, x, t: m.log(1 + m.exp(x)), {}),
        (lambda m, x, t: 1e9 + t * m.tanh(x), {}),
        (lambda m, x, t: x + 0.999 * m.sin(x), {}),
        (lambda m, x, t: m.exp(m.clip(x, -30, 30)), {}),
    ],
)
def test_a_sound_function_is_accepted(function, options):
    with pm.Model():
        walk(lambda x, t: function(pt, x, t), function(np, WALK, TIMES), **options)


def test_a_flat_that_no_value_meets_changes_nothing():
    with pm.Model():
        walk(lambda x, t: pt.minimum(x, 10), 8 + WALK, x0=8.0)
        [found] = ml.log_likelihood({}, random_seed=0)
    assert found == pytest.approx(stats.norm.logpdf(np.diff(WALK, prepend=0)).sum())


@pytest.mark.parametrize(
    ("prior", "function", "y", "options"),
    [
        (lambda: pm.Normal("a"), lambda x, a: x + a * x**3, WALK, {}),
        (lambda: pm.Flat("a"), lambda x, a: x + a * pt.sin(x), WALK, {}),
        (lambda: pm.Uniform("a", 10, 20), pt.minimum, [9, 10, 9, 8], {}),
        (lambda: pm.Normal("a"), pt.add, [1, 0.5, 0.5, 2], {"boundary": "truncate"}),
    ],
)
def test_a_fault_in_part_of_the_prior_warns(prior, function, y, options):
    with pm.Model() as model:
        a = prior()
        walk(lambda x, t: function(x, a), y, **options)
    with pytest.warns(ml.MLSRKWarning, match="At some values of the parameters"):
        find_series(model)


def test_new_data_are_checked_and_a_sound_prior_passes():
    with pm.Model() as model:
        a, cap = pm.Normal("a", 0, 10), pm.Data("cap", 30.0)
        walk(lambda x, t: pt.minimum(a + pt.exp(x), cap), pm.Data("data", 20 + WALK))
        find_series(model)
        pm.set_data({"cap": 21.3})
    with pytest.raises(ValueError, match=r"observed\[1\] is 21.3, where .* is flat"):
        find_series(model)
