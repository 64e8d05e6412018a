"""`x0="stationary"`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.linalg import solve_continuous_lyapunov

import pymc_mlsrk as ml
from tests import models, moments
from tests.linear.test_exact_steps import TIMES, G, Y, pair

STATIONARY = {"x0": "stationary", "states": ["u", "v"]}


@pytest.mark.parametrize(
    "A", [[[-1, 0.5], [0.2, -0.3]], [[-0.8, 1], [0, -0.8]], [[0, 1], [-39, -0.05]]]
)
@pytest.mark.parametrize(
    ("scheme", "tolerance"), [({}, 1e-9), ({"scheme": "rk4", "level": 8}, 1e-3)]
)
def test_the_start_solves_the_lyapunov_equation(A, scheme, tolerance):
    b = np.array([0.3, -0.2])
    start = {"mean": -np.linalg.solve(A, b), "covariance": solve_continuous_lyapunov(A, -G @ G.T)}
    exact = moments.log_likelihood(lambda t: (A, b, G), TIMES, Y, **start)
    model = pair(A, b, **STATIONARY | scheme)
    assert models.closed_form(model) == pytest.approx([exact], abs=tolerance)


@pytest.mark.parametrize("guide", ["off", "next"])
def test_a_scalar_start_under_particles(guide):
    model = models.fixed_ou(rate=0.1, x0="stationary", t0=None, scheme=None, guide=guide)
    exact = models.ou_exact(np.log(0.1), covariance=5.0, t0=1.0).log_likelihood(models.OU_DATA)
    models.assert_likelihood(model, exact, error_below=0.04)


def test_an_accumulator_starts_at_zero():
    A, noise = [[0, 1], [0, -0.5]], [[0.3, 0], [0, 1]]
    drift = {"drift": lambda x, t: [0.4 + x[1], 1 - 0.5 * x[1]]}
    model = pair(A, noise=noise, accumulators=["u"], **drift | STATIONARY)
    start = {"mean": [0, 2], "covariance": np.diag([0, 1]), "resets": [0]}
    exact = moments.log_likelihood(lambda t: (A, [0.4, 1], noise), TIMES, Y, **start)
    assert models.closed_form(model) == pytest.approx([exact], abs=1e-9)


@pytest.mark.parametrize(
    "A", [[[0.1, 0], [0, -1]], [[-1, 1], [1, -1]], [[0, 1], [-1, 0]], [[0, 0], [0, 0]]]
)
@models.each_guide
def test_parameters_with_no_stationary_law_have_zero_density(A, guide):
    model = pair(A, guide=guide, **STATIONARY)
    assert model.compile_logp()(model.initial_point()) == -np.inf


def test_the_posterior_is_cut_off_where_the_law_ends():
    with pm.Model() as model:
        rate = pm.Normal("rate", 0.05, 0.3)
        models.declare_ou(
            rate, x0="stationary", t0=None, scheme=None, times=[0, 1], observed=[3, 4]
        )
    rates = np.linspace(0, 2, 4001)[1:, None, None]
    covariances = np.exp(-rates * (1 - np.eye(2))) / (2 * rates) + 0.25 * np.eye(2)
    squares = np.linalg.inv(covariances) @ [3, 4] @ [3, 4] + ((rates.ravel() - 0.05) / 0.3) ** 2
    weights = np.exp(-squares / 2) / np.sqrt(np.linalg.det(covariances))
    draws = models.sample(model).posterior["rate"]
    assert draws.min() > 0
    models.assert_mean(draws, np.average(rates.ravel(), weights=weights), error_below=0.005)


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"drift": lambda x, t: -(x**3)}, "is not linear"),
        ({"drift": lambda x, t: t - x}, "changes with t"),
        ({"drift": lambda x, t: pt.sin(t) - x}, "curved in t"),
        ({"drift": lambda x, t: 1.0}, "as in a random walk"),
        ({"drift": lambda x, t: 0.5 * x}, "real part is 0.5"),
        (
            {"drift": lambda x, t: [-x[0], x[0] - x[1]], "states": "ab", "accumulators": [0]},
            "drives",
        ),
    ],
)
def test_dynamics_that_never_have_one_are_refused(options, fault):
    states = {"states": list(options["states"])} if "states" in options else {}
    with pytest.raises(ValueError, match=f"x0='stationary' needs .*{fault}"):
        models.fixed_ou(x0="stationary", **options | states)


def test_another_word_is_refused():
    with pytest.raises(ValueError, match="x0='steady' is not known: give 'stationary'"):
        models.fixed_ou(x0="steady")


def test_simulation_starts_from_it():
    with pm.Model():
        y = models.declare_ou(
            drift=lambda x, t: 0.1 * (3 - x), x0="stationary", t0=None, observed=None, scheme=None
        )
    first = pm.draw(y, 2000, random_seed=0)[None, :, 0]
    models.assert_mean(np.dstack([first, (first - 3) ** 2]), [3, 5.25], error_below=0.2)


def test_prior_draws_with_no_law_are_nan_with_a_warning():
    with pm.Model():
        models.declare_ou(pm.Normal("rate"), x0="stationary", scheme=None)
        with pytest.warns(ml.MLSRKWarning, match="no stationary law"):
            draws = pm.sample_prior_predictive(20, random_seed=0)
    is_nan = np.isnan(draws.prior_predictive["y"].values)
    assert (is_nan == (draws.prior["rate"].values < 0)[..., None]).all()
