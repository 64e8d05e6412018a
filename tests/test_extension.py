"""A new kernel, or a new likelihood, is one class and one line that lists it."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_mlsrk import likelihood
from pymc_mlsrk.adaptation import chains
from pymc_mlsrk.adaptation.joint import JointChain
from pymc_mlsrk.filtering.records import Estimate
from pymc_mlsrk.mcmc.base import Composition, Info, Kernel, accepts
from tests import models


class Mirror(Kernel):
    """Proposes the position's mirror image in a centre, with fresh keys."""

    def __init__(self, density, centre, accepted):
        self.density, self.centre, self.accepted = density, centre, accepted

    def __call__(self, state, randoms):
        rng = randoms.generator(2)
        proposed = self.density(2 * self.centre - state.position, *self.density.draw_keys(rng, 1))
        if proposed and accepts(proposed.log_density - state.log_density, rng.exponential()):
            self.accepted.append(randoms.update)
            return proposed, Info("mirror", True)
        return state, Info("mirror", False)


def test_a_new_kernel_serves_pm_sample_and_the_driver(monkeypatch):
    accepted = []

    class MirrorChain(JointChain):
        def build_kernel(self):
            mirror = Mirror(self.density, self.tuning.centre, accepted)
            return Composition([super().build_kernel(), mirror])

    monkeypatch.setattr(chains, "CHAINS", [MirrorChain, *chains.CHAINS])
    model, exact = models.ou(scheme="heun", guide="off"), models.posterior(models.ou, "heun", 3)
    models.assert_posterior(models.sample(model), exact)
    assert len(accepted) > 1000
    accepted.clear()
    models.assert_levels(models.multilevel(model, levels=(3, 3)), [exact.mean], error_below=0.03)
    assert len(accepted) > 1000


class BrownianIncrements(likelihood.Likelihood):
    """The density of a Brownian motion that is seen exactly; its parameter is the log of its sd."""

    @staticmethod
    def suits(setup):
        return True

    work = 1000.0

    def estimate(self, parameters, key):
        increments = np.diff(self.setup.observations[:, 0], prepend=0)
        log = stats.norm.logpdf(increments, 0, np.exp(parameters[0])).sum()
        return Estimate([log] * self.setup.paths + [0.0], [0.0] * (self.setup.paths + 1))


@pytest.mark.parametrize("subjects", [None, np.arange(25) // 5])
def test_a_new_likelihood_serves_a_series_and_a_panel(monkeypatch, subjects):
    monkeypatch.setattr(likelihood, "LIKELIHOODS", [BrownianIncrements, *likelihood.LIKELIHOODS])
    with pm.Model() as model:  # The declared SDE is another, so no filter gives this answer.
        sigma = pm.math.exp(pm.Normal("log_sigma", 0, 0.5))
        models.declare_ou(sigma=sigma, subjects=subjects, scheme="heun", guide="off")
    increments = np.diff(models.OU_DATA.reshape(1 if subjects is None else 5, -1), prepend=0)
    grid = np.linspace(-2, 2, 801)
    logs = stats.norm.logpdf(increments.ravel(), 0, np.exp(grid)[:, None]).sum(axis=1) - 2 * grid**2
    draws = models.sample(model, 500).posterior["log_sigma"]
    models.assert_mean(draws, np.average(grid, weights=np.exp(logs - logs.max())), error_below=0.01)
