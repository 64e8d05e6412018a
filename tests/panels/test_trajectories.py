"""A panel's trajectories, and the normal approximation in whose residuals they move."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.posterior.target import Target
from tests import many_parameters as many
from tests import models
from tests.panels import linear
from tests.panels.test_sampling import RICH, assert_exact, lkj, structure_of


def chain_for(model):
    target = ml.MLSRK(model=model)._target
    start = target.gather(model.initial_point(), target.names)
    return models.searched(target, start, 0)


def differences(function, at):
    steps = 1e-5 * np.eye(len(at))
    return np.array([(function(at + step) - function(at - step)) / 2e-5 for step in steps])


@pytest.mark.parametrize("form", ["centred", "non-centred"])
def test_the_conditional_law_of_a_normal_hierarchy_is_exact_far_from_where_it_was_fitted(form):
    centre, spread = -2.0, 0.05
    normal = chain_for(linear.panel(RICH, form)).panel.conditional(
        np.array([centre, np.log(spread)])
    )
    a, b, _ = linear.parabolas(RICH).T
    variance = 1 / (spread**-2 - 2 * a)
    mean, sd = variance * (b + centre / spread**2), np.sqrt(variance)
    if form == "non-centred":
        mean, sd = (mean - centre) / spread, sd / spread
    np.testing.assert_allclose((normal.mean[:, 0] - mean) / sd, 0, atol=0.01)
    np.testing.assert_allclose(normal.factor[:, 0, 0], sd, rtol=0.001)


def test_the_whitened_coordinates_have_the_right_jacobian_and_gradient():
    model, _ = structure_of(lambda: (lkj() @ pm.Normal("z", shape=(2, 6))).T)
    chain = chain_for(model)
    chain.adjust_trajectories(moves_subjects=True)
    assert chain.trajectories.warp.tilt.any()
    whitening, dynamics = chain.whitening(chain.tuning), chain.dynamics(chain.tuning)
    points = np.random.default_rng(0).normal(size=(2, chain.target.size))
    constants = []
    for at in points:
        position, log_jacobian = whitening.position(at)
        np.testing.assert_allclose(whitening.whitened(position), at, atol=1e-8)
        slopes = differences(lambda w: whitening.position(w)[0], at)
        constants.append(np.linalg.slogdet(slopes)[1] - log_jacobian)
        force = at - differences(lambda w: dynamics.phase_at(w).potential, at)
        np.testing.assert_allclose(dynamics.phase_at(at).force, force, atol=1e-5)
    assert constants[0] == pytest.approx(constants[1], abs=1e-6)


def test_a_prior_that_cannot_be_unrolled_has_its_gradient_too():
    def effects():
        z = pm.Normal("z", shape=(6, 2))
        pm.Potential("odd", -pt.i0(z[0, 0]) - pt.linalg.det(z[:2]) ** 2)
        return pt.erfinv(0.9 * pt.tanh(z))

    target = ml.MLSRK(model=structure_of(effects)[0])._target
    posterior, at = target.approximation.at([0]), np.random.default_rng(0).normal(size=12)
    value, gradient = posterior(at)
    assert posterior.terms(at)[0] == pytest.approx(target(at)[0])
    assert value == pytest.approx(posterior.value(at.copy()))
    np.testing.assert_allclose(gradient, differences(posterior.value, at), rtol=1e-5)


@pytest.mark.parametrize(("moves_subjects", "shift"), [(True, 0.25), (False, 1)])
def test_a_wrong_approximation_gives_the_right_posterior(monkeypatch, moves_subjects, shift):
    many.spoil(monkeypatch, many.shifted(shift * np.r_[0.2, 0.1, np.full(12, 0.04)]))
    many.keep_trajectories(monkeypatch)
    adjust = TunedChain.adjust_trajectories
    forced = {"moves_subjects": moves_subjects}
    monkeypatch.setattr(
        TunedChain, "adjust_trajectories", lambda c, **new: adjust(c, **new | forced)
    )
    model = linear.panel(RICH)
    trace = models.sample(model, 3000, chains=1, step=ml.MLSRK(updates_per_draw=4, model=model))
    assert (trace.sample_stats["kernel"] == 1).all()
    assert_exact(trace, RICH)


def test_a_gap_that_adds_up_over_the_subjects_has_them_accepted_one_by_one(monkeypatch):
    table = linear.long_table(60, 10)
    assert chain_for(linear.panel(table)).trajectories.moves_subjects
    many.spoil(monkeypatch, many.shifted(np.r_[0, 0, np.full(60, 0.15)]))
    assert not chain_for(linear.panel(table)).trajectories.moves_subjects


@pytest.mark.parametrize("form", ["centred", "non-centred"])
def test_without_a_gradient_the_subjects_still_follow(monkeypatch, form):
    monkeypatch.setattr(Target, "approximation", None)
    trace = models.sample(linear.panel(RICH, form), 1200)
    assert_exact(trace, RICH)
    # Under Gibbs updates, the non-centred form would need about a hundred for an effective draw.
    assert trace.sample_stats["updates"].sum() / az.ess(trace)["spread"] < 10
