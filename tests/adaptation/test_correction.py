"""Trajectories where the Gaussian filter misleads, and the share that they leave to other moves."""

import numpy as np
import pytest

from pymc_mlsrk.adaptation import mixing
from pymc_mlsrk.adaptation.correction import Errors
from pymc_mlsrk.multilevel.driver import prepare
from tests import many_parameters as many
from tests import models

MEAN, SDS = many.moments()[0], many.moments()[1] ** 0.5


def with_false_ridge(density, x):
    """The approximation rises by 100 on its way to a summit ten sds along the first slope."""
    (value, gradient), along = density(x), (x[1] - MEAN[1]) / SDS[1]
    return value + 12 * along, gradient + 12 / SDS[1] * np.eye(5)[1]


def broken(density, x):
    return -np.inf, 0 * x


@pytest.mark.parametrize(("distort", "levels"), [(with_false_ridge, (0,)), (broken, ())])
def test_the_corrected_density_has_the_true_bulk(distort, levels, monkeypatch):
    many.spoil(monkeypatch, distort)
    problem = prepare(many.regression(), None, 1)
    settings = models.searched(problem.target, problem.position, 0).trajectories
    assert settings.levels == levels
    np.testing.assert_allclose((settings.centre - MEAN) / SDS, 0, atol=0.6)
    np.testing.assert_allclose(np.linalg.norm(settings.root, axis=1), SDS, rtol=0.35)


def test_a_few_points_far_below_the_rest_do_not_tilt_the_fit():
    points = np.random.default_rng(0).normal(size=(200, 3))
    values = points @ [1, -2, 0.5] + np.random.default_rng(1).normal(0, 0.5, 200)
    values[points[:, 0].argsort()[-4:]] = -3000
    fit = Errors(points, values, *np.zeros((2, 200))).fitted(
        np.arange(3), np.eye(3), is_whole=False
    )
    np.testing.assert_allclose(fit(np.zeros(3))[1], [1, -2, 0.5], atol=0.25)


def test_blind_proposals_gain_the_share_of_time_that_a_chain_was_stuck():
    moves = np.random.default_rng(0).random(2000) < 0.4
    steady = mixing.work_against_sticking(moves.cumsum()[:, None])
    moves[500:1100] = False
    stuck = mixing.work_against_sticking(moves.cumsum()[:, None])
    assert steady == pytest.approx(mixing.OPTIONS.safety_work, abs=0.01)
    assert stuck - steady == pytest.approx(0.3, abs=0.03)


def test_trajectories_on_the_prior_alone_go_on_from_a_checkpoint(monkeypatch, tmp_path):
    many.spoil(monkeypatch, broken)
    many.keep_trajectories(monkeypatch)
    options = {"levels": (0, 0), "chains": 1, "cores": 1}
    whole = models.multilevel(many.regression(), draws=600, **options)
    for draws in (400, 600):
        resumed = models.multilevel(many.regression(), draws=draws, checkpoint=tmp_path, **options)
    np.testing.assert_array_equal(many.draws_of(resumed), many.draws_of(whole))
