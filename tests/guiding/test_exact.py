"""Channels that are seen without error."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_mlsrk as ml
from tests import models
from tests.exact import Grid, Linear
from tests.guiding.test_linear import assert_exact

Y = models.ou_exact(0, 0.2, R=0).simulate(5)


def dirac(x, t):
    return pm.DiracDelta.dist(x)


def exactly(**options):
    return models.fixed_ou(**{"observation": dirac, "observed": Y} | options)


@pytest.mark.parametrize(
    "observation",
    [dirac, lambda x, t: pm.Normal.dist(x, 0), lambda x, t: pm.StudentT.dist(3, mu=x, sigma=0 * t)],
)
def test_a_state_with_gaps(observation):
    y = np.where(models.TIMES % 7 == 0, np.nan, Y)
    exact = models.ou_exact(R=0, scheme="heun", level=3)
    assert_exact(exactly(observation=observation, observed=y), exact, y)


@pytest.mark.parametrize("scheme", ["heun", "rk4", "srk15"])
def test_a_position_whose_noise_comes_through_its_velocity(scheme):
    y = models.oscillator_exact(R=0).simulate(1)
    model = models.oscillator(
        observation=lambda x, t: dirac(x[0], t), observed=y, scheme=scheme, guide="auto"
    )
    logs = ml.log_likelihood(dict.fromkeys(models.NAMES, 0), random_seed=0, model=model)
    exact = models.oscillator_exact(R=0, scheme=scheme, level=3)
    np.testing.assert_allclose(logs, exact.log_likelihood(y), atol=1e-7)


@pytest.mark.parametrize("form", ["list", "zeros"])
def test_combinations_beside_a_noisy_channel_from_a_random_start(form):
    rng, times = np.random.default_rng(0), np.array([0, 1, 2, 2, 3.5, 4])
    A, L = 0.3 * rng.normal(size=(3, 3)) - np.eye(3), rng.normal(size=(3, 3))
    H, errors = np.array([[1, -2, 0], [0, 1, 1], [0.5, 0, 1]]), np.array([0, 0.4, 0])
    options = {"A": A, "L": L, "H": H, "R": np.diag(errors**2), "mean": np.zeros(3), "times": times}
    exact = Linear(**options, covariance=np.eye(3), offset=3.0, scheme="heun", level=1)
    y = exact.simulate(0) + 3
    y[3, [0, 2]], y[4, 0], y[5, 1] = np.nan, np.nan, np.nan

    def observation(x, t):
        mean = H @ x + 3
        parts = [dirac(mean[0], t), pm.Normal.dist(mean[1], 0.4), dirac(mean[2], t)]
        return parts if form == "list" else pm.Normal.dist(mean, errors)

    model = exactly(
        drift=lambda x, t: A @ x,
        diffusion=lambda x, t: L,
        observation=observation,
        x0=pm.Normal.dist(np.zeros(3)),
        times=times,
        observed=y,
        dt=1,
        level=1,
    )
    assert_exact(model, exact, y)


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda m, x: 1e6 * m.exp(8 * x), lambda x: 8e6 * np.exp(8 * x)),
        (lambda m, x: -x - x**3, lambda x: 1 + 3 * x**2),
        (lambda m, x: 1 / (1 + m.exp(-x)), lambda x: 0.25 / np.cosh(x / 2) ** 2),
        (lambda m, x: m.log(x + 3), lambda x: 1 / (x + 3)),
    ],
)
def test_a_monotone_function_has_its_jacobian(function, slope):
    y = np.append(0.0, Y[1:])
    model = exactly(
        observation=lambda x, t: dirac(function(pt, x), t),
        observed=function(np, y),
        x0=pm.Normal.dist(1, 2),
        t0=1,
    )
    exact = models.ou_exact(R=0, t0=1, mean=[1], covariance=4, scheme="heun", level=3)
    expected = exact.log_likelihood(y) - np.log(slope(y)).sum()
    np.testing.assert_allclose(models.estimates(model, "all", 8, 3), expected, atol=1e-7)
    np.testing.assert_allclose(models.closed_form(model), expected, atol=1e-7)


def test_a_value_that_the_function_never_takes_is_impossible():
    model = exactly(
        observation=lambda x, t: dirac(pt.exp(x), t), observed=np.append(np.exp(Y[1:]), -1)
    )
    for kalman in (False, True):
        assert (models.estimates(model, "all", 8, 2, kalman=kalman) == -np.inf).all()


def test_a_first_row_at_t0_is_conditioned_on_or_has_the_density_of_x0():
    y = abs(Y) + 0.1
    later = models.ou_exact(R=0, t0=1, times=models.TIMES[1:], mean=y[:1], scheme="heun", level=3)
    densities = [0, stats.lognorm.logpdf(y[0], 0.5, scale=np.exp(-2))]
    for x0, density in zip([y[0], pm.LogNormal.dist(-2, 0.5)], densities, strict=True):
        logs = models.estimates(exactly(x0=x0, t0=None, observed=y), "next", 8, 3)
        np.testing.assert_allclose(logs, later.log_likelihood(y[1:]) + density, atol=1e-7)


def test_a_square_root_process_converges_to_its_chi_squared_law():
    def law(x):
        scale = 0.5**2 * -np.expm1(-0.5) / 4
        return stats.ncx2(4 / 0.5**2, x * np.exp(-0.5) / scale, scale=scale)

    rng, y = np.random.default_rng(0), [1.0]
    for _ in range(20):
        y.append(law(y[-1]).rvs(random_state=rng))
    y = np.array(y)
    model = exactly(
        drift=lambda x, t: 1 - x,
        diffusion=lambda x, t: 0.5 * pt.sqrt(x),
        boundary="truncate",
        x0=1.0,
        times=0.5 * np.arange(21),
        observed=y,
    )
    exact = law(y[:-1]).logpdf(y[1:]).sum()
    logs = models.estimates(model, "all", 32, 100, level=8, paths=2)
    models.assert_unbiased(logs, exact, error_below=0.02)


def test_one_euler_step_is_the_usual_normal_density():
    y = np.exp(0.3 * Y)
    model = exactly(
        diffusion=lambda x, t: 0.4 * x**1.3, rate=0.1, x0=1.0, observed=y, scheme="euler"
    )
    before = np.append(1, y[:-1])
    expected = stats.norm.logpdf(y, 0.9 * before, 0.4 * before**1.3).sum()
    np.testing.assert_allclose(models.estimates(model, "next", 8, 2, level=0), expected, atol=1e-9)


def test_the_driver_and_paths_on_exact_data():
    model = models.ou(
        observation=dirac,
        observed=np.where(models.TIMES == 9, np.nan, Y),
        scheme="euler",
    )
    y = model.rvs_to_values[model["y"]].eval()
    grids = [
        Grid(lambda *p, n=n: models.ou_exact(*p, R=1e-12, scheme="euler", level=n), y, 101)
        for n in (1, 2, 3)
    ]
    result = models.multilevel(model, levels=(1, 3), draws=2000)
    models.assert_levels(result, [grid.mean for grid in grids], 0.015)
    paths = ml.sample_paths(result, model=model)["y"]
    np.testing.assert_allclose(paths.drop_sel(time=9) - y[~np.isnan(y)], 0, atol=1e-12)
    models.assert_mean(paths.sel(time=9), grids[-1].states()[0][8], error_below=0.03)


@pytest.mark.filterwarnings("ignore:.*proposals in a row")  # So few particles, on purpose.
def test_a_chain_that_keeps_its_keys_has_the_right_posterior():
    halves = [1.0]
    for z in np.random.default_rng(0).normal(size=2 * len(Y)):
        halves.append(halves[-1] + 0.4 * (0.1 + halves[-1] ** 2 / 2) ** 0.5 * z)
    y = np.array(halves[2::2])
    with pm.Model() as model:
        sigma = pm.LogNormal("sigma", -1, 0.5)
        options = {"observation": dirac, "observed": y, "x0": 1.0, "particles": 8}
        noise = {"diffusion": lambda x, t: sigma * (0.2 + x * x) ** 0.5, "scheme": "euler"}
        models.declare_ou(rate=0, level=1, **options | noise)
    logs, sigmas = [], np.exp(np.linspace(-2.5, 1, 200))[:, None]
    z, weights = np.linspace(-8, 8, 4001), stats.norm.pdf(np.linspace(-8, 8, 4001))
    for before, after in zip(np.append(1, y[:-1]), y, strict=True):
        half = before + sigmas * (0.1 + before**2 / 2) ** 0.5 * z
        logs.append(
            np.log(stats.norm.pdf(after, half, sigmas * (0.1 + half**2 / 2) ** 0.5) @ weights)
        )
    log_posterior = np.sum(logs, axis=0) + stats.norm.logpdf(np.log(sigmas[:, 0]), -1, 0.5)
    result = models.multilevel(model, levels=(1, 1), draws=10_000)
    draws = ml.level_trace(result, 1).posterior
    models.assert_mean(draws["sigma"], softmax(log_posterior) @ sigmas, error_below=0.002)
    moved, renewed = (np.diff(draws[name]) != 0 for name in ("sigma", "y_key"))
    assert 0.3 < renewed.sum() / moved.sum() < 0.5


def test_simulated_data_are_the_state_itself():
    model = exactly(observation=lambda x, t: [dirac(x, t), dirac(pt.exp(x), t)], observed=None)
    y = pm.draw(model["y"], random_seed=0)
    assert y.std() > 0
    np.testing.assert_allclose(np.exp(y[:, 0]), y[:, 1])


TWO = {"x0": [0.0, 0.0], "observation": lambda x, t: dirac(x[0], t)}
SPRING = TWO | {"drift": lambda x, t: [x[1], -x[0]], "diffusion": lambda x, t: [0, 1]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"guide": "off"}, r"guide='off' cannot filter the exact channel\(s\) \[0\]"),
        ({"guide": "on"}, "guide='on' is not known"),
        ({"observation": lambda x, t: dirac(x**2, t)}, "not strictly monotone"),
        ({"observation": lambda x, t: dirac(pt.maximum(x, 0), t)}, "not strictly monotone"),
        ({"observation": lambda x, t: dirac(t, t)}, "has no state in it"),
        (TWO | {"observation": lambda x, t: dirac(x.prod(), t)}, "depends on several states"),
        (SPRING | {"scheme": "euler"}, "noise of its own.*try scheme='heun'"),
        (SPRING | {"observation": dirac, "observed": np.c_[Y, Y]}, "try scheme='srk15'"),
        ({"sigma": 0}, "add noise in diffusion"),
        ({"times": np.maximum(models.TIMES, 2)}, r"observed\[1\] has an exact value, but repeats"),
        ({"t0": None}, r"observed\[0\] is at t0.*but x0 gives 0.0"),
        ({"t0": None, "x0": pm.Gamma.dist(2, 1)}, r"observed\[0\] is at t0"),
        ({"t0": None, "x0": pm.HalfNormal.dist()}, "density under x0's distribution is not known"),
        ({"boundary": "truncate"}, "a density only between 0 and inf"),
        ({"drift": lambda x, t: -pt.psi(abs(x) + 1)}, "An exact observation needs derivatives"),
    ],
)
def test_what_cannot_be_done_is_refused_at_declaration(options, message):
    with pytest.raises(ValueError, match=message):
        exactly(**options)


def test_a_named_variable_cannot_be_the_first_exact_value():
    with pm.Model(), pytest.raises(ValueError, match=r"observed\[0\] is at t0"):
        models.declare_ou(
            x0=pm.Normal("start", Y[0]), t0=None, observation=dirac, observed=Y, guide="auto"
        )
