"""The implicit scheme: stiff drifts against SciPy's Radau, its order, and its stability."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import pymc_mlsrk as ml
from tests import models
from tests.schemes.test_schemes import assert_mean, beta, ends, unobserved

FAST = 1e4


def binding(x, t):
    bound = FAST * (x[0] * x[1] - x[2])
    return [-bound - x[0], 1 + np.sin(3 * t) - bound - x[1], bound - 0.5 * x[2]]


def saturated(x, t):
    converted = FAST * x[1] / (1 + x[1])
    return [-x[0], x[0] - converted, converted - x[2]]


def absorption(x, t):
    return [-FAST * x[0], FAST * x[0] - 5 * x[1] / (2 + x[1])]


def van_der_pol(x, t):
    return [0.5 * x[1], FAST * ((1 - x[0] ** 2) * x[1] - x[0])]


def radau(drift, x0, span=(0, 1)):
    return solve_ivp(lambda t, x: drift(x, t), span, x0, "Radau", rtol=1e-8, atol=1e-10).y[:, -1]


def implicit(drift, diffusion, x0, **options):
    return unobserved(drift, diffusion, x0, scheme="implicit", **options)


def no_noise(x, t):
    return 0


@pytest.mark.parametrize(
    ("drift", "x0", "boundary"),
    [
        (binding, [10, 1, 0], None),
        (saturated, [5, 10, 0], None),
        (saturated, [5, 10, 0], "truncate"),
        (absorption, [10, 0], "truncate"),
        (absorption, [10, 0], "reflect"),
        (van_der_pol, [2, 0], None),
    ],
)
def test_a_start_off_the_slow_manifold_matches_radau(drift, x0, boundary):
    # The slow rates are about 1, so a step of 1/16 should leave an error of about 1/16**2.
    found, exact = ends(implicit(drift, no_noise, x0, boundary=boundary), 4, 1)[0], radau(drift, x0)
    np.testing.assert_allclose(found, exact, atol=abs(exact).max() / 16**2)


def test_a_dose_into_a_fast_compartment_matches_radau():
    model = implicit(absorption, no_noise, [0, 1], impulses={0: ([0.25], [10.0])})
    exact = radau(absorption, radau(absorption, [0, 1], (0, 0.25)) + np.array([10, 0]), (0.25, 1))
    np.testing.assert_allclose(ends(model, 4, 1)[0], exact, atol=exact.max() / 16**2)


def test_a_saturated_rate_stops_at_zero_wherever_in_a_step_it_runs_out():
    def drift(x, t):
        return [-5 * x[0] / (0.01 + x[0]), 5 * x[0] / (0.01 + x[0])]

    x = ends(implicit(drift, no_noise, pm.Uniform.dist([1, 0], [3, 1e-9])), 3, 500)
    np.testing.assert_allclose(x[:, 0], 0, atol=1e-3)


def test_a_stiff_drift_converges_at_order_two():
    model, exact = implicit(binding, no_noise, [10, 1, 0]), radau(binding, [10, 1, 0])
    errors = [abs(ends(model, level, 1)[0] - exact).max() for level in (2, 3, 4)]
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.2)


def test_one_step_damps_a_mode_ever_more_as_its_rate_grows():
    rates = 10.0 ** np.arange(1, 10, 2)
    [left] = ends(implicit(lambda x, t: -rates * x, no_noise, np.ones(5)), 0, 1)
    assert np.all(abs(left) < 5 / rates)


def test_modes_that_grow_too_fast_for_the_step_are_not_damped_in_silence():
    model = implicit(lambda x, t: 20 * x, no_noise, [1, 1])
    assert np.isnan(ends(model, 2, 1)).all()
    np.testing.assert_allclose(np.log(ends(model, 8, 1)), 20, atol=0.01)


def test_a_root_in_the_drift_can_start_at_zero():
    def drift(x, t):
        return [1 - x[0] ** 0.5, x[0] ** 0.5]

    found = ends(implicit(drift, no_noise, [0, 0]), 6, 1)[0]
    np.testing.assert_allclose(found, radau(drift, [0, 0]), atol=64**-1.5)


@pytest.mark.parametrize(("rate", "least", "most"), [(8, 0.9, 1.3), (80, 0.9, 1.3), (FAST, 0, 0.1)])
def test_a_fast_noisy_state_stays_bounded_and_passes_on_all_its_noise(rate, least, most):
    model = implicit(lambda x, t: [-rate * x[0], rate * x[0]], lambda x, t: [1, 0], [0, 0])
    x = ends(model, 3)
    assert least < x[:, 0].var() * 2 * rate < most
    assert_mean(x.sum(axis=1) ** 2, 1, 0.004)


def test_a_fast_state_with_multiplicative_noise_keeps_its_mean():
    model = implicit(lambda x, t: FAST * (1 - x), lambda x, t: 0.5 * FAST**0.5 * x, 50.0)
    assert_mean(ends(model, 3), 1, 0.001)


@pytest.mark.parametrize("model", ["logistic", "nonlinear additive", "one noise"])
def test_the_strong_rate_is_at_least_heuns(model):
    assert beta(model, "implicit") > 1.8


def test_antithetic_coupling_restores_the_rate():
    assert beta("non-commuting", "implicit") == pytest.approx(1, abs=0.2)
    assert beta("non-commuting", "implicit", antithetic=True) == pytest.approx(2, abs=0.2)


def test_the_stages_noise_has_the_variance_that_weak_order_two_needs():
    # The integral of W**2 has mean 1/2, and one step of weak order 2 gets it exactly.
    x = ends(implicit(lambda x, t: [0, x[0] ** 2], lambda x, t: [1, 0], [0, 0]), 0)
    assert_mean(x[:, 1], 0.5, 0.002)


def test_coefficients_that_change_with_time_are_integrated_to_order_two():
    x = ends(implicit(lambda x, t: 2 * t, lambda x, t: t**0.5, 0.0), 0)
    assert_mean(x, 1, 0.002)
    assert_mean((x - 1) ** 2, 0.5, 0.002)


@pytest.mark.parametrize(("calculus", "mean"), [("ito", 1), ("stratonovich", np.exp(0.5))])
def test_the_scheme_never_changes_the_model(calculus, mean):
    assert_mean(ends(implicit(no_noise, lambda x, t: x, 1.0, calculus=calculus), 7), mean, 0.006)


def test_a_full_matrix_keeps_a_martingale():
    def diffusion(x, t):
        return [[0.6 * x[1], 0.3, 0.4 * x[0]], [0.7 * x[0], pt.sin(x[0] * x[1]), 0]]

    assert_mean(ends(implicit(lambda x, t: [0, 0], diffusion, [1, 2]), 4), [1, 2], 0.004)


def test_a_square_root_diffusion_that_touches_zero_has_the_right_mean():
    model = implicit(lambda x, t: 0.2 - x, lambda x, t: 1.5 * pt.sqrt(x), 0.3, boundary="truncate")
    assert_mean(ends(model, 10, 30_000), 0.2 + 0.1 / np.e, 0.003)


def test_a_reflected_state_has_the_folded_law():
    x = ends(implicit(lambda x, t: -x, lambda x, t: 1, 0.0, boundary="reflect"), 7, 50_000)
    assert_mean(x, np.sqrt((1 - np.exp(-2)) / np.pi), 0.002)


def test_the_driver_finds_the_continuous_time_posterior():
    model = models.ou(scheme="implicit", guide="auto", level=0)
    result = models.multilevel(model, levels=(0, 3), draws=1500, antithetic=True)
    table = ml.summary(result).loc[models.NAMES]
    exact = models.posterior(models.ou).mean
    models.assert_close(table["mean"], exact, table["mcse"], error_below=0.03)


def linear_step(A, L, h):
    """Return one step's transition and covariance, from the tableau in its Kronecker form."""
    g, d = 1 - 0.5**0.5, len(A)
    last = np.linalg.inv(np.eye(2 * d) - h * np.kron([[g, 0], [1 - g, g]], A))[d:]
    # The first stage's extra noise brings the stages' weighted variance to h / 2.
    loads = [[g], [1]], [[np.sqrt((0.5 - g) / (1 - g) - g**2)], [0]]
    spread = last @ np.hstack([np.kron(load, L) for load in loads])
    return last @ np.kron([[1], [1]], np.eye(d)), h * spread @ spread.T


@pytest.mark.parametrize("error", [0.5, 0])
def test_a_stiff_linear_model_has_its_levels_exact_likelihood(error):
    A, L = np.array([[-1, FAST], [0.3, -FAST]]), np.array([[0.2, 0], [0, 1]])
    y = models.OU_DATA[:6].ravel()

    def exact(steps):
        F, Q = linear_step(A, L, 1 / steps)
        total, mean, covariance = 0, np.array([1.0, 2.0]), np.zeros((2, 2))
        for value in y:
            for _ in range(steps):
                mean, covariance = F @ mean, F @ covariance @ F.T + Q
            variance = covariance[0, 0] + error**2
            total += stats.norm.logpdf(value, mean[0], variance**0.5)
            gain = covariance[0] / variance
            mean = mean + gain * (value - mean[0])
            covariance = covariance - np.outer(gain, gain) * variance
        return total

    model = models.fixed_ou(
        drift=lambda x, t: A @ x,
        diffusion=lambda x, t: L,
        observation=lambda x, t: pm.Normal.dist(x[0], error),
        x0=[1, 2],
        times=models.TIMES[:6],
        observed=y,
        scheme="implicit",
        guide="auto",
    )
    expected = [exact(4), exact(2), exact(4)]
    np.testing.assert_allclose(models.closed_form(model, level=2, paths=3), expected, atol=1e-8)
    logs = models.estimates(model, "all", 50, 2, level=2, paths=3)
    np.testing.assert_allclose(logs, [expected] * 2, atol=1e-7)


@pytest.mark.parametrize("guide", ["next", "all"])
def test_guides_leave_a_stiff_nonlinear_likelihood_unbiased(guide):
    # The fast state follows sinh of the slow one, whose law is then an Ornstein-Uhlenbeck one.
    y, times = models.OU_DATA[:5], models.TIMES[:5]
    model = models.fixed_ou(
        drift=lambda x, t: [-x[0], FAST * (x[0] - pt.arcsinh(x[1]))],
        diffusion=lambda x, t: [1, 0],
        observation=lambda x, t: pm.Normal.dist(pt.arcsinh(x[1]), 0.5),
        x0=[0, 1],
        times=times,
        observed=y,
        scheme="implicit",
        guide="auto",
    )
    logs = models.estimates(model, guide, 100, 100, level=4)
    models.assert_unbiased(logs, models.ou_exact(times=times).log_likelihood(y), error_below=0.02)


@pytest.mark.parametrize("boundary", [None, "truncate"])
def test_the_general_path_agrees_with_the_fast_one(boundary):
    def model(disguise):
        return models.fixed_ou(
            drift=lambda x, t: saturated(disguise(x), t),
            diffusion=lambda x, t: [0.3 * x[0], 0.01 * x[2], pt.sin(x[0] + t)],
            observation=lambda x, t: pm.Normal.dist(x[2], 3),
            x0=[5, 10, 0],
            times=[1, 2],
            observed=[8, 4],
            level=2,
            scheme="implicit",
            boundary=boundary,
            guide="off",
        )

    with pytest.warns(ml.MLSRKWarning, match="general path"):
        slow = model(lambda x: pt.linalg.solve(2 * np.eye(3), 2 * x))
    expected = models.one_estimate(model(lambda x: x))
    assert models.one_estimate(slow) == pytest.approx(expected, abs=1e-8)


def test_a_large_dense_model_takes_the_general_path():
    A = np.random.default_rng(0).normal(size=(40, 40)) - np.diag(np.geomspace(8, FAST, 40))
    with pytest.warns(ml.MLSRKWarning, match="general path.*operations"):
        model = implicit(lambda x, t: pt.dot(A, pt.tanh(x)) + 9, no_noise, np.zeros(40))
    exact = radau(lambda x, t: A @ np.tanh(x) + 9, np.zeros(40))
    np.testing.assert_allclose(ends(model, 4, 1)[0], exact, atol=exact.max() / 16**2)


@pytest.mark.parametrize(("scheme", "rate"), [("heun", -1e30), ("implicit", 100)])
def test_the_warning_of_lost_particles_names_the_scheme_unless_it_is_in_use(scheme, rate):
    model = models.fixed_ou(drift=lambda x, t: rate * x, scheme=scheme)
    with pytest.warns(ml.MLSRKWarning, match="Particles were lost") as said:
        ml.log_likelihood({}, random_seed=0, model=model)
    assert ("scheme='implicit'" in str(said[0].message)) == (scheme == "heun")
