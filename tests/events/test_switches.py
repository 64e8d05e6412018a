"""Switches that are written by hand, and covariates with sharp corners."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.model.series import find_series
from tests import models


def reading_out(inflow, **options):
    """A model whose log-likelihood is the integral of an inflow from 0 to 20."""
    arguments = {
        "drift": inflow,
        "diffusion": lambda x, t: 0.0,
        "observation": lambda x, t: pm.CustomDist.dist(x, logp=lambda y, x: x + 0 * y),
        "times": [10, 20],
        "observed": [np.nan, 0.0],
    }
    return models.declare_ou(**arguments | options)


def integral(inflow, **options):
    with pm.Model(model=None) as model:
        reading_out(inflow, **options)
    return models.estimates(model, "off", 1, 1).item()


STARTS = np.array([1.2, 9.99, 13.0])
PULSES = {
    "a step": (lambda t: pt.switch(t >= 5, 1.0, 0.0), 15),
    "at a row": (lambda t: 1.0 * (t > 10), 10),
    "infusions": (lambda t: ((t >= STARTS) & (t < STARTS + 0.02)).sum(), 0.06),
    "weekly": (lambda t: 1.0 * (t % 7 < 0.01), 0.03),
    "a sawtooth": (lambda t: (t + 1) % 7, 3 * 24.5 - 0.5),
    "daily values": (lambda t: pt.as_tensor(np.arange(20.0))[pt.floor(t).astype("int64")], 190),
    "by a cast": (lambda t: pt.as_tensor(np.arange(7.0))[(t / 3).astype("int64")], 57),
    "by a search": (lambda t: pt.searchsorted(STARTS, t) * 1.0, 60 - STARTS.sum()),
    "rounded": (
        lambda t: pt.round(t / 8) + pt.ceil(t / 8) + t // 8 + pt.sign(t - 3),
        24 + 36 + 16 + 14,
    ),
    "one day": (lambda t: pt.eq(pt.floor(t), 3) * 1.0, 1),
    "curved": (lambda t: 1.0 * (pt.cos(t - 1) > np.cos(0.003)), 0.024),
    "near a time": (lambda t: 1.0 * (abs(t - 7.03) < 1e-3), 0.002),
}


@pytest.mark.parametrize("name", PULSES)
def test_each_pulse_is_delivered_whole_even_at_level_zero(name):
    inflow, total = PULSES[name]
    for scheme in ("heun", "rk4"):
        found = integral(lambda x, t: inflow(t), scheme=scheme, level=0)
        assert found == pytest.approx(total, rel=1e-8)


def test_switches_on_covariates():
    last_dose = {"u": ml.Held([0, 3.3, 12], [-9, 3.3, 12])}
    assert integral(lambda x, t, u: 1.0 * (t - u < 0.01), covariates=last_dose) == pytest.approx(
        0.02
    )
    ramp = {"u": ([0, 4, 20], [0, 1, 0])}
    assert integral(lambda x, t, u: 1.0 * (u > 0.999), covariates=ramp) == pytest.approx(0.02)


@pytest.mark.parametrize("as_data", [False, True])
def test_a_covariates_narrow_spike(as_data):
    knots, values = [0, 3.3, 3.31, 3.32, 20], np.array([1.0, 1, 301, 1, 1])
    with pm.Model() as model:
        table = (knots, pm.Data("u", values) if as_data else values)
        reading_out(lambda x, t, u: u, covariates={"u": table}, level=0)
    assert models.estimates(model, "off", 1, 1).item() == pytest.approx(23)


def test_a_smooth_covariate_leaves_the_steps_as_they_were():
    knots = np.linspace(0, 25, 2000)
    model = models.fixed_ou(
        drift=lambda x, t, u: u - x, covariates={"u": (knots, np.sin(6 * knots))}
    )
    assert find_series(model)[0].grid(0).all_steps == 25


def test_an_event_that_only_rounding_sets_apart_from_a_row_is_at_it():
    options = {"times": [0.1 * 3, 1], "observed": [0.0, np.nan], "impulses": {0: ([0.3], [1])}}
    assert integral(lambda x, t: 0, **options) == 0


def test_a_switch_time_may_be_a_parameter():
    with pm.Model() as model:
        start = pm.Normal("start", 5)
        reading_out(lambda x, t: 1.0 * ((t > start) & (t < start + 8)), scheme="euler")
    assert models.estimates(model, "off", 1, 1, {"start": 5.1}).item() == pytest.approx(8)


@pytest.mark.parametrize("start", [lambda: pm.Normal("s", 5), lambda: pm.Data("s", 5.0)])
def test_a_pulse_that_cannot_be_placed_warns(start):
    with pm.Model():
        at = start()
        with pytest.warns(ml.MLSRKWarning, match=r"0\.1 apart.*ml.Lagged"):
            reading_out(lambda x, t: 1.0 * ((t - at) % 7 < 0.1))


def test_a_switch_that_flips_without_end_is_refused():
    with pytest.raises(ValueError, match=r"flips 2e\+10 times"):
        integral(lambda x, t: t % 1e-9)
