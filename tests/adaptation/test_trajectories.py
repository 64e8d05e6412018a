"""The metric that is fitted to draws and their gradients."""

import numpy as np
import pytest

from pymc_mlsrk.adaptation.trajectories import Trajectories, with_metric
from pymc_mlsrk.mcmc.hamiltonian import Dynamics, Site

SDS = np.array([0.5, 1, 2, 3])


@pytest.mark.parametrize("in_the_neck", [0, 5])
def test_a_few_huge_gradients_do_not_shrink_the_metric(in_the_neck):
    draws = SDS * np.random.default_rng(0).normal(size=(500, 4))
    gradients = -draws / SDS**2
    gradients[:in_the_neck, 1] *= 1e4
    sites = [Site(x, 0.0, gradient) for x, gradient in zip(draws, gradients, strict=True)]
    first = Trajectories((0,), 1.0, np.zeros(4), np.eye(4))
    fitted = with_metric(first, Dynamics(None, first.whitening()), sites)
    np.testing.assert_allclose(np.linalg.norm(fitted.root, axis=1), SDS, rtol=0.1)
