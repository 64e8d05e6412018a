"""Whatever the model, a guide leaves each level's likelihood estimate unbiased."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from tests import models
from tests.exact import grid_log_likelihood, scalar_step

GAP = 0.5


class Case(NamedTuple):
    """Each function takes NumPy or PyTensor first."""

    observation: object
    log_density: object
    y: list
    drift: object = lambda m, x: m.sin(2 * x) - x
    noise: object = lambda m, x: 0.8 / m.sqrt(1 + x**2)
    slope: object = lambda x: -0.8 * x / (1 + x**2) ** 1.5
    x0: object = lambda: 0.5
    start: object = lambda z: 0.5 + 0 * z
    span: tuple = (-4, 4)

    def model(self, scheme="heun", **options):
        return models.fixed_ou(
            drift=lambda x, t: self.drift(pt, x),
            diffusion=lambda x, t: self.noise(pt, x),
            observation=lambda x, t: self.observation(x),
            x0=self.x0(),
            times=GAP * np.arange(1, len(self.y) + 1),
            observed=self.y,
            scheme=scheme,
            **options,
        )

    def exact(self, level, scheme="heun"):
        step = scalar_step(
            lambda x: self.drift(np, x), lambda x: self.noise(np, x), self.slope, scheme
        )
        grid = np.linspace(*self.span, 2001)
        return grid_log_likelihood(step, self.log_density, grid, self.start, self.y, GAP, 2**level)


def normal(sd):
    return lambda x: pm.Normal.dist(x, sd), lambda y, x: stats.norm.logpdf(y, x, sd)


LEVELS = [0.9, 1.3, np.nan, 0.2, -0.5, -0.9, -0.3, 0.6]
CASES = {
    "noisy": Case(*normal(0.4), LEVELS),
    "precise": Case(*normal(0.04), LEVELS),
    "counts": Case(
        lambda x: pm.Poisson.dist(10 * pt.exp(x)),
        lambda y, x: stats.poisson.logpmf(y, 10 * np.exp(x)),
        [25, 37, 12, 0, 6, np.nan, 18],
        x0=lambda: pm.Uniform.dist(0, 1),
        start=stats.norm.cdf,
    ),
    "a shape that varies": Case(
        lambda x: pm.Gamma.dist(8 * pt.exp(x), 1),
        lambda y, x: stats.gamma.logpdf(y, 8 * np.exp(x)),
        [20, 30, 9, 4.5, 3],
        x0=lambda: pm.LogNormal.dist(-1, 0.4),
        start=lambda z: np.exp(-1 + 0.4 * z),
    ),
    "heavy tails": Case(
        lambda x: pm.StudentT.dist(4, mu=x, sigma=0.3),
        lambda y, x: stats.t.logpdf(y, 4, x, 0.3),
        [0.9, 1.3, 5.0, 0.2, -0.5],
        x0=lambda: pm.Weibull.dist(2, 0.5),
        start=lambda z: stats.weibull_min.ppf(stats.norm.cdf(z), 2, scale=0.5),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_plain_coupled_and_antithetic_filters_match_the_grid(name):
    model, (fine, coarse) = CASES[name].model(), map(CASES[name].exact, (2, 1))
    for guide in ("next", "all"):
        plain = models.estimates(model, guide, 100, 300, level=2)
        models.assert_unbiased(plain, fine, error_below=0.02)
        coupled = models.estimates(model, guide, 200, 300, level=2, paths=3)
        models.assert_unbiased(coupled, [fine, coarse, fine], error_below=0.025)


def test_a_square_root_at_its_boundary():
    case = Case(
        *normal(0.1),
        [0.3, 0.05, -0.1, 0.0, 0.4, 0.9],
        drift=lambda m, x: 0.3 - m.maximum(x, 0),
        noise=lambda m, x: m.sqrt(m.maximum(x, 0)),
        span=(-2, 5),
    )
    model = case.model("euler", boundary="truncate")
    case = case._replace(log_density=lambda y, x: stats.norm.logpdf(y, np.maximum(x, 0), 0.1))
    for guide in ("next", "all"):
        logs = models.estimates(model, guide, 1000, 300, level=2)
        models.assert_unbiased(logs, case.exact(2, "euler"), error_below=0.03)


def test_precise_data_need_a_hundredth_of_the_particles():
    model = CASES["precise"]._replace(observation=normal(0.005)[0]).model()
    blind, guided = (models.estimates(model, g, 2000, 40).var() for g in ("off", "all"))
    assert guided < blind / 100


def test_the_coupled_paths_stay_close_under_a_guide():
    model = CASES["noisy"].model()
    gaps = [
        np.diff(models.estimates(model, "all", 16, 300, level=n, paths=2)).var() for n in (2, 5)
    ]
    assert gaps[1] < gaps[0] / 8


def test_a_guide_that_breaks_falls_back_on_blind_steps():
    """The drift is NaN on the reference path, which stays at zero, and almost nowhere else."""
    y = np.array([0.0, 0.0, 0.5, -0.2])
    model = models.fixed_ou(
        drift=lambda x, t: pt.switch(pt.eq(x, 0) & (t > 1.2), np.nan, -x),
        times=[1, 2, 3, 4],
        observed=y,
    )
    exact = models.ou_exact(times=[1, 2, 3, 4], scheme="heun", level=3).log_likelihood(y)
    for guide in ("next", "all"):
        logs = models.estimates(model, guide, 100, 300)
        assert logs.std() > 0.01
        models.assert_unbiased(logs, exact, error_below=0.02)


def test_a_potential_that_overflows_does_not_spoil_the_estimate():
    """Chaos without noise makes the later rows' potential astronomically steep."""
    x, path = 0.3, []
    for _ in range(25):
        x = 30 * np.sin(x)
        path.append(x)
    y = np.array(path[:6]) + 0.3
    model = models.fixed_ou(
        drift=lambda x, t: 30 * pt.sin(x) - x,
        sigma=0,
        x0=0.3,
        observed=np.append(y, np.zeros(19)),
        scheme="euler",
        level=0,
    )
    blind, guided = (models.estimates(model, guide, 8, 2) for guide in ("off", "all"))
    np.testing.assert_allclose(guided, blind, rtol=1e-8)
