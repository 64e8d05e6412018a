"""The effective sample size, against an autoregression's exact one and against ArviZ."""

import arviz as az
import numpy as np
import pytest
from scipy import signal

from pymc_mlsrk.autocorrelation import effective_sizes

CORRELATIONS = np.array([0.0, 0.5, 0.9])


def autoregressions(chains, length):
    noise = np.random.default_rng(0).standard_normal((len(CORRELATIONS), chains, length))
    pairs = zip(CORRELATIONS, noise, strict=True)
    return np.dstack([signal.lfilter([1], [1, -r], each) for r, each in pairs])


def test_an_autoregression_has_its_exact_size():
    exact = 4 * 20_000 * (1 - CORRELATIONS) / (1 + CORRELATIONS)
    errors = np.sqrt(12 / exact)  # Relative ones (Sokal, 1997).
    assert (abs(effective_sizes(autoregressions(4, 20_000)) / exact - 1) < 4 * errors).all()


@pytest.mark.parametrize(("chains", "length", "apart"), [(1, 301, 0), (4, 50, 0), (3, 200, 2)])
def test_it_is_that_of_arviz_also_for_short_chains_and_for_those_that_disagree(
    chains, length, apart
):
    draws = autoregressions(chains, length) + apart * np.arange(chains)[:, None, None]
    theirs = [float(az.ess(each, method="mean")) for each in np.moveaxis(draws, 2, 0)]
    found = effective_sizes(1e-200 * draws)
    np.testing.assert_allclose(found, np.minimum(theirs, chains * length), rtol=0.01)


def test_a_constant_is_known_exactly_and_what_is_not_finite_is_not_known():
    draws = autoregressions(2, 100)
    draws[..., 0], draws[0, 3, 1], draws[1, 5, 2] = 7, np.nan, np.inf
    np.testing.assert_array_equal(effective_sizes(draws), [200, np.nan, np.nan])
    assert np.isnan(effective_sizes(draws[:, :3])).all()
