"""A model with five parameters and an exact posterior, and ways to spoil its approximation."""

import math

import numpy as np
import pymc as pm
from scipy.special import softmax

import pymc_mlsrk as ml
from pymc_mlsrk.adaptation import mixing
from pymc_mlsrk.posterior.approximate import Approximation
from tests import models

TIMES = np.arange(1.0, 26)
DESIGN = np.column_stack(
    [np.ones(25), TIMES / 12, np.cos(TIMES), np.cos(TIMES) + np.sin(TIMES) / 2]
)
# The covariance of dX = -X dt + dW from zero.
UNIT = (np.exp(-abs(TIMES - TIMES[:, None])) - np.exp(-TIMES - TIMES[:, None])) / 2
Y = np.random.default_rng(1).multivariate_normal(DESIGN @ [1, -1, 0.5, 1], UNIT + np.eye(25) / 4)


def regression(slopes=None, doubt=0.5, rows=None, **options):
    """Four slopes with standard normal priors, beside an OU process whose noise is unknown."""
    with pm.Model() as model:
        sigma = pm.math.exp(pm.Normal("log_sigma", 0, doubt))
        b = slopes() if slopes else pm.Normal("b", 0, 1, shape=4)
        arguments = {
            "drift": lambda x, t: -x,
            "diffusion": lambda x, t: sigma,
            "observation": lambda x, t, trend: pm.Normal.dist(x + trend, 0.5),
            "per_observation": {"trend": DESIGN[:rows] @ b},
            "x0": 0.0,
            "t0": 0.0,
            "times": TIMES[:rows],
            "observed": Y[:rows],
        }
        ml.ObservedSDE("y", **arguments | options)
    return model


def unserved(**options):
    """The same, with rare jumps that have no moments, and so with no Gaussian filter."""
    jumps = ml.Jumps(lambda x, t: 1e-3, lambda x, t: pm.Cauchy.dist(0, 1))
    return regression(jumps=jumps, scheme="euler", level=0, **options)


def moments():
    """Return the posterior means and variances, by conjugacy on a grid of the noise."""
    grid = np.linspace(-3, 2, 251)
    noise = np.exp(2 * grid)[:, None, None] * UNIT + np.eye(25) / 4
    total = noise + DESIGN @ DESIGN.T
    gain = DESIGN.T @ np.linalg.inv(total)
    logs = -(np.linalg.slogdet(total)[1] + np.linalg.solve(total, Y) @ Y) / 2 - 2 * grid**2
    means = np.column_stack([grid, gain @ Y])
    variances = np.column_stack([0 * grid, 1 - (gain @ DESIGN).diagonal(0, 1, 2)])
    mean = softmax(logs) @ means
    return mean, softmax(logs) @ (variances + (means - mean) ** 2)


def draws_of(trace):
    return np.dstack([trace.posterior["log_sigma"], trace.posterior["b"]])


def assert_exact(trace, error_below=0.06):
    mean, variance = moments()
    scores = (draws_of(trace) - mean) / np.sqrt(variance)
    models.assert_mean(scores, np.zeros(5), error_below=error_below)
    models.assert_mean(scores**2, np.ones(5), error_below=2 * error_below)


def keep_trajectories(monkeypatch):
    """On so small a model, warm-up would rightly prefer the other proposals."""
    models.set_options(monkeypatch, mixing, least_doubt=math.inf)


def spoil(monkeypatch, distort):
    """Replace every approximate log density f, which returns a gradient too, by `distort(f, x)`."""
    sound = Approximation.at

    class Spoilt:
        def __init__(self, posterior):
            self.posterior, self.work = posterior, posterior.work
            self.value_work = posterior.value_work

        def __call__(self, position):
            return distort(self.posterior, position)

        def value(self, position):
            return self(position)[0]

    def at(
        approximation, levels
    ):  # With no levels it is the prior alone, which is no approximation.
        return Spoilt(sound(approximation, levels)) if levels else sound(approximation, levels)

    monkeypatch.setattr(Approximation, "at", at)


def shifted(shift):
    return lambda density, x: density(x - shift)


def too_narrow(density, x):
    value, gradient = density(x)
    return 2.5 * value, 2.5 * gradient


def with_false_mode(shift):
    """Add a copy of the density that is far off, and twenty times as heavy."""

    def distort(density, x):
        values, gradients = zip(density(x), density(x - shift), strict=True)
        values = np.add(values, [0, 3])
        return np.logaddexp(*values), softmax(values) @ np.array(gradients)

    return distort
