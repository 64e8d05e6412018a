import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.filtering.simulator import final_states
from pymc_mlsrk.model.series import find_series
from tests import models

SCHEMES = ["euler", "milstein", "heun", "rk4", "srk15"]
LOPSIDED = ml.Tableau([[0, 0], [0.3, 0]], [[0, 0], [0.8, 0]], [0.6, 0.4], [0.25, 0.75])
MODELS = {
    "gbm": (lambda x, t: np.exp(-1.8971) * x, lambda x, t: 0.66 * x, 0.7),
    "logistic": (lambda x, t: x * (1 - x), lambda x, t: 0.5 * x, 0.5),
    "model 3": (lambda x, t: -x, lambda x, t: 1 / pt.sqrt(1 + x**2), [-1, -2]),
    "additive": (lambda x, t: -x, lambda x, t: 1.0, 1.0),
    "non-commuting": (lambda x, t: -x / 2, lambda x, t: [1, pt.sin(x[0])], [0.5, 0.5]),
    "nonlinear additive": (lambda x, t: pt.sin(3 * x) - x**3 + t, lambda x, t: 1 + t / 2, 0.5),
    "commuting matrix": (
        lambda x, t: -x,
        lambda x, t: x[:, None] * np.array([0.3, 0.4, 0.2]),
        [1, 2],
    ),
    "one noise": (
        lambda x, t: [x[1], -x[0]],
        lambda x, t: [[pt.cos(x[1]) / 2], [t * x[0] / 2]],
        [1, 0.5],
    ),
}


def unobserved(drift, diffusion, x0, **options):
    return models.fixed_ou(
        drift=drift, diffusion=diffusion, x0=x0, times=[1], observed=None, **options
    )


def beta(model, scheme, **options):
    rates = ml.convergence_rates(
        {}, scheme, levels=(4, 8), random_seed=0, model=unobserved(*MODELS[model]), **options
    )
    return rates["beta"].iloc[0]


def ends(model, level, count=200_000):
    [series] = find_series(model, observed=False)
    setup = series.sde.simulation(series.grid(level), count)
    return series.sde.states.as_reported(final_states(setup, np.zeros(1), 1)[0])


def assert_mean(values, exact, error_below):
    models.assert_close(
        values.mean(0), exact, values.std(0) / len(values) ** 0.5, error_below=error_below
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("level", [0, 1, 3])
def test_the_likelihood_is_that_levels_exact_one(scheme, level):
    params = {"log_rate": -0.2, "log_sigma": 0.3}
    for model, exact, y in (
        (models.ou, models.ou_exact, models.OU_DATA),
        (models.oscillator, models.oscillator_exact, models.OSCILLATOR_DATA),
    ):
        expected = exact(**params, scheme=scheme, level=level).log_likelihood(y)
        models.assert_likelihood(
            model(scheme=scheme, level=level, guide="off"), expected, params, particles=3000
        )


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("gbm", [1.0, 2.0, 4.1, 2.0]),
        ("logistic", [1.1, 2.0, 2.0, 2.0]),
        ("model 3", [1.3, 2.0, 2.0, 2.0]),
        ("additive", [2.0, 2.0, 2.0, 4.1]),
        ("non-commuting", [1.0, 1.0, 1.0, 2.1]),
    ],
)
def test_strong_rates(model, expected):
    found = [
        *(beta(model, s) for s in ("euler", "heun", "rk4")),
        beta(model, "heun", antithetic=True),
    ]
    np.testing.assert_allclose(found, expected, atol=0.2)


@pytest.mark.parametrize("model", ["gbm", "model 3", "commuting matrix", "one noise"])
def test_milstein_has_rate_two(model):
    assert beta(model, "milstein") == pytest.approx(2, abs=0.2)


def test_antithetic_coupling_restores_truncated_milsteins_rate():
    assert beta("non-commuting", "truncated_milstein") == pytest.approx(1, abs=0.2)
    assert beta("non-commuting", "truncated_milstein", antithetic=True) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("model", ["nonlinear additive", "model 3", "logistic", "one noise"])
def test_srk15_has_rate_three(model):
    assert beta(model, "srk15") >= 2.8


@pytest.mark.parametrize("scheme", [*SCHEMES, "truncated_milstein", LOPSIDED])
@pytest.mark.parametrize(("calculus", "mean"), [("ito", 1), ("stratonovich", np.exp(0.5))])
def test_the_scheme_never_changes_the_model(scheme, calculus, mean):
    model = unobserved(lambda x, t: 0, lambda x, t: x, 1.0, scheme=scheme, calculus=calculus)
    assert_mean(ends(model, 8), mean, 0.006)


@pytest.mark.parametrize("scheme", ["truncated_milstein", "heun", "rk4", LOPSIDED])
def test_the_correction_of_a_full_matrix_keeps_a_martingale(scheme):
    def diffusion(x, t):
        return [[0.6 * x[1], 0.3, 0.4 * x[0]], [0.7 * x[0], pt.sin(x[0] * x[1]), 0]]

    assert_mean(
        ends(unobserved(lambda x, t: [0, 0], diffusion, [1, 2], scheme=scheme), 7), [1, 2], 0.004
    )


@pytest.mark.parametrize(
    ("scheme", "mean", "variance"),
    [
        ("euler", 0, 1),
        ("heun", 1.5, 2.25),
        ("rk4", 1, 2.25),
        ("srk15", 1.125, 7 / 3),
        (LOPSIDED, 0.108, 1.225**2),
    ],
)
def test_coefficients_are_read_at_the_stage_times(scheme, mean, variance):
    # Each scheme's quadrature of 3 t**2, and of 1 + t against dW, in one step.
    x = ends(unobserved(lambda x, t: 3 * t**2, lambda x, t: 1 + t, 0.0, scheme=scheme), 0)
    assert_mean(x, mean, 0.004)
    assert_mean((x - mean) ** 2, variance, 0.008)


def test_a_tableau_with_heuns_coefficients_is_heun():
    tableau = ml.Tableau([[0, 0], [1, 0]], [[0, 0], [1, 0]], [0.5, 0.5], [0.5, 0.5])
    first, second = (
        ends(unobserved(*MODELS["model 3"], scheme=s), 2, 10) for s in (tableau, "heun")
    )
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_square_root_diffusion_that_touches_zero_has_the_right_mean(scheme):
    model = unobserved(
        lambda x, t: 0.2 - x, lambda x, t: 1.5 * pt.sqrt(x), 0.3, scheme=scheme, boundary="truncate"
    )
    x = ends(model, 12, 30_000)
    assert x.min() == 0
    assert_mean(x, 0.2 + 0.1 / np.e, 0.003)


def test_reflected_brownian_motion_is_half_normal():
    x = ends(unobserved(lambda x, t: 0, lambda x, t: 1, 0.0, boundary="reflect"), 3)
    assert_mean(x, np.sqrt(2 / np.pi), 0.002)


@pytest.mark.parametrize(
    ("scheme", "model"),
    [("milstein", "non-commuting"), ("srk15", "non-commuting"), ("srk15", "commuting matrix")],
)
def test_unsuitable_noise_names_a_scheme_that_works(scheme, model):
    with pytest.raises(ValueError, match=f"scheme='{scheme}' needs.*scheme='heun'"):
        unobserved(*MODELS[model], scheme=scheme)


def test_a_diagonal_matrix_of_parameters_is_known_for_diagonal():
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", shape=2)
        models.declare_ou(
            x0=[1, 1],
            diffusion=lambda x, t: pt.diag(sigma) * x,
            scheme="srk15",
            times=[1],
            observed=None,
        )
    rates = ml.convergence_rates(
        {"sigma": [0.5, 0.3]}, "srk15", levels=(5, 8), random_seed=0, model=model
    )
    assert rates["beta"].iloc[0] > 2.8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[0, 1], [1, 0]]}, "A=.*not explicit"),
        ({"B": [[1, 0], [1, 0]]}, "B=.*not explicit"),
        ({"alpha": [0.5, 0.6]}, "alpha=.*sum to one"),
        ({"gamma": [1]}, "gamma=.*shape"),
        ({"A": [[0], [1, 0]]}, "A=.*finite numbers"),
    ],
)
def test_a_bad_tableau(change, message):
    good = {"A": [[0, 0], [1, 0]], "B": [[0, 0], [1, 0]], "alpha": [0.5, 0.5], "gamma": [0.5, 0.5]}
    with pytest.raises(ValueError, match=message):
        ml.Tableau(**good | change)
