"""Polars, pyarrow and xarray give what pandas gives."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest

from pymc_mlsrk.model.inputs.clock import as_index
from pymc_mlsrk.model.inputs.data import to_floats
from tests import models

DAYS = pd.date_range("2024-03-09", periods=4, tz="America/New_York", unit="us")
FRAME = pd.DataFrame(
    {"when": DAYS, "y": [0.5, None, -0.2, 1], "rain": [0.0, 3, 1, 2], "sd": [1, 2, 1, 3]}
)
COLUMNS = [pl.Series, pa.array, lambda values: pa.chunked_array([values])]


def arrow_in_pandas(values):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values)))


def estimate(**options):
    model = models.fixed_ou(
        drift=lambda x, t, rain: rain - x + t,
        observation=lambda x, t, sd: pm.Normal.dist(x, sd),
        **options,
    )
    return models.one_estimate(model)


def by_pandas(frame, **options):
    return estimate(
        times=frame.when,
        observed=frame.y,
        covariates=frame.set_index("when")[["rain"]],
        per_observation=frame[["sd"]],
        **options,
    )


@pytest.mark.parametrize("column", [*COLUMNS, arrow_in_pandas])
@pytest.mark.parametrize(
    "times",
    [DAYS, DAYS.tz_localize(None), DAYS.date, DAYS - DAYS[0], np.arange(4)],
    ids=["zoned", "naive", "dates", "durations", "numbers"],
)
def test_a_column_of_times_keeps_its_values_and_zone(column, times):
    index, expected = as_index("times", column(times.tolist())), as_index("times", times)
    assert list(index) == list(expected)
    assert str(getattr(index, "tz", None)) == str(getattr(expected, "tz", None))


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("one", [1, 1.0, True, decimal.Decimal(1)])
def test_a_null_is_missing(column, one):
    np.testing.assert_array_equal(to_floats("observed", column([one, None])), [1, np.nan])


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, pa.RecordBatch.from_pandas])
def test_frames_with_a_zone(convert):
    frame, options = convert(FRAME), {"t0": "2024-03-09", "time_unit": "D"}
    assert by_pandas(FRAME, **options) == estimate(
        times=frame["when"],
        observed=frame.select(["y"]),
        covariates=frame.select(["when", "rain"]),
        per_observation=frame.select(["sd"]),
        **options,
    )


def test_covariates_with_numbers_for_times():
    numbered = FRAME.assign(when=[0, 0.5, 2, 3])
    frame = pl.from_pandas(numbered)
    options = {"times": frame["when"], "observed": frame["y"], "per_observation": frame[["sd"]]}
    forms = [
        frame[["rain", "when"]],
        {"rain": (frame["when"], frame["rain"])},
        numbered.set_index("when")[["rain"]].to_xarray(),
    ]
    assert [estimate(covariates=form, **options) for form in forms] == [by_pandas(numbered)] * 3
    with pytest.raises(ValueError, match="not clear which holds its times"):
        estimate(covariates=frame[["rain"]], **options)


@pytest.mark.parametrize("column", COLUMNS)
def test_x0_as_a_column(column):
    estimates = [models.one_estimate(models.fixed_ou(x0=x0)) for x0 in (column([2]), [2])]
    assert estimates[0] == estimates[1]


def test_a_lazy_frame_is_refused():
    with pytest.raises(TypeError, match=r"observed is a LazyFrame.*collect"):
        models.fixed_ou(observed=pl.LazyFrame({"y": models.OU_DATA}))
