import re

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_mlsrk as ml
from pymc_mlsrk.compat import groups_of
from pymc_mlsrk.sampling import step_check
from tests import models

pytestmark = pytest.mark.filterwarnings("error:The time step is too long")


def sample(model, draws=100, **options):
    """Return a trace of one chain, and its check."""
    step = ml.MLSRK(model=model)
    trace = models.sample(model, draws, chains=1, step=step, **{"tune": 1000} | options)
    return trace, step


@pytest.mark.parametrize(("guide", "seed"), [("auto", 1), ("off", 1), ("off", 2), ("off", 3)])
def test_a_posterior_that_is_cut_off_is_reported_once(guide, seed):
    with pytest.warns(ml.MLSRKWarning, match=r"too long.*level=[5-9] in 'y'.*ml\.refine") as said:
        sample(models.stiff(guide=guide)[0], 300, random_seed=seed)
    assert len(said) == 1


def test_the_shift_is_the_exact_one_and_the_level_advised_will_do():
    with pytest.warns(ml.MLSRKWarning, match="time step") as said:
        _, step = sample(models.ou(scheme="euler", level=1, guide="auto"), 300)
    coarse, fine = (models.posterior(models.ou, "euler", level) for level in (1, 2))
    check = step.record.step_check
    shifts, errors = step_check._shifts(np.array(check.positions), np.array(check.differences))
    exact = abs(fine.mean - coarse.mean) / coarse.sd
    models.assert_close(shifts[0, 1], exact[1], errors[0, 1], error_below=exact[1] / 4)
    level = int(re.search(r"level=(\d+)", str(said[0].message))[1])
    advised, limit = models.posterior(models.ou, "euler", level), models.posterior(models.ou)
    assert (abs(advised.mean - limit.mean) < limit.sd / 5).all()


def test_a_tail_that_the_next_level_trims_is_not_overstated():
    z = np.random.default_rng(0).normal(size=(20_000, 1))
    shifts, errors = step_check._shifts(z, z[:, 0] - z[:, 0] ** 2 / 2)  # To N(1/2, 1/2).
    models.assert_close(shifts[:, 0], [0.5, 1 - 0.5**0.5], errors[:, 0], error_below=0.005)


@pytest.mark.parametrize("guide", ["off", "auto"])
def test_a_short_step_passes_at_the_first_look(guide):
    _, step = sample(models.ou(guide=guide))
    assert step.record.step_check.done
    assert step.record.step_check.calls == 32


def test_it_keeps_to_a_tenth_of_the_work_and_leaves_the_draws_alone(monkeypatch):
    model = models.ou(scheme="euler", level=4)
    monkeypatch.setattr(step_check, "_ERRORS_TO_PASS", np.inf)  # Always in doubt.
    checked, step = sample(model, 150, tune=200)
    assert 32 < step.record.step_check.calls <= step.snapshot.updates / 10 / 2.5
    monkeypatch.setattr(step_check.StepCheck, "advance", lambda *_arguments: None)
    unchecked, _ = sample(model, 150, tune=200)
    xr.testing.assert_equal(groups_of(checked)["posterior"], groups_of(unchecked)["posterior"])


def test_each_sde_is_compared_with_its_own_next_level():
    with pm.Model() as model:
        sigma = pm.LogNormal("sigma", 0, 0.5)
        models.declare_ou(1.0, sigma, "coarse", scheme="euler", level=0, guide="all")
        few = {"times": models.TIMES[:2], "observed": models.OU_DATA[:2]}
        models.declare_ou(1.0, sigma, "fine", scheme="euler", level=6, guide="all", **few)
    with pytest.warns(
        ml.MLSRKWarning, match=r"'sigma'.*level=\d in 'coarse' and level=\d+ in 'fine'"
    ):
        sample(model, 200)


def test_the_highest_level_is_compared_with_the_one_below(monkeypatch):
    monkeypatch.setattr(step_check, "MAX_LEVEL", 1)
    monkeypatch.setattr("pymc_mlsrk.model.inputs.grid.MAX_LEVEL", 1)
    with pytest.warns(ml.MLSRKWarning, match="level=1 in 'y'"):
        sample(models.ou(scheme="euler", level=1, guide="auto"), 300)


def test_a_next_level_with_too_many_steps_is_left_unchecked(monkeypatch):
    monkeypatch.setattr("pymc_mlsrk.model.inputs.grid.MAX_STEPS", 25 * 8)
    _, step = sample(models.ou())
    assert step.record.step_check.done
    assert step.record.step_check.calls == 0
