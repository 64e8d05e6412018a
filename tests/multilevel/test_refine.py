import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.multilevel.execution import workers
from pymc_mlsrk.multilevel.execution.ladder import Ladder
from pymc_mlsrk.multilevel.execution.tasks import DrawsTask
from tests import models

OPTIONS = {"scheme": "euler", "level": 2}
KEEP = {"tune": 200_000}  # So long a warm-up makes any first level but the trace's too dear.


def positive(spread=0.5, **options):
    """The model `ou`, in variables that have transforms."""
    with pm.Model() as model:
        rate, sigma = pm.LogNormal("rate", 0, spread), pm.LogNormal("sigma", 0, spread)
        for name, variable in zip(models.NAMES, (rate, sigma), strict=True):
            pm.Deterministic(name, pm.math.log(variable))
        models.declare_ou(rate, sigma, **OPTIONS | options)
    return model


@pytest.fixture(scope="module")
def model():
    return positive()


@pytest.fixture(scope="module")
def trace(model):
    return models.sample_coarse(model, 300)


def refine(trace, model, **options):
    return ml.refine(trace, model=model, **models.QUIET | options)


def assert_continuous(result, rmse):
    table = ml.summary(result, models.NAMES)
    exact = models.posterior(models.ou).mean
    models.assert_close(table["mean"], exact, table["rmse"], error_below=1.03 * rmse)


def test_the_traces_chains_go_on_with_no_warm_up(monkeypatch):
    """Under Heun's scheme, the trace's level is near enough to the limit to be a sound source."""
    model = positive(scheme="heun")
    trace, done, perform = models.sample(model, 300), [], workers.perform
    monkeypatch.setattr(workers, "perform", lambda t, task: done.append(task) or perform(t, task))
    result = refine(trace, model, rmse=dict.fromkeys(models.NAMES, 0.008), **KEEP)
    assert_continuous(result, 0.008)
    assert not [task for task in done if task.id.level.number == 2 and task.id.phase >= 0]
    first = ml.level_trace(result, 2).posterior
    assert first.sizes["draw"] > 300
    np.testing.assert_allclose(first["rate"][:, :300], trace.posterior["rate"], rtol=1e-12)
    new = np.stack([first[name][:, 300:] for name in models.NAMES], axis=-1)
    models.assert_mean(new, models.posterior(models.ou, "heun", 2).mean, error_below=0.02)
    chains = [task for task in done if isinstance(task, DrawsTask)]
    thinnings = {task.thinning for task in chains if task.snapshot and task.id.level.number == 2}
    assert thinnings == {np.ceil(np.median(trace.sample_stats["updates"]))}


@pytest.mark.parametrize("shared", [False, True])
@models.coarse_step
def test_a_noisy_trace_is_reused_even_if_another_step_moved_last(shared, monkeypatch):
    # Euler's level 2 cuts off a far tail, for which the plan may rightly leave the trace's level.
    monkeypatch.setattr(Ladder, "misses_a_tail", lambda *_: False)
    model = models.noisy_ou(scheme="euler", level=2, particles=200)
    with model:
        steps = [ml.MLSRK([model["log_rate"]]), pm.Slice([model["log_sigma"]])] if shared else None
    result = refine(models.sample(model, 250, step=steps, tune=100), model, rmse=0.025, **KEEP)
    assert "reused" in models.settings(result)["trace"]
    assert_continuous(result, 0.025)
    assert models.settings(result)["levels"][0] == 2
    chains = ml.level_trace(result, 2)
    stored = float(chains.sample_stats["log_likelihood_estimate"][0, 7])
    point = {name: values.values[0, 7] for name, values in chains.posterior.items()}
    assert model.compile_logp(model["y"], mode="FAST_COMPILE")(point) == pytest.approx(stored)


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (lambda: positive(observed=models.OU_DATA[::-1]), "the likelihood that the trace holds"),
        (lambda: positive(spread=0.2), "the prior that the trace holds"),
        (lambda: positive(guide="off"), "keys do not name one filter"),
    ],
)
def test_another_models_trace_is_only_a_start(trace, other, reason):
    result = refine(trace, other(), rmse=0.3, tune=200)  # Loose enough for level 2 to do.
    assert reason in models.settings(result)["trace"]
    assert not np.isin(ml.level_trace(result, 2).posterior["y_key"], trace.posterior["y_key"]).any()


@models.coarse_step
def test_transforms_may_change_the_shape_or_depend_on_other_variables():
    with positive() as model:
        pm.Dirichlet("shares", [2, 3, 5])
        pm.Uniform("below", 0, model["rate"])
        step = ml.MLSRK([model[name] for name in ("rate", "sigma", "shares", "below")])
    trace = models.sample(model, 150, step=step)
    result = refine(trace, model, rmse=0.05)
    for name in ("shares", "below"):
        first = ml.level_trace(result, 2).posterior[name]
        np.testing.assert_allclose(first[:, :150], trace.posterior[name], rtol=1e-9)


def test_draws_without_their_stats_are_only_a_start(model, trace):
    result = refine(az.extract(trace), model, rmse=0.05)
    assert "lacks the sampler stats" in models.settings(result)["trace"]
    assert_continuous(result, 0.05)


def test_a_checkpoint_belongs_to_its_trace(model, trace, tmp_path, monkeypatch):
    result = refine(trace, model, checkpoint=tmp_path)
    monkeypatch.setattr(workers, "perform", None)
    models.assert_same_run(refine(trace, model, checkpoint=tmp_path), result)
    with pytest.raises(ValueError, match="differs in the trace"):
        refine(trace.isel(draw=slice(200)), model, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="differs in the trace"):
        models.multilevel(model, chains=2, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="is from sample_multilevel or refine"):
        refine(result, model)


def test_a_trace_that_does_not_fit_is_refused(model, trace):
    with pytest.raises(
        ValueError, match=r"trace lacks \['rate'\]. Pass the model that was sampled"
    ):
        refine(az.extract(trace, var_names=["sigma", "y_key"]), model)
    with pytest.raises(ValueError, match=r"shape \(2, 0\) for 'rate'"):
        refine(trace.isel(draw=slice(0)), model)
    with pytest.raises(TypeError, match="got a dict"):
        refine({}, model)
