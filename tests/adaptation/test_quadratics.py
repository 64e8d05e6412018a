"""The quadratics that stand in for each subject's log-likelihood."""

import numpy as np

from pymc_mlsrk.adaptation.panel.quadratics import fit_quadratics


def test_a_point_at_which_the_scheme_blew_up_is_ignored():
    features = np.linspace(-2, 2, 21).reshape(-1, 1, 1)
    logs = -1.5 * features[..., 0] ** 2
    logs[0] = -1e200
    _, _, curvature = fit_quadratics(features, logs, np.ones((1, 1), bool))
    np.testing.assert_allclose(curvature, 3, rtol=1e-2)


def test_only_the_curvature_in_personal_features_is_clipped():
    features = np.random.default_rng(0).normal(size=(60, 1, 3)) * [1, 1e3, 1e-3]
    a, b, shared = (features / [1, 1e3, 1e-3]).T
    logs = (a**2 / 2 - b**2 + 0.7 * b * shared + 3 * shared**2).T
    _, _, [curvature] = fit_quadratics(features, logs, np.array([[True, True, False]]))
    expected = [[0, 0, 0], [0, 2, -0.7], [0, -0.7, -6]]
    np.testing.assert_allclose(curvature * np.outer(*[[1, 1e3, 1e-3]] * 2), expected, atol=1e-3)


def test_a_fit_that_is_wild_beside_the_others_is_made_flat():
    features = np.random.default_rng(0).normal(size=(40, 5, 2))
    own, shared = np.moveaxis(features, 2, 0)
    logs = -(own**2) / 2 + np.array([0.1, 0.2, 0.1, 0.3, 50]) * own * shared
    _, _, curvature = fit_quadratics(features, logs, np.tile([True, False], (5, 1)))
    np.testing.assert_allclose(curvature[:, 0, 1], [-0.1, -0.2, -0.1, -0.3, 0], atol=1e-4)
