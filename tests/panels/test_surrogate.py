"""The quadratics that stand in for each subject's log-likelihood."""

import numpy as np

from pymc_mlsrk.sampling.panel.surrogate import fit_quadratics


def test_a_point_at_which_the_scheme_blew_up_is_ignored():
    features = np.linspace(-2, 2, 21).reshape(-1, 1, 1)
    logs = -1.5 * features[..., 0] ** 2
    logs[0] = -1e200
    _, _, curvature = fit_quadratics(features, logs)
    np.testing.assert_allclose(curvature, 3, rtol=1e-2)
