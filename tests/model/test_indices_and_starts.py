"""Held covariates as indices, and starts that cannot be drawn."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mlsrk as ml

DAYS, EFFECTS = np.arange(10), np.array([0.5, -1.0, 2.0])
SDS = pt.as_tensor([1.0, 2.0])


def declare(**options):
    defaults = {
        "drift": lambda x, t: 0.0,
        "diffusion": lambda x, t: 0.0,
        "observation": lambda x, t: pm.Normal.dist(x, 1),
    }
    rest = {"x0": 0.0, "times": DAYS, "observed": np.zeros(10), "level": 0, "guide": "off"}
    ml.ObservedSDE("y", **defaults | rest | options)


@pytest.mark.parametrize("given", [np.asarray, lambda values: pm.Data("days", values)])
def test_held_whole_numbers_index(given):
    with pm.Model():
        effects = pm.Normal("effects", shape=3)
        declare(
            drift=lambda x, t, day, dose: effects[day - 1] * dose**-1,
            observation=lambda x, t, day, kind: pm.Normal.dist(x + effects[day - 1], SDS[kind]),
            covariates={"day": ml.Held(DAYS, given(DAYS % 3 + 1)), "dose": ml.Held([0], [2])},
            per_observation={"kind": DAYS % 2},
        )
        [found] = ml.log_likelihood({"effects": EFFECTS}, random_seed=0)
    daily = EFFECTS[DAYS % 3]
    means = (daily.cumsum() - daily) / 2 + daily
    assert found == pytest.approx(stats.norm.logpdf(0, means, 1 + DAYS % 2).sum())


@pytest.mark.parametrize(
    ("day", "error", "message"),
    [
        (ml.Held(DAYS, DAYS % 3 + 1), ValueError, r"covariates\['day'\] holds 3, which is out of"),
        (ml.Held(DAYS, DAYS / 9), TypeError, "whole numbers in an ml.Held"),
        ((DAYS, DAYS % 3), TypeError, "whole numbers in an ml.Held"),
    ],
)
def test_what_cannot_index_is_refused(day, error, message):
    with pm.Model(), pytest.raises(error, match=message):
        declare(drift=lambda x, t, day: pt.as_tensor(EFFECTS)[day], covariates={"day": day})


@pytest.mark.parametrize(
    "x0",
    [
        pm.Flat.dist,
        lambda: [0.0, 1 + pm.HalfFlat.dist()],
        lambda: pm.Normal.dist(pm.Flat.dist(), pm.HalfNormal("sd")),
        lambda: pm.CustomDist.dist(logp=lambda value: -(value**2)),
        lambda: pm.CustomDist.dist(dist=lambda size: pm.Flat.dist(size=size)),
    ],
)
def test_a_start_that_cannot_be_drawn_is_refused(x0):
    with pm.Model(), pytest.raises(ValueError, match=r"x0 holds a .* cannot be drawn from"):
        declare(x0=x0())


def test_a_named_flat_start_is_a_parameter():
    with pm.Model():
        declare(x0=pm.Normal.dist(pm.Flat("start"), 1))
