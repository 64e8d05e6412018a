"""The variates that jumps are drawn with, against SciPy's laws."""

import numpy as np
import pytest
from scipy import stats

from tests.native.test_maths import evaluate

STREAMS = np.random.default_rng(0).normal(size=200_000)


def test_the_normal_quantile_far_into_both_tails():
    tail = np.geomspace(2.0**-53, 0.5, 5000)
    u = np.r_[tail, 1 - tail]
    found = evaluate("normal_quantile(a[i])", u)
    np.testing.assert_allclose(found, stats.norm.ppf(u), rtol=1.2e-9, atol=1e-15)


@pytest.mark.parametrize("mean", [0, 1e-9, 0.3, 5, 29.99, 30, 31.5, 100, 1e4, 1e9])
def test_the_poisson_quantile_has_poissons_law(mean):
    """Bisection finds the uniform at which each count begins, and so its exact probability."""
    law = stats.poisson(mean)
    counts = np.unique(np.linspace(*law.ppf([1e-12, 1 - 1e-12]), 500).round())
    low, high = np.zeros(len(counts)), np.ones(len(counts))
    for _ in range(50):
        middle = (low + high) / 2
        is_past = evaluate("poisson_quantile(b[i], a[i])", middle, [mean] * len(counts)) > counts
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    distance = abs(np.diff(low - law.cdf(counts), prepend=0, append=0)).sum() / 2
    assert distance < (1e-12 if mean < 30 else 2e-5)


def test_a_poisson_mean_out_of_range_gives_no_count():
    found = evaluate("poisson_quantile(b[i], a[i])", [0.5] * 3, [-1, np.nan, np.inf])
    assert not np.isfinite(found).any()


@pytest.mark.parametrize("shape", [0.05, 0.9, 1, 3.5, 1e4])
def test_gamma_variates(shape):
    found = evaluate("gamma_variate(b[i], a[i])", STREAMS, [shape] * len(STREAMS))
    assert stats.kstest(found, stats.gamma(shape).cdf).pvalue > 1e-3


def test_uniforms_are_unrelated_across_positions_and_substreams():
    drawn = ["uniform(a[i], 0)", "uniform(a[i], 1)", "uniform(substream(a[i], 0), 0)"]
    found = np.array([evaluate(each, STREAMS) for each in drawn])
    cells = np.histogramdd(found.T, bins=8, range=[(0, 1)] * 3)[0]
    assert stats.chisquare(cells.ravel()).pvalue > 1e-3
