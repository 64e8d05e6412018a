"""`update` against exact posteriors, and what it says when the model is not the trace's."""

import functools
import re

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_mlsrk as ml
from tests import many_parameters as many
from tests import models, second_release
from tests.exact import Grid
from tests.panels import linear
from tests.test_second_release import stored

TIMES = np.arange(1.0, 81)
Y = models.ou_exact(0, 0.2, times=TIMES).simulate(5)
REWEIGHTED, CHAINS = "The old draws were reweighted", "New chains start"


def ou(rows, y=Y, times=TIMES, **options):
    return models.ou(**{"times": times[:rows], "observed": y[:rows], "level": 2} | options)


def exact(rows, y=Y, times=TIMES, **options):
    settings = {"times": times[:rows], "scheme": "heun", "level": 2} | options
    return Grid(functools.partial(models.ou_exact, **settings), y[:rows])


def update(trace, model, method, **options):
    result = ml.update(trace, model=model, **models.QUIET | options)
    assert result.posterior.attrs["mlsrk_update"].startswith(method)
    return result


def ess(trace):
    return min(float(az.ess(trace.posterior[name].values)) for name in models.NAMES)


@functools.cache
def fitted(guide="auto"):
    return models.sample(ou(20, guide=guide), 1500)


@models.each_guide
def test_a_few_rows_are_reweighted_to_the_exact_posterior(guide):
    trace = update(fitted(guide), model := ou(27, guide=guide), REWEIGHTED)
    assert abs(exact(27).mean - exact(20).mean).max() > 0.06  # The old draws would fail.
    models.assert_posterior(trace, exact(27))
    assert ess(trace) > 0.7 * min(ess(fitted(guide)), 3000)
    paths = ml.sample_paths(trace.sel(draw=slice(300)), model=model)
    models.assert_mean(paths["y"][..., -3:], exact(27).states()[0][-3:], error_below=0.03)


def test_the_result_is_an_ordinary_trace(tmp_path):
    fitted("off").to_netcdf(tmp_path / "old.nc")
    model = ou(24, guide="off")
    update(az.from_netcdf(tmp_path / "old.nc"), model, REWEIGHTED, draws=200).to_netcdf(
        tmp_path / "new.nc"
    )
    trace = az.from_netcdf(tmp_path / "new.nc")
    models.assert_same_run(trace, update(fitted("off"), model, REWEIGHTED, draws=200))
    assert dict(trace.posterior.sizes) == {"chain": 2, "draw": 200}
    assert set(trace.sample_stats) >= set(fitted("off").sample_stats) - {"warning"}
    np.testing.assert_array_equal(trace.observed_data["y"], Y[:24])
    assert trace.posterior.attrs["mlsrk_update_format_version"] == 1
    assert np.isfinite(ml.forecast(trace, [25], model=model)["y"]).all()
    assert np.isfinite(ml.one_step(trace, model=model, progressbar=False)["residual"]).all()
    result = ml.refine(trace, model=model, **models.QUIET)
    assert models.settings(result)["trace"] == "The trace's draws are reused."
    update(trace, ou(26, guide="off"), REWEIGHTED)
    update(result, ou(26, guide="off"), CHAINS, draws=10)


def test_as_many_rows_again_from_another_process_get_new_chains():
    y = np.r_[Y[:20], models.ou_exact(0, 1.5, times=TIMES[:20]).simulate(6)]
    trace = update(fitted(), ou(40, y), CHAINS + " from the old draws, since the new data move")
    models.assert_posterior(trace, exact(40, y))


def test_the_default_dt_may_shift():
    times = np.r_[np.arange(1.0, 11), 10 + 0.4 * np.arange(1, 12)]
    settings = {"times": times, "scheme": "euler", "level": 1}
    y = models.ou_exact(times=times).simulate(1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ml.MLSRK, "_check_step", lambda *_: None)
        old = models.sample(ou(18, y, **settings), 1500)
        patch.setattr("pymc_mlsrk.updating.update.StepCheck.warning", lambda *_: None)
        trace = ml.update(old, model=ou(21, y, **settings), **models.QUIET)
    # The old step cuts off a little of the new posterior, so the weights may rightly be refused.
    method = trace.posterior.attrs["mlsrk_update"]
    assert re.search(f"{REWEIGHTED}|weights|leave out", method)
    models.assert_posterior(trace, exact(21, y, dt=0.4, **settings))


@models.coarse_step
def test_it_warns_of_a_long_step_as_pm_sample_does():
    settings = {"scheme": "euler", "level": 0}
    old = models.sample(ou(40, **settings), 300)
    with pytest.warns(ml.MLSRKWarning, match="The time step is too long"):
        update(old, ou(42, **settings), REWEIGHTED)


def with_prior(sd):
    with pm.Model() as model:
        rate, sigma = (pm.math.exp(pm.Normal(name, 0, sd)) for name in models.NAMES)
        models.declare_ou(rate, sigma, times=TIMES[:22], observed=Y[:22], level=2)
    return model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: ou(22, np.where(TIMES == 4, 0, Y)), r"old rows of 'y' have changed.*first row 3"),
        (lambda: ou(18), r"fitted to 20, and the model's data lack 2"),
        (lambda: with_prior(0.6), "priors have changed"),
        (lambda: ou(22, times=TIMES + (TIMES > 5) / 2), "their times or inputs have changed"),
        (lambda: ou(22, x0=1.0), "no longer give the likelihood"),
    ],
)
def test_a_change_is_named(model, message):
    with pytest.warns(ml.MLSRKWarning, match=message):
        update(fitted(), model(), CHAINS, draws=10)


def test_a_changed_model_still_gets_its_own_posterior():
    y = np.where(TIMES < 6, 3 * Y, Y)
    with pytest.warns(ml.MLSRKWarning, match="old rows"):
        models.assert_posterior(update(fitted(), ou(22, y), CHAINS), exact(22, y))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"draws": 0}, ValueError, "draws=0"),
        ({"cores": 0.5}, ValueError, "cores=0.5"),
        ({"trace": {"a": 1}}, TypeError, "got a dict"),
        ({"model": second_release.model("kalman")}, ValueError, "none of the model's variables"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        ml.update(**{"trace": fitted(), "model": ou(22)} | arguments)


def test_a_variable_that_another_step_samples_gets_new_chains():
    def model(rows):
        with ou(rows) as declared:
            pm.Normal("other")
        return declared

    update(models.sample(model(20), 50), model(22), CHAINS + " from the old draws, since another")


def test_trajectories_move_the_draws(monkeypatch):
    many.keep_trajectories(monkeypatch)
    old = models.sample(many.regression(rows=19), 800)
    trace = update(old, many.regression(), REWEIGHTED)
    assert trace.sample_stats["gradients"].sum() > 1000
    many.assert_exact(trace)


@models.coarse_step
@pytest.mark.parametrize("name", second_release.CASES)
def test_a_trace_of_the_last_release_is_recognised(name):
    """Its 80 draws may be too few to reweight, but no change may be reported."""
    model = second_release.model(name)
    trace = ml.update(stored(name, "trace"), 100, model=model, **models.QUIET)
    assert "changed" not in trace.posterior.attrs["mlsrk_update"]
    assert np.isfinite(second_release.replay(trace, model)).all()


def chain_of_updates(seed, draws):
    trace = models.sample(ou(20, guide="off"), draws, random_seed=seed)
    for rows in range(23, 81, 3):
        model = ou(rows, guide="off")
        trace = ml.update(trace, model=model, **models.QUIET | {"random_seed": [seed, rows]})
    return trace


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*its check could not tell")  # A few of 500 noisy checks do.
def test_twenty_updates_are_as_accurate_as_a_fresh_fit_and_their_errors_are_honest():
    grid, errors, reported = exact(80), [], []
    for seed in range(24):
        fresh = models.sample(ou(80, guide="off"), 500, random_seed=seed)
        tables = [
            az.summary(t, models.NAMES, round_to=8) for t in (chain_of_updates(seed, 500), fresh)
        ]
        errors.append([each["mean"] - grid.mean for each in tables])
        reported.append([each["mcse_mean"] for each in tables])
    updated, fresh = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    honesty = np.sqrt(np.mean(np.square(np.divide(errors, reported)), axis=(0, 2)))
    print(f"errors {updated:.4f} and {fresh:.4f}; over the mcse {honesty.round(2)}")
    # The root mean square of 48 errors has a relative error of a tenth.
    assert honesty[0] < 1.4
    assert updated < (1 + 0.4 * 2**0.5) * fresh


TABLE = linear.long_table(8, 5)


@functools.cache
def population(form):
    return models.sample(linear.panel(TABLE, form), 1000)


def assert_panel(trace, table):
    mean, variance = linear.moments(table)
    scores = (linear.draws_of(trace) - mean) / np.sqrt(variance)
    models.assert_mean(scores, 0 * mean, error_below=0.05)
    models.assert_mean(scores**2, 1 + 0 * mean, error_below=0.15)


@pytest.mark.parametrize("form", ["centred", "non-centred"])
@models.coarse_step
def test_new_subjects_with_two_samples_and_with_none(form):
    """They come first in the table, so the old subjects' effects all change places."""
    new = pd.DataFrame({"id": ["two", "two", "none"], "time": [1, 2.5, 1], "y": [3, 2.4, np.nan]})
    table = pd.concat([new, TABLE], ignore_index=True)
    trace = update(population(form), model := linear.panel(table, form), REWEIGHTED)
    assert_panel(trace, table)
    ahead = ml.forecast(trace, [40.0], observations=True, model=model, random_seed=1)
    mean, variance = (each[3] for each in linear.moments(table))
    future = ahead["y_observation"].sel(subject="none")
    noise = 0.25 + models.ou_exact(times=[40.0], scheme="heun", level=1).smooth([np.nan])[1].item()
    models.assert_mean(future, mean, error_below=0.04)
    models.assert_mean((future - mean) ** 2, variance + noise, error_below=0.1)


def test_later_rows_of_old_subjects_may_stand_among_the_old_rows():
    last = TABLE.groupby("id", sort=False).tail(1).iloc[:2]
    table = pd.concat([TABLE, last.assign(time=last["time"] + 0.3, y=last["y"] + 0.5)])
    table = table.sort_values("time", kind="stable", ignore_index=True)
    assert list(table["id"].unique()) == list(TABLE["id"].unique())
    assert_panel(update(population("centred"), linear.panel(table, "centred"), REWEIGHTED), table)


def test_a_subject_that_is_gone_is_named():
    with pytest.warns(ml.MLSRKWarning, match="old rows of 'y' have changed"):
        update(
            population("centred"),
            linear.panel(TABLE[TABLE["id"] != "s0"], "centred"),
            CHAINS,
            draws=10,
        )
