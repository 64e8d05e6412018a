"""The Gaussian filter's log-likelihood, against answers from independent code."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from scipy.integrate import solve_ivp

import pymc_mlsrk as ml
from pymc_mlsrk.gaussian import schedule
from tests import exact, models, moments
from tests.gaussian import cases
from tests.gaussian.cases import PAIRS, TIMES, Y, value_of

A, L = np.array([[-0.2, 1], [-1.5, -1]]), np.array([[0.8, 0], [0.3, 0.5]])
H, U = np.array([[1, 0.4], [0, 1]]), np.linspace(-0.4, 0.5, 8)
LINEAR = {
    "drift": lambda x, t: A @ x,
    "diffusion": lambda x, t: L,
    "x0": pm.Normal.dist([1, 0], [0.5, 2]),
    "times": TIMES,
    "observed": PAIRS,
}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    "scheme", ["exact", "heun", *(pytest.param(s, marks=slow) for s in ("euler", "rk4", "srk15"))]
)
def test_a_linear_model_with_missing_values_is_exact(scheme):
    found = value_of(
        **LINEAR, observation=lambda x, t: pm.Normal.dist(H @ x, 0.5), scheme=scheme, level=1, dt=1
    )
    known = exact.Linear(A, L, H, np.eye(2) / 4, [1, 0], TIMES, 0, np.diag([0.25, 4]))
    known.scheme, known.level = scheme, 1
    assert found == pytest.approx(known.log_likelihood(PAIRS), abs=1e-9)


@pytest.mark.parametrize(("error", "vague"), [(1e-9, 1), (1e-3, 1e4)])
def test_precise_data_and_a_vague_start_lose_no_digits(error, vague):
    found = value_of(
        **LINEAR | {"times": np.arange(1, 7), "x0": pm.Normal.dist([1, 0], vague)},
        observation=lambda x, t: pm.Normal.dist(H @ x, error),
    )
    known = exact.in_long_decimals(A, L, H, [error] * 2, [1, 0], [vague] * 2, PAIRS)
    assert found == pytest.approx(known, abs=1e-6)


def test_an_exact_channel_at_the_start():
    seen = {"observation": lambda x, t: pm.DiracDelta.dist(x[0]), "observed": Y, "t0": 0.5}
    known = exact.Linear(A, L, [[1, 0]], 0.0, [1, 0], TIMES, 0.5, np.diag([0.25, 4]))
    assert value_of(**LINEAR | seen, scheme=None) == pytest.approx(known.log_likelihood(Y))
    # A start that is given has only to fit.
    known = exact.Linear(A, L, [[1, 0]], 0.0, [Y[0], 0], TIMES[1:], 0.5)
    found = value_of(**LINEAR | seen | {"x0": [Y[0], 0]}, scheme=None)
    assert found == pytest.approx(known.log_likelihood(Y[1:]))


@slow
def test_moving_events_match_the_moment_equations():
    lag, rate = np.exp(U[3]) / 2, np.exp(U[2])

    def coefficients(t):
        inflow = 2.0 * (0.2 < t - lag < 2.1) + (t > 1.4 + U[0]) * U[1]
        return [[-rate]], [inflow], [[np.exp(U[6])]]

    known = moments.log_likelihood(
        coefficients,
        TIMES[[0, 1, 2, 4, 5]],
        Y[[0, 1, 2, 4, 5]],
        mean=[0],
        cuts=[0.2 + lag, 2.1 + lag, 1.4 + U[0]],
        doses=[(t + np.exp(U[5]) / 3, 0, 1 + U[4]) for t in (0.1, 2.6)],
    )
    assert cases.value_and_gradient("moving events")(U)[0] == pytest.approx(known, abs=1e-8)


@slow
@pytest.mark.parametrize("name", cases.LINEAR | cases.NO_NOISE)
def test_the_exact_models_own_likelihood_agrees_where_it_has_no_noise(name):
    known = models.one_estimate(cases.model_of(name), {"u": U})
    assert cases.value_and_gradient(name)(U)[0] == pytest.approx(known, abs=1e-7)


@pytest.mark.parametrize("name", ["batches", "batches, stepped", "batches, shared flows"])
def test_subjects_in_batches_give_what_they_give_alone(name, monkeypatch):
    together = cases.value_and_gradient(name)(U)
    monkeypatch.setattr(schedule, "_LEAST_IN_A_BATCH", np.inf)
    alone = cases.differentiated(cases.model_of(name))(U)
    np.testing.assert_allclose(np.hstack(together), np.hstack(alone), rtol=1e-11, atol=1e-11)


def wavy_step(x, noise, height, h=0.1):
    def drift(x):
        return height * np.sin(3 * x) - x

    return x + h / 2 * (drift(x) + drift(x + h * drift(x) + h**0.5 * noise)) + h**0.5 * noise


def wavy_on_a_grid(y, height, log_density):
    """Return the log-likelihood of two of Heun's steps a row, by numerical integration."""
    grid, z = np.linspace(-5, 5, 401), np.linspace(-8, 8, 801)
    ends = wavy_step(grid[:, None], z, height)
    densities = stats.norm.pdf(z) / np.gradient(ends, z, axis=1)
    kernel = np.array([np.interp(grid, *pair, 0, 0) for pair in zip(ends, densities, strict=True)])
    kernel /= kernel.sum(axis=1, keepdims=True)
    law, total = np.eye(len(grid))[200], 0.0
    for each in y:
        law = law @ kernel @ kernel * np.exp(log_density(each, grid))
        law, total = law / law.sum(), total + np.log(law.sum())
    return total


@pytest.mark.parametrize(("family", "most"), [("normal", 2), ("logistic", 4)])
def test_the_gap_of_a_wavy_drift_changes_little_with_its_height(family, most):
    rng, path = np.random.default_rng(0), [0.0]
    for noise in rng.normal(size=600):
        path.append(wavy_step(path[-1], noise, 1.5))
    law, dist = {"normal": (stats.norm, pm.Normal), "logistic": (stats.logistic, pm.Logistic)}[
        family
    ]
    y = law.rvs(path[2::2], 0.2, random_state=rng)
    approximate = cases.differentiated(
        cases.declared(
            lambda u: {
                "drift": lambda x, t: u[0] * pt.sin(3 * x) - x,
                "diffusion": lambda x, t: 1,
                "observation": lambda x, t: dist.dist(x, 0.2),
                **{"x0": 0.0, "t0": 0, "times": np.arange(1, 301) / 5, "observed": y, "level": 1},
            }
        )
    )
    errors = [
        wavy_on_a_grid(y, height, lambda y, x: law.logpdf(y, x, 0.2))
        - approximate(np.full(8, height))[0]
        for height in (1.0, 1.5, 2.0)
    ]
    assert np.ptp(errors) < most  # With a normal law and linearised noise, it is above 10.


def test_noise_meets_the_drifts_curvature_within_a_step():
    # One step of Heun's from zero gives x[0] = x[1]^2 / 2, with mean 1/8 and variance 1/32.
    found = value_of(
        drift=lambda x, t: [x[1] ** 2, 0],
        diffusion=lambda x, t: [[0], [0.5]],
        observation=lambda x, t: pm.Normal.dist(x[0], 5),
        **{"x0": [0, 0], "t0": 0, "times": [1], "observed": [5], "scheme": "heun", "level": 0},
    )
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    known = np.log(np.average(stats.norm.pdf(5, z**2 / 8, 5), weights=weights))
    assert found == pytest.approx(known, abs=1e-3)  # Without the mean, it is 0.025 off.


def test_a_model_with_no_noise_is_exact():
    found = value_of(
        drift=lambda x, t: x * (1 - x / 2),
        diffusion=lambda x, t: 0,
        observation=lambda x, t: pm.Gamma.dist(4, 4 / x),
        **{"x0": 0.3, "times": TIMES, "observed": Y, "scheme": "rk4", "level": 6},
    )
    path = solve_ivp(
        lambda t, x: x * (1 - x / 2), (0, 4), [0.3], dense_output=True, rtol=1e-12, atol=1e-12
    )
    known = np.nansum(stats.gamma.logpdf(Y, 4, scale=path.sol(TIMES)[0] / 4))
    assert found == pytest.approx(known, abs=1e-7)


def test_geometric_brownian_motion_is_nearly_exact():
    found = value_of(
        drift=lambda x, t: 0.32 * x,
        diffusion=lambda x, t: 0.8 * x,
        observation=lambda x, t: pm.LogNormal.dist(pt.log(x), 0.5),
        **{"x0": 1.0, "times": TIMES, "observed": Y, "level": 6},
    )
    known = exact.Linear([[0]], [[0.8]], [[1]], 0.25, [0], TIMES).log_likelihood(np.log(Y))
    assert found == pytest.approx(known - np.nansum(np.log(Y)), abs=0.01)


def shares(x):
    return special.softmax(np.stack([0 * x, x, -x], axis=-1), axis=-1)


def shares_of(x):
    return pm.math.softmax(pt.stack([0, x, -x]))


exp, expit = np.exp, special.expit
#: The observation, one value, and its density.
FAMILIES = {
    "Poisson": (lambda x: pm.Poisson.dist(pt.exp(x)), 7, lambda x: stats.poisson.pmf(7, exp(x))),
    "no count": (lambda x: pm.Poisson.dist(pt.exp(x + 3)), 0, lambda x: exp(-exp(x + 3))),
    "a far count": (
        lambda x: pm.Poisson.dist(pt.exp(x)),
        900,
        lambda x: stats.poisson.pmf(900, exp(x)),
    ),
    "negative binomial": (
        lambda x: pm.NegativeBinomial.dist(pt.exp(x), 3),
        5,
        lambda x: stats.nbinom.pmf(5, 3, 3 / (3 + exp(x))),
    ),
    "binomial": (lambda x: pm.Binomial.dist(20, logit_p=x), 20, lambda x: expit(x) ** 20),
    "Bernoulli": (lambda x: pm.Bernoulli.dist(logit_p=x), 0, lambda x: expit(-x)),
    "gamma": (
        lambda x: pm.Gamma.dist(pt.exp(x), 2),
        1.5,
        lambda x: stats.gamma.pdf(1.5, exp(x), scale=0.5),
    ),
    "beta": (
        lambda x: pm.Beta.dist(mu=pt.sigmoid(x), nu=9),
        0.2,
        lambda x: stats.beta.pdf(0.2, 9 * expit(x), 9 * expit(-x)),
    ),
    "Student": (
        lambda x: pm.StudentT.dist(4, x, sigma=0.7),
        2,
        lambda x: stats.t.pdf(2, 4, x, 0.7),
    ),
    "Laplace": (lambda x: pm.Laplace.dist(x, 0.7), 0.8, lambda x: stats.laplace.pdf(0.8, x, 0.7)),
    "precise Laplace": (
        lambda x: pm.Laplace.dist(x, 0.02),
        0.8,
        lambda x: stats.laplace.pdf(0.8, x, 0.02),
    ),
    "censored": (
        lambda x: pm.Censored.dist(pm.Normal.dist(x, 0.5), 0, None),
        0,
        lambda x: stats.norm.cdf(0, x, 0.5),
    ),
    "categorical": (lambda x: pm.Categorical.dist(shares_of(x)), 2, lambda x: shares(x)[:, 2]),
    "multinomial": (
        lambda x: pm.Multinomial.dist(6, shares_of(x)),
        [1, 2, 3],
        lambda x: 60 * (shares(x) ** [1, 2, 3]).prod(axis=1),
    ),
    "custom": (
        lambda x: pm.CustomDist.dist(x, logp=lambda y, x: -pt.cosh(y - x)),
        1,
        lambda x: exp(-np.cosh(1 - x)),
    ),
    "precise curve": (
        lambda x: pm.Normal.dist(pt.exp(x), 0.01),
        9,
        lambda x: stats.norm.pdf(9, exp(x), 0.01),
    ),
}
QUICK = {"no count", "precise Laplace", "precise curve"}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else slow) for n in FAMILIES]
)
def test_one_row_against_quadrature(name):
    observation, y, density = FAMILIES[name]
    found = value_of(
        rate=0, observation=lambda x, t: observation(x), x0=0.3, times=[1.0], observed=[y]
    )
    x, spacing = np.linspace(-9, 9, 100_001, retstep=True)
    known = np.log(density(x) @ stats.norm.pdf(x, 0.3) * spacing)
    assert found == pytest.approx(known, abs=0.02)


def oscillator():
    u = pm.Flat("u", shape=8, initval=np.array([-38, -0.4, 1.2, 0, 0, 1, 0, 1.0]))
    return {
        "drift": lambda x, t: [x[1], u[0] * x[0] + u[1] * x[1]],
        "diffusion": lambda x, t: [0, u[2]],
        "observation": lambda x, t: [pm.DiracDelta.dist(x[0])],
        "x0": pm.MvNormal.dist(u[3:5], chol=lower(u[5:])),
    }


def anomauth():
    start = [-0.5, 0, 0, -0.5, 1, 0, 1, 0, 0, 1, 0, 1, 2.5, 2.5]
    u = pm.Flat("u", shape=14, initval=np.array(start))
    return {
        "drift": lambda x, t: u[:4].reshape((2, 2)) @ x,
        "diffusion": lambda x, t: lower(u[4:7]),
        "observation": lambda x, t: [pm.DiracDelta.dist(x[n] + u[12 + n]) for n in range(2)],
        "x0": pm.MvNormal.dist(u[7:9], chol=lower(u[9:12])),
    }


def lower(entries):
    return pt.stacklists([[abs(entries[0]), 0], [entries[1], abs(entries[2])]])


@slow
@pytest.mark.parametrize(
    ("name", "arguments", "maximum", "drift"),
    [
        ("oscillating", oscillator, 1730.968, [-39.450641, -0.505263]),
        ("anomauth", anomauth, -11707.9645, [-0.447282, 0.232498, 0.043293, -0.117466]),
    ],
)
def test_find_map_recovers_ctsems_maxima(name, arguments, maximum, drift):
    data = models.case(name)
    with pm.Model():
        rows = {"times": data["time"], "observed": data.filter(like="y"), "subjects": data["id"]}
        models.declare_ou(**arguments(), **rows, scheme=None)
        mode, result = pm.find_MAP(model=ml.approximate(), return_raw=True, progressbar=False)
    assert -result.fun == pytest.approx(maximum, abs=0.01)
    np.testing.assert_allclose(mode["u"][: len(drift)], drift, atol=0.002)
