"""Simulation-based calibration (Talts et al., 2018) of both samplers, which tune themselves.

Parameters come from the prior and data from the model, so the truth is one more posterior draw.
"""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_mlsrk as ml
from tests import models

CONTINUOUS = 7  # A level whose bias is far below the driver's aim.


def double_well(observed=None, level=1):
    """Counts from a state with two wells, whose noise depends on the state."""
    with pm.Model() as model:
        pull, noise, scale = (pm.Normal(name, 0, 0.4) for name in ("pull", "noise", "scale"))
        ml.ObservedSDE(
            "y",
            drift=lambda x, t: pm.math.exp(pull) * (pm.math.sin(2 * x) - x),
            diffusion=lambda x, t: 0.8 * pm.math.exp(noise) / pm.math.sqrt(1 + x**2),
            observation=lambda x, t: pm.Poisson.dist(10 * pm.math.exp(x + scale)),
            x0=pm.Normal.dist(0.5, 0.2),
            times=np.arange(15) / 2,
            observed=observed,
            level=level,
            guide="all",
        )
    return model


def population(observed=None, level=1):
    """Six subjects, each with a level of its own, seen through counts."""
    with pm.Model() as model:
        centre, spread, pull = (pm.Normal(name, 0, 0.4) for name in ("centre", "spread", "pull"))
        levels = centre + 0.4 * pm.math.exp(spread) * pm.Normal("z", shape=6)
        ml.ObservedSDE(
            "y",
            drift=lambda x, t, own: pm.math.exp(pull) * (own - x),
            diffusion=lambda x, t: 0.3,
            observation=lambda x, t: pm.Poisson.dist(10 * pm.math.exp(x)),
            x0=1.0,
            subjects=np.repeat(np.arange(6), 4),
            times=np.tile(np.arange(4.0), 6),
            observed=observed,
            per_subject={"own": levels},
            level=level,
        )
    return model


#: Each takes `observed` and `level`, and has an SDE "y". Priors near normal suit the moments' test.
MODELS = [double_well, population]
QUIET = {"cores": 1, "progressbar": False}


def one_level(model, seed):
    return pm.sample(250, random_seed=seed, compute_convergence_checks=False, model=model, **QUIET)


def driver(model, seed):
    return ml.sample_multilevel(random_seed=seed, model=model, **QUIET)


@pytest.mark.slow
# A fit that warns still counts: to leave it out would bias the rest.
@pytest.mark.filterwarnings("default::pymc_mlsrk.MLSRKWarning")
@pytest.mark.parametrize("build", MODELS)
@pytest.mark.parametrize(
    ("fit", "options", "repeats"), [(one_level, {}, 60), (driver, {"level": CONTINUOUS}, 40)]
)
def test_the_truth_is_like_a_posterior_draw(build, fit, options, repeats):
    generator = build(**options)
    names = [rv.name for rv in generator.free_RVs if rv.name not in ("y", "y_key")]
    prior = pm.sample_prior_predictive(repeats, var_names=names, random_seed=0, model=generator)
    worlds = ml.simulate(prior, random_seed=1, progressbar=False, model=generator).isel(chain=0)
    ranks, errors, spreads = [], [], []
    for seed in range(repeats):
        world = worlds.isel(draw=seed, drop=True)
        result = fit(build(world["y_observed"].values), seed)
        table, truth = ml.summary(result, names), np.hstack([world[n].values for n in names])
        below = [(result.posterior[n] < world[n]).mean(("chain", "draw")).values for n in names]
        ranks.append(np.hstack(below))
        errors.append((truth - table["mean"].values) / table["sd"].values)
        spreads.append(table["sd"].values)
    ranks, errors = np.array(ranks), np.array(errors)
    shrinkage = np.mean(spreads, axis=0) / np.hstack([worlds[n].std("draw").values for n in names])
    p_values = [stats.kstest(each, "uniform").pvalue for each in ranks.T]
    squares = (errors**2).mean(axis=1)
    print(f"{names}: p of uniform ranks {np.round(p_values, 3)}, sd over prior sd {shrinkage}")
    print(f"standardised errors: mean {errors.mean(axis=0)}, mean square {squares.mean():.2f}")

    assert shrinkage.min() < 0.8  # Or the prior itself would pass.
    assert min(p_values) > 1e-3
    # These have mean 0 and mean square 1, whatever the posterior's shape.
    models.assert_close(errors.mean(axis=0), 0, repeats**-0.5, error_below=0.16)
    models.assert_close(squares.mean(), 1, squares.std() / repeats**0.5, error_below=0.2)
