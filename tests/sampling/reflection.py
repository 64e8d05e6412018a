"""Brownian motion that is mirrored at 0 and 1 and seen exactly, with its exact posteriors."""

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import softmax

import pymc_mlsrk as ml

START = 0.3


def simulate(seed, rows=100):
    free = START + np.cumsum(np.random.default_rng(seed).normal(0, 0.3, rows))
    return abs(free - 2 * np.floor(free / 2 + 0.5))


def model(y, **options):
    with pm.Model() as declared:
        sigma = pm.math.exp(pm.Normal("log_sigma", -0.7, 0.3))
        arguments = {
            "drift": lambda x, t: 0 * x,
            "diffusion": lambda x, t: sigma,
            "observation": lambda x, t: pm.DiracDelta.dist(x),
            "x0": START,
            "t0": 0.0,
            "times": np.arange(1.0, len(y) + 1),
            "observed": y,
            "scheme": "heun",
            "boundary": "reflect",
            "bounds": {0: (0, 1)},
        }
        ml.ObservedSDE("y", **arguments | options)
    return declared


def posterior(y, level=None):
    """Return the mean and sd of `log_sigma`, by the method of images.

    Mirrored steps are exact here. But a level takes a gap's last step to be Gaussian, so it lacks
    the paths that are mirrored in that step: an image counts only if the path is then inside.
    """
    grid = np.linspace(-1.8, -0.6, 121)
    sigma, before = np.exp(grid)[:, None, None], np.r_[START, y[:-1]][:, None]
    images = np.hstack([sign * before + 2 * np.arange(-2, 3) for sign in (1, -1)])
    terms = stats.norm.pdf(y[:, None], images, sigma)
    if level is not None:
        h = 2.0**-level
        bridge = stats.norm(h * images + (1 - h) * y[:, None], sigma * np.sqrt(h * (1 - h)))
        terms *= bridge.cdf(1) - bridge.cdf(0)
    weights = softmax(np.log(terms.sum(axis=2)).sum(axis=1) + stats.norm.logpdf(grid, -0.7, 0.3))
    mean = weights @ grid
    return mean, np.sqrt(weights @ (grid - mean) ** 2)


def shift(y, level):
    """Return how far a level's mean is from the exact one, in sds."""
    mean, sd = posterior(y)
    return abs(posterior(y, level)[0] - mean) / sd
