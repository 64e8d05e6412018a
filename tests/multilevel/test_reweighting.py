import concurrent.futures
import copy
import itertools
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy.signal import lfilter

import pymc_mlsrk as ml
from pymc_mlsrk.adaptation import warmup
from pymc_mlsrk.multilevel.estimation import health
from pymc_mlsrk.multilevel.execution import call_tasks, reweighted_level, workers
from pymc_mlsrk.multilevel.planning import levels, soundness
from pymc_mlsrk.multilevel.storage import checkpoint
from pymc_mlsrk.multilevel.storage.result import read_result
from pymc_mlsrk.telescope import Source, TelescopingSum, Term, WeightedSample
from tests import models

RMSE = 0.02


@pytest.fixture(scope="module")
def model():
    return models.ou(scheme="euler", level=2)


@pytest.fixture(scope="module")
def result(model):
    return models.multilevel(model, rmse=RMSE)


@pytest.fixture(scope="module")
def noisy():
    """A bootstrap filter, whose weights carry its noise."""
    model = models.noisy_ou(scheme="euler", level=2, particles=200)
    return model, models.multilevel(model, rmse=0.012)


def sources(result):
    return ml.level_summary(result)["source"].iloc[1:]


def assert_has_only_chains(result):
    run = read_result(result)
    coupled = [record for record in (*run.levels, *run.checks) if record.coupled]
    assert {record.source for record in coupled} == {None}


def test_reweighted_corrections_are_the_exact_ones(model, noisy):
    # Beyond its pilot, a correction is several times its error, and that error is well measured.
    corrections = []
    for each in (models.multilevel(model, rmse=0.006), noisy[1]):
        assert sources(each).notna().all()
        used = models.settings(each)["levels"]
        exact = [models.posterior(models.ou, "euler", n).mean for n in used]
        models.assert_levels(each, exact, 0.02)
        corrections.append(len(used) - 1)
    # The planner picks the levels. Each run has a correction, and one is two above its source.
    assert min(corrections) >= 1
    assert max(corrections) >= 2


def test_quantiles_and_the_posterior_are_the_finest_levels(result):
    grid = models.posterior(models.ou, "euler", models.settings(result)["levels"][-1])
    table = ml.summary(result, quantiles=[0.25, 0.75])
    for n, name in enumerate(models.NAMES):
        found, error = table.loc[name, ["25%", "75%"]], 1.4 * table.loc[name, "mcse"]
        models.assert_close(found, grid.quantiles(n, [0.25, 0.75]), error, error_below=0.03)
        models.assert_mean(result.posterior[name], grid.mean[n], error_below=0.035)
    assert ml.level_summary(result)["ess"].iloc[-1] >= 200


def test_functions_of_paths_are_reweighted_too(noisy):
    model, result = noisy
    exact, _ = models.posterior(models.ou, "euler", models.settings(result)["levels"][-1]).states()
    table = ml.expectation(result, lambda draw: draw["y"][::6], model=model)
    models.assert_close(table["mean"], exact[::6, 0], table["mcse"], error_below=0.03)
    models.assert_mean(ml.sample_paths(result, model=model)["y"], exact, error_below=0.05)


def test_a_replay_keeps_the_stored_weights(model, result):
    # Under this guide a path's weight is the filter's estimate, so the two tables agree closely.
    table = ml.expectation(result, lambda draw: draw["log_sigma"] + 0 * draw["y"][0], model=model)
    np.testing.assert_allclose(table.iloc[0], ml.summary(result).loc["log_sigma"], rtol=1e-6)


def test_a_call_in_which_every_particle_died_has_no_weight(model, result):
    result = copy.deepcopy(result)
    finest = models.settings(result)["levels"][-1]
    for name in ("log_weight_fine", "log_weight_coarse", "log_likelihood_estimate"):
        result[f"level_{finest}_stats"][name].values[0, 1] = -np.inf
    result[f"level_{finest}"]["log_sigma"].values[0, 1] = 1000.0
    table = ml.expectation(result, lambda draw: draw["log_sigma"] + 0 * draw["y"][0], model=model)
    exact = models.posterior(models.ou, "euler", finest).mean[1]
    models.assert_close(table["mean"], exact, table["mcse"], error_below=0.02)


def test_the_error_bar_allows_for_a_correction_that_rare_weights_carry():
    rng, squares, cautions = np.random.default_rng(0), [], []
    for _ in range(1500):
        x, noise = rng.normal(size=(2, 4, 50))
        fine, coarse = (WeightedSample(x[..., None], n * x**2 + noise) for n in (0.1, 0.08))
        term = Term(1, *(replace(s, values=s.values**2) for s in (fine, coarse)), Source(0, 1))
        squares.append(((term.value - (1 / 0.8 - 1 / 0.84)) / term.mcse).item() ** 2)
        cautions.append(term.caution)
    # Each share is good to 0.01. So few calls on so skewed a term never reach the nominal 0.95.
    assert np.mean(np.less(squares, 4)) > 0.81 > 0.77 > np.mean(np.multiply(squares, cautions) < 4)


def test_the_error_allows_for_shared_draws(monkeypatch):
    monkeypatch.setattr(Term, "caution", 1.0)
    rng, estimates, errors, apart = np.random.default_rng(0), [], [], []
    for _ in range(150):
        x = lfilter([0.75**0.5], [1, -0.5], rng.normal(size=(2, 650)))[:, 50:]
        terms = [Term(0, WeightedSample(x[..., None], 0 * x))]
        for level, (calls, stride) in enumerate([(251, 2), (100, 4), (100, 4)], 1):
            picked = x[:, ::stride][:, :calls]
            # Tilts that widen the law, and so move with the source's own error.
            fine, coarse = (
                WeightedSample(picked[..., None], 0.08 * n * picked**2) for n in (level, level - 1)
            )
            terms.append(Term(level, fine, coarse, Source(0, stride)))
        estimates.append(TelescopingSum(terms).mean)
        errors.append(TelescopingSum(terms).mcse)
        apart.append(TelescopingSum([replace(term, source=None) for term in terms]).mcse)
    spread = np.std(estimates)
    ratio, naive = (np.sqrt(np.mean(np.square(each))) / spread for each in (errors, apart))
    models.assert_close(ratio, 1, (2 * len(estimates)) ** -0.5, error_below=0.06)
    assert naive < 0.76  # So that the test could fail.


def test_a_reweighted_result_saves_loads_and_plots(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    for table in (ml.summary, ml.level_summary):
        pd.testing.assert_frame_equal(table(loaded), table(result), check_exact=True)
    first, second = (ml.level_trace(loaded, n) for n in models.settings(result)["levels"][:2])
    stride, calls = second.sample_stats.attrs["stride"], second.posterior["log_rate"].values
    np.testing.assert_array_equal(
        calls, first.posterior["log_rate"][:, ::stride][:, : calls.shape[1]]
    )
    assert ml.plot_levels(loaded).axes[0].lines


def test_batches_of_any_size_on_any_workers_give_the_same_result(model, result, monkeypatch):
    batches, perform = [], call_tasks.CallsTask.perform
    monkeypatch.setattr(reweighted_level, "WORK_PER_SEGMENT", 3e5)
    monkeypatch.setattr(
        call_tasks.CallsTask, "perform", lambda task, t: batches.append(task) or perform(task, t)
    )
    with concurrent.futures.ThreadPoolExecutor(7) as threads:
        models.assert_same_run(models.multilevel(model, rmse=RMSE, executor=threads), result)
    assert sum(task.id.first > 0 for task in batches) > 20


def test_a_checkpoint_keeps_the_calls(model, result, tmp_path, monkeypatch):
    models.multilevel(model, rmse=2 * RMSE, checkpoint=tmp_path)
    models.assert_same_run(models.multilevel(model, rmse=RMSE, checkpoint=tmp_path), result)
    monkeypatch.setattr(workers, "perform", None)
    models.assert_same_run(models.multilevel(model, rmse=RMSE, checkpoint=tmp_path), result)


def test_a_checkpoint_of_format_1_goes_on_with_chains(model, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.schema, "FORMAT_VERSION", 1)
        models.multilevel(model, levels=(2, 2), draws=300, checkpoint=tmp_path)
    assert_has_only_chains(models.multilevel(model, rmse=0.05, checkpoint=tmp_path))


@pytest.mark.filterwarnings("ignore:.*proposals in a row")
def test_a_filter_too_noisy_to_reweight_gets_chains():
    assert_has_only_chains(models.multilevel(models.noisy_ou(particles=12), rmse=0.04))


def test_a_guide_that_fails_at_the_finest_level_gets_chains(model, monkeypatch):
    monkeypatch.setattr(call_tasks, "quick_shortfall", lambda *_arguments: 5.0)
    result = models.multilevel(model, rmse=RMSE)
    assert len(sources(result))
    assert sources(result).isna().all()


@pytest.mark.parametrize(("verdicts", "guide"), [(["all"], "all"), (["all", "off"], "off")])
def test_a_guide_that_lost_at_a_coarse_level_is_taken_up_if_all_agree(verdicts, guide, monkeypatch):
    def choose(_target, level, tuning, *_others):
        yield
        return replace(tuning, guide=next(turns) if level.number else "off", particles=96)

    turns = itertools.cycle(verdicts)
    monkeypatch.setattr(warmup, "with_best_guide", choose)
    nonlinear = {"diffusion": lambda x, t: pt.sqrt(1 + 0.01 * x * x)}
    result = models.multilevel(models.ou(scheme="euler", level=0, **nonlinear), rmse=0.05)
    first = read_result(result).levels[0]
    assert first.level > 0
    assert first.stats.attrs["guide"] == guide


@pytest.mark.parametrize(("particles", "least", "most"), [(None, 3, 20), (8, 1, 1)])
def test_calls_take_more_particles_than_a_quiet_source_unless_declared(particles, least, most):
    nonlinear = {"diffusion": lambda x, t: pt.sqrt(1 + 0.01 * x * x), "guide": "all"}
    result = models.multilevel(models.ou(particles=particles, **nonlinear), rmse=0.05)
    run = read_result(result)
    source, calls = (each.stats.attrs for each in (run.levels[0], [*run.levels, *run.checks][-1]))
    assert calls["kind"] == "reweighted"
    assert least <= calls["particles"] / source["particles"] <= most


def test_a_first_level_that_is_a_poor_match_gives_way():
    result = models.multilevel(models.ou(scheme="euler", level=0), rmse=RMSE)
    assert models.settings(result)["levels"][0] > 0
    table = ml.summary(result)
    models.assert_close(
        table["mean"], models.posterior(models.ou).mean, table["rmse"], error_below=0.021
    )


@pytest.mark.parametrize("seed", [2, 20])
def test_mass_beyond_the_limit_of_stability_is_found(seed):
    model, exact = models.stiff()
    result = models.multilevel(model, random_seed=seed)
    row = ml.summary(result).loc["rate"]
    models.assert_close(row["mean"], exact, row["rmse"], error_below=1.7)
    # Level 7's weights are nearly equal, but it lacks a tail that is worth the whole error.
    assert models.settings(result)["levels"][0] >= 8


def test_weights_that_turn_poor_as_a_level_grows_are_replaced(model, monkeypatch):
    def poor_when_long(record):
        is_long = record.source and record.stats.sizes["draw"] > 32
        return "Poor." if is_long and record.source.level == 2 else None

    for module in (levels, soundness):
        monkeypatch.setattr(module, "describe_weights", poor_when_long)
    assert models.settings(models.multilevel(model, rmse=RMSE))["levels"][0] == 3


@pytest.mark.parametrize(
    ("log_weights", "is_poor"),
    [
        (lambda z: 0.5 * z, False),
        (lambda z: 1.5 * z, True),
        (lambda z: np.log1p(1e-9 * np.exp(z**2)), False),  # A heavy tail, on nearly equal weights.
        (lambda z: np.log1p(np.minimum(0.002 * np.exp(z**2), 12)), True),
    ],
)
def test_poor_weights_are_told_from_harmless_ones(result, log_weights, is_poor):
    record = read_result(result).levels[-1]
    picks = {"draw": np.arange(1000) % record.stats.sizes["draw"]}
    stats = record.stats.isel(picks)
    stats["log_weight_fine"].values = log_weights(np.random.default_rng(0).normal(size=(4, 1000)))
    message = health.describe_weights(replace(record, draws=record.draws.isel(picks), stats=stats))
    assert bool(message) == is_poor
