"""No subject gets another's values in silence."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr

import pymc_mlsrk as ml
from tests import models

ROWS = pd.DataFrame({"id": [2, 0, 1] * 2, "t": [1, 1, 1, 2, 2, 2], "w": [10.0, 0, 5] * 2})
SORTED, FIRST = {"subject": [0, 1, 2]}, {"subject": [2, 0, 1]}


def panel(own=None, coords=None, rows=ROWS, **options):
    with pm.Model(coords=coords) as model:
        arguments = {
            "drift": lambda x, t, b: b,
            "sigma": 0,
            "subjects": rows["id"],
            "times": rows["t"],
            "observed": np.zeros(len(rows)),
            "per_subject": {"b": (own or by_dims)()},
        }
        models.declare_ou(**arguments | options)
    return model


def by_dims():
    return pm.Normal("z", dims="subject")


def by_shape():
    return pm.Normal("z", shape=3)


def centred():
    z = by_dims()
    return z - z.mean()


def labelled():
    return ROWS.groupby("id")["w"].first()


BY_SUBJECT = ROWS.set_index(["id", "t"])["w"].sort_index()
CROSSED = "subject 2 gets the row that the dimension 'subject' calls"


@pytest.mark.parametrize(
    ("own", "options", "message"),
    [
        (by_dims, {"coords": SORTED}, CROSSED),
        (centred, {"coords": SORTED}, CROSSED),
        (by_dims, {"coords": {"subject": list("012")}}, CROSSED),
        (lambda: by_dims()[:3], {"coords": {"subject": [0, 1, 2, 7]}}, CROSSED),
        (lambda: pm.Data("w", [0.0, 5, 10], dims="subject"), {"coords": SORTED}, CROSSED),
        (by_shape, {}, "subject 2 gets row 0 of 'z', but their labels number them"),
        (lambda: [0, 5, 10], {}, "first appearance, which begins [2, 0, 1]"),
        (labelled, {"t0": [0, 0.5, 1]}, "t0 is matched to the subjects in order"),
        (lambda: ROWS["w"], {}, "indexed by row numbers, 0 to 5"),
        (lambda: ROWS.drop_duplicates("id")["w"], {}, "indexed by row numbers, 0 to 2"),
        (labelled, {"per_subject": pl.DataFrame({"b": [10, 0, 5]})}, "indexed by row numbers"),
        (labelled, {"observed": BY_SUBJECT}, "Row 0 of observed is labelled 0, but subjects[0]"),
    ],
)
def test_a_doubtful_order_warns(own, options, message):
    with pytest.warns(ml.MLSRKWarning, match=re.escape(message)):
        panel(own, **options)


@pytest.mark.parametrize(
    ("own", "coords"),
    [(by_dims, FIRST), (lambda: by_dims()[[2, 0, 1]], SORTED), (by_shape, FIRST)],
)
def test_a_sound_order_is_silent_and_right(own, coords):
    z = 5.0 * np.array(coords["subject"])
    paths = ml.simulate({"z": z}, model=panel(own, coords), random_seed=0)
    np.testing.assert_allclose(paths["y"], ROWS["w"] * ROWS["t"], atol=1e-12)


def test_two_panels_that_share_a_variable_must_agree_on_its_order():
    common = {"drift": lambda x, t, b: b, "times": [1, 1], "observed": [0, 0]}
    with pm.Model():
        own = {"b": pm.Normal("z", shape=2)}
        models.declare_ou(**common, subjects=["a", "b"], per_subject=own)
        with pytest.warns(ml.MLSRKWarning, match="subject 'b' gets row 0 of 'z'"):
            models.declare_ou(**common, name="v", subjects=["b", "a"], per_subject=own)


def test_swapped_levels_are_refused():
    with pytest.raises(ValueError, match="the subject must come first"):
        panel(labelled, impulses={0: BY_SUBJECT.swaplevel()})


def trace_for(subjects, dim="subject"):
    shape, coords = (1, 1, len(subjects)), {"chain": [0], "draw": [0], "subject": subjects}
    keys = ("chain", "draw", "subject"), np.ones(shape, int)
    return xr.Dataset({"z": (("chain", "draw", dim), np.zeros(shape)), "y_key": keys}, coords)


@pytest.mark.parametrize(
    "use", [ml.sample_paths, ml.simulate, ml.one_step, lambda trace: ml.forecast(trace, [3])]
)
def test_a_trace_for_more_subjects_is_refused(use):
    with panel(coords=FIRST), pytest.raises(ValueError, match=r"'z' have shape \(4,\).*subject"):
        use(trace_for([2, 0, 1, 3]))


def test_values_for_subjects_in_another_order_warn():
    message = "has the label 0 where this model has 2"
    for own, given in [
        (by_dims, trace_for([0, 1, 2])),
        (by_shape, trace_for([0, 1, 2], "z_dim_0")),
        (by_dims, trace_for([0, 1, 2]).mean(["chain", "draw"])),
        (by_dims, {"z": labelled()}),
    ]:
        with pytest.warns(ml.MLSRKWarning, match=message):
            ml.simulate(given, model=panel(own, FIRST))
