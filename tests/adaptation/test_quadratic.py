"""The one fit of a quadratic, the search that rests on it, and the Gaussian filter's correction."""

import numpy as np
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.adaptation.quadratic import fit_quadratic
from pymc_mlsrk.adaptation.record import Record, finished
from pymc_mlsrk.adaptation.search.trust_region import TrustRegion
from pymc_mlsrk.adaptation.warmup import Warmup
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.posterior.density import State
from pymc_mlsrk.posterior.level import Level
from tests import many_parameters as many
from tests import models

SLOPE, CURVATURE = np.array([1.0, -2, 0.5]), np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 1]])


def fitted(seed, noise):
    """Fit values of which every ten share a huge error."""
    rng = np.random.default_rng(seed)
    points, groups = rng.normal(size=(100, 3)), np.arange(100) // 10
    values = points @ SLOPE - (points @ CURVATURE * points).sum(axis=1) / 2
    values += 1e3 * rng.normal(size=10)[groups] + noise * rng.normal(size=100)
    return np.vstack(fit_quadratic(points, values, groups))


def test_a_groups_common_error_cancels():
    np.testing.assert_allclose(fitted(0, 0), [SLOPE, *CURVATURE], atol=1e-6)
    fits = [[fitted(seed, 0.3) for seed in range(30)]]
    models.assert_mean(fits, [SLOPE, *CURVATURE], error_below=0.015)


class Ridge:
    """A normal density that is far from zero and 10,000 times as long as wide, seen with noise."""

    choice, work = FilterChoice("off", 16), 1.0
    discrete = is_spread = np.zeros(3, bool)
    centre, root = np.array([3e4, -50, 7]), np.array([[100.0, 0, 0], [1, 0.01, 0], [0, 1, 1]])

    def __init__(self, noise):
        self.noise, self.rng = noise, np.random.default_rng(0)

    def draw_keys(self, rng, count):
        return rng.integers(2**30, size=(count, 1)).tolist()

    def __call__(self, position, keys):
        scores = np.linalg.solve(self.root, position - self.centre)
        log = self.noise * self.rng.normal() - scores @ scores / 2
        return State(position, keys, 0.0, log, log, log, 0.0, 0.0)


@pytest.mark.parametrize(("noise", "factor"), [(0, 1.01), (0.5, 1.6)])
def test_the_trust_region_ends_as_the_normal_law(noise, factor):
    ridge, record = Ridge(noise), Record(np.random.default_rng(0))
    region = TrustRegion(ridge, ridge(np.zeros(3), [0]), np.eye(3), record)
    summit = finished(region.climb(lambda _: False))
    assert np.linalg.norm(np.linalg.solve(ridge.root, summit.centre - ridge.centre)) < 2
    stretches = np.linalg.svd(np.linalg.solve(ridge.root, summit.root))[1]
    assert 1 / factor < stretches.min() <= stretches.max() < factor
    assert len(record.calls) < 800


def test_the_correction_is_the_approximations_error_if_that_is_a_quadratic(monkeypatch):
    mean, variance = many.moments()
    # The curvature is less than the priors', so that the spoilt posterior is proper.
    slope, curvature = np.array([1, -1, 0, 0.5, 0]), np.diag([0, 0.8, 0.8, 0.8, 0.8])

    def error(x):
        return slope @ (x - mean) - (x - mean) @ curvature @ (x - mean) / 2

    def distort(density, x):
        value, gradient = density(x)
        return value - error(x), gradient - slope + curvature @ (x - mean)

    many.spoil(monkeypatch, distort)
    many.keep_trajectories(monkeypatch)
    target, rng = ml.MLSRK(model=many.regression())._target, np.random.default_rng(0)
    correction = finished(Warmup(rng).run(target, Level(), mean)).trajectories.correction
    points = mean + variance**0.5 * rng.normal(size=(50, 5))
    errors = np.array(list(map(error, points)))
    assert np.std(errors - [correction(x)[0] for x in points]) < 0.1 * errors.std()
