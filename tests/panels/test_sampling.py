"""The chain over many subjects."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.filtering.batch import FilterBatch
from pymc_mlsrk.filtering.workspace import Workspace
from pymc_mlsrk.mcmc import hamiltonian
from pymc_mlsrk.mcmc.panel import shared as shared_update
from tests import models
from tests.panels import importance, linear

RICH, SPARSE = linear.long_table(12, 30), linear.long_table(15 + 1, 2)
SMALL, SITES, AGES = linear.long_table(6, 2), [0, 0, 1, 1, 1, 1], np.arange(6)[:, None]


def assert_exact(trace, table, **options):
    draws, (mean, variance) = linear.draws_of(trace), linear.moments(table, **options)
    scores = (draws - mean) / np.sqrt(variance)
    models.assert_mean(scores, np.zeros(len(mean)), error_below=0.05)
    models.assert_mean(scores**2, np.ones(len(mean)), error_below=0.1)
    assert min(az.ess(each) for each in np.moveaxis(draws, 2, 0)) > 400


@pytest.mark.parametrize("form", ["centred", "non-centred"])
@pytest.mark.parametrize("table", [RICH, SPARSE], ids=["rich", "sparse"])
def test_default_draws_give_the_exact_posterior(table, form):
    assert_exact(pm.sample(model=linear.panel(table, form), **models.QUIET), table)


def test_with_noisy_filters_each_subject_has_the_particles_that_it_needs():
    model = linear.panel(RICH, guide="off")
    trace = models.sample(model, 1500)
    assert_exact(trace, RICH)
    keys, sde = trace.posterior["y_key"][0, 0], model["y"].owner.op.sde
    counts = keys.copy(data=[sde.choice_for(int(key)).particles for key in keys])
    lengths = RICH["id"].value_counts()
    assert counts.sel(subject=lengths.index[lengths == 1]).max() < counts.median()
    last = {v.name: trace.posterior[v.name].values[0, -1] for v in model.free_RVs}
    last["spread_log__"] = np.log(last.pop("spread"))
    stored = trace.sample_stats["log_likelihood_estimate"][0, -1]
    assert model.compile_logp(model["y"])(last) == pytest.approx(stored)


@pytest.mark.filterwarnings("ignore:.*(R-hat|The ESS is only)")
def test_stuck_shared_coordinates_are_reported_though_the_subjects_move(monkeypatch):
    monkeypatch.setattr(shared_update, "accepts", lambda *_: False)
    monkeypatch.setattr(hamiltonian, "accepts", lambda *_: False)
    model = linear.panel(SPARSE)
    with pytest.warns(ml.MLSRKWarning, match="proposals in a row"):
        models.sample(model, 200, chains=1, tune=0, step=ml.MLSRK(updates_per_draw=2, model=model))
    with pytest.warns(ml.MLSRKWarning, match="rejected 399 proposals in a row"):
        models.multilevel(model, levels=(1, 1), draws=400, chains=2, tune=50)


@pytest.mark.parametrize(("coupling", "antithetic"), [("mixture", True), ("max", False)])
def test_coupled_chains(coupling, antithetic):
    table, levels = linear.long_table(5, 4), (0, 1) if coupling == "mixture" else (3, 4)
    model = linear.panel(table, scheme="euler")
    plan = {"levels": levels, "draws": 1200, "chains": 2, "tune": 300}
    result = models.multilevel(model, **plan, coupling=coupling, antithetic=antithetic)
    coarse, fine = (linear.moments(table, "euler", level)[0] for level in levels)
    rows = ml.level_summary(result, ["centre", "spread", "levels"])
    estimates, errors = (rows.filter(like=part).to_numpy() for part in ("correction", "mcse"))
    models.assert_close(estimates, [coarse, fine - coarse], errors, error_below=0.04)


@pytest.mark.filterwarnings("ignore:.*The ESS is only")
def test_a_checkpoint_resumes_on_any_cores(tmp_path):
    model = linear.panel(SPARSE, guide="off")
    plan = {"levels": (1, 2), "chains": 2, "tune": 100}
    models.multilevel(model, **plan, draws=500, checkpoint=tmp_path)
    longer = models.multilevel(model, **plan, draws=600, checkpoint=tmp_path)
    models.assert_same_run(longer, models.multilevel(model, **plan, draws=600, cores=2))
    assert longer.posterior["y_key"].dims == ("chain", "draw", "subject")
    with pytest.raises(ValueError, match="differs in the data"):
        models.multilevel(
            linear.panel(SPARSE.assign(y=SPARSE["y"][::-1].to_numpy()), guide="off"),
            **plan,
            checkpoint=tmp_path,
        )


def test_the_driver_and_refine_reach_the_continuous_time_answer():
    table = linear.long_table(5, 4)
    model, exact = linear.panel(table, scheme="euler", level=2), linear.moments(table, "exact")[0]
    refined = ml.refine(models.sample(model, 600), rmse=0.05, model=model, **models.QUIET)
    for result in (models.multilevel(model, rmse=0.05, chains=2), refined):
        rows = ml.summary(result, ["centre", "spread", "levels"])
        models.assert_close(rows["mean"], exact, rows["rmse"], error_below=0.051)
    assert np.isfinite(
        ml.expectation(refined, lambda draw: draw["y"], model=model)["mean"]
    ).sum() == len(table)


def test_threads_change_nothing():
    model = linear.panel(RICH, particles=3000, guide="off")
    target = ml.MLSRK(model=model)._target
    _, parameters = target(target.prior_draws[0])
    filters = [Workspace(series.setup(None, series.sde.choice_for(0))) for series in target.series]
    keys, every = np.arange(12), np.ones(12, bool)
    for threads in (1, 3):
        batch = FilterBatch(filters, 1, [0] * 12, [len(parameters[0])], threads)
        expected = [each.run(parameters[0], key) for key, each in enumerate(filters)]
        np.testing.assert_array_equal(batch.run(parameters[:1], keys, every), expected)


def structure_of(effects):
    """Each subject has two effects: the mean of its errors, and the log of their sd."""
    with pm.Model() as model:
        models.declare_ou(
            observation=lambda x, t, e: pm.Normal.dist(x + e[0], pt.exp(e[1])),
            subjects=SMALL["id"],
            times=SMALL["time"],
            observed=SMALL["y"],
            per_subject={"e": pm.Deterministic("effects", effects())},
            dt=1,
        )
    return model, ml.MLSRK(model=model)._target.structure


def lkj():
    return pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(3.0))[0]


@pytest.mark.parametrize(
    ("effects", "prior", "shared", "own"),
    [
        (
            lambda: pm.MvNormal("e", pm.Normal("m", shape=2), chol=lkj(), shape=(6, 2)),
            lambda prior: prior.normal(1, 2) + prior.lkj(),
            5,
            2,
        ),
        (
            lambda: (lkj() @ pm.Normal("z", shape=(2, 6))).T + AGES * pm.Normal("b", 0, 0.1),
            lambda prior: prior.lkj() + AGES * 0.1 * prior.normal(1, 1),
            4,
            2,
        ),
        (
            lambda: pm.Normal("site", shape=(2, 2))[SITES] + pm.Normal("z", shape=(6, 1)),
            lambda prior: prior.normal(2, 2)[:, SITES] + prior.normal(6, 1),
            4,
            1,
        ),
        (
            lambda: pt.stack([pm.ZeroSumNormal("a", shape=6), pm.Normal("b", shape=6)], 1),
            lambda prior: np.dstack([prior.zero_sum(), prior.normal(6)]),
            5,
            1,
        ),
        (
            lambda: pt.stack([pm.Bernoulli("kind", 0.5, shape=6), pm.Normal("b", shape=6)], 1),
            lambda prior: np.dstack([prior.normal(6) > 0, prior.normal(6)]),
            6,
            1,
        ),
        (
            lambda: pm.Normal("all", shape=2) * np.ones((6, 1)),
            lambda prior: prior.normal(1, 2) * np.ones((6, 1)),
            2,
            0,
        ),
    ],
    ids=["LKJ", "LKJ and a covariate", "sites", "a zero sum", "classes", "no effects"],
)
def test_what_is_a_subjects_own_is_found_and_gives_the_posterior(effects, prior, shared, own):
    model, structure = structure_of(effects)
    assert len(structure.shared) == shared
    assert ((structure.specific >= 0).sum(axis=1) == own).all()
    # Non-centred LKJ effects have the heaviest tails, so their spread takes the most draws.
    trace = models.sample(model, 2000 if {"chol", "z"} <= set(model.named_vars) else 600, chains=1)
    assert all(each.std("draw").max() > 0 for each in trace.posterior.values())
    mean, deviation = importance.moments(SMALL, prior(importance.Prior()))
    scores = (trace.posterior["effects"].values - mean) / deviation
    models.assert_mean(scores, np.zeros(12), error_below=0.15)
    models.assert_mean(abs(scores), np.ones(12), error_below=0.1)  # Squares have heavy tails.


def test_a_move_runs_only_the_filters_that_it_changes(monkeypatch):
    kinds = lambda: pt.stack([pm.Bernoulli("kind", 0.5, shape=6), np.zeros(6)], 1)  # noqa: E731
    model, _ = structure_of(kinds)
    counts, run = [], FilterBatch.run
    monkeypatch.setattr(FilterBatch, "run", lambda *a: counts.append(a[-1].sum()) or run(*a))
    models.sample(model, 50, tune=20, chains=1)
    assert 1 in counts[-100:]


def test_separate_sdes_gain_the_same():
    with pm.Model() as model:
        centre, spread = pm.Normal("centre", 0, 2), pm.LogNormal("spread", -0.3, 0.5)
        levels = pm.Normal("levels", centre, spread, shape=6)
        table = linear.long_table(6, 5)
        for n, (_, rows) in enumerate(table.groupby("id", sort=False)):
            models.declare_ou(
                name=f"y{n}",
                observation=lambda x, t, n=n: pm.Normal.dist(x + levels[n], 0.5),
                times=rows["time"],
                observed=rows["y"],
                dt=1,
                level=1,
                guide="off",
            )
        assert ml.MLSRK()._target.structure.specific.ravel().tolist() == list(range(2, 8))
    assert_exact(models.sample(model, 1500), table)


def test_a_vague_hierarchy_far_from_its_prior():
    table = RICH.assign(y=RICH["y"] + 1500)
    with pm.Model() as model:
        levels = pm.Normal(
            "levels", pm.Normal("centre", 0, 1000), pm.HalfCauchy("spread", 100), shape=12
        )
        models.declare_ou(
            observation=lambda x, t, level: pm.Normal.dist(x + level, 0.5),
            subjects=table["id"],
            times=table["time"],
            observed=table["y"],
            per_subject={"level": levels},
        )
    draws = linear.draws_of(models.sample(model, 300, chains=3))
    mean, variance = linear.moments(RICH)
    assert (abs(draws.mean(axis=1)[:, 2:] - 1500 - mean[2:]) < np.sqrt(variance[2:])).all()
