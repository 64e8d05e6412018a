"""States between two bounds."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.linalg import expm

import pymc_mlsrk as ml
from tests import models


def no_copies_among_20(start, time):
    """Return E (1 - X)**20 for a neutral allele, from the equations of its moments."""
    pairs = np.arange(21) * np.arange(-1, 20) / 2
    return (expm(time * (np.diag(pairs[1:], -1) - np.diag(pairs))) @ (1 - start) ** np.arange(21))[
        20
    ]


@pytest.mark.parametrize(("start", "count"), [(0.2, 0), (0.8, 20)])
def test_either_allele_can_become_fixed(start, count):
    model = models.fixed_ou(
        rate=0,
        diffusion=lambda x, t: pt.sqrt(x * (1 - x)),
        observation=lambda x, t: pm.Binomial.dist(20, x),
        x0=start,
        times=[0.5],
        observed=[count],
        bounds={0: (0, 1)},
        level=10,
    )
    exact = np.log(no_copies_among_20(0.2, 0.5))
    models.assert_likelihood(model, exact, particles=500, repeats=40, error_below=0.015)


@pytest.mark.parametrize("bounds", [(-0.5, 0.3), (None, 0.3), (-0.5, np.inf)])
def test_reflected_brownian_motion_has_the_density_of_its_images(bounds):
    low, high = bounds[0] or -50, min(bounds[1], 50)
    x = np.linspace(max(low, -6), min(high, 6), 4001)
    shifts = 2 * (high - low) * np.arange(-9, 10)[:, None]
    density = (stats.norm.pdf(x + shifts) + stats.norm.pdf(2 * low - x + shifts)).sum(axis=0)
    exact = np.log(np.trapezoid(density * stats.norm.pdf(0.6, x, 0.5), x))
    options = {"rate": 0, "times": [1], "observed": [0.6], "level": 1}
    model = models.fixed_ou(guide="off", **options, boundary="reflect", bounds={0: bounds})
    models.assert_likelihood(model, exact, error_below=0.003)


def test_an_impulse_stops_at_a_bound():
    """The drift takes the state below zero, which must not swallow a part of the dose."""
    model = models.fixed_ou(
        drift=lambda x, t: -1.0 * (t < 1),
        sigma=0,
        impulses={0: ([1, 2, 3, 4], [2, -5, 1, 9])},
        bounds={0: (0, 3)},
        times=[1.5, 2.5, 3.5, 4.5],
        observed=[2, 0, 1, 3],
    )
    for guide in ("off", "all"):
        logs = models.estimates(model, guide, 8, 1)
        np.testing.assert_allclose(logs, 4 * stats.norm.logpdf(0, 0, 0.5))


def test_an_exact_function_need_only_be_monotone_within_the_bounds():
    y = np.array([2.2, 1.8, 2.5])
    options = {"times": [1, 2, 3], "x0": 2.0, "rate": 0, "sigma": 0.3, "level": 0}
    model = models.fixed_ou(
        **options,
        observation=lambda x, t: pm.DiracDelta.dist(pt.sin(x)),
        observed=np.sin(y),
        bounds={0: (1.6, 4.7)},
    )
    exact = stats.norm.logpdf(np.diff(y, prepend=2), 0, 0.3) - np.log(abs(np.cos(y)))
    np.testing.assert_allclose(ml.log_likelihood({}, model=model), exact.sum())
