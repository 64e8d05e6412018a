import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.filtering.workspace import Workspace
from pymc_mlsrk.model.key import (
    GUIDES,
    FilterChoice,
    choice_in,
    counts_for,
    with_choice,
)
from tests import models


def test_the_logp_is_a_pure_function_of_the_key_and_is_unbiased():
    model = models.noisy_ou(particles=500)
    logp, point = model.compile_logp(model["y"]), model.initial_point()
    logs = np.array([logp(point | {"y_key": np.array(key)}) for key in [*range(400), 0]])
    assert logs[0] == logs[-1] != logs[1]
    ratios = np.exp(logs - models.ou_exact(scheme="heun", level=3).log_likelihood(models.OU_DATA))
    models.assert_close(ratios.mean(), 1, ratios.std() / 20, error_below=0.03)


def test_a_repeated_point_runs_the_filter_once(monkeypatch):
    model, calls, run = models.ou(), [], Workspace.run
    monkeypatch.setattr(Workspace, "run", lambda *arguments: calls.append(1) or run(*arguments))
    logp, point = model.compile_logp(), model.initial_point()
    assert logp(point) == logp(point)
    assert len(calls) == 1


def test_a_key_carries_its_particle_count():
    keys = np.random.default_rng(0).integers(2**53, size=5)
    for choice in (FilterChoice(guide, count) for guide in GUIDES for count in counts_for(guide)):
        assert {choice_in(key) for key in with_choice(keys, choice).tolist()} == {choice}
    # Stored traces rest on these.
    sde = models.ou()["y"].owner.op.sde
    named = [sde.choice_for(2**15 + code) for code in (0, 2, 10, 38, 39, 256, 512)]
    assert named == [("off", count, 0) for count in (16, 32, 128, 16384, 1024, 1024, 1024)]
    guided = [sde.choice_for(-(2**15) - code) for code in (256, 513, 63 * 2**16 + 512 + 128 + 1)]
    assert guided == [("next", 8, 0), ("all", 16, 0), ("all", 16, 2)]


def test_the_prior_predictive_has_the_processes_moments_and_the_frames_labels():
    frame = pd.DataFrame(np.zeros((2, 2)), columns=["measured", "counted"])
    days = pd.date_range("2024-01-02", periods=2)
    with pm.Model():
        models.declare_ou(
            x0=pm.Normal("start", 1, 0.5),
            observed=frame,
            times=days,
            t0="2024-01-01",
            time_unit="D",
            level=5,
            observation=lambda x, t: [pm.Normal.dist(x, 0.5), pm.Poisson.dist(t)],
        )
        y = pm.sample_prior_predictive(2000, random_seed=0).prior_predictive["y"]
    assert y.indexes["y_time"].equals(days)
    measured, decay = y.sel(y_channel="measured").values, np.exp(-np.array([1, 2]))
    models.assert_mean(measured, decay, error_below=0.03)
    models.assert_mean(
        (measured - decay) ** 2, 0.25 * decay**2 + (1 - decay**2) / 2 + 0.25, error_below=0.03
    )
    models.assert_mean(
        (measured - decay).prod(axis=2),
        0.25 * decay.prod() + decay[0] * (1 - decay[0] ** 2) / 2,
        error_below=0.03,
    )
    models.assert_mean(y.sel(y_channel="counted"), [1, 2], error_below=0.04)


def test_the_posterior_predictive_simulates_anew_at_the_posteriors_parameters():
    with pm.Model(coords={"day": np.arange(25)}) as model:
        level = pm.Normal("level", 0, 10)
        models.declare_ou(
            drift=lambda x, t: level - x, x0=level, observed=models.OU_DATA + 7, dims="day"
        )
        trace = models.sample(model, 300)
        y = pm.sample_posterior_predictive(
            trace, random_seed=0, progressbar=False
        ).posterior_predictive["y"]
    assert y.dims == ("chain", "draw", "day")
    assert trace.observed_data["y"].dims == ("day",)
    models.assert_mean(y - trace.posterior["level"], np.zeros(25), error_below=0.05)


def test_simulating_from_a_compound_observation():
    model = models.fixed_ou(
        observation=lambda x, t: pm.Censored.dist(pm.Normal.dist(0 * x, 1), 0, None), observed=None
    )
    y = pm.draw(model["y"], 40, random_seed=0)
    models.assert_mean(y.reshape(1, -1), 1 / np.sqrt(2 * np.pi), error_below=0.025)


def test_a_broken_simulation_is_nan_with_a_warning():
    model = models.fixed_ou(observation=lambda x, t: pm.Poisson.dist(x), observed=None)
    with pytest.warns(ml.MLSRKWarning, match="simulated values of 'y' are NaN"):
        y = pm.draw(model["y"], random_seed=0, mode="FAST_COMPILE")
    assert 0 < np.isnan(y).sum() < len(y)


def test_observe_and_do():
    base = models.ou(observed=None)
    with pytest.raises(ValueError, match="'y' has no data"):
        models.sample(base)
    changed = pm.do(pm.observe(base, {"y": models.OU_DATA}), {"log_sigma": np.float64(0)})
    assert models.one_estimate(changed, {"log_rate": 0}) == models.one_estimate(models.fixed_ou())


def test_gradient_samplers_refuse_the_sdes_parameters():
    model = models.ou()
    with pytest.raises((NotImplementedError, TypeError)):
        pt.grad(model.logp(), model.value_vars[0])
