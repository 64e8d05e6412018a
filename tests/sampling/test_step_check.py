import re
import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_mlsrk as ml
from pymc_mlsrk.compat import groups_of
from pymc_mlsrk.sampling import step_check
from pymc_mlsrk.sampling.step_check import StepCheck
from tests import models
from tests.sampling import reflection


def sample(model, draws=1, **options):
    """Make the shortest of runs, unless told otherwise."""
    return models.sample(model, draws, **{"chains": 1, "tune": 0} | options)


def advised_level(model, match="", **options):
    with pytest.warns(ml.MLSRKWarning, match=f"too long: .*{match}.*ml.refine") as said:
        sample(model, **options)
    [text] = [str(each.message) for each in said if "time step" in str(each.message)]
    return int(re.search(r"level=(\d+)", text)[1])


@pytest.fixture
def checks(monkeypatch):
    """The checks that run."""
    found, warning = [], StepCheck.warning
    monkeypatch.setattr(StepCheck, "warning", lambda check: found.append(check) or warning(check))
    return found


def panel(level):
    """Subjects who share no variable."""
    y = np.concatenate([models.ou_exact(0, 0.2).simulate(seed) for seed in range(4)])
    with pm.Model() as model:
        models.declare_ou(
            diffusion=lambda x, t, sigma: sigma,
            per_subject={"sigma": pm.LogNormal("sigma", 0, 0.5, shape=4)},
            subjects=np.repeat(range(4), len(models.TIMES)),
            times=np.tile(models.TIMES, 4),
            observed=y,
            scheme="euler",
            level=level,
            guide="all",
        )
    return model


@pytest.mark.parametrize(("guide", "seed"), [("auto", 1), ("off", 1), ("off", 2), ("off", 3)])
def test_a_posterior_that_is_cut_off_is_reported_once_with_a_level_that_clears_it(guide, seed):
    # By the scheme's stationary variance, levels 6, 7 and 8 are 0.5, 0.15 and 0.05 sd off.
    assert 7 <= advised_level(models.stiff(guide=guide)[0], draws=30, random_seed=seed) <= 9


@pytest.mark.parametrize("tune", [0, 1000])
def test_the_shift_is_the_exact_one_and_the_level_advised_will_do(monkeypatch, checks, tune):
    models.set_options(monkeypatch, step_check, fewest_calls=256, share=10)  # More than is needed.
    level = advised_level(models.ou(scheme="euler", level=1), tune=tune)
    coarse, limit = models.posterior(models.ou, "euler", 1), models.posterior(models.ou)
    exact, (sizes, errors, _) = abs(limit.mean - coarse.mean) / coarse.sd, checks[0].shifts
    models.assert_close(sizes[0, 1], exact[1], errors[0, 1], error_below=exact[1] / 4)
    advised = models.posterior(models.ou, "euler", level)
    assert 1 / 50 < (abs(advised.mean - limit.mean) / limit.sd).max() < 1 / 5


@models.each_guide
def test_a_short_step_passes_at_an_early_look(checks, guide):
    sample(models.ou(guide=guide), tune=1000)
    assert checks[0].is_decided
    assert checks[0]._record.spent < 0.7


def test_each_worker_checks_its_short_run(caplog):
    sample(models.ou(scheme="euler", level=0), 2, chains=2, cores=2)
    assert caplog.text.count("The time step is too long: ") == 2


def test_a_variable_that_another_step_samples_is_checked():
    with models.ou(scheme="euler", level=1) as model:
        steps = [ml.MLSRK([model["log_rate"]]), pm.Metropolis([model["log_sigma"]])]
    advised_level(model, "'log_sigma'", step=steps)


def test_subjects_who_share_nothing_are_checked():
    sample(panel(advised_level(panel(0), "'sigma'")))


def test_reflection_with_exact_data_is_reported():
    """Its levels couple so poorly that the check can seldom say how large the shift is."""
    y = reflection.simulate(0)
    assert reflection.shift(y, 3) > 2 * step_check.OPTIONS.matters
    with pytest.warns(ml.MLSRKWarning, match="The time step is too long.*ml.refine"):
        sample(reflection.model(y))


def test_reflection_that_is_exact_at_every_level_is_doubted_and_not_condemned():
    y = reflection.simulate(0) + np.random.default_rng(1).normal(0, 0.05, 100)
    with pytest.warns(ml.MLSRKWarning, match="could not tell"):
        sample(reflection.model(y, observation=lambda x, t: pm.Normal.dist(x, 0.05), level=1))


def test_a_steep_rise_is_reported_and_the_level_advised_finds_it():
    times, grid = np.arange(1.0, 21), np.linspace(6, 6.7, 701)
    noise = stats.multivariate_normal(cov=0.01 * (np.minimum.outer(times, times) + np.eye(20)))
    y = 5 * np.maximum(times - 6.3, 0) + noise.rvs(random_state=np.random.default_rng(0))
    exact = np.average(grid, weights=noise.pdf(y - 5 * np.maximum(times - grid[:, None], 0)))

    def declared(**options):
        with pm.Model() as model:
            s = pm.Uniform("s", 0, 20)
            options |= {"drift": lambda x, t: 5 * pm.math.sigmoid((t - s) / 1e-4)}
            options |= {"times": times, "observed": y}
            seen = {"observation": lambda x, t: pm.Normal.dist(x, 0.1), "guide": "all"}
            models.declare_ou(sigma=0.1, **options | seen)
        return model

    # The comparison of levels or the check of forcing may see it first.
    with pytest.warns(ml.MLSRKWarning, match="too long: .*('s'|varies with t)") as said:
        sample(declared())
    level = int(re.search(r"level=(\d+)", str(said[0].message))[1])
    trace = sample(declared(level=level), 300, tune=100)
    models.assert_mean(trace.posterior["s"], exact, error_below=0.003)


@pytest.mark.parametrize(
    "declare", [lambda: models.noisy_ou(scheme="euler", level=4), lambda: panel(4)]
)
def test_the_draws_are_left_alone(monkeypatch, declare):
    model = declare()
    checked = sample(model, 30, tune=10)
    monkeypatch.delattr(StepCheck, "warning")
    unchecked = sample(model, 30, tune=10, step=ml.MLSRK(check_step=False, model=model))
    xr.testing.assert_equal(groups_of(checked)["posterior"], groups_of(unchecked)["posterior"])


def test_too_noisy_a_filter_leaves_a_doubt_that_is_reported():
    model = models.noisy_ou(particles=4, observation=lambda x, t: pm.Normal.dist(x, 0.1))
    with pytest.warns(ml.MLSRKWarning) as said:
        sample(model)
    assert any(re.search("could not tell.*ml.refine", str(each.message)) for each in said)


def test_each_sde_is_compared_with_its_own_next_level():
    with pm.Model() as model:
        sigma = pm.LogNormal("sigma", 0, 0.5)
        models.declare_ou(1.0, sigma, "coarse", scheme="euler", level=0, guide="all")
        few = {"times": models.TIMES[:2], "observed": models.OU_DATA[:2]}
        models.declare_ou(1.0, sigma, "fine", scheme="euler", level=6, guide="all", **few)
    advised_level(model, r"'sigma'.*level=\d in 'coarse' and level=\d+ in 'fine'")


def test_one_finer_level_will_do_where_no_more_fit(monkeypatch):
    monkeypatch.setattr("pymc_mlsrk.model.inputs.grid.MAX_STEPS", 25 * 2)
    advised_level(models.ou(scheme="euler", level=0))


def test_a_next_level_with_too_many_steps_is_reported_as_unchecked(monkeypatch):
    monkeypatch.setattr("pymc_mlsrk.model.inputs.grid.MAX_STEPS", 25 * 8)
    with pytest.warns(ml.MLSRKWarning, match="could not tell.*next level is too large"):
        sample(models.ou())


def test_fast_regimes_raise_no_false_alarm():
    """Their levels' estimates differ in variance, which the mean of a log would take for a bias."""
    with pm.Model() as model:
        wild = pm.LogNormal("wild", 0, 0.5)
        models.declare_ou(
            0.0,
            diffusion=lambda x, t, regime: pm.math.stack([0.3, wild])[regime],
            regimes=ml.Regimes([[0, 20], [30, 0]]),
            observation=lambda x, t: pm.DiracDelta.dist(x),
            times=np.arange(1.0, 11),
            observed=np.random.default_rng(1).normal(0, 0.7, 10).cumsum(),
        )
    with warnings.catch_warnings(record=True, action="always") as said:
        sample(model, 100)
    assert not any("too long: " in str(each.message) for each in said)
