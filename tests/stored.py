"""Write or check a result and a checkpoint: `python -m tests.stored write|read FOLDER`."""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import arviz as az
import pandas as pd

import pymc_mlsrk as ml
from pymc_mlsrk.multilevel.execution import workers
from tests import models


def _run(checkpoint, draws=40):
    days = pd.date_range("2024-01-02", periods=3, tz="UTC")
    observed = pd.DataFrame({"level": [0.3, None, -0.4]})
    model = models.ou(times=days, t0="2024-01-01", time_unit="D", observed=observed, guide="auto")
    with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):  # It is far too short.
        return models.multilevel(
            model, levels=(1, 2), draws=draws, chains=2, tune=50, checkpoint=checkpoint
        )


def write(folder):
    result = _run(folder / "checkpoint")
    (folder / "checkpoint" / "lock").unlink(missing_ok=True)
    result.to_netcdf(
        folder / "result.nc", **({} if hasattr(result, "children") else {"compress": False})
    )
    ml.summary(result).to_csv(folder / "summary.csv")


def read(folder):
    loaded = az.from_netcdf(folder / "result.nc")
    expected = pd.read_csv(folder / "summary.csv", index_col=0)
    pd.testing.assert_frame_equal(ml.summary(loaded), expected, rtol=1e-9)
    pd.testing.assert_frame_equal(expected, ml.summary(loaded), rtol=1e-9)
    assert list(ml.level_summary(loaded)["draws"]) == [40, 40]
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(folder / "checkpoint", scratch, dirs_exist_ok=True)
        with mock.patch.object(workers, "perform", side_effect=AssertionError("sampled again")):
            models.assert_same_run(_run(scratch), loaded)
        assert list(ml.level_summary(_run(scratch, draws=60))["draws"]) == [60, 60]


if __name__ == "__main__":
    {"write": write, "read": read}[sys.argv[1]](Path(sys.argv[2]))
