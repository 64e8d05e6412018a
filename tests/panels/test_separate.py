"""Several SDEs under one hierarchical prior."""

import numpy as np
import pymc as pm
import pytest

import pymc_mlsrk as ml
from tests import models

TIMES = np.arange(1.0, 7)
DATA = [models.ou_exact(times=TIMES).simulate(n) + n for n in range(3)]


@pytest.fixture(scope="module", params=["auto", "off"])
def model(request):
    with pm.Model(coords={"subject": ["a", "b", "c"]}) as model:
        levels = pm.Normal("levels", pm.Normal("centre", 0, 2), 0.7, dims="subject")
        for n, y in enumerate(DATA):
            models.declare_ou(
                name=f"y{n}",
                observation=lambda x, t, n=n: pm.Normal.dist(x + levels[n], 0.5),
                times=TIMES,
                observed=y,
                scheme="euler",
                level=2,
                guide=request.param,
            )
    return model


def exact_means(level):
    """Each log-likelihood is a parabola in its subject's level, so the posterior is normal."""
    linear = models.ou_exact(times=TIMES, scheme="euler", level=level)
    parabolas = np.array(
        [
            np.polyfit([-1, 0, 1], [linear.log_likelihood(y - m) for m in (-1, 0, 1)], 2)
            for y in DATA
        ]
    )
    prior = np.linalg.inv(4 + np.diag([0, 0.49, 0.49, 0.49]))
    return np.linalg.solve(prior + np.diag([0, *(-2 * parabolas[:, 0])]), [0, *parabolas[:, 1]])


def test_they_share_one_kernel(model):
    assert len({ml.generated_source(f"y{n}", model=model) for n in range(3)}) == 1


def test_in_pm_sample(model):
    posterior = models.sample(model).posterior
    draws = np.concatenate([posterior["centre"].values[..., None], posterior["levels"]], axis=2)
    models.assert_mean(draws, exact_means(2), error_below=0.025)


def test_in_the_driver(model):
    result = models.multilevel(model, levels=(0, 2), draws=2500)
    table = ml.summary(result)
    assert list(table.index) == ["centre", "levels[a]", "levels[b]", "levels[c]"]
    models.assert_close(table["mean"], exact_means(2), table["mcse"], error_below=0.025)
    paths = ml.sample_paths(result.sel(draw=slice(20)), model=model)
    assert paths["y1"].dims == ("chain", "draw", "y1_time")
