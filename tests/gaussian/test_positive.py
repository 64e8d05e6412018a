"""Positive sums, truncated states, joint updates and starts of any law, against grids."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mlsrk as ml
from pymc_mlsrk.gaussian.coordinates import choose_coordinates
from pymc_mlsrk.model.series import find_series
from tests import exact, models
from tests.gaussian.cases import declared, interpreted, value_of
from tests.jumping.exact import forward

EULER = {"scheme": "euler", "level": 0, "times": np.arange(1, 7)}
GRID = np.linspace(-6, 6, 601)
WIDTH = GRID[1] - GRID[0]


@pytest.mark.parametrize(
    ("channel", "density"),
    [
        (lambda c: pm.Poisson.dist(c), stats.poisson.pmf),
        (lambda c: pm.LogNormal.dist(pt.log(c), 0.2), lambda y, c: stats.lognorm.pdf(y, 0.2, 0, c)),
    ],
)
@pytest.mark.parametrize(("counts", "tolerance"), [([45], 0.02), ([12, 41, 90, 22, 6, 15], 0.25)])
def test_an_accumulator_is_log_normal_at_its_row(channel, density, counts, tolerance):
    """In one Euler step it gains the exponential of a normal state, which one row sees exactly."""
    found = value_of(
        drift=lambda x, t: [-0.3 * x[0], 20 * pt.exp(x[0])],
        diffusion=lambda x, t: [0.4, 0],
        observation=lambda x, t: channel(x[1]),
        x0=[pm.Normal.dist(0, 0.4), 0],
        accumulators=[1],
        observed=counts,
        **EULER | {"times": np.arange(len(counts)) + 1},
    )
    step = stats.norm.pdf(GRID, 0.7 * GRID[:, None], 0.4) * WIDTH
    kernels = [density(y, 20 * np.exp(GRID))[:, None] * step for y in counts]
    assert found == pytest.approx(
        forward(stats.norm.pdf(GRID, 0, 0.4) * WIDTH, kernels)[0], abs=tolerance
    )


@pytest.mark.parametrize("y", [-8.0, -0.4, 0.1, 0.9, 3.0])
def test_a_truncated_state_beside_another_is_exact_for_one_row(y):
    found = value_of(
        drift=lambda x, t: [0, 0],
        diffusion=lambda x, t: [0.5, 0.1],
        observation=lambda x, t: pm.Normal.dist(x[0] + x[1], 0.15),
        x0=[0.3, 0],
        boundary={0: "truncate"},
        observed=[y],
        **EULER | {"times": [1]},
    )
    x = np.linspace(-5, 6, 110_001)
    logs = stats.norm.logpdf(x, 0.3, 0.5) + stats.norm.logpdf(y, x.clip(0), np.hypot(0.1, 0.15))
    known = logs.max() + np.log(np.trapezoid(np.exp(logs - logs.max()), x))
    assert found == pytest.approx(known, abs=1e-5)


def test_a_truncated_state_over_several_rows():
    y = np.array([0.2, -0.1, 0.05, 0.6, 0.0, 0.3])
    found = value_of(
        drift=lambda x, t: [0.5 - x[0], -x[1]],
        diffusion=lambda x, t: [0.3, 0.1],
        observation=lambda x, t: pm.Normal.dist(x[0] + x[1], 0.1),
        x0=[0.3, 0],
        boundary={0: "truncate"},
        observed=y,
        **EULER,
    )
    step = stats.norm.pdf(GRID, GRID[:, None] + 0.5 - GRID[:, None].clip(0), 0.3) * WIDTH
    seen = stats.norm.pdf(y[:, None], GRID.clip(0), 0.02**0.5)
    known = forward(np.isclose(GRID, 0.3) * 1.0, [step * each for each in seen])[0]
    assert found == pytest.approx(known, abs=0.3)


def test_channels_that_see_the_same_state_share_one_update():
    y = np.array([[3, 8, 1], [5, np.nan, 2], [9, 20, 7], [2, 6, 0], [np.nan] * 3, [4, 9, 3]])
    scales = np.array([4, 9, 2.0])
    with pm.Model() as model:
        ml.ObservedSDE(
            "y",
            drift=lambda x, t: -0.3 * x,
            diffusion=lambda x, t: 0.4,
            observation=lambda x, t: pm.Poisson.dist(scales * pt.exp(x)),
            x0=0.0,
            t0=0,
            observed=y,
            **EULER,
        )
    [potential] = ml.approximate(model=model).potentials
    step = stats.norm.pdf(GRID, 0.7 * GRID[:, None], 0.4) * WIDTH
    seen = np.nanprod(stats.poisson.pmf(y[:, None], np.exp(GRID)[:, None] * scales), axis=-1)
    known = forward(np.isclose(GRID, 0) * 1.0, [step * each for each in seen])[0]
    assert interpreted([], potential)() == pytest.approx(known, abs=0.02)
    assert sum(s.search is not None for s in potential.owner.op.driver._stages.updates) == 1


EDGES = np.linspace(-1, 3, 201)
STARTS = {
    "gamma": (lambda a: pm.Gamma.dist(4 * a, 3), stats.gamma(4, scale=1 / 3)),
    "beta": (lambda a: pm.Beta.dist(4 * a, 3), stats.beta(4, 3)),
    "laplace": (lambda a: pm.Laplace.dist(a, 0.5), stats.laplace(1, 0.5)),
    "inverse gamma": (lambda a: pm.InverseGamma.dist(6 * a, 5), stats.invgamma(6, scale=5)),
    "weibull": (lambda a: pm.Weibull.dist(3 * a, 2), stats.weibull_min(3, scale=2)),
    "gumbel": (lambda a: pm.Gumbel.dist(a, 0.5), stats.gumbel_r(1, 0.5)),
    "binomial": (lambda a: pm.Binomial.dist(5, 0.3 * a), stats.binom(5, 0.3)),
    "above zero": (
        lambda a: pm.TruncatedNormal.dist(a, 1, lower=0),
        stats.truncnorm(-1, np.inf, 1),
    ),
    "between": (
        lambda a: pm.TruncatedNormal.dist(a, 2, lower=-1, upper=2),
        stats.truncnorm(-1, 0.5, 1, 2),
    ),
    "by its draws, cut off": (
        lambda a: pm.Truncated.dist(pm.Logistic.dist(1, 1), -1, 3),
        stats.rv_histogram((np.diff(stats.logistic.cdf(EDGES, 1)), EDGES), density=False),
    ),
    "by its draws": (lambda a: pm.Triangular.dist(-1, 3, 0), stats.triang(0.25, -1, 4)),
}


@pytest.mark.parametrize("name", STARTS)
def test_any_start_is_taken_by_its_moments(name):
    start, law = STARTS[name]
    y, times = np.array([0.9, 1.3, 0.7]), np.arange(1, 4)
    model = declared(
        lambda u: (
            {"x0": start(pt.exp(u[0])), "times": times, "observed": y, "rate": 0.1}
            | {"sigma": 0.2, "scheme": None}
        )
    )
    approximate = ml.approximate(model=model)
    found = interpreted(approximate.value_vars, approximate.potentiallogp)(np.zeros(8))
    known = exact.Linear([[-0.1]], [[0.2]], [[1]], 0.25, [law.mean()], times, 0, [[law.var()]])
    tolerance = 0.05 if name.startswith("by its draws") else 1e-4  # Four errors of 4,000 draws.
    assert found == pytest.approx(known.log_likelihood(y), abs=tolerance)


@pytest.mark.parametrize(
    ("options", "logged"),
    [
        ({}, (1,)),
        ({"observation": lambda x, t: pm.Poisson.dist(x[2])}, (1, 2)),
        ({"diffusion": lambda x, t: 0.1 * pt.sqrt(x)}, (0, 1, 2)),
        (
            {"observation": lambda x, t: pm.Normal.dist(x[1] + x[2], 1), "boundary": "truncate"},
            (0,),
        ),
    ],
    ids=["reservoirs", "a seen one", "not affine", "factors"],
)
def test_the_states_that_are_held_as_logarithms(options, logged):
    sirs = {
        "drift": lambda x, t: [x[2] - x[0] * x[1], x[0] * x[1] - x[1], x[1] - x[2]],
        "diffusion": lambda x, t: [0, 0.1 * x[1], 0],
        "observation": lambda x, t: pm.Poisson.dist(x[1]),
        "x0": [2.0, 1, 1],
        "observed": np.ones(6),
    }
    [series] = find_series(models.fixed_ou(**sirs | EULER | options))
    sde = series.sde
    assert choose_coordinates(sde.equations, *sde.signs, is_point=False).logged == logged
