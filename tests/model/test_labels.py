"""Labels that contradict position give a warning, and those that do not are silent."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pymc as pm
import pytest
import xarray as xr

import pymc_mlsrk as ml
from tests import models

Y = np.array([0.5, 0.1, -0.25, 1.0])
DAYS = pd.date_range("2024-03-02", periods=4)
MONTHS = pd.date_range("2023-01-01", periods=4, freq="MS")
HOURS = pd.date_range("2024-03-02", periods=4, freq="h", tz="Asia/Tokyo")
YEARS = np.arange(2001, 2005)
PAIR = {"x0": [2.0, -2.0], "states": ["prey", "pred"]}
CROSSED = {"pred": Y - 1, "prey": Y + 1}
FRAME = pd.DataFrame({"t": [2.0, 0.5, 1.5, 1.0], "y": Y})
SORTED = FRAME.sort_values("t")


def declare(**options):
    dated = np.asarray(options.get("times", 0)).dtype.kind in "mMO"
    defaults = {
        "times": range(1, 5),
        "observed": Y,
        "t0": None,
        "time_unit": "D" if dated else None,
    }
    with pm.Model(coords={"species": ["pred", "prey"]}) as model:
        models.declare_ou(**defaults | options)
    return model


def indexed(index, times):
    return {"observed": pd.Series(Y, index), "times": times}


def with_sd(sd):
    return {"per_observation": sd, "observation": lambda x, t, sd: pm.Normal.dist(x, sd)}


def with_rain(rain, times):
    return {"covariates": {"rain": rain}, "drift": lambda x, t, rain: rain - x, "times": times}


def columns(observation, table=CROSSED):
    return PAIR | {"observed": pd.DataFrame(table), "observation": observation}


CROSSING = "measures the state 'pred' in column 1, not 0"
CONTRADICTIONS = [
    *(
        (PAIR | {"observed": of(CROSSED)}, CROSSING)
        for of in (pd.DataFrame, pl.DataFrame, pa.table)
    ),
    (PAIR | {"observed": xr.DataArray(pd.DataFrame(CROSSED))}, CROSSING),
    (PAIR | {"observed": np.ones((4, 2)), "dims": ("when", "species")}, CROSSING),
    (columns(lambda x, t: pm.MvNormal.dist(x, np.eye(2) + 0.5)), CROSSING),
    (columns(lambda x, t: [pm.Normal.dist(x[0]), pm.Laplace.dist(x[1], 1)]), CROSSING),
    (
        columns(lambda x, t: pm.Normal.dist(x[1:]))
        | {"x0": [0] * 3, "states": ["a", "prey", "pred"]},
        CROSSING,
    ),
    (columns(lambda x, t: pm.Normal.dist(x / x.sum())), "states has the order ['prey', 'pred']"),
    (
        {
            "x0": [0, 0],
            "observed": pd.DataFrame({"prey": Y, "pred": Y}),
            "dims": ("when", "species"),
        },
        "the dimension 'species' has the order ['pred', 'prey']",
    ),
    (
        {"x0": [0, 0], "observed": pd.DataFrame({"a": Y, "b": Y})}
        | with_sd({"sd": pd.DataFrame({"b": Y + 1, "a": Y + 2})}),
        "per_observation['sd'] is labelled ['b', 'a']",
    ),
    *(
        (PAIR | {"x0": of(pd.Series({"pred": 1, "prey": 2})), "observed": None}, "x0 is labelled")
        for of in (pd.Series, xr.DataArray)
    ),
    (indexed(DAYS[::-1], DAYS), "Row 0 of observed is labelled 2024-03-05 00:00:00, but times[0]"),
    (indexed(DAYS.shift(1), DAYS), "is labelled 2024-03-03"),
    (indexed(DAYS.astype(str)[::-1], DAYS), "is labelled 2024-03-05"),
    (indexed(DAYS.date[::-1], DAYS), "is labelled 2024-03-05"),
    (indexed(DAYS.to_period()[::-1], DAYS), "is labelled 2024-03-05"),
    (indexed(HOURS.tz_localize(None).tz_localize("UTC"), HOURS), "00:00:00+00:00, but"),
    (indexed((DAYS - DAYS[0])[::-1], DAYS - DAYS[0]), "is labelled 3 days"),
    (indexed(DAYS[::-1], range(4)), "is labelled 2024-03-05"),
    (indexed(YEARS[::-1], YEARS), "is labelled 2004"),
    (indexed(pd.Index(YEARS + 1, name="year"), YEARS), "is labelled 2002"),
    (indexed(FRAME.t.to_numpy(), SORTED.t.to_numpy()), "is labelled 2.0"),
    ({"observed": FRAME.y, "times": SORTED.t}, "is labelled 0, but times.index[0] is 1"),
    ({"observed": xr.DataArray(Y, {"when": DAYS[::-1]}), "times": DAYS}, "Row 0 of observed"),
    *(
        (with_sd(sd) | {"times": DAYS}, "Row 0 of per_observation['sd']")
        for frame in [pd.DataFrame({"sd": Y + 1}, DAYS[::-1])]
        for sd in (frame, frame.to_xarray())
    ),
    (with_rain(pd.Series(Y), [0.5, 1, 1.5, 2]), "covariates['rain'] is indexed by row numbers"),
    (with_rain(pd.Series(Y), [0, 0, 1, 1]), "row numbers, 0 to 3"),
    (with_rain(pd.Series(np.ones(9)), [0.5, 1, 1.5, 2]), "row numbers, 0 to 8"),
    (with_rain(pd.Series(Y, [1, 3, 5, 9]), pd.Series([1, 2, 3, 4], [1, 3, 5, 9])), "1 to 9"),
]


@pytest.mark.parametrize(("options", "message"), CONTRADICTIONS)
def test_a_contradiction_is_reported(options, message):
    with pytest.warns(ml.MLSRKWarning, match=re.escape(message)):
        declare(**options)


@pytest.mark.parametrize(
    "options",
    [
        PAIR | {"observed": pd.DataFrame({"prey": Y, "pred": Y})},
        PAIR | {"observed": pd.DataFrame({"hares": Y, "lynx": Y})},
        PAIR | {"observed": None, "x0": pd.Series([1, 2], [1, 0])},
        columns(lambda x, t: pm.Normal.dist(x[::-1], x.sum() ** 2 + 1)),
        columns(lambda x, t: pm.MvNormal.dist(np.array([[0, 1], [1, 0]]) @ x, np.eye(2) + 0.5)),
        columns(lambda x, t: pm.Normal.dist(x[1]), {"pred": Y}),
        columns(lambda x, t: [pm.Normal.dist(x[1]), pm.Normal.dist(9 - x[1])]),
        indexed(DAYS, DAYS),
        indexed(DAYS, DAYS + pd.Timedelta("12h")),
        indexed(DAYS, [0, 7, 8, 9]),
        indexed(DAYS[[1, 0, 3, 2]], [0, 0, 7, 7]),
        indexed([*DAYS[:2], *HOURS[2:]], DAYS),
        indexed(MONTHS.to_period(), MONTHS + pd.offsets.MonthEnd()),
        indexed(MONTHS + pd.offsets.MonthEnd(), MONTHS),
        indexed(HOURS.tz_convert("UTC"), HOURS),
        indexed(HOURS.tz_convert(None), HOURS),
        indexed(HOURS.tz_localize(None), HOURS),
        indexed(DAYS[[0, 0, 1, 1]], DAYS[[0, 0, 1, 1]]),
        indexed(range(4), range(1, 5)),
        indexed([3, 2, 1, 0], range(4)),
        indexed(list("dcba"), DAYS),
        indexed(pd.Index(YEARS, name="year"), YEARS - 2000),
        indexed(np.arange(4.0), np.arange(4) / 2),
        indexed(np.arange(4, dtype="f4") / 10, np.arange(4) / 10),
        indexed(pd.MultiIndex.from_arrays([list("aaaa"), DAYS]), DAYS),
        indexed(DAYS[::-1], pd.Series(DAYS, DAYS[::-1])),
        {"observed": SORTED.y, "times": SORTED.t},
        with_rain(pd.Series(Y), range(4)),
        with_rain(pd.Series(np.ones(30)), [7, 14, 21, 28]),
        with_rain(pd.Series(Y).rename_axis("day"), [0.5, 1, 1.5, 2]),
        with_rain(pd.Series(Y, [0, 2, 5, 9]), [0.5, 1, 1.5, 2]),
    ],
)
def test_sound_labels_are_silent(options, recwarn):
    declare(**options)
    assert not [each for each in recwarn if each.category is ml.MLSRKWarning]


def test_the_coords_of_x0_are_compared_with_the_states():
    with pm.Model(coords={"species": ["pred", "prey"]}):
        options = PAIR | {"x0": pm.Normal("x0", dims="species"), "observed": None}
        with pytest.warns(ml.MLSRKWarning, match=r"x0 is labelled \['pred', 'prey'\]"):
            models.declare_ou(**options)


def test_positions_keep_their_meaning():
    with pytest.warns(ml.MLSRKWarning, match="matched by position"):
        labelled = declare(**indexed(DAYS[::-1], DAYS))
    assert models.one_estimate(labelled) == models.one_estimate(declare(times=DAYS))
