"""Small models with jumps or regimes, each beside its exact log-likelihood."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_mlsrk as ml
from tests.jumping import exact

CHANGES = np.array([0.1, -0.2, 1.6, 0.0, 0.3, -0.1, -2.4, 0.9, -1.1, 0.2, 0.1, -0.3])
PRICES = np.r_[0, CHANGES.cumsum()]
RATES, SDS = [[0, 0.2], [0.5, 0]], [0.25, 1.0]
COUNTS = np.array([6, 9, 7, 3, 1, 2, 5, 4.0])
LEVELS = np.array([0.2, -0.1, 1.9, 1.1, 0.4, 2.6, 1.2, 0.7])


def normal_jumps(rate=0.3, mean=-0.2, sd=1.2):
    return ml.Jumps(lambda x, t: rate, lambda x, t: pm.Normal.dist(mean, sd))


def declare_prices(**options):
    arguments = {
        "drift": lambda x, t: 0.05,
        "diffusion": lambda x, t: 0.25,
        "observation": lambda x, t: pm.DiracDelta.dist(x),
        "x0": 0.0,
        "times": np.arange(len(PRICES)),
        "observed": PRICES,
    }
    ml.ObservedSDE("y", **arguments | options)


def prices(**options):
    with pm.Model(model=None) as model:
        declare_prices(**options)
    return model


def switching(**options):
    own = {
        "diffusion": lambda x, t, regime: pt.as_tensor(SDS)[regime],
        "regimes": ml.Regimes(RATES),
        "scheme": "euler",
        "level": 0,
    }
    return prices(**own | options)


def declare_population(birth=0.6, death=0.9, **options):
    arguments = {
        "drift": lambda x, t: 0,
        "diffusion": lambda x, t: 0,
        "jumps": [
            ml.Jumps(lambda x, t: birth * x + 1.5, lambda x, t: 1),
            ml.Jumps(lambda x, t: death * x, lambda x, t: -1),
        ],
        "observation": lambda x, t: pm.Poisson.dist(x + 0.1),
        "x0": 5,
        "t0": 0,
        "times": np.arange(1, 9),
        "observed": COUNTS,
    }
    ml.ObservedSDE("y", **arguments | options)


def population(**options):
    with pm.Model(model=None) as model:
        declare_population(**options)
    return model


def population_exact(steps=None, death=0.9, seen=lambda y, n: stats.poisson.pmf(y, n + 0.1)):
    transition = exact.birth_death(0.6, death, 1.5, steps)
    states = np.arange(len(transition))
    return exact.on_states(transition, states, 5, seen(COUNTS[:, None], states))


def intensity(x, is_constant, tanh=np.tanh):
    return 0.4 + 0 * x if is_constant else 0.4 + 0.35 * tanh(x)


def declare_hidden(is_constant=False, error=0.3, decay=0.8, **options):
    def rate(x, t):
        return 0.4 if is_constant else intensity(x, False, pt.tanh)

    arguments = {
        "drift": lambda x, t: -decay * x,
        "diffusion": lambda x, t: 0.4,
        "jumps": ml.Jumps(rate, lambda x, t: pm.Normal.dist(1.5, 0.5)),
        "observation": lambda x, t: pm.Normal.dist(x, error),
        "x0": 0.0,
        "t0": 0,
        "times": np.arange(1, 9),
        "observed": LEVELS,
        "scheme": "euler",
    }
    ml.ObservedSDE("y", **arguments | options)


def hidden(**options):
    with pm.Model(model=None) as model:
        declare_hidden(**options)
    return model


@functools.cache
def hidden_exact(steps=None, is_constant=False, error=0.3, decay=0.8):
    rate = functools.partial(intensity, is_constant=is_constant)
    transition = exact.jump_diffusion(lambda x: -decay * x, 0.4, rate, 1.5, 0.5, steps)
    return exact.on_states(
        transition, exact.GRID, 0, stats.norm.pdf(LEVELS[:, None], exact.GRID, error)
    )
