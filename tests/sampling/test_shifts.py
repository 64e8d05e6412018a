import numpy as np
import pytest

from pymc_mlsrk.sampling.shifts import GROUP, Convergence, regressors_of, shifts_from, winsorised
from tests import models


def test_a_tail_that_the_next_level_trims_is_not_overstated():
    z = np.random.default_rng(0).normal(size=(20_000, 1))
    sizes, _ = shifts_from(regressors_of(z), z - z**2 / 2)  # To N(1/2, 1/2).
    errors = sizes[:, 0] / np.sqrt(2 * len(z))  # The fit is exact, so only the sd has an error.
    models.assert_close(sizes[:, 0], [0.5, 1 - 0.5**0.5], errors, error_below=0.005)


def test_a_keys_error_cancels_and_its_slope_counts_as_noise():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(128, 2000))  # Each column is an experiment of its own.
    offsets, slopes = np.repeat(rng.normal(size=(2, len(z) // GROUP, z.shape[1])), GROUP, axis=1)
    sizes, errors = shifts_from(regressors_of(z), 100 * offsets + (1 + slopes / 2) * z)
    assert sizes[0].std() < 0.15
    assert np.mean(abs(sizes[0] - z.std(axis=0)) < 2 * errors[0]) > 0.9


@pytest.mark.parametrize(("ratio", "needed"), [(2**0.5, 15), (2, 8), (4, 4)])
def test_the_rate_is_measured_and_not_taken_from_theory(ratio, needed):
    z = np.random.default_rng(0).normal(size=(64, 1))
    by_level = -np.diff(16 / ratio ** np.arange(4.0))
    differences = winsorised(by_level[:, None] * z[:, None])
    convergence = Convergence(regressors_of(z), differences, [np.array([0])], weak_order=1)
    assert convergence.ratio == pytest.approx(ratio)
    assert convergence.in_all().sizes[0, 0] == pytest.approx(16, rel=0.1)
    assert convergence.levels_needed(0.1) == needed
