"""Ladders whose draws come from the approximate posterior, and warm-up that is done once."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.compat import groups_of
from pymc_mlsrk.multilevel.execution import workers
from pymc_mlsrk.multilevel.execution.tasks import DrawsTask, WarmupTask
from pymc_mlsrk.multilevel.planning import model as planning
from pymc_mlsrk.posterior.approximate import ApproximatePosterior
from tests import many_parameters as many
from tests import models
from tests.multilevel.test_workers import dask_client

RMSE = 0.008


def distort(patch, change):
    """Add a function of the position to the Gaussian filter's exact log-likelihood."""
    sound = ApproximatePosterior.terms

    def terms(self, position, **options):
        log_prior, log_likelihood = sound(self, position, **options)
        return log_prior, log_likelihood + change(position)

    patch.setattr(ApproximatePosterior, "terms", terms)
    models.set_options(patch, planning, compiling=0)


def tilt(position):
    """It moves the means by about half an sd."""
    return 1.5 * (position[0] - position[1])


@pytest.fixture(scope="module")
def model():
    return models.noisy_ou(scheme="heun", level=2, particles=400)


@pytest.fixture(scope="module")
def result(model):
    with pytest.MonkeyPatch.context() as patch:
        distort(patch, tilt)
        return models.multilevel(model, rmse=RMSE)


def assert_right(table, largest=1.02 * RMSE):
    exact = models.posterior(models.ou).mean
    models.assert_close(table["mean"], exact, table["rmse"], error_below=largest)


def test_a_wrong_approximation_is_reweighted_to_the_right_answer(result):
    assert "Gaussian filter" in models.settings(result)["plan"]
    assert_right(table := ml.summary(result))
    raw = ml.level_trace(result, -1).posterior
    assert "y_key" not in raw
    assert abs(raw["log_rate"].mean() - table["mean"]["log_rate"]) > 10 * RMSE
    levels = ml.level_summary(result)
    assert levels["source"].iloc[0] == -1
    assert levels["correction_log_rate"].sum() == pytest.approx(table["mean"]["log_rate"])
    np.testing.assert_allclose(table["sd"], models.posterior(models.ou).sd, rtol=0.05)


def test_its_draws_paths_and_expectations_are_the_finest_levels(model, result):
    grid = models.posterior(models.ou, "heun", models.settings(result)["levels"][-1])
    models.assert_mean(result.posterior["log_rate"], grid.mean[0], error_below=0.035)
    states, _ = grid.states()
    paths = ml.sample_paths(result.sel(draw=slice(200)), model=model)
    models.assert_mean(paths["y"][..., ::6], states[::6, 0], error_below=0.05)
    table = ml.expectation(result, lambda draw: draw["y"][::6], model=model)
    models.assert_close(table["mean"], states[::6, 0], table["mcse"], error_below=0.03)
    table = ml.expectation(result, lambda draw: draw["log_rate"], model=model)
    np.testing.assert_allclose(table.iloc[0], ml.summary(result).loc["log_rate"], rtol=1e-6)


def test_it_saves_loads_and_plots(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    assert loaded.posterior.attrs["mlsrk_format_version"] == 4
    for table in (ml.summary, ml.level_summary):
        pd.testing.assert_frame_equal(table(loaded), table(result), check_exact=True)
    assert ml.plot_levels(loaded).axes[2].lines


def test_a_checkpoint_keeps_it(model, result, tmp_path, monkeypatch):
    distort(monkeypatch, tilt)
    models.multilevel(model, rmse=1.5 * RMSE, checkpoint=tmp_path)
    models.assert_same_run(models.multilevel(model, rmse=RMSE, checkpoint=tmp_path), result)
    monkeypatch.setattr(workers, "perform", None)
    models.assert_same_run(models.multilevel(model, rmse=RMSE, checkpoint=tmp_path), result)


def test_a_dask_worker_compiles_the_gaussian_filter_for_itself(model, monkeypatch, tmp_path):
    models.set_options(monkeypatch, planning, compiling=0)
    with dask_client(tmp_path, n_workers=1) as client:
        remote = models.multilevel(model, rmse=0.012, executor=client)
    assert "approximate" in groups_of(remote)
    models.assert_same_run(remote, models.multilevel(model, rmse=0.012))


@pytest.mark.parametrize(
    "change",
    [
        lambda x: 12 * x[0],
        lambda x: -30 * x[0] ** 2,
        lambda x: -np.inf if x[0] > 0.45 else 0.0,
        lambda x: -np.inf,
    ],
    ids=["far off", "too narrow", "a tail cut off", "no density"],
)
def test_an_unsound_approximation_gives_way_to_chains(model, monkeypatch, change):
    distort(monkeypatch, change)
    tried, perform = [], workers.perform
    monkeypatch.setattr(workers, "perform", lambda t, task: tried.append(task) or perform(t, task))
    result = models.multilevel(model, rmse=0.012)
    assert any(task.id.level.is_approximate for task in tried)
    assert "approximate" not in groups_of(result)
    assert_right(ml.summary(result), 0.0123)


def test_at_the_default_accuracy_a_small_model_does_not_pay_for_compiling_it(model):
    assert "approximate" not in groups_of(models.multilevel(model))


def test_one_chain_warms_up_and_all_start_apart(model, monkeypatch):
    done, perform = [], workers.perform
    monkeypatch.setattr(workers, "perform", lambda t, task: done.append(task) or perform(t, task))
    spreads = []
    for seed in range(8):
        done.clear()
        models.multilevel(model, levels=(2, 2), draws=600, random_seed=seed)
        assert sum(isinstance(task, WarmupTask) and task.tuning is None for task in done) == 1
        starts = [
            task.position for task in done if isinstance(task, DrawsTask) and not task.id.first
        ]
        assert len(np.unique(starts, axis=0)) == 4
        spreads.append(np.var(starts, axis=0, ddof=1) / models.posterior(models.ou).sd ** 2)
    assert np.mean(spreads) > 1.2


def test_refine_goes_on_with_a_traces_trajectories(monkeypatch):
    many.keep_trajectories(monkeypatch)
    model = many.regression(lambda: pm.Normal("b", shape=4), scheme="rk4", level=3)
    trace, done, perform = models.sample(model, 150), [], workers.perform
    monkeypatch.setattr(workers, "perform", lambda t, task: done.append(task) or perform(t, task))
    table = ml.summary(ml.refine(trace, rmse=0.015, model=model, **models.QUIET))
    models.assert_close(table["mean"], many.moments()[0], table["rmse"], error_below=0.0153)
    extended = [task for task in done if isinstance(task, DrawsTask) and task.id.first == 150]
    assert extended
    assert all(task.snapshot.tuning.trajectories for task in extended)
