"""A stored run keeps its own steps, where float32 event times are now moved onto rows."""

import functools
import shutil
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk import legacy
from pymc_mlsrk.compat import groups_of
from pymc_mlsrk.model.series import find_series
from tests import models, unaligned

STORED = Path(__file__).parent / "format2" / "float32-events"
EARLIER = "comes from an earlier release"
each_case = pytest.mark.parametrize("name", unaligned.CASES)
model = functools.cache(unaligned.model)


def with_warnings(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as said:
        return function(*arguments, **options), " ".join(str(each.message) for each in said)


@each_case
@pytest.mark.parametrize("kind", ["trace", "result"])
def test_the_paths_replay(name, kind):
    with pytest.warns(ml.MLSRKWarning, match=f"The trace {EARLIER}") as said:
        paths = ml.sample_paths(az.from_netcdf(STORED / name / f"{kind}.nc"), model=model(name))
    assert len([each for each in said if each.category is ml.MLSRKWarning]) == 1
    expected = np.load(STORED / name / f"{kind}-paths.npy")
    np.testing.assert_allclose(paths["y"], expected, rtol=0, atol=1e-8)


@each_case
def test_a_checkpoint_keeps_its_draws_and_extends(name, tmp_path):
    shutil.copytree(STORED / name / "checkpoint", tmp_path, dirs_exist_ok=True)
    longer, said = with_warnings(unaligned.run, model(name), tmp_path, draws=30)
    assert f"The checkpoint {EARLIER}" in said
    before = az.from_netcdf(STORED / name / "result.nc")
    old, new = (groups_of(each)["level_0"]["scale"].values for each in (before, longer))
    assert new.shape[1] == 30
    np.testing.assert_allclose(new[:, :20], old)


def test_a_new_run_has_the_present_form(tmp_path):
    for draws in (20, 30):
        result, said = with_warnings(unaligned.run, model("dose"), tmp_path, draws)
        assert EARLIER not in said
    assert EARLIER not in with_warnings(ml.sample_paths, result, model=model("dose"))[1]


def test_a_checkpoint_that_no_form_fits_is_refused(tmp_path):
    shutil.copytree(STORED / "held" / "checkpoint", tmp_path, dirs_exist_ok=True)
    with pytest.raises(ValueError, match="is from another run"):
        unaligned.run(model("dose"), tmp_path)


def test_a_model_that_the_earlier_release_refused_has_no_former_form():
    dose_before_t0 = {"t0": 0.7, "impulses": {0: (np.float32([0.7]), [1.0])}}
    declared = models.fixed_ou(times=[1.0, 2.0], observed=[0.3, 0.4], **dose_before_t0)
    assert not legacy.former_forms(find_series(declared))
