"""Tables that do not cover a subject's data, or a forecast."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_mlsrk as ml
from tests import models

WEEKS = 7.0 * np.arange(1, 5)
PANEL = {"subjects": list("aabb"), "times": [1, 2, 2, 3], "observed": np.zeros(4)}


def totals(times=WEEKS, **options):
    """A state that grows by one in a unit of time."""
    growth = {"drift": lambda x, t: 1.0, "sigma": 0, "observed": np.full(len(times), np.nan)}
    return models.fixed_ou(**growth, times=times, **options)


def forecast(model, times):
    trace = xr.Dataset({"y_key": (("chain", "draw"), [[1]])}, {"chain": [0], "draw": [0]})
    return ml.forecast(trace, times, model=model)["y"].values.ravel()


def test_a_common_dose_before_a_subjects_start_warns():
    with pytest.warns(ml.MLSRKWarning, match="1 of them miss its impulse at t=0.*'b' is t=1"):
        models.fixed_ou(**PANEL, t0=[0, 1], impulses={0: ([0], 5.0)})
    models.fixed_ou(**PANEL, t0=[0, 1], impulses={0: ([1], 5.0)})


def test_a_forecast_beyond_the_reset_times_warns():
    model = totals(accumulators={0: WEEKS})
    np.testing.assert_allclose(forecast(model, [30, 35]), [2, 7])
    for times in ([35, 42], [42]):
        with pytest.warns(ml.MLSRKWarning, match="ends at t=28, so the forecasts up to t=42"):
            forecast(model, times)
    longer = totals(accumulators={0: [*WEEKS, 35]})
    np.testing.assert_allclose(forecast(longer, [35, 42]), [7, 7])


def test_data_beyond_the_reset_times_warn():
    with pytest.warns(ml.MLSRKWarning, match="ends at t=14, so the data up to t=28"):
        totals(accumulators={0: WEEKS[:2]})
    totals(times=[2, 4, 8, 24], accumulators={0: [2, 4, 8]})
    with pytest.warns(ml.MLSRKWarning, match="subject 'b' has no reset times"):
        models.fixed_ou(**PANEL, accumulators={0: pd.MultiIndex.from_tuples([("a", 1)])})


def test_forecast_times_in_single_precision_keep_their_order_with_events():
    model = totals(times=[0.1], impulses={0: ([0.3], 5.0)})
    ahead = forecast(model, np.array([0.1, 0.3, 0.7], "f2"))
    np.testing.assert_allclose(ahead, [0.1, 0.3, 5.7], atol=1e-3)
    with pytest.raises(TypeError, match="times is a variable"):
        forecast(model, pm.Uniform.dist(1, 2, shape=1))
