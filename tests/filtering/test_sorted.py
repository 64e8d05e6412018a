"""Sorted particles with lattice noise, and the look-ahead and counts that a pilot filter learns."""

import collections

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

from pymc_mlsrk.filtering import sorting
from pymc_mlsrk.filtering.recorder import Recorder
from pymc_mlsrk.filtering.records import FINE, Sampling, Selection
from pymc_mlsrk.filtering.workspace import Workspace
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.series import find_series
from tests import exact, models
from tests.guiding import test_volatility as volatility
from tests.jumping import models as jumpy

each_sampling = pytest.mark.parametrize(
    "sampling", [Sampling.SORTED, Sampling.LEARNED], ids=lambda each: each.name
)
#: The fourth row is far out, so that the tilts and the counts are far from even.
Y, TIMES = np.array([0.3, -0.2, 0.4, 2.2, np.nan, 0.1]), np.arange(1.0, 7)
NO_PARAMETERS = np.zeros(1)
Bins = collections.namedtuple("Bins", "tickets bins bin_tickets")


@numba.njit
def _ancestors(weights, bins, offspring, bits):
    ancestors, space = np.full(offspring + 16, -1), np.empty((2, len(weights)), np.int64)
    job = Bins(space[0], bins, space[1])
    sorting.choose_ancestors(job, weights, weights.sum(), offspring, bits, ancestors)
    return ancestors[:offspring]


@given(
    st.lists(st.one_of(st.just(0.0), st.floats(1e-200, 1)), min_size=24, max_size=24).filter(any),
    st.lists(st.integers(0, 23), min_size=24, max_size=24),
    st.integers(1, 100),
)
def test_offspring_come_in_the_order_of_their_bins_and_in_fair_numbers(weights, bins, offspring):
    weights, bins = np.array(weights), np.array(bins)
    drawn = np.array([_ancestors(weights, bins, offspring, n << 29) for n in range(128)])
    assert (np.diff(bins[drawn]) >= 0).all()
    assert weights[drawn].all()
    mean = np.bincount(drawn.ravel(), minlength=24) / 128
    np.testing.assert_allclose(mean, offspring * weights / weights.sum(), atol=2 / 128)


def setup_of(model, particles, sampling, level=None, **options):
    [series] = find_series(model)
    return series.setup(level, FilterChoice("off", particles, sampling))._replace(**options)


@each_sampling
@pytest.mark.parametrize(("particles", "level"), [(3, 0), (9, 2), (16, 0), (40, 3), (300, 1)])
def test_few_particles_are_unbiased_at_each_level(sampling, particles, level):
    model = models.fixed_ou(x0=pm.Normal.dist(0, 1), times=TIMES, observed=Y)
    linear = models.ou_exact(times=TIMES, covariance=1.0, scheme="heun", level=level)
    logs = models.estimates(
        model, "off", particles, 300_000 // particles, None, level, sampling=sampling
    )
    models.assert_unbiased(logs, linear.log_likelihood(Y), error_below=0.02)


@each_sampling
@pytest.mark.parametrize("scheme", ["euler", "srk15"])
@pytest.mark.parametrize("selection", [Selection.MIXTURE, Selection.MAX])
def test_each_coupled_path_is_unbiased_for_its_own_level(sampling, scheme, selection):
    model = models.fixed_ou(rate=1.2, x0=4.0, scheme=scheme, times=TIMES, observed=Y)
    options = {"paths": 3, "selection": selection, "sampling": sampling}
    logs = models.estimates(model, "off", 24, 40_000, None, 1, **options)
    expected = [
        models.ou_exact(np.log(1.2), mean=[4], times=TIMES, scheme=scheme, level=n).log_likelihood(
            Y
        )
        for n in (1, 0, 1)
    ]
    assert abs(expected[0] - expected[1]) > 0.15
    models.assert_unbiased(logs, expected, error_below=0.03)


@each_sampling
def test_more_motions_than_the_lattice_has_directions(sampling):
    loadings = np.linspace(0.1, 0.5, 8)
    model = models.fixed_ou(
        diffusion=lambda x, t: loadings,
        observation=lambda x, t: pm.Normal.dist(x.sum(), 0.5),
        x0=np.zeros(8),
        times=TIMES,
        observed=Y,
    )
    linear = models.ou_exact(
        0, np.log(loadings @ loadings) / 2, times=TIMES, scheme="heun", level=1
    )
    logs = models.estimates(model, "off", 16, 15_000, None, 1, sampling=sampling)
    models.assert_unbiased(logs, linear.log_likelihood(Y), error_below=0.02)


@each_sampling
@pytest.mark.parametrize("guide", ["next", "all"])
def test_a_guided_volatility_is_unbiased_plain_and_coupled(sampling, guide):
    prices = np.array([0.3, 0.2, np.nan, -0.4, -3.6, -2.0, -2.1, -0.7])
    found = [volatility.by_brute_force("log", prices, steps) for steps in (1, 4, 2)]
    model = volatility.model_of("log", prices)
    logs = [
        models.estimates(model, guide, 16, 4000, level=level, paths=paths, sampling=sampling)
        for level, paths in ((0, 1), (2, 2))
    ]
    volatility.assert_unbiased(np.hstack(logs), *np.transpose(found))


@each_sampling
@pytest.mark.parametrize("guide", ["off", "next"])
def test_hidden_jumps_are_unbiased_when_coupled(sampling, guide):
    logs = models.estimates(jumpy.hidden(), guide, 48, 8000, level=1, paths=2, sampling=sampling)
    models.assert_unbiased(logs, [jumpy.hidden_exact(n) for n in (2, 1)], error_below=0.04)


def test_a_pilot_that_dies_leaves_the_estimate_unbiased():
    model = models.fixed_ou(
        observation=lambda x, t: pm.Uniform.dist(x - 0.3, x + 0.3), times=TIMES[:4], observed=Y[:4]
    )
    step = exact.scalar_step(lambda x: -x, lambda x: 1.0, lambda x: 0.0, "heun")
    law = stats.multivariate_normal(np.zeros(4), _covariance(step), seed=0)
    expected = np.log(law.cdf(Y[:4] + 0.3, lower_limit=Y[:4] - 0.3) / 0.6**4)
    logs = models.estimates(model, "off", 256, 20_000, level=0, sampling=Sampling.LEARNED)
    assert np.isneginf(models.estimates(model, "off", 32, 100, level=0)).mean() > 0.5
    models.assert_unbiased(logs, expected, error_below=0.03)


def _covariance(step):
    """Of four steps from zero, of a scheme that is linear in the state and the noise."""
    lags = np.subtract.outer(np.arange(4), np.arange(4))
    root = np.tril(step(1.0, 0.0, 1.0) ** abs(lags)) * step(0.0, 1.0, 1.0)
    return root @ root.T


@each_sampling
def test_lineages_follow_the_smoothing_distribution(sampling):
    model = models.fixed_ou(times=TIMES, observed=Y)
    recorder, rng = Recorder(setup_of(model, 24, sampling, 1)), np.random.default_rng(0)
    logs, paths = [], []
    for key in range(8000):
        logs.append(recorder.run(NO_PARAMETERS, key).log_likelihoods[FINE])
        weights = (history := recorder.history()).weights[FINE]
        paths.append(history.lineage(rng.choice(len(weights), p=weights))[FINE, :, 0])
    weights = softmax(logs)
    mean = weights @ paths
    expected, _ = models.ou_exact(times=TIMES, scheme="heun", level=1).smooth(Y)
    errors = np.sqrt(weights**2 @ (paths - mean) ** 2)
    models.assert_close(mean, expected[:, 0], errors, error_below=0.02)


@each_sampling
@pytest.mark.parametrize("paths", [1, 3])
def test_a_key_gives_one_estimate_whatever_the_threads_the_record_or_the_calls_before(
    sampling, paths
):
    setup = setup_of(models.fixed_ou(), 6000, sampling, 3, paths=paths)
    expected = [Workspace(setup).run(NO_PARAMETERS, key) for key in range(3)]
    for run in (Workspace(setup._replace(threads=3)).run, Recorder(setup).run):
        assert [run(NO_PARAMETERS, key) for key in range(3)] == expected


def test_particles_go_to_the_outlying_row_and_their_total_is_kept():
    y = np.where(np.arange(25) == 12, 3.0, 0.3 * models.OU_DATA)
    workspace = Workspace(setup_of(models.fixed_ou(observed=y), 512, Sampling.LEARNED))
    workspace.run(NO_PARAMETERS, 0)
    counts = workspace.job.counts[:-1]
    assert counts.argmax() == 12
    assert counts[12] > 2 * np.median(counts)
    assert abs(counts.mean() - 512) < 4


def test_each_sampling_is_quieter_than_the_one_before_on_a_long_series_with_crashes():
    """The gains are about 2 and 15, and 400 runs measure a ratio to a tenth."""
    rng = np.random.default_rng(0)
    moves = rng.normal(
        *np.power(volatility.volatility_paths("log", 500, 1, 1, rng), [[[1]], [[0.5]]])
    )
    moves[[100, 300]] = -6
    model = volatility.model_of("log", moves.cumsum())
    variances = [
        models.estimates(model, "next", 256, 400, level=0, sampling=each).var() for each in Sampling
    ]
    assert variances[0] > 1.3 * variances[1] > 8 * variances[2]


def test_the_sorted_stream_is_a_stored_format():
    logs = models.estimates(
        models.oscillator(), "off", 300, 2, dict.fromkeys(models.NAMES, 0), sampling=Sampling.SORTED
    )
    np.testing.assert_allclose(logs[:, 0], [-30.885944987025844, -31.132105082450238], rtol=1e-9)


def test_no_unit_of_a_state_matters():
    def logs(unit):
        model = models.fixed_ou(
            drift=lambda x, t: [x[1] / unit, -unit * x[0] - 0.8 * x[1]],
            diffusion=lambda x, t: [0, unit],
            observation=lambda x, t: pm.Normal.dist(x[0], 0.5),
            x0=[1, 0],
        )
        return models.estimates(model, "off", 64, 5, sampling=Sampling.LEARNED)

    np.testing.assert_allclose(logs(1.0), logs(2.0**40), rtol=1e-10)


def test_particles_that_overflow_do_not_spoil_the_others():
    model = models.fixed_ou(
        drift=lambda x, t: pt.switch(x < -1.5, np.nan, -x), times=TIMES, observed=Y, scheme="euler"
    )
    plain = models.estimates(model, "off", 20_000, 100, level=0)
    logs = models.estimates(model, "off", 64, 5000, level=0, sampling=Sampling.LEARNED)
    volatility.assert_unbiased(logs, plain.mean(), plain.std() / 10)
