import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_mlsrk as ml
from pymc_mlsrk.model.series import find_series
from pymc_mlsrk.results.channels import measured_states
from tests import models


def test_the_state_that_each_channel_is_centred_on():
    def channels(x, scale, weight):
        return [
            (pm.Normal.dist(x[1], scale), [1]),
            (pm.Normal.dist(x[::-1], 1), [1, 0]),
            (pm.MvNormal.dist(x, np.eye(2)), [0, 1]),
            (pm.StudentT.dist(4, mu=x[0], sigma=scale), [0]),
            (pm.Poisson.dist(x[1] + 1e-6), [1]),
            (pm.NegativeBinomial.dist(mu=x[0], alpha=scale), [0]),
            (pm.LogNormal.dist(pm.math.log(x[1]), scale), [1]),
            (pm.Gamma.dist(mu=x[0], sigma=scale), [0]),
            (pm.Censored.dist(pm.Normal.dist(x[1]), 0, 5), [1]),
            (pm.TruncatedNormal.dist(x[0], 1, lower=0), [0]),
            (pm.Normal.dist(0, pm.math.exp(x[0] / 2)), [-1]),
            (pm.Normal.dist(scale * x[0]), [-1]),
            (pm.Normal.dist(weight * x[0]), [-1]),
            (pm.Normal.dist(x[0] + scale), [-1]),
            (pm.Normal.dist(x[0] + x[1]), [-1]),
            (pm.LogNormal.dist(x[0]), [-1]),
            (pm.Poisson.dist(pm.math.exp(x[0])), [-1]),
        ]

    expected = []

    def observation(x, t, weight):
        parts, states = zip(*channels(x, scale, weight), strict=True)
        expected[:] = itertools.chain(*states)
        return list(parts)

    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        models.declare_ou(
            x0=[1.0, 1.0],
            observation=observation,
            times=[1, 2, 3],
            observed=None,
            per_observation={"weight": [1.0, 1.0, 2.0]},
        )
    assert measured_states(find_series(model, observed=False)[0].sde).tolist() == expected


def paths_of(state, data, times=None, **attrs):
    """Return draws about one state's path, laid out as `sample_paths` does."""
    draws = state + 0.1 * np.random.default_rng(0).normal(size=(1, 50, len(state)))
    coords = {
        "time": np.arange(len(state)) if times is None else times,
        "y_observed": (("time", "channel"), data[:, None], attrs),
    }
    return xr.Dataset({"y": (("chain", "draw", "time"), draws)}, coords)


WAVE, NOISE = np.sin(np.arange(40) / 3), np.random.default_rng(1).normal(size=40)


@pytest.mark.parametrize(
    ("state", "data", "attrs", "shared"),
    [
        (WAVE, WAVE + 3 * NOISE, {"measured_state": np.array([0])}, True),
        (WAVE, WAVE + 3 * NOISE, {"measured_state": np.int64(0)}, True),
        (WAVE, WAVE, {"measured_state": np.array([-1])}, False),
        (WAVE, WAVE, {"measured_state": np.array([1])}, False),  # That state was dropped.
        (100 * WAVE, WAVE, {"measured_state": np.array([0])}, False),  # Its units were changed.
        (WAVE, WAVE + 0.3 * NOISE, {}, True),
        (WAVE / 5, NOISE * np.exp(WAVE / 10), {}, False),
        (WAVE, 2 * WAVE, {}, False),
        (WAVE, WAVE + 0.4, {}, False),
        (WAVE, np.nan * WAVE, {}, False),
    ],
)
def test_data_share_a_panel_only_with_the_state_that_they_measure(state, data, attrs, shared):
    panels = ml.plot_paths(paths_of(state, data, **attrs)).axes
    assert [axes.get_ylabel() for axes in panels] == (["y"] if shared else ["y", "data"])
    np.testing.assert_array_equal(panels[-1].lines[-1].get_ydata(), data)


def time_axes(times):
    """Yield the drawn time axis of each figure that has one."""
    values = WAVE[: len(times)]
    table = pd.DataFrame({"ess": 2 + values, "log_likelihood": values, "lost": 0}, index=times)
    for figure in (ml.plot_filter(table), ml.plot_paths(paths_of(values, values, times))):
        figure.draw_without_rendering()
        yield figure.axes[-1]


@pytest.mark.parametrize(
    ("times", "label", "first"),
    [
        (
            pd.date_range("2021-06-01 12:00", periods=10, freq="h", tz="Asia/Tokyo"),
            "time (Asia/Tokyo)",
            "12:00",
        ),
        (pd.date_range("1978-01-22", periods=14), "time", "23"),
        (pd.period_range("2020-01", periods=9, freq="M"), "time", "2020"),
        (pd.to_timedelta(range(0, 40, 4), "h"), "time (hours)", "0"),
    ],
)
def test_times_are_labelled_in_their_own_terms_and_without_overlap(times, label, first):
    for axes in time_axes(times):
        low, high = axes.get_xlim()
        ticks = [each for each in axes.get_xticklabels() if low <= each.get_position()[0] <= high]
        assert (axes.get_xlabel(), ticks[0].get_text()) == (label, first)
        boxes = [each.get_window_extent() for each in ticks]
        assert not any(left.overlaps(right) for left, right in itertools.pairwise(boxes))


@pytest.mark.parametrize(
    ("plan", "fills"), [({"levels": (3, 3), "draws": 500}, ["0.3"]), ({}, ["0.3", "white"])]
)
def test_a_single_level_has_a_key_to_its_markers(plan, fills):
    result = models.multilevel(models.ou(scheme="rk4", level=4), **plan)
    assert len(ml.level_summary(result)) == 1
    [key] = ml.plot_levels(result).legends
    assert [marker.get_markerfacecolor() for marker in key.legend_handles] == fills
    assert ("check the bias" in key.get_texts()[-1].get_text()) == (len(fills) == 2)
