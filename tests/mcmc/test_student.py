"""The law of independent proposals, against SciPy's."""

import numpy as np
from scipy import stats

from pymc_mlsrk.mcmc.student import Student

DEGREES, SCALES, SHARES = (10.0, 3.0), (1.0, 2.5), (0.7, 0.3)
PARTS = list(zip(DEGREES, SCALES, SHARES, strict=True))


def test_each_subject_has_the_density_of_its_own_dimension():
    points = [np.array([0.3]), np.array([1.0, -4.0, 2.0])]
    exact = [
        sum(share * stats.multivariate_t(0 * x, scale**2, n).pdf(x) for n, scale, share in PARTS)
        for x in points
    ]
    student = Student([1, 3], DEGREES, SCALES, SHARES)
    found = student.log_density(np.array([x @ x for x in points]))
    np.testing.assert_allclose(found, np.log(exact), rtol=1e-12)


def test_the_draws_have_that_law():
    rng, count = np.random.default_rng(0), 20_000
    stretches = Student(3, DEGREES, SCALES, SHARES).stretches((count, 1), rng)
    mean_squares = ((stretches * rng.standard_normal((count, 3))) ** 2).mean(axis=1)

    def cdf(x):
        return sum(share * stats.f(3, n).cdf(x / scale**2) for n, scale, share in PARTS)

    assert stats.kstest(mean_squares, cdf).pvalue > 0.001
