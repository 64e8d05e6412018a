"""Common priors must compile on both PyMC lines: NumPy would take dozens of times as long."""

import numpy as np
import pymc as pm
import pytest

from pymc_mlsrk.compiler.graphs import interpreted
from pymc_mlsrk.posterior.level import Level
from tests import models
from tests.adaptation.test_search import target_of
from tests.gaussian.cases import assert_gradient


def factor():
    return pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(3.0))[0]


PRIORS = {
    "correlated": lambda: pm.MvNormal("e", np.zeros(3), chol=factor()),
    "correlated, non-centred": lambda: factor() @ pm.Normal("e", shape=3),
    "random walk": lambda: pm.GaussianRandomWalk("e", init_dist=pm.Normal.dist(1, 2), steps=3),
    "zero sum": lambda: pm.ZeroSumNormal("e", shape=3),
    "shares": lambda: pm.Dirichlet("e", np.ones(3)),
}


@pytest.mark.parametrize("name", PRIORS)
def test_it_is_all_machine_code_and_has_pymcs_value(name):
    with pm.Model() as model:
        effects = PRIORS[name]()
        models.declare_ou(pm.math.exp(effects[1]), pm.math.exp(effects[2]))
    target = target_of(model)
    assert target.approximation.function.native()

    position = np.random.default_rng(0).normal(0, 0.3, target.size)
    priors = [rv for rv in model.free_RVs if rv.name != "y_key"]
    values = [model.rvs_to_values[rv] for rv in priors]
    ends = np.cumsum([model.initial_point()[each.name].size for each in values])
    [exact] = interpreted(values, [model.logp(priors)])(*np.split(position, ends[:-1]))
    posterior = target.approximate_at(Level(0))
    assert posterior.terms(position)[0] == pytest.approx(exact, abs=1e-6)
    assert_gradient(posterior, position)
