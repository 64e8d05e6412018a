import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.multilevel.planning import limits
from tests import models
from tests.exact import Grid


@pytest.mark.parametrize(
    ("scheme", "guide"), [("euler", "off"), ("heun", "off"), ("euler", "auto")]
)
def test_each_difference_and_the_sum_are_exact(scheme, guide):
    result = models.multilevel(models.ou(scheme=scheme, guide=guide), levels=(0, 2), draws=8000)
    grids = [models.posterior(models.ou, scheme, level) for level in range(3)]
    models.assert_levels(result, [grid.mean for grid in grids], 0.012)
    models.assert_posterior(result, grids[-1])
    np.testing.assert_allclose(ml.summary(result)["sd"], grids[-1].sd, rtol=0.1)
    assert (
        abs(az.summary(result, var_names=models.NAMES, round_to=4)["mean"] - grids[-1].mean) < 0.04
    ).all()


@models.each_guide
def test_antithetic_differences_are_exact(guide):
    model = models.oscillator(scheme="heun", guide=guide)
    result = models.multilevel(model, levels=(0, 2), draws=8000, antithetic=True)
    models.assert_levels(
        result,
        [models.posterior(models.oscillator, "heun", level).mean for level in range(3)],
        0.012,
    )


@pytest.mark.parametrize(
    ("scheme", "diffusion", "paths"), [("heun", 0, 3), ("euler", 0, 2), ("heun", 1, 2)]
)
def test_the_twin_is_used_where_it_pays(scheme, diffusion, paths):
    model = models.oscillator(
        scheme=scheme, diffusion=lambda x, t: [0.3, 1 + pt.sin(x[diffusion]) / 2]
    )
    result = models.multilevel(model, levels=(2, 3), draws=500)
    assert ml.level_trace(result, 3).sample_stats.attrs["paths"] == paths


@pytest.mark.slow
def test_the_error_bar_matches_the_spread_between_seeds():
    times, y = models.TIMES[:6], models.OU_DATA[:6]
    model = models.noisy_ou(scheme="euler", times=times, observed=y)
    exact = Grid(lambda *p: models.ou_exact(*p, times=times, scheme="euler", level=1), y).mean
    tables = [
        ml.summary(models.multilevel(model, levels=(0, 1), draws=1500, chains=2, random_seed=n))
        for n in range(30)
    ]
    scores = np.array([(table["mean"] - exact) / table["mcse"] for table in tables])
    assert abs(np.sqrt((scores**2).mean()) - 1) < 4 / np.sqrt(2 * scores.size)


def test_the_papers_weight_is_right_at_fine_levels():
    result = models.multilevel(
        models.noisy_ou(scheme="euler"), levels=(3, 4), draws=2500, coupling="max"
    )
    models.assert_levels(
        result, [models.posterior(models.ou, "euler", level).mean for level in (3, 4)], 0.012
    )


def test_the_papers_weight_warns_where_it_collapses():
    times = np.arange(1.0, 101)
    model = models.noisy_ou(
        scheme="euler", times=times, observed=models.ou_exact(times=times).simulate(0)
    )
    with pytest.warns(ml.MLSRKWarning) as said:
        models.multilevel(model, levels=(0, 1), draws=300, coupling="max")
    assert any(
        "collapsed" in str(w.message) and "coupling='mixture'" in str(w.message) for w in said
    )


def test_levels_that_do_not_overlap_are_reported():
    # Without noise, each level fits the decay with a rate of its own, very precisely.
    with pm.Model() as model:
        observation = lambda x, t: pm.Normal.dist(x, 0.002)  # noqa: E731
        times = np.arange(1.0, 5)
        models.declare_ou(
            pm.LogNormal("rate"),
            0,
            x0=1,
            observation=observation,
            times=times,
            observed=np.exp(-times),
            scheme="euler",
        )
    with pytest.warns(ml.MLSRKWarning) as said:
        models.multilevel(model, levels=(0, 1), draws=500)
    assert any(
        "unbalanced" in str(w.message) and "start from level 1" in str(w.message) for w in said
    )


def test_short_chains_are_reported():
    with pytest.warns(ml.MLSRKWarning) as said:
        models.multilevel(models.ou(), levels=(1, 1), draws=12)
    text = " ".join(str(each.message) for each in said)
    assert "R-hat is" in text
    assert "ESS is only" in text


@models.coarse_step
def test_corrections_that_do_not_shrink_are_reported():
    # A pulse that only the finest level's steps land on.
    drift = lambda x, t, rate: -rate * x + 8 * pt.eq(t % 1, 0.875)  # noqa: E731
    with pm.Model() as model:
        rate = pm.LogNormal("rate", 0, 0.5)
        models.declare_ou(
            drift=lambda x, t: drift(x, t, rate),
            scheme="euler",
            times=[1, 2, 3],
            observed=[0, 0.3, -0.2],
        )
    with pytest.warns(ml.MLSRKWarning, match="do not shrink from level 2 to 3"):
        models.multilevel(model, levels=(1, 3), draws=3000)


def test_more_draws_than_memory_holds_are_cut_in_proportion(monkeypatch):
    monkeypatch.setattr(limits, "physical_memory", lambda: 2**21)
    with pytest.warns(ml.MLSRKWarning, match="would not fit in memory") as said:
        result = models.multilevel(models.ou(), levels=(2, 3), draws=[20_000, 10_000])
    first, second = ml.level_summary(result)["draws"]
    assert f"will stop at [{first}, {second}]" in str(said[0].message)
    assert first // 2 == second
    assert 1000 < first < 2000
    assert result.posterior.attrs["complete"] == 0


def test_the_papers_plan():
    plan = ml.paper_plan(2**-4, 3, first_level=1, chains=1)
    # L = ceil(8 / 3), K = 1/2 + 1/4 + 1/8, and N = 2 K 256 h**2.
    assert plan == {"levels": (1, 3), "draws": [112, 28, 10], "chains": 1}
    plan = ml.paper_plan(0.002, 6, first_level=2, chains=2)
    with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):
        result = models.multilevel(models.ou(), **plan)
    assert ml.level_summary(result)["draws"].to_dict() == dict(
        zip((2, 3), plan["draws"], strict=True)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": (2, 1)}, r"levels=\(2, 1\)"),
        ({"levels": 3}, "levels=3"),
        ({"levels": (0, 40)}, r"levels\[1\]=40"),
        ({"levels": (0, 1), "draws": [100]}, "give one number, or 2"),
        ({"levels": (0, 1), "draws": 0}, "draws=0"),
        ({"levels": (0, 1), "rmse": 0.1}, "give one"),
        ({"draws": 100}, "needs levels"),
        ({"rmse": -1}, "rmse=-1"),
        ({"rmse": {"rate": 0.1}}, "keys must be among"),
        ({"coupling": "min"}, "coupling='min'"),
        ({"chains": 0}, "chains=0"),
        ({"chains": 10**12}, "chains=1000000000000"),
        ({"levels": (0, 1), "draws": 10**12}, "draws=1000000000000"),
        ({"tune": 10**12}, "tune=1000000000000 is too long.*default of 880"),
        ({"tune": 10**9, "chains": 10**4}, "too long: with chains=10000"),
        ({"antithetic": "yes"}, "antithetic='yes'"),
        ({"executor": "cluster"}, "executor='cluster'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.multilevel(models.ou(), **options)
