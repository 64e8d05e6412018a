"""What is refused, and what is warned of."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml
from tests import models

TAKES_U = {"drift": lambda x, t, u: u - x}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"impulses": {0: ([2, 1], [1, 1])}}, "the times of impulses[0][1] is 1, earlier than"),
        ({"impulses": {0: ([1, np.inf], [1, 1])}}, "the times of impulses[0][1] is inf"),
        ({"impulses": {0: ([1, 2], [1, np.nan])}}, "impulses[0][1] is nan"),
        ({"impulses": {0: ([1, 2], [1, 2, 3])}}, "give a row for each of its 2 times"),
        ({"impulses": {0: ([1], [[1, 2]])}}, "give one a time"),
        ({"impulses": {"gut": ([1], [1])}}, "impulses names the state 'gut'"),
        ({"impulses": {0: [1, 2]}}, "must be a Series indexed by time"),
        ({"impulses": ([1], [1])}, "give a dict from each state"),
        ({"impulses": {0: (pt.arange(3.0), 1)}}, "must be fixed"),
        ({"impulses": {0: ([0], [1])}, "t0": None}, "at t=0, before t0, which is t=1"),
        ({"accumulators": {0: [3, 1]}}, "accumulators[0][1] is 1, earlier than"),
        ({"accumulators": {0: [np.nan]}}, "accumulators[0][0] is nan"),
        ({"accumulators": {"C": None}}, "accumulators names the state 'C'"),
        ({"bounds": {0: (1, 1)}}, "bounds[0]=(1, 1) is not allowed: low must be less"),
        ({"bounds": {0: (np.nan, 1)}}, "low must be less"),
        ({"bounds": {0: 1}}, "is not a pair"),
        ({"bounds": (0, 1)}, "is not a dict"),
        ({"bounds": {0: (0, pt.scalar())}}, "a bound that is a parameter"),
        ({"bounds": {"p": (0, 1)}}, "bounds names the state 'p'"),
        ({"bounds": {0: (0.5, 1)}}, "x0 is 0 for the state 0, outside its bounds, (0.5, 1)"),
        (TAKES_U | {"covariates": {"u": ml.Held([1, 2], [1, 2])}}, "but is needed from t=0"),
        (TAKES_U | {"covariates": {"u": ml.Held([0, 2], [1, np.inf])}}, "['u'][1] is inf"),
    ],
)
def test_bad_input_is_refused_by_name(options, message):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=re.escape(message)):
        models.declare_ou(**options)
    assert not model.named_vars


def test_held_needs_times():
    with pytest.raises(TypeError, match=r"give Held\(times, values\)"):
        ml.Held([1, 2])


def test_no_doses_and_late_doses_change_nothing():
    expected = models.one_estimate(models.fixed_ou())
    for table in (([], []), pd.Series([], dtype=float), ([25, 40], 3.0)):
        assert models.one_estimate(models.fixed_ou(impulses={0: table})) == expected


def counts(seen, **options):
    days = np.arange(1, 29)
    data = np.c_[np.full(28, 100.0), np.where(seen(days), 14, np.nan)]
    return models.fixed_ou(
        drift=lambda x, t: [100, 2],
        sigma=0,
        observation=lambda x, t: pm.Poisson.dist(x),
        x0=[0, 0],
        states=["cases", "deaths"],
        times=days,
        observed=data,
        **{"accumulators": ["cases", "deaths"]} | options,
    )


@pytest.mark.parametrize("seen", [lambda day: day % 7 == 0, lambda day: day % 7 > 1])
def test_a_regularly_missing_total_warns(seen):
    with pytest.warns(ml.MLSRKWarning, match="Channel 1.*accumulators={'deaths': report_times}"):
        counts(seen)


def test_a_few_missing_totals_or_their_own_windows_do_not(recwarn):
    counts(lambda day: ~np.isin(day, [3, 11, 13]))
    model = counts(lambda day: day % 7 == 0, accumulators={"cases": None, "deaths": [7, 14, 21]})
    assert not [each for each in recwarn if each.category is ml.MLSRKWarning]
    peaks = 28 * pm.logp(pm.Poisson.dist(100.0), 100) + 4 * pm.logp(pm.Poisson.dist(14.0), 14)
    assert models.one_estimate(model) == pytest.approx(peaks.eval(), abs=1e-3)


def test_bursts_of_times_warn_with_a_dt():
    times = (np.arange(1, 6)[:, None] * 24 + np.arange(5) / 4).ravel()
    with pytest.warns(ml.MLSRKWarning, match="come in bursts.*is 0.25.*dt=23"):
        models.fixed_ou(times=times)
    models.fixed_ou(times=times, dt=0.25)
    models.fixed_ou(t0=-1000)


def test_a_rough_covariate_warns_of_its_cost():
    table = np.linspace(0, 25, 5000), np.random.default_rng(0).normal(size=5000)
    with pytest.warns(ml.MLSRKWarning, match=r"covariates\['u'\] has .* sharp corners"):
        models.fixed_ou(**TAKES_U, covariates={"u": table})
