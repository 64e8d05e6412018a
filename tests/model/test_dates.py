"""Lengths of time mean what they say, and dates may span any number of centuries."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_mlsrk as ml
from pymc_mlsrk.model.inputs.clock import Clock
from tests import models

DAYS = pd.date_range("2024-01-01", periods=2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("unit", "hours"),
    [
        ("P0.5D", 12),
        ("PT0,5H", 0.5),
        ("P1.5W", 252),
        ("PT30M", 0.5),
        ("P1DT1H30M", 25.5),
        ("1 days 06:00:00", 30),
        ("d", 24),
        ("2w", 336),
        ("6H", 6),
    ],
)
def test_a_unit_has_its_length(unit, hours):
    assert Clock(DAYS, None, unit).declared[1] == pytest.approx(24 / hours, rel=1e-12)


@pytest.mark.parametrize("unit", ["P1M", "P3M1D", "P1Y", "P", "1,5h", "1 5h", "1.5.2h"])
def test_a_unit_that_pandas_would_misread_is_refused(unit):
    with pytest.raises(ValueError, match=re.escape(f"time_unit={unit!r} is not a fixed")):
        Clock(DAYS, None, unit)
    with pytest.raises(ValueError, match=re.escape(f"dt={unit!r} is not a fixed")):
        Clock(DAYS, None, "D").span("dt", unit)
    with pytest.raises(ValueError, match="give a duration"):
        Clock(DAYS - DAYS[0], f"-{unit}", "D")


def test_minutes_that_may_be_months_warn_and_a_bare_number_is_no_start():
    with pytest.warns(ml.MLSRKWarning, match="reads time_unit='1m' as minutes"):
        Clock(DAYS, None, "1m")
    with pytest.raises(ValueError, match="reads t0='-5' as nanoseconds"):
        Clock(DAYS - DAYS[0], "-5", "D")
    assert Clock(DAYS - DAYS[0], "0", "D").declared[1] == 1


@pytest.mark.parametrize(("first", "unit"), [(1700, "ns"), (1000, "s")])
def test_dates_over_centuries(first, unit):
    days = np.array([f"{year}-01-01" for year in (first, 2000, 2001, 2200)], "M8[D]")
    dates = pd.DatetimeIndex(days.astype(f"M8[{unit}]"))
    observed = pd.Series(np.zeros(3), dates[:3])
    model = models.fixed_ou(
        drift=lambda x, t: 1.0,
        sigma=0,
        times=dates[:3],
        t0=None,
        time_unit="365.25D",
        observed=observed,
        level=0,
    )
    years = (days - days[0]).astype(float) / 365.25
    trace = xr.Dataset({"y_key": (("chain", "draw"), [[1]])}, {"chain": [0], "draw": [0]})
    paths = ml.sample_paths(trace, every_step=True, model=model)
    np.testing.assert_allclose(paths["y"].sel(time=dates[1:3]).values.ravel(), years[1:3])
    ahead = ml.forecast(trace, dates[3:], model=model)
    assert ahead["y"].item() == pytest.approx(years[3])
    ml.plot_paths(paths, ahead)
