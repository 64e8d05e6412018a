"""What release ceb75b9 stored still opens, replays its paths, and can be extended."""

import functools
import shutil
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_mlsrk as ml
from pymc_mlsrk.compat import groups_of
from tests import models, moments, second_release

FORMAT_2 = Path(__file__).parent / "format2"
each_case = pytest.mark.parametrize("name", second_release.CASES)
model = functools.cache(second_release.model)


def stored(name, kind):
    return az.from_netcdf(FORMAT_2 / name / f"{kind}.nc")


@each_case
@pytest.mark.parametrize("kind", ["trace", "result"])
def test_the_paths_replay(name, kind):
    expected = np.load(FORMAT_2 / name / f"{kind}-paths.npy")
    replayed = second_release.replay(stored(name, kind), model(name))
    np.testing.assert_allclose(replayed, expected, rtol=0, atol=1e-8)


@each_case
def test_a_result_gives_the_same_estimates(name):
    expected, columns = pd.read_csv(FORMAT_2 / name / "summary.csv", index_col=0), ["mean", "sd"]
    np.testing.assert_allclose(ml.summary(stored(name, "result"))[columns], expected[columns])


@each_case
def test_a_checkpoint_keeps_its_draws_and_extends(name, tmp_path):
    shutil.copytree(FORMAT_2 / name / "checkpoint", tmp_path, dirs_exist_ok=True)
    before = stored(name, "result")
    with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):  # It is short.
        longer = second_release.run(model(name), tmp_path, rmse=0.015)
    first = f"level_{models.settings(before)['levels'][0]}"
    old, new = (groups_of(each)[first]["rate"].values for each in (before, longer))
    assert new.shape[1] >= old.shape[1]
    np.testing.assert_allclose(new[:, : old.shape[1]], old)
    assert ml.summary(longer)["rmse"].max() <= 0.0153


@pytest.mark.parametrize("name", ["linear-default", "linear-counts", "change-point", "no-noise"])
def test_extracted_draws_replay_by_their_keys_alone(name):
    """`az.extract` drops the stored likelihood, so only the keys say which steps were taken."""
    expected = np.load(FORMAT_2 / name / "trace-paths.npy")
    draws = az.extract(stored(name, "trace").sel(draw=slice(7)))
    replayed = ml.sample_paths(draws, model=model(name))["y"].transpose("sample", ...)
    np.testing.assert_allclose(replayed, np.concatenate(expected), rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["linear-default", "linear-counts", "change-point", "no-noise"])
def test_refine_does_not_reuse_draws_made_with_other_steps(name):
    result = ml.refine(stored(name, "trace"), rmse=0.05, model=model(name), **models.QUIET)
    assert "an earlier release made it" in models.settings(result)["trace"]


@pytest.mark.parametrize(("name", "noise"), [("linear-default", 0.6), ("no-noise", 0.0)])
def test_refine_gives_the_exact_answer(name, noise):
    seen = ~np.isnan(second_release.DATA)
    times, y = np.array(second_release.TIMES)[seen], second_release.DATA[seen]
    rates = np.exp(np.linspace(-1.8, 1.5, 34))
    logs = [
        moments.log_likelihood(
            lambda t, rate=rate: ([[-rate]], [0.5], [[noise]]), times, y, mean=[0.5], error=0.3
        )
        for rate in rates
    ]
    exact = np.average(rates, weights=np.exp(logs) * stats.norm.pdf(np.log(rates), 0, 0.3))
    result = ml.refine(stored(name, "trace"), rmse=0.002, model=model(name), **models.QUIET)
    table = ml.summary(result)
    assert (table["bias"] == 0).all()
    models.assert_close(table["mean"], exact, table["rmse"], error_below=0.0021)
