"""What PyMC's users do by habit either works, or stops with the cause and the cure."""

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling.mcmc import assign_step_methods

import pymc_mlsrk as ml
from tests import models

ZEROS = dict.fromkeys(models.NAMES, 0.0)


@pytest.fixture(scope="module")
def fit():
    with models.ou() as model:
        pm.Normal("seen", model["log_rate"], observed=[0.3])
    return model, models.sample(model, 10, tune=10)


def own_logp(model, _trace):
    return model.compile_logp(mode="FAST_COMPILE")(ZEROS | {"y_key": 0})


def a_bare_sample(model, _trace, **options):
    stats = models.sample(model, 5, tune=5, chains=1, **options).sample_stats
    return [stats["log_prior"], stats["log_likelihood_estimate"]]


def a_sample_with_our_step(model, trace):
    return a_bare_sample(model, trace, step=ml.MLSRK(model=model))


def own_logp_after_a_call_of_ours(model, trace):
    models.one_estimate(model, ZEROS)
    return own_logp(model, trace)


DOUBLED_BY_PYMC = pytest.mark.xfail(
    pm.__version__.startswith("5."),
    reason="PyMC 5.28 lists each observed variable twice, and then cannot build the model's logp",
    raises=NotImplementedError,
    strict=True,
)


@pytest.mark.parametrize(
    "look",
    [
        pytest.param(lambda model, _: models.one_estimate(model, ZEROS), id="log_likelihood"),
        pytest.param(lambda model, trace: ml.sample_paths(trace, model=model)["y"], id="paths"),
        a_sample_with_our_step,
        own_logp_after_a_call_of_ours,
        pytest.param(own_logp, marks=DOUBLED_BY_PYMC),
        pytest.param(a_bare_sample, marks=DOUBLED_BY_PYMC),
    ],
)
def test_a_posterior_predictive_does_not_double_the_data(fit, look):
    """Any call of ours mends the model, so each look is the first after a posterior predictive."""
    model, trace = fit
    models.one_estimate(model, ZEROS)  # Mends what the case before this one left.
    before = look(model, trace)
    pm.sample_posterior_predictive(
        trace, model=model, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    np.testing.assert_array_equal(look(model, trace), before)


@models.coarse_step
def test_other_options_than_target_accept_are_refused_unless_nuts_has_a_variable():
    with models.ou(level=0) as model:
        with pytest.raises(ValueError, match=r"^max_treedepth=5 is for NUTS.*leave that out"):
            models.sample(model, target_accept=0.9, nuts={"max_treedepth": 5})
        pm.Normal("other")
        assert "tree_depth" in models.sample(model, 5, tune=5, target_accept=0.9).sample_stats


def steps_of(model):
    return {
        step.name: {v.name for v in given} for step, given in assign_step_methods(model)[1].items()
    }


def test_a_transformed_model_keeps_its_step():
    with models.ou() as model:
        pm.Normal("other")
    ours = {*models.NAMES, "y_key"}
    assert steps_of(freeze_dims_and_data(model)) == {"mlsrk": ours, "nuts": {"other"}}
    changed = pm.do(model, {"log_rate": 2 * model["other"]})
    assert steps_of(changed) == {"mlsrk": ours - {"log_rate"} | {"other"}}


def test_a_forced_nuts_is_told_why_not():
    with models.ou() as model, pytest.raises(NotImplementedError, match=r"no gradient.*Leave out"):
        pm.NUTS([model["log_rate"]])


@models.coarse_step
def test_de_metropolis_z_is_told_how_and_then_runs():
    with models.noisy_ou(level=0, particles=200) as model:
        with pytest.raises(ValueError, match=r"Leave out `step`.*S=np.ones\(2\)"):
            pm.DEMetropolisZ()
        trace = models.sample(model, 30, tune=30, step=pm.DEMetropolisZ(S=np.ones(2)))
    assert trace.posterior["log_rate"].std() > 0


def test_smc_is_told_which_kernel_to_use():
    with pytest.raises(ValueError, match=r"Use pm.sample, or pass kernel=pm.smc.MH"):
        pm.sample_smc(50, chains=1, model=models.ou(), **models.QUIET)


@pytest.mark.slow
def test_smc_with_that_kernel_gives_the_posterior():
    model, grid = models.noisy_ou(level=1, particles=300), models.posterior(models.ou, "heun", 1)
    trace = pm.sample_smc(400, kernel=pm.smc.MH, chains=8, model=model, **models.QUIET)
    means = np.stack([trace.posterior[name].mean("draw") for name in models.NAMES])
    errors = means.std(axis=1, ddof=1) / 8**0.5
    models.assert_close(means.mean(axis=1), grid.mean, errors, error_below=0.03)


@pytest.mark.parametrize("name", ["half", "short", "b1", "f2", "S0"])
def test_a_parameter_may_be_named_like_a_dtype(name):
    with pm.Model() as model:
        models.declare_ou(pm.LogNormal(name))
    expected = models.one_estimate(models.fixed_ou(rate=1.3))
    assert models.one_estimate(model, {name: 1.3}) == pytest.approx(expected)
