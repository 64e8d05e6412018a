import json
import pickle

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_mlsrk as ml
from tests import models


def test_quantiles_match_the_exact_ones(result):
    grid, probabilities = (
        models.posterior(models.oscillator, "euler", 3),
        [0.025, 0.25, 0.5, 0.75, 0.975],
    )
    table = ml.summary(result)
    for n, name in enumerate(models.NAMES):
        exact = grid.quantiles(n, probabilities)
        found = table.loc[name, ["2.5%", "25%", "50%", "75%", "97.5%"]]
        # A normal's quantile has 1.25 to 2.7 times the error of its mean.
        errors = table.loc[name, "mcse"] * np.array([2.7, 1.4, 1.25, 1.4, 2.7])
        models.assert_close(found, exact, errors, error_below=0.06)
    dense = ml.summary(result, quantiles=np.linspace(0.001, 0.999, 300)).iloc[:, 2:-3]
    assert (np.diff(dense, axis=1) >= 0).all()


def test_the_bias_is_the_size_of_the_true_one(result):
    true = abs(
        models.posterior(models.oscillator, "euler", 3).mean
        - models.posterior(models.oscillator).mean
    )
    table = ml.summary(result)
    assert (true / 2 < table["bias"]).all()
    assert (table["bias"] < 2 * true + 0.01).all()
    np.testing.assert_allclose(table["rmse"], np.hypot(table["mcse"], table["bias"]))


def test_rows_are_labelled_as_arviz_labels_them():
    with models.ou() as model:
        model.add_coord("side", ["left", "right"])
        pm.Deterministic(
            "table", model["log_rate"] * np.arange(6).reshape(2, 3), dims=("side", None)
        )
    result = models.multilevel(model, levels=(2, 3), draws=500)
    table = ml.summary(result)
    with np.errstate(all="ignore"):
        assert set(table.index) == set(az.summary(result, kind="stats").index) - {"y_key"}
    np.testing.assert_allclose(table.loc["table[right, 1]"], 4 * table.loc["log_rate"])
    with pytest.raises(ValueError, match="var_names='rate'"):
        ml.summary(result, "rate")


@pytest.mark.parametrize("tabulate", [ml.summary, ml.level_summary])
def test_a_printed_table_shows_every_column_in_a_narrow_terminal(result, tabulate, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    table = tabulate(result)
    with pd.option_context("display.max_columns", 0):
        for text in (str(table), repr(table.round(5))):
            assert set(table.columns) <= set(text.split())
            assert max(map(len, text.splitlines())) <= 80
    with pd.option_context("display.max_columns", 4):
        assert "..." in repr(table)
    stored = pickle.dumps(table)
    assert b"mlsrk" not in stored
    pd.testing.assert_frame_equal(table, pickle.loads(stored), check_exact=True)


def test_a_plain_trace_has_no_bias_estimate(trace):
    table = ml.summary(trace)
    assert list(table.index) == models.NAMES
    np.testing.assert_allclose(
        table["mcse"], [az.mcse(trace)[n].item() for n in models.NAMES], rtol=0.01
    )
    assert table["bias"].isna().all()


def test_a_levels_trace_is_an_ordinary_arviz_object(result):
    chains = ml.level_trace(result, 2)
    assert type(chains) is type(result)
    assert float(az.rhat(chains)["log_rate"]) <= ml.level_summary(result).loc[2, "r_hat"]
    assert np.exp(chains.sample_stats["log_weight_fine"]).max() <= 2
    with pytest.raises(ValueError, match=r"level=0 was not run: choose among \[1, 2, 3\]"):
        ml.level_trace(result, 0)


def test_a_result_saves_and_loads_whole(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    loaded = az.from_netcdf(tmp_path / "result.nc")
    models.assert_same_run(loaded, result)
    for table in (ml.summary, ml.level_summary):
        pd.testing.assert_frame_equal(table(loaded), table(result), check_exact=True)
    attrs = loaded.posterior.attrs
    assert attrs["mlsrk_format_version"] == 4
    assert json.loads(attrs["mlsrk_settings"])["random_seed"] == 1
    assert json.loads(attrs["mlsrk_versions"])["pymc"] == pm.__version__
    attrs["mlsrk_format_version"] = 5
    with pytest.raises(ValueError, match="newer than this release"):
        ml.summary(loaded)
