"""Variables of `pymc.dims` give what their plain twins give."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest

import pymc_mlsrk as ml
from tests import models

TIMES, Y = np.arange(1.0, 6), np.linspace([-1, 0], [1, 0.5], 5)
COORDS = {"species": ["prey", "pred"], "when": TIMES}


def declare(rate, sigma, x0, weight, times, observation):
    models.declare_ou(
        drift=lambda x, t: -rate() * x,
        diffusion=lambda x, t: sigma,
        observation=observation,
        x0=x0,
        times=times,
        observed=Y,
        per_observation={"weight": weight},
        level=1,
        particles=32,
        guide="off",
    )


def plain():
    with pm.Model(coords=COORDS) as model:
        rate, sigma = pm.LogNormal("rate", 0, 0.5, dims="species"), pm.LogNormal("sigma", 0, 0.5)
        declare(
            lambda: rate / rate.sum(),
            pm.Deterministic("twice", 2 * sigma),
            pm.Normal("x0", dims="species"),
            TIMES / 3,
            TIMES,
            lambda x, t, weight: pm.Normal.dist(x, weight * sigma),
        )
    return model


def named():
    with pm.Model(coords=COORDS) as model:
        rate, sigma = pmd.LogNormal("rate", 0, 0.5, dims="species"), pmd.LogNormal("sigma", 0, 0.5)
        times = pmd.Data("times", TIMES, dims="when")
        declare(
            lambda: (rate / rate.sum("species")).values,
            pmd.Deterministic("twice", 2 * sigma),
            pmd.Normal("x0", dims="species"),
            times / 3,
            times,
            lambda x, t, weight: pmd.Normal.dist(pmd.as_xtensor(x, dims=["s"]), sigma * weight),
        )
    return model


def test_the_density_is_that_of_the_plain_model():
    point = {"rate_log__": [0.1, -0.3], "sigma_log__": 0.2, "x0": [0.5, -1], "y_key": 7}
    first, second = (m.compile_logp(mode="FAST_COMPILE")(point) for m in (plain(), named()))
    assert first == pytest.approx(second, rel=1e-12)


def test_log_likelihood_is_that_of_the_plain_model():
    params = {"rate": [1.1, 0.7], "sigma": 1.2, "x0": [0.5, -1]}
    first, second = (ml.log_likelihood(params, random_seed=0, model=m) for m in (plain(), named()))
    assert first == pytest.approx(second, rel=1e-12)


@pytest.mark.slow
@models.coarse_step
def test_both_samplers_against_the_exact_posterior():
    with pm.Model() as model:
        rate, sigma = (pmd.math.exp(pmd.Normal(name, 0, 0.5)) for name in models.NAMES)
        models.declare_ou(rate, sigma, level=1, guide="off")
    exact = [models.posterior(models.ou, "heun", level) for level in (1, 2)]
    models.assert_posterior(models.sample(model, 2000), exact[0])
    result = models.multilevel(model, levels=(1, 2), draws=2000, tune=300, chains=2)
    models.assert_levels(result, [each.mean for each in exact], error_below=0.02)


def test_named_dims_beside_a_vector_state_are_explained():
    with pm.Model(coords=COORDS):
        rate = pmd.LogNormal("rate", dims="species")
        with pytest.raises(TypeError, match=r"use the \.values of a pymc\.dims variable"):
            models.declare_ou(rate, x0=[0, 0], observed=None)
