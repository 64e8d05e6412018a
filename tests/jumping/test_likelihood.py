"""Filters with jumps and regimes, against sums over paths, matrices and grids."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.linalg import expm

import pymc_mlsrk as ml
from tests import models
from tests.jumping import exact
from tests.jumping import models as jumpy
from tests.jumping.models import CHANGES, PRICES, RATES, SDS


def logs(model, repeats=3, **options):
    return ml.log_likelihood(
        {}, repeats=repeats, random_seed=0, model=model, particles=64, **options
    )


def assert_filter(model, guide, expected, particles=256, repeats=400, error_below=0.02, **options):
    found = models.estimates(model, guide, particles, repeats, **options)
    models.assert_unbiased(found, expected, error_below=error_below)


def test_mertons_model_is_exact_by_default():
    model = jumpy.prices(jumps=jumpy.normal_jumps())
    assert model["y"].owner.op.sde.has_exact_steps
    np.testing.assert_allclose(
        logs(model), exact.merton(CHANGES, 0.05, 0.25, 0.3, -0.2, 1.2), atol=1e-7
    )


@pytest.mark.parametrize(("rate", "mean", "sd"), [(25, 0.01, 0.1), (0.0, 1, 1), (0.3, 0.4, 0)])
def test_the_sum_over_counts_reaches_frequent_absent_and_fixed_jumps(rate, mean, sd):
    model = jumpy.prices(jumps=jumpy.normal_jumps(rate, mean, sd))
    np.testing.assert_allclose(
        logs(model), exact.merton(CHANGES, 0.05, 0.25, rate, mean, sd), atol=1e-6
    )


@pytest.mark.parametrize("scheme", ["euler", "milstein", "heun", "rk4", "srk15", "implicit"])
def test_every_scheme_bridges_to_exact_prices(scheme):
    model = jumpy.prices(jumps=jumpy.normal_jumps(), scheme=scheme, level=2)
    expected = exact.merton(CHANGES, 0.05, 0.25, 0.3, -0.2, 1.2)
    assert_filter(model, "next", expected, 16, 100, error_below=1e-3)


def test_a_price_may_be_the_exponential_of_the_state_and_rows_may_be_missing():
    y = np.where(np.arange(13) == 5, np.nan, np.exp(PRICES))
    model = jumpy.prices(
        jumps=jumpy.normal_jumps(),
        observation=lambda x, t: pm.DiracDelta.dist(pt.exp(x)),
        observed=y,
    )
    expected = exact.merton(np.delete(CHANGES, [4, 5]), 0.05, 0.25, 0.3, -0.2, 1.2)
    expected += exact.merton(CHANGES[4:6].sum(keepdims=True), 0.1, 0.25 * 2**0.5, 0.6, -0.2, 1.2)
    assert_filter(model, "next", expected - np.nansum(np.log(y)), error_below=0.005)


def test_kous_two_kinds_of_exponential_jump():
    jumps = [
        ml.Jumps(lambda x, t: 0.2, lambda x, t: pm.Exponential.dist(scale=0.7)),
        ml.Jumps(lambda x, t: 0.3, lambda x, t: -pm.Exponential.dist(scale=1.1)),
    ]

    def exponent(u):
        return 0.05j * u + 0.2 * (1 / (1 - 0.7j * u) - 1) + 0.3 * (1 / (1 + 1.1j * u) - 1)

    expected = exact.by_inversion(CHANGES, 0.25, exponent)
    assert_filter(jumpy.prices(jumps=jumps), "next", expected, 64)


def test_a_size_that_is_not_linear_in_its_draw():
    size = ml.Jumps(lambda x, t: 0.3, lambda x, t: pt.sinh(pm.Normal.dist(0, 0.8)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)

    def exponent(u):
        waves = np.exp(1j * np.outer(u, np.sinh(0.8 * nodes))) @ weights / weights.sum()
        return 0.05j * u + 0.3 * (waves - 1)

    assert_filter(jumpy.prices(jumps=size), "next", exact.by_inversion(CHANGES, 0.25, exponent), 64)


def test_two_exact_channels_with_a_joint_jump_and_a_gap_in_one():
    mixing = np.array([[1, 0.5], [-0.3, 1]])
    other = np.r_[0, np.random.default_rng(0).normal(0, 0.4, 12).cumsum()]
    y = np.c_[PRICES, other] @ mixing.T
    model = jumpy.prices(
        drift=lambda x, t: mixing @ [0.05, 0],
        diffusion=lambda x, t: mixing * [0.25, 0.4],
        jumps=ml.Jumps(lambda x, t: 0.3, lambda x, t: mixing[:, 0] * pm.Normal.dist(-0.2, 1.2)),
        x0=[0, 0],
        observed=y,
    )
    expected = exact.merton(CHANGES, 0.05, 0.25, 0.3, -0.2, 1.2) - 12 * np.log(
        np.linalg.det(mixing)
    )
    expected += stats.norm.logpdf(np.diff(other), 0, 0.4).sum()
    np.testing.assert_allclose(logs(model), expected, atol=1e-6)


@pytest.mark.parametrize("initial", [None, [0.1, 0.9]])
def test_one_step_between_exact_rows_is_the_forward_recursion(initial):
    model = jumpy.switching(regimes=ml.Regimes(RATES, initial), jumps=jumpy.normal_jumps())
    kernels = exact.switching_kernels(CHANGES, RATES, 0.05, SDS, jumps=(0.3, -0.2, 1.2))
    expected = exact.forward(exact.stationary(RATES) if initial is None else initial, kernels)[0]
    np.testing.assert_allclose(logs(model), expected, atol=1e-7)


@pytest.mark.parametrize("guide", ["next", "all"])
def test_regimes_change_within_a_gap_and_set_the_rate_of_jumps(guide):
    jumps = ml.Jumps(lambda x, t, regime: 0.6 * regime, lambda x, t: pm.Normal.dist(-0.2, 1.2))
    model = jumpy.switching(jumps=jumps, level=2, drift=lambda x, t, regime: 0.1 - 0.3 * regime)
    fine, coarse = (
        exact.forward(
            exact.stationary(RATES),
            exact.switching_kernels(CHANGES, RATES, [0.1, -0.2], SDS, n, ([0, 0.6], -0.2, 1.2)),
        )[0]
        for n in (4, 2)
    )
    assert_filter(model, guide, [fine, coarse, fine], 1024, paths=3)


@pytest.mark.parametrize("guide", ["off", "next", "all"])
def test_three_regimes_that_only_the_observation_reads(guide):
    rates, means = [[9, 0.3, 0], [0.2, 9, 0.4], [0.7, 0.1, 9]], np.array([0, 1.5, -2])
    times, y = np.array([0, 0.5, 2, 2, 3, 7, 7.1, 8, 9, 10, 12, 13]), CHANGES.copy()
    y[4] = np.nan
    model = jumpy.prices(
        drift=lambda x, t: 0,
        diffusion=lambda x, t: 0,
        observation=lambda x, t, regime: pm.StudentT.dist(4, mu=pt.as_tensor(means)[regime]),
        regimes=ml.Regimes(rates),
        times=times,
        observed=y,
    )
    kernels = [
        expm(exact.generator(rates) * gap) * np.nan_to_num(stats.t.pdf(value - means, 4), nan=1)
        for gap, value in zip(np.diff(times, prepend=0), y, strict=True)
    ]
    expected = exact.forward(exact.stationary(rates), kernels)[0]
    assert_filter(model, guide, expected, error_below=1e-10 if guide == "all" else 0.02)


def test_a_birth_death_process_at_each_level_and_in_the_limit():
    model, at = jumpy.population(), {n: jumpy.population_exact(2**n) for n in range(3)}
    assert abs(at[0] - at[1]) > 0.1
    assert_filter(model, "off", at[0], level=0)
    for level in (1, 2):
        assert_filter(model, "off", [at[level], at[level - 1], at[level]], level=level, paths=3)
    assert_filter(model, "off", jumpy.population_exact(), level=7)


def test_whole_numbers_that_are_seen_exactly_have_a_probability():
    model = jumpy.population(observation=lambda x, t: pm.DiracDelta.dist(x), level=1)
    assert_filter(model, "off", jumpy.population_exact(2, seen=np.equal), 2048, 200)


@pytest.mark.parametrize("guide", ["off", "next"])
@pytest.mark.parametrize("is_constant", [True, False])
def test_hidden_jumps_at_each_level_and_in_the_limit(is_constant, guide):
    model = jumpy.hidden(is_constant=is_constant)
    at = [jumpy.hidden_exact(2**n, is_constant) for n in range(3)]
    assert_filter(model, guide, at[0], level=0)
    for level in (1, 2):
        assert_filter(model, guide, [at[level], at[level - 1]], 512, level=level, paths=2)
    assert_filter(model, guide, jumpy.hidden_exact(None, is_constant), 512, 200, level=7)


def test_a_guide_finds_the_jumps_that_precise_data_show():
    model = jumpy.hidden(error=0.03, level=2)
    guided, blind = (models.estimates(model, guide, 64, 200)[:, 0] for guide in ("next", "off"))
    models.assert_unbiased(guided, jumpy.hidden_exact(4, error=0.03), error_below=0.02)
    assert guided.var() < 0.1 < 10 < blind.var()


@pytest.mark.parametrize("dose", [0.0, 2.5])
def test_impulses_and_an_accumulator(dose):
    """A known dose is taken out of the changes, which the accumulator holds."""
    model = jumpy.switching(
        accumulators=[0],
        impulses={0: ([dose], [3.0])},
        t0=0,
        times=np.arange(1, 13),
        observed=CHANGES + 3 * (np.arange(12) == int(dose)),
        jumps=jumpy.normal_jumps(),
    )
    kernels = [
        exact.switching_kernels(
            CHANGES, RATES, 0.05, SDS, 1 + (n == 2 and dose > 0), (0.3, -0.2, 1.2)
        )[n]
        for n in range(12)
    ]
    expected = exact.forward(exact.stationary(RATES), kernels)[0]
    assert_filter(model, "all", expected, error_below=0.02 if dose else 1e-8)


def test_the_published_federal_funds_models():
    y = models.case("fedfunds").iloc[:, -1].to_numpy()
    common = {"times": np.arange(len(y)), "observed": y}
    levels = jumpy.prices(
        drift=lambda x, t: 0,
        diffusion=lambda x, t: 0,
        observation=lambda x, t, regime: pm.Normal.dist(
            pt.as_tensor([3.70877, 9.556793])[regime], 2.107562
        ),
        regimes=ml.Regimes([[0, 0.0185466], [0.0521600, 0]]),
        **common,
    )
    np.testing.assert_allclose(logs(levels), -508.63592, atol=1e-4)
    c, b = pt.as_tensor([0.724457, -0.0988764]), pt.as_tensor([0.7631424, 1.061174])
    autoregression = jumpy.switching(
        drift=lambda x, t, regime: c[regime] + (b[regime] - 1) * x,
        diffusion=lambda x, t: 0.6915759,
        regimes=ml.Regimes([[0, 0.4989248], [0.1799488, 0]]),
        x0=y[0],
        **common,
    )
    np.testing.assert_allclose(logs(autoregression), -264.71069, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"level": 3}])
def test_the_published_merton_case(options):
    y = np.r_[0, models.case("merton").iloc[:, -1].cumsum()]
    model = jumpy.prices(
        drift=lambda x, t: 0.05 - 0.02 + 0.1,
        diffusion=lambda x, t: 0.2,
        jumps=jumpy.normal_jumps(1, -0.1, 0.15),
        times=np.arange(501) / 252,
        observed=y,
        **options,
    )
    np.testing.assert_allclose(logs(model), 1461.5529, atol=2e-4)
