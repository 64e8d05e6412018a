"""Warm-up's choice of sorted particles, and all that must then follow the keys."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_mlsrk as ml
from pymc_mlsrk.filtering.records import Sampling
from pymc_mlsrk.model import key as keys
from tests import models
from tests.exact import Grid

TIMES = np.arange(1.0, 301)
DATA = models.ou_exact(-1, -0.5, times=TIMES).simulate(1)
COARSE = {"scheme": "euler", "level": 0, "times": TIMES}


def exact(level=0):
    def linear(*values):
        return models.ou_exact(*values, **COARSE | {"level": level})

    return Grid(linear, DATA, points=201)


def long_series():
    return models.noisy_ou(observed=DATA, **COARSE)


@pytest.fixture(scope="module")
def trace():
    return models.sample_coarse(long_series(), 700)


@given(
    st.sampled_from(keys.GUIDES),
    st.sampled_from(keys.PARTICLE_COUNTS),
    st.sampled_from(Sampling),
    st.sampled_from([0, keys.NEW_STEPS_MARK | keys.REVISED_MARK | keys.ORDER_MARK]),
    st.integers(0, keys.KEY_LIMIT - 1),
)
def test_a_key_names_its_filter_also_when_redrawn(guide, particles, sampling, mark, bits):
    choice = keys.FilterChoice(guide, particles, sampling)
    [key] = keys.with_choice(np.array([bits]), choice, mark).tolist()
    assert abs(key) < keys.KEY_LIMIT
    assert keys.choice_in(key, mark) == choice
    assert keys.choice_in(keys.redrawn(key, np.random.default_rng(bits)), mark) == choice


def test_no_positive_key_of_an_earlier_release_names_sorted_particles():
    named = filter(None, (keys.choice_in(2**53 - 1 - n) for n in range(2**16)))
    assert {choice.sampling for choice in named} == {Sampling.INDEPENDENT}


def test_a_long_series_gets_sorted_particles_and_its_exact_posterior(trace):
    assert (trace.sample_stats["sampling"] > 0).all()
    models.assert_posterior(trace, exact())


def test_a_filter_whose_few_particles_cost_little_is_left_as_it_is():
    model = models.ou(observation=lambda x, t: pm.StudentT.dist(50, mu=x, sigma=0.1))
    assert not models.sample_coarse(model, 10, chains=1).sample_stats["sampling"].any()


def test_the_models_own_density_and_the_paths_follow_the_keys(trace):
    model = long_series()
    point = {rv.name: trace.posterior[rv.name].values[0, -1] for rv in model.free_RVs}
    stored = trace.sample_stats["log_likelihood_estimate"].values[0, -1]
    assert model.compile_logp(model.observed_RVs)(point) == pytest.approx(stored, rel=1e-12)
    paths = ml.sample_paths(trace, model=model)["y"].isel(time=[0, 150, 299])
    models.assert_mean(paths, exact().states()[0][[0, 150, 299], 0], error_below=0.03)


@models.coarse_step
def test_the_driver_couples_sorted_particles_and_a_checkpoint_keeps_them(tmp_path):
    models.multilevel(long_series(), rmse=0.04, checkpoint=tmp_path)
    result = models.multilevel(long_series(), rmse=0.02, checkpoint=tmp_path)
    used = models.settings(result)["levels"]
    assert all(result[f"level_{n}_stats"].attrs["sampling"] for n in used)
    models.assert_levels(result, [exact(n).mean for n in used], error_below=0.02)
