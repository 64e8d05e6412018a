"""A panel's score takes other observed variables and Potentials as known."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp

import pymc_mlsrk as ml
from tests import models

Y, W = np.random.default_rng(0).normal(1, 1.5, (2, 5))


def panel(b):
    ml.ObservedSDE(
        "y",
        drift=lambda x, t, b: b,
        diffusion=lambda x, t: 0.3,
        observation=lambda x, t: pm.Normal.dist(x, 0.4),
        **{"x0": 0.0, "t0": 0.0, "times": np.ones(5), "observed": Y, "level": 0},
        subjects=np.arange(5),
        per_subject={"b": b},
    )
    rng = np.random.default_rng(0)
    draws = {
        "centre": (("chain", "draw"), rng.normal(Y.mean(), 0.6, (1, 200))),
        "b": (("chain", "draw", "subject"), rng.normal(Y, 0.45, (1, 200, 5))),
    }
    return xr.Dataset(draws, {"chain": [0], "draw": range(200)})


@pytest.mark.parametrize("form", ["observed", "potential"])
def test_the_score_and_the_evidence_match_quadrature(form):
    with pm.Model():
        b = pm.Laplace("b", pm.Normal("centre", 0, 2), 1, shape=5)
        if form == "observed":
            pm.Normal("w", b, 2, observed=W)
        else:
            pm.Potential("w", pm.logp(pm.Normal.dist(b, 2), W))
        score = ml.predictive_score(trace := panel(b), draws=500, random_seed=0)
        found = ml.log_evidence(trace, draws=500, random_seed=0) if form == "observed" else None
    centre, b = np.linspace(-5, 7, 121), np.linspace(-15, 15, 3001)[:, None]
    prior = 0.01 * stats.laplace.pdf(b.T, centre[:, None])
    unseen = np.log(prior @ stats.norm.pdf(W, b, 2))
    seen = np.log(prior @ (stats.norm.pdf(W, b, 2) * stats.norm.pdf(Y, b, 0.5)))
    whole = stats.norm.logpdf(centre, 0, 2) + np.log(0.1) + seen.sum(axis=1)
    exact = logsumexp(whole) - logsumexp(whole[:, None] - seen + unseen, axis=0)
    models.assert_close(score.elpd, exact.sum(), score.mcse, error_below=0.2)
    if found is not None:
        models.assert_close(found["log_evidence"], logsumexp(whole), found["mcse"], error_below=0.1)


def test_a_subjects_improper_prior_is_refused():
    with pm.Model() as model:
        pm.Normal("centre")
        trace = panel(pm.Flat("b", shape=5))
    with pytest.raises(ValueError, match="'b' belongs to the subjects"):
        ml.predictive_score(trace, model=model)
