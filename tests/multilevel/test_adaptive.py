import itertools
import re
import types

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_mlsrk as ml
from pymc_mlsrk.multilevel.execution import ladder
from pymc_mlsrk.multilevel.planning import adaptive, reach
from pymc_mlsrk.multilevel.planning.plan import allocate
from pymc_mlsrk.telescope import Term, WeightedSample, remaining_bias
from tests import models
from tests.models import settings

SEEDS = range(100, 150)


def scores(errors, asked, reported):
    """Return each variable's error over that asked and that reported, and the share covered."""
    ratio, honesty = (np.sqrt(np.mean((errors / each) ** 2, axis=0)) for each in (asked, reported))
    return ratio, honesty, np.mean(abs(errors) <= 2 * reported, axis=0)


def accuracy(model, scheme, rmse, seeds, **options):
    declared, exact = model(scheme=scheme, **options), models.posterior(model).mean
    tables = [
        ml.summary(models.multilevel(declared, rmse=rmse, random_seed=seed)) for seed in seeds
    ]
    errors = np.array([table["mean"] - exact for table in tables])
    reported = np.array([table["rmse"] for table in tables])
    assert (reported <= 1.02 * rmse).all()
    return scores(errors, rmse, reported)


def assert_accurate(label, ratio, honesty, covered):
    print(
        f"\n{label}: realised / asked {ratio.round(2)}, / reported {honesty.round(2)}, "
        f"covered {covered.round(2)}"
    )
    assert (ratio <= 1.2).all()
    assert (honesty <= 1.15).all()
    assert (covered >= 0.85).all()


def assert_default_accuracy(label, model, exact):
    tables = [ml.summary(models.multilevel(model, random_seed=seed)) for seed in SEEDS]
    columns = np.array([table.loc[list(exact), ["mean", "sd", "rmse"]] for table in tables])
    means, sds, reported = np.moveaxis(columns, 2, 0)
    assert_accurate(label, *scores(means - list(exact.values()), 0.05 * sds, reported))


@pytest.mark.parametrize(
    ("model", "scheme", "guide"),
    [(models.ou, "euler", "auto"), (models.ou, "euler", "off"), (models.oscillator, "heun", "off")],
)
def test_the_accuracy_asked_for_is_reached(model, scheme, guide):
    ratio, _, covered = accuracy(model, scheme, 0.02, range(5), guide=guide)
    assert (ratio <= 1.2).all()
    assert covered.mean() >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "scheme", "options"),
    [
        *itertools.product([models.ou, models.oscillator], ["euler", "heun"], [{"guide": "off"}]),
        (models.seen_exactly, "euler", {}),
        (models.ou, "euler", {"level": 0}),  # Its first level is a poor match.
    ],
)
def test_accuracy_over_many_seeds(model, scheme, options):
    found = accuracy(model, scheme, 0.01, SEEDS, **options)
    assert_accurate(f"{model.__name__}, {scheme}, {options}", *found)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["euler", "heun"])
def test_the_reported_error_at_the_default_accuracy(scheme):
    exact = dict(zip(models.NAMES, models.posterior(models.ou).mean, strict=True))
    assert_default_accuracy(f"ou, {scheme}, default", models.ou(scheme=scheme), exact)


@pytest.mark.slow
def test_accuracy_where_coarse_levels_cut_a_long_tail():
    model, exact = models.stiff()
    assert_default_accuracy("stiff", model, {"rate": exact})


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["heun", "euler"])
def test_accuracy_on_a_square_root_process_seen_exactly(scheme):
    """It is not linear, so its particles run, and its coupled paths part their ancestors.

    Only under Euler are the corrections large enough for a fault in them to show.
    """

    def law(x, rate, sigma):
        scale = sigma**2 * -np.expm1(-0.5 * rate) / (4 * rate)
        return stats.ncx2(4 * rate / sigma**2, x * np.exp(-0.5 * rate) / scale, scale=scale)

    rng, y = np.random.default_rng(0), np.ones(101)
    for row in range(100):
        y[row + 1] = law(y[row], 1, 0.4).rvs(random_state=rng)
    grid = np.array(np.meshgrid(np.linspace(-1.5, 1.5, 81), np.linspace(-1.5, -0.2, 81)))
    logs = law(y[:-1], *np.exp(grid[..., None])).logpdf(y[1:]).sum(axis=-1)
    exact = (softmax(logs + stats.norm.logpdf(grid, 0, 0.5).sum(axis=0)) * grid).sum(axis=(1, 2))
    with pm.Model() as model:
        rate, sigma = (pm.math.exp(pm.Normal(name, 0, 0.5)) for name in models.NAMES)
        ml.ObservedSDE(
            "y",
            drift=lambda x, t: rate * (1 - x),
            diffusion=lambda x, t: sigma * pm.math.sqrt(x),
            observation=lambda x, t: pm.DiracDelta.dist(x),
            boundary="truncate",
            scheme=scheme,
            x0=1.0,
            times=0.5 * np.arange(101),
            observed=y,
        )
    exact = dict(zip(models.NAMES, exact, strict=True))
    assert_default_accuracy(f"square root, {scheme}", model, exact)


def test_no_arguments_aim_at_a_twentieth_of_each_sd_and_one_level_is_said_to_do(capsys):
    result = ml.sample_multilevel(model=models.ou(scheme="rk4", level=4), random_seed=0, cores=1)
    table = ml.summary(result)
    assert (table["rmse"] <= 0.051 * table["sd"]).all()
    assert (table["bias"] > 0).all()
    assert len(ml.level_summary(result)) == 1
    assert "single level" in settings(result)["plan"]
    assert "s to go" in capsys.readouterr().out


def test_a_dict_sets_the_accuracy_by_variable_and_a_ladder_pays_for_a_small_one():
    result = models.multilevel(models.ou(scheme="euler"), rmse={"log_sigma": 0.004})
    table = ml.summary(result)
    assert table["rmse"]["log_sigma"] <= 0.0041 < table["rmse"]["log_rate"]
    assert len(ml.level_summary(result)) >= 3
    assert abs(table["mean"]["log_sigma"] - models.posterior(models.ou).mean[1]) < 3 * 0.004


@models.each_guide
def test_unstable_levels_are_passed_over_or_corrected(guide):
    with pm.Model() as model:  # Euler's scheme explodes for steps above 2 / 12.
        models.declare_ou(
            12.0,
            pm.LogNormal("sigma", 1.5, 0.5),
            scheme="euler",
            level=1,
            guide=guide,
            times=models.TIMES[:10],
            observed=models.OU_DATA[:10],
        )
    result = models.multilevel(model, rmse=0.15)
    # Such a level may come first, if its weights are sound, but the answer is not its own.
    assert settings(result)["levels"][-1] >= 5
    assert ml.summary(result)["rmse"]["sigma"] <= 1.02 * 0.15
    sigma = np.exp(np.linspace(-1, 4, 400))
    weights = np.exp(
        models.ou_exact(
            np.log(12) + 0 * sigma, np.log(sigma), times=models.TIMES[:10]
        ).log_likelihood(models.OU_DATA[:10])
        - 2 * (np.log(sigma) - 1.5) ** 2
    )
    assert abs(ml.summary(result)["mean"]["sigma"] - np.average(sigma, weights=weights)) < 3 * 0.15


def test_the_highest_level_stops_it_with_the_accuracy_reached():
    with pytest.warns(
        ml.MLSRKWarning, match=r"max_level=2.*accuracy reached for log_\w+ is rmse 0\.\d+"
    ):
        result = models.multilevel(models.ou(scheme="euler"), rmse=0.015, max_level=2)
    assert max(settings(result)["levels"]) == 2


def test_the_time_budget_stops_it_with_the_accuracy_reached(monkeypatch):
    clock = types.SimpleNamespace(monotonic=itertools.count(step=0.1).__next__)
    for module in (adaptive, ladder):
        monkeypatch.setattr(module, "time", clock)
    with pytest.warns(ml.MLSRKWarning) as said:
        result = models.multilevel(models.ou(), rmse=0.003, max_seconds=2)
    assert "max_seconds=2, ran out" in str(said[0].message)
    assert "accuracy reached" in str(said[0].message)
    assert result.posterior.attrs["complete"] == 0


@pytest.mark.parametrize(("floor", "free"), [(1, 3), (200, 2)])
def test_the_allocation_meets_the_budget_at_least_cost(floor, free):
    variances, costs = np.array([[4.0], [1.0], [0.1]]), np.array([1.0, 3, 6])
    floors = np.array([1, 1, floor])
    draws = np.maximum(allocate(variances, costs, np.array([0.01]), floors), floors)
    assert (variances[:, 0] / draws).sum() == pytest.approx(0.01)
    gains = variances[:, 0] / draws**2 / costs
    np.testing.assert_allclose(gains[:free], gains[0])
    assert (draws[free:] == floor).all()


@pytest.mark.parametrize(
    ("corrections", "order", "level", "bias"),
    [
        ([0.8, 0.4], 1, 2, 0.4),
        ([0.8, 0.2], 2, 2, 0.2 / 3),
        ([0.8, 0.2], 1, 2, 0.2),
        ([0.9, 0.6], 1, 2, 1.2),
        ([0.8, 0.4], 1, 1, 0.8),
        ([0.8, 0.0], 1, 2, 0.2),
    ],
)
def test_the_bias_is_the_geometric_tail(corrections, order, level, bias):
    zeros = np.zeros((2, 10))
    terms = [
        Term(
            n + 1,
            WeightedSample(zeros[..., None] + c, zeros),
            WeightedSample(zeros[..., None], zeros),
        )
        for n, c in enumerate(corrections)
    ]
    assert remaining_bias(level, terms, order) == pytest.approx(bias)


def test_the_limit_on_memory_stops_it_with_the_accuracy_reached(monkeypatch):
    monkeypatch.setattr(reach, "_MOST_NUMBERS", 2 * 10**5)
    with pytest.warns(ml.MLSRKWarning, match="reached the limit on memory.*accuracy reached"):
        models.multilevel(models.noisy_ou(), rmse=0.004)


def given_up(model, **options):
    """Return the result of a run that must stop early, and its warning."""
    with pytest.warns(ml.MLSRKWarning) as said:
        result = models.multilevel(model, **options)
    message = str(said[0].message)
    assert re.search("out of reach.*within reach.*accuracy reached", message)
    assert result.posterior.attrs["complete"] == 0
    assert ml.level_summary(result)["draws"].max() < 2000
    return result, message


@pytest.mark.parametrize("rmse", [1e-9, 1e-300, {"log_rate": 0.1, "log_sigma": 1e-6}])
def test_a_hopeless_accuracy_stops_after_the_pilots_even_with_no_time_limit(rmse):
    result, message = given_up(models.ou(), rmse=rmse, max_seconds=np.inf)
    assert "limit on memory" in message
    assert ("for log_sigma is within reach" in message) == isinstance(rmse, dict)
    assert settings(result)["levels"] == settings(result)["checks"] == [3]


def test_the_accuracy_said_to_be_within_reach_is_reached(monkeypatch):
    monkeypatch.setattr(reach, "_MOST_NUMBERS", 2 * 10**5)
    _, message = given_up(models.ou(), rmse=1e-9)
    offered = float(re.search(r"About rmse=(\S+) is", message)[1])
    result = models.multilevel(models.ou(), rmse=offered)
    assert ml.summary(result)["rmse"].max() <= 1.02 * offered <= 0.021


def test_too_little_time_is_hopeless_unless_a_checkpoint_can_be_extended(monkeypatch, tmp_path):
    stopped_clock = types.SimpleNamespace(monotonic=lambda: 0.0)
    for module in (adaptive, ladder):
        monkeypatch.setattr(module, "time", stopped_clock)
    options = {"rmse": 0.02, "max_seconds": 1e-5}
    assert "against max_seconds=1e-05" in given_up(models.noisy_ou(), **options)[1]
    result = models.multilevel(models.noisy_ou(), **options, checkpoint=tmp_path)
    assert result.posterior.attrs["complete"] == 1


def test_a_bias_that_dwarfs_the_goal_at_the_highest_level_is_hopeless():
    _, message = given_up(models.ou(scheme="euler"), rmse=0.002, max_level=2)
    assert "bias at max_level=2 is far larger" in message
