"""Models whose noise grows with the state, on simulated data. They are used as `cases` are."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_mlsrk as ml

ROWS = 60


def _simulate(drift, diffusion, x, gap, rng, rows=ROWS):
    """Take Euler steps in the log of the state, which therefore stays positive."""
    h, states = gap / 200, []
    for _ in range(rows):
        for _ in range(200):
            spread = diffusion(x) / x
            shock = spread * h**0.5 * rng.normal(size=np.shape(x))
            x = x * np.exp((drift(x) / x - spread**2 / 2) * h + shock)
        states.append(x)
    return np.array(states)


def _seen_in_logs(drift, diffusion, truth, x0, gap, error, seed=0, **options):
    """Declare a model with a rate and a volatility; its functions take those after the state."""
    rng, (rate, sigma) = np.random.default_rng(seed), truth
    path = _simulate(
        lambda x: drift(np, x, rate), lambda x: diffusion(np, x, sigma), np.array(x0), gap, rng
    )
    free_rate, free_sigma = pm.Normal("rate", rate, 0.5), pm.LogNormal("sigma", np.log(sigma), 0.5)
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: drift(pt, x, free_rate),
        diffusion=lambda x, t: diffusion(pt, x, free_sigma),
        observation=lambda x, t: pm.Normal.dist(pt.log(x), error),
        x0=x0,
        t0=0,
        times=gap * np.arange(1, ROWS + 1),
        observed=np.log(path) + error * rng.normal(size=path.shape),
        **{"level": 4} | options,
    )
    return {"rate": rate, "sigma": sigma}


def _proportional(_lib, x, sigma):
    return sigma * x


def gbm(sigma=1.0, gap=0.5, error=0.7, **options):
    """Geometric Brownian motion whose log has no trend."""
    truth = sigma**2 / 2, sigma
    return _seen_in_logs(lambda _, x, r: r * x, _proportional, truth, 1.0, gap, error, **options)


def logistic(sigma=0.7, gap=1.0, error=0.5, **options):
    def drift(_lib, x, rate):
        return rate * x * (1 - x)

    return _seen_in_logs(drift, _proportional, (1.0, sigma), 1.0, gap, error, **options)


def gompertz(sigma=0.8, gap=1.0, error=0.5, **options):
    def drift(lib, x, rate):
        return -rate * x * lib.log(x)

    return _seen_in_logs(drift, _proportional, (0.5, sigma), 1.0, gap, error, **options)


def square_root(sigma=0.8, gap=0.5, error=0.5, **options):
    """The process of Cox, Ingersoll and Ross (1985)."""
    functions = lambda _, x, rate: rate * (1 - x), lambda lib, x, sigma: sigma * lib.sqrt(x)
    return _seen_in_logs(*functions, (1.0, sigma), 1.0, gap, error, boundary="reflect", **options)


def competitors(sigma=0.6, gap=0.5, error=0.7, **options):
    """Two logistic populations that share some of their food."""

    def drift(_lib, x, rate):
        return rate * x * (1 - x - 0.3 * x[::-1])

    return _seen_in_logs(drift, _proportional, (1.0, sigma), [1.0, 1.0], gap, error, **options)


def gbm_panel(sigma=0.8, gap=0.5, error=0.7, subjects=6, rows=15, **options):
    """Geometric Brownian motions with one rate and one volatility."""
    rng = np.random.default_rng(0)
    logs = np.cumsum(rng.normal(0, sigma * gap**0.5, (subjects, rows)), axis=1)
    truth = {"rate": sigma**2 / 2, "sigma": sigma}
    rate, volatility = pm.Normal("rate", 0, 1), pm.LogNormal("sigma", 0, 0.5)
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: rate * x,
        diffusion=lambda x, t: volatility * x,
        observation=lambda x, t: pm.Normal.dist(pt.log(x), error),
        x0=1.0,
        t0=0,
        subjects=np.repeat(np.arange(subjects), rows),
        times=np.tile(gap * np.arange(1, rows + 1), subjects),
        observed=(logs + error * rng.normal(size=logs.shape)).ravel(),
        **{"level": 4} | options,
    )
    return truth
