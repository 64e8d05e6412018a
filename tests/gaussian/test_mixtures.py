"""Jumps, regimes and hidden variances in the Gaussian filter, against sums and grid filters."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.linalg import expm

import pymc_mlsrk as ml
from pymc_mlsrk.gaussian.mixture import Mixture
from tests.gaussian.cases import interpreted
from tests.jumping import exact, models
from tests.jumping.models import CHANGES, LEVELS, RATES, SDS

slow = pytest.mark.slow
EULER = {"scheme": "euler", "level": 0}


def value(model):
    return interpreted([], ml.approximate(model=model).potentiallogp)()


@pytest.mark.parametrize("rate", [1e-6, 0.3, 4.0])
@pytest.mark.parametrize("steps", [{}, {"scheme": "euler", "level": 2}])
def test_mertons_model_is_exact(rate, steps):
    found = value(models.prices(jumps=models.normal_jumps(rate), **steps))
    assert found == pytest.approx(exact.merton(CHANGES, 0.05, 0.25, rate, -0.2, 1.2), abs=1e-6)


@pytest.mark.parametrize("rate", [20.0, 23.0, 30.0])
def test_the_last_count_stands_for_all_above_it(rate):
    law, counts = stats.poisson(rate), np.arange(24.0)
    weights, spreads = np.r_[law.pmf(counts[:-1]), law.sf(22)], np.zeros(24)
    counts[-1] = law.expect(lambda n: n, lb=23, conditional=True)
    spreads[-1] = law.expect(lambda n: (n - counts[-1]) ** 2, lb=23, conditional=True)
    sds = np.sqrt(0.25**2 + counts * 0.2**2 + spreads * 0.1**2)
    known = np.log(stats.norm.pdf(CHANGES[:, None], 0.05 + 0.1 * counts, sds) @ weights).sum()
    found = value(models.prices(jumps=models.normal_jumps(rate, 0.1, 0.2)))
    assert found == pytest.approx(known, abs=1e-3)


def test_uneven_gaps_and_a_rate_that_varies_with_time():
    times = np.r_[0, np.resize([0.5, 2.0, 1.0], len(CHANGES)).cumsum()]
    jumps = ml.Jumps(lambda x, t: 0.1 * t, lambda x, t: pm.Normal.dist(-0.2, 1.2))
    gaps, expected = np.diff(times), 0.05 * np.diff(times**2)
    known = exact.merton(CHANGES, 0.05 * gaps, 0.25 * gaps**0.5, expected, -0.2, 1.2)
    assert value(models.prices(jumps=jumps, times=times)) == pytest.approx(known, abs=1e-6)


def test_two_kinds_of_jump():
    kinds = [models.normal_jumps(0.1, 1.5, 0.3), models.normal_jumps(0.15, -1.5, 0.6)]

    def exponent(u):
        up, down = np.exp(1.5j * u - (0.3 * u) ** 2 / 2), np.exp(-1.5j * u - (0.6 * u) ** 2 / 2)
        return 0.1 * (up - 1) + 0.15 * (down - 1)

    known = exact.by_inversion(CHANGES - 0.05, 0.25, exponent)
    assert value(models.prices(jumps=kinds)) == pytest.approx(known, abs=1e-3)


@pytest.mark.parametrize("is_constant", [True, False])
def test_jumps_of_a_state_that_is_seen_with_noise(is_constant):
    found = value(models.hidden(is_constant=is_constant, level=0))
    assert found == pytest.approx(models.hidden_exact(1, is_constant), abs=0.05)


@pytest.mark.parametrize("rate", [0, 0.3])
def test_regimes_one_step_apart_are_exact(rate):
    kernels = exact.switching_kernels(CHANGES, RATES, 0.05, SDS, 1, (rate, -0.2, 1.2))
    found = value(models.switching(jumps=models.normal_jumps(rate) if rate else None))
    assert found == pytest.approx(exact.forward(exact.stationary(RATES), kernels)[0], abs=1e-6)


def test_a_hidden_markov_model_is_exact_at_uneven_times():
    rates, means = np.array([[0, 0.4, 0], [0.1, 0, 0.5], [0, 0, 0]]), np.array([0, 1, 2.0])
    times = np.array([0, 0.3, 1, 1.1, 3, 3.5, 6, 6.2])
    model = models.prices(
        diffusion=lambda x, t: 0,
        observation=lambda x, t, regime: pm.Laplace.dist(pt.as_tensor(means)[regime], 0.5),
        regimes=ml.Regimes(rates, [1, 0, 0]),
        times=times,
        observed=LEVELS,
    )
    kernels = [
        expm(exact.generator(rates) * gap) * stats.laplace.pdf(y, means, 0.5)
        for gap, y in zip(np.diff(times, prepend=0), LEVELS, strict=True)
    ]
    assert value(model) == pytest.approx(exact.forward(np.eye(3)[0], kernels)[0], abs=1e-8)


def test_a_panels_subjects_each_have_their_own_regimes():
    kernels = exact.switching_kernels(CHANGES, RATES, 0.05, SDS)
    known = sum(exact.forward(exact.stationary(RATES), kernels[:n])[0] for n in (12, 5))
    rows = np.r_[0:13, 0:6]
    model = models.switching(subjects=[0] * 13 + [1] * 6, times=rows, observed=models.PRICES[rows])
    assert value(model) == pytest.approx(known, abs=1e-6)


def test_regimes_beside_a_hidden_state_and_counts():
    counts, grid = np.array([4, 6, 21, 30, 12, 5, 3, 14.0]), np.linspace(-4, 5, 451)
    model = models.prices(
        drift=lambda x, t, regime: 0.6 * (1.5 * regime - x),
        observation=lambda x, t: pm.Poisson.dist(5 * pt.exp(x)),
        regimes=ml.Regimes(RATES),
        t0=0,
        times=np.arange(1, 9),
        observed=counts,
        **EULER,
    )
    moves = [stats.norm.pdf(grid, 0.4 * grid[:, None] + 0.9 * r, 0.25) * 0.02 for r in (0, 1)]
    switch = expm(exact.generator(RATES))
    step = np.block([[switch[r, s] * moves[r] for s in (0, 1)] for r in (0, 1)])
    first = np.kron(exact.stationary(RATES), np.isclose(grid, 0))
    seen = stats.poisson.pmf(counts[:, None], 5 * np.exp(np.tile(grid, 2)))
    known = exact.forward(first, [step * each for each in seen])[0]
    assert value(model) == pytest.approx(known, abs=0.1)


PULL, SPREAD, RHO = 0.1, 0.35, -0.6


def returns(rate, days=150):
    rng, h, found = np.random.default_rng(1), 0.0, []
    for z, w, size in rng.normal(size=(days, 3)):
        found.append(np.exp(h / 2) * z + (rng.random() < rate) * (3 * size - 1))
        h += -PULL * h + SPREAD * (RHO * z + (1 - RHO**2) ** 0.5 * w)
    return np.array(found)


def volatility(changes, rate, **options):
    return models.prices(
        drift=lambda x, t: [0, -PULL * x[1]],
        diffusion=lambda x, t: [
            [pt.exp(x[1] / 2), 0],
            [SPREAD * RHO, SPREAD * (1 - RHO**2) ** 0.5],
        ],
        jumps=ml.Jumps(lambda x, t: rate, lambda x, t: [pm.Normal.dist(-1, 3), 0])
        if rate
        else None,
        x0=[0, pm.Normal.dist(0, 0.7)],
        times=np.arange(len(changes) + 1),
        observed=np.r_[0, changes.cumsum()],
        **{"observation": lambda x, t: pm.DiracDelta.dist(x[0])} | EULER | options,
    )


def volatility_on_a_grid(changes, rate):
    grid = np.linspace(-5, 5, 201)
    h, kernels = grid[:, None], np.zeros((len(changes), 201, 201))
    for n in range(6 if rate else 1):
        variance, misses = np.exp(h) + 9 * n, changes[:, None, None] + n
        share = np.exp(h) / variance  # Of the day's variance, in the shock that moves h.
        mean = h - PULL * h + SPREAD * RHO * np.exp(h / 2) * misses / variance
        moves = stats.norm.pdf(grid, mean, SPREAD * np.sqrt(1 - RHO**2 * share)) * 0.05
        kernels += stats.poisson.pmf(n, rate) * stats.norm.pdf(misses, 0, variance**0.5) * moves
    return exact.forward(stats.norm.pdf(grid, 0, 0.7) * 0.05, kernels)[0]


@pytest.mark.parametrize("rate", [0, 0.05])
def test_a_hidden_variance_is_learnt_from_the_size_of_moves(rate):
    changes = returns(rate)
    known = volatility_on_a_grid(changes, rate)
    assert value(volatility(changes, rate)) == pytest.approx(known, abs=0.2)


def test_and_from_prices_with_a_small_error():
    changes = returns(0)
    model = volatility(changes, 0, observation=lambda x, t: pm.Normal.dist(x[0], 0.01))
    known = volatility_on_a_grid(changes, 0) + stats.norm.logpdf(0, 0, 0.01)
    assert value(model) == pytest.approx(known, abs=0.2)


@slow
def test_with_several_steps_a_gap_most_of_one_normals_error_goes(monkeypatch):
    """The nodes miss how the variance moves within a gap, so some error stays."""
    model = volatility(returns(0.05), 0.05, scheme="heun", level=2)
    logs = ml.log_likelihood({}, particles=4096, repeats=10, random_seed=0, model=model)
    with_mixture = value(model)
    monkeypatch.setattr(Mixture, "of", lambda *_: Mixture())
    assert abs(with_mixture - np.mean(logs)) < abs(value(model) - np.mean(logs)) / 10
