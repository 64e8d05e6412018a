"""On a linear Gaussian model, the guide to all rows gives its level's likelihood, with no noise."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.series import find_series
from pymc_mlsrk.native.maths import SparingModule
from tests import models
from tests.exact import Linear, in_long_decimals

SCHEMES = ["euler", "milstein", "heun", "rk4", "srk15"]


def assert_exact(model, exact, y, level=None, *, next_error=0.03):
    expected = exact.log_likelihood(y)
    np.testing.assert_allclose(
        models.estimates(model, "all", 3, 5, level=level), expected, atol=1e-7
    )
    np.testing.assert_allclose(models.closed_form(model, level=level), expected, atol=1e-7)
    logs = models.estimates(model, "next", 200, 400, level=level)
    models.assert_unbiased(logs, expected, error_below=next_error)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_at_every_level(scheme):
    model = models.oscillator(scheme=scheme)
    for level in (0, 1, 3):
        exact = models.oscillator_exact(0.2, -0.1, scheme=scheme, level=level)
        logs = models.estimates(model, "all", 8, 3, {"log_rate": 0.2, "log_sigma": -0.1}, level)
        np.testing.assert_allclose(logs, exact.log_likelihood(models.OSCILLATOR_DATA), atol=1e-8)
        closed = models.closed_form(model, {"log_rate": 0.2, "log_sigma": -0.1}, level)
        np.testing.assert_allclose(closed, logs[0], atol=1e-8)


@pytest.mark.parametrize("scheme", ["euler", "heun", "srk15"])
def test_each_path_of_a_coupled_filter_has_its_own_levels_likelihood(scheme):
    model = models.fixed_ou(scheme=scheme, x0=pm.Normal.dist(1, 2))
    exact = [
        models.ou_exact(mean=[1], covariance=4, scheme=scheme, level=n).log_likelihood(
            models.OU_DATA
        )
        for n in (2, 1, 2)
    ]
    logs = models.estimates(model, "all", 300, 3, level=2, paths=3)
    np.testing.assert_allclose(logs, [exact] * 3, atol=1e-8)
    np.testing.assert_allclose(models.closed_form(model, level=2, paths=3), exact, atol=1e-8)


@pytest.mark.parametrize("error", [1e-2, 1e-6])
def test_precise_data_far_from_zero(error):
    exact = models.ou_exact(np.log(1e-9), R=error**2, mean=[1e3], scheme="heun", level=3)
    y = exact.simulate(0)
    model = models.fixed_ou(
        rate=1e-9, x0=1e3, observed=y, observation=lambda x, t: pm.Normal.dist(x, error)
    )
    logs = models.estimates(model, "all", 8, 5)
    np.testing.assert_allclose(logs, exact.log_likelihood(y), atol=1e-4)


@pytest.mark.parametrize("errors", [[0.0], 10.0 ** np.arange(-9, 4)])
def test_the_closed_form_leaves_the_work_to_the_particles_before_its_rounding_shows(errors):
    with pm.Model() as model:
        rate, sigma, error = map(pm.HalfNormal, ("rate", "sigma", "error"))
        seen = {"observation": lambda x, t: pm.Normal.dist(x, error if errors[0] else 0)}
        models.declare_ou(rate, sigma, x0=pm.Normal.dist(0, 100), guide="all", **seen)
    served = []
    for values in itertools.product([0.0, 1.0, 15.9, 17.0, 1e3], [1e-9, 1e-3, 1.0, 1e4], errors):
        params = dict(zip(("rate", "sigma", "error"), values, strict=True))
        quick, particles = (
            models.estimates(model, "all", 8, 1, params, kalman=each) for each in (True, False)
        )
        served.append(not np.array_equal(quick, particles))
        if served[-1]:
            rate, sigma, error = values
            exact = in_long_decimals(
                [[-rate]], [[sigma]], [[1]], [error], [0], [100], models.OU_DATA
            )
            assert quick.item() == pytest.approx(exact, rel=1e-9, abs=1e-6)
    assert np.mean(served) > 0.4


def test_a_density_that_curves_upwards_has_no_closed_form():
    def bowl(x, t):
        return pm.CustomDist.dist(x, logp=lambda y, x: 0.01 * (y - x) ** 2)

    model = models.fixed_ou(observation=bowl)
    quick, particles = (models.estimates(model, "all", 8, 2, kalman=k) for k in (True, False))
    np.testing.assert_array_equal(quick, particles)


@pytest.mark.parametrize("states", [3, 7])
def test_gaps_replicates_accumulators_correlations_and_a_random_start(states):
    """Seven states make loops of the algebra, where three have it unrolled."""
    rng, times = np.random.default_rng(states), np.array([0, 0.5, 0.5, 1, 2.5, 3, 3, 3, 4.2])
    A = 0.3 * rng.normal(size=(states, states)) - np.eye(states)
    L, H = 0.5 * rng.normal(size=(states, states - 1)), rng.normal(size=(2, states)) / states**0.5
    R, spread = np.array([[0.3, 0.1], [0.1, 0.2]]), 0.2 * np.eye(states) + 0.1
    shifts = rng.normal(size=(len(times), 2))
    options = {"A": A, "L": L, "H": H, "mean": np.ones(states), "times": times, "R": R}
    y = Linear(**options).simulate(0) + shifts
    y[3], y[1, 0], y[6, 1] = np.nan, np.nan, np.nan
    model = models.fixed_ou(
        drift=lambda x, t: A @ x,
        diffusion=lambda x, t: L,
        observation=lambda x, t, shift: pm.MvNormal.dist(H @ x + shift, R),
        x0=pm.MvNormal.dist(np.ones(states), spread),
        per_observation={"shift": shifts},
        accumulators=[1],
        times=times,
        observed=y,
        dt=1,
        level=1,
    )
    known = {"covariance": spread, "offset": list(shifts), "resets": (1,), "scheme": "heun"}
    assert_exact(model, Linear(**options, **known, level=1), y)


def test_a_covariate():
    """With u = t, the state less t - 1 is the plain process, under a scheme of order two too."""
    model = models.fixed_ou(
        drift=lambda x, t, u: u - x,
        covariates={"u": ([0, 30], [0, 30])},
        x0=-1.0,
        observed=models.OU_DATA + models.TIMES - 1,
    )
    assert_exact(model, models.ou_exact(scheme="heun", level=3), models.OU_DATA)


def test_auto_finds_the_exact_filter_for_log_likelihood():
    exact = models.ou_exact(scheme="heun", level=3).log_likelihood(models.OU_DATA)
    logs = ml.log_likelihood({}, repeats=3, random_seed=0, model=models.fixed_ou())
    np.testing.assert_allclose(logs, exact, atol=1e-8)


def test_the_diagnostics_give_each_row_given_only_the_earlier_ones():
    y, exact = np.where(np.arange(10) == 4, np.nan, models.OU_DATA[:10]), []
    for n in range(1, 11):
        linear = models.ou_exact(times=models.TIMES[:n], scheme="heun", level=3)
        exact.append(linear.log_likelihood(y[:n]))
    model = models.fixed_ou(times=models.TIMES[:10], observed=y, guide="all")
    table = ml.filter_diagnostics({}, particles=20_000, random_seed=0, model=model)
    np.testing.assert_allclose(table["ess"], 20_000)
    models.assert_close(table["log_likelihood"], np.diff(exact, prepend=0), 0.005, error_below=0.01)
    quick = find_series(model)[0].likelihood(None, FilterChoice("all", 8)).workspace
    quick.run(np.zeros(1), 0)
    np.testing.assert_allclose(quick.report().log_likelihood, np.diff(exact, prepend=0), atol=1e-9)


def test_threads_change_nothing():
    model = models.fixed_ou(drift=lambda x, t: pt.sin(x) - x, x0=pm.Normal.dist())
    alone, shared = (models.estimates(model, "all", 6000, 2, paths=3, threads=n) for n in (1, 3))
    np.testing.assert_array_equal(alone, shared)


def test_functions_that_are_called_give_what_those_written_out_do(monkeypatch):
    def logs(rate):  # Another constant makes another source, which no cache holds.
        drift = lambda x, t: pt.sin(x) + (1 + x**2) ** 0.3 - pt.tanh(x) - rate * x  # noqa: E731
        return models.estimates(models.fixed_ou(drift=drift), "all", 16, 3)

    written_out = logs(1.0)
    monkeypatch.setattr(SparingModule, "inlined_left", 0)
    np.testing.assert_allclose(logs(1 + 1e-14), written_out, atol=1e-8)
