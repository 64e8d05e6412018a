"""Small models that between them use every kind of input. Each takes a vector of parameters."""

import functools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_mlsrk as ml
from tests import models

TIMES = np.array([0.5, 1.0, 2.0, 2.0, 3.5, 4.0])
Y = np.array([0.9, 1.3, 0.7, np.nan, 1.6, 1.1])
COUNTS = np.array([9, 14, 0, np.nan, 21, 12])
PAIRS = np.column_stack([Y, Y[::-1]])
PANEL = {"subjects": [0, 0, 0, 1, 1, 1], "times": [0.5, 1, 2, 1, 1.5, 3.5]}
exp = pt.exp
#: A full batch, a batch with spare lanes, and a last subject with a row less, who runs alone.
SUBJECTS = np.repeat(np.arange(12), 3)[:-1]
BATCHES = {
    "subjects": SUBJECTS,
    "times": np.random.default_rng(0).choice([0.5, 1.5], (12, 3)).cumsum(axis=1).ravel()[:-1],
    "observed": np.resize(Y[:5], len(SUBJECTS)),
}


def oscillating(u):
    return {
        "drift": lambda x, t: [x[1] + u[0] * x[0], u[1] - exp(u[2]) * x[0] - x[1]],
        "diffusion": lambda x, t: [[exp(u[3]), 0], [u[4], 0.5]],
        "observation": lambda x, t: pm.Normal.dist(x[0] + u[5] * x[1], exp(u[6])),
        "x0": pm.Normal.dist(pt.stack([u[7], 0]), [0.5, 1.0]),
    }


def growing(u):
    return {
        "drift": lambda x, t: exp(u[0]) * x * (1 - x / exp(2.5 + u[1])),
        "diffusion": lambda x, t: 0.3 * exp(u[2]) * x,
        "observation": lambda x, t: pm.NegativeBinomial.dist(mu=x, alpha=exp(2 + u[3])),
        "x0": pm.LogNormal.dist(2 + u[4], 0.2 * exp(u[5])),
        "observed": COUNTS,
    }


def with_inputs(u):
    return {
        "drift": lambda x, t, rain, rate: rain - rate * x,
        "diffusion": lambda x, t, rate: rate,
        "observation": lambda x, t, sd, rain: pm.Normal.dist(x + rain, sd),
        "covariates": {
            "rain": ([0, 1.2, 4], pt.stack([u[0], u[1], 1.0])),
            "rate": ml.Held([0, 1.7], exp(u[2:4])),
        },
        "per_observation": {"sd": exp(u[4] * np.arange(6) / 6)},
        "impulses": {0: ([0.7, 2.0], u[5:7])},
        "x0": u[7],
    }


def with_moving_events(u):
    return {
        "drift": lambda x, t, rate: rate + (t > 1.4 + u[0]) * u[1] - exp(u[2]) * x,
        "covariates": {"rate": ml.Lagged(ml.Held([-9, 0.2, 2.1], [0, 2.0, 0]), exp(u[3]) / 2)},
        "impulses": {0: ml.Lagged(([0.1, 2.6], 1 + u[4]), exp(u[5]) / 3)},
        "diffusion": lambda x, t: exp(u[6]),
    }


def in_a_panel(u):
    return PANEL | {
        "drift": lambda x, t, rate: u[0] - rate * x,
        "per_subject": {"rate": exp(u[1:3]), "first": u[3:5]},
        "impulses": {0: ml.Lagged(([0.1], u[5]), exp(u[6:8]) / 2)},
        "x0": lambda first: first,
    }


def in_batches(u):
    return BATCHES | {
        "drift": lambda x, t, rate, rain: rain - rate * x,
        "observation": lambda x, t, sd: pm.Normal.dist(x, sd),
        "per_subject": {"rate": exp(u[0] + u[1] * np.linspace(-1, 1, 12))},
        "per_observation": {"sd": exp(u[2] * np.linspace(0, 1, len(SUBJECTS)))},
        "covariates": {"rain": ml.Held([0, 0.3], u[3:5])},
        "impulses": {0: ([0.1, 0.2], u[5:7])},
        "x0": u[7],
    }


#: These have a closed form, with which the Gaussian filter must agree.
LINEAR = {
    "exact steps": lambda u: oscillating(u) | {"scheme": None},
    "srk15": lambda u: oscillating(u) | {"scheme": "srk15"},
    "stationary": lambda u: (
        oscillating(0.3 * u) | {"x0": "stationary", "states": ["a", "b"], "scheme": None}
    ),
    "correlated channels": lambda u: (
        oscillating(u)
        | {
            "observation": lambda x, t: pm.MvNormal.dist(x, exp(u[5]) * np.eye(2) + 0.3),
            "observed": PAIRS,
        }
    ),
    "exact channel": lambda u: (
        oscillating(u)
        | {
            "observation": lambda x, t: pm.DiracDelta.dist(x[0] + u[5] * x[1] + u[6]),
            "scheme": None,
        }
    ),
    "exact curve": lambda u: (
        oscillating(u)
        | {"observation": lambda x, t: pm.DiracDelta.dist(exp(u[5] + exp(u[6]) * x[0]))}
    ),
    "accumulator": lambda u: oscillating(u) | {"accumulators": [0], "scheme": None},
    "inputs": lambda u: with_inputs(u) | {"scheme": None},
    "inputs, stepped": with_inputs,
    "moving events": lambda u: with_moving_events(u) | {"scheme": None},
    "moving events, stepped": with_moving_events,
    "panel": lambda u: in_a_panel(u) | {"scheme": None},
    "panel, shared flows": lambda u: oscillating(u) | PANEL | {"scheme": None},
    "batches": lambda u: in_batches(u) | {"scheme": None},
    "batches, stepped": lambda u: in_batches(u) | {"dt": 0.5, "level": 1},
    "batches, shared flows": lambda u: (
        oscillating(0.3 * u) | BATCHES | {"x0": "stationary", "states": ["a", "b"], "scheme": None}
    ),
    "batches, accumulator": lambda u: (
        oscillating(u) | BATCHES | {"accumulators": [0], "scheme": None}
    ),
}
#: These have nothing random, so that one particle gives their likelihood.
NO_NOISE = {
    "saturating": lambda u: {
        "drift": lambda x, t: [-exp(u[0]) * x[0], exp(u[0]) * x[0] - x[1] / (exp(u[1]) + x[1])],
        "diffusion": lambda x, t: 0,
        "observation": lambda x, t: pm.Gamma.dist(mu=x[1], sigma=exp(u[2])),
        "x0": pt.stack([3 * exp(u[3]), 0]),
        "impulses": {0: ml.Lagged(([1.1], 1.0), exp(u[4]) / 2)},
        "scheme": "implicit",
    },
    "linear": lambda u: (
        oscillating(u) | {"diffusion": lambda x, t: 0, "x0": u[3:5], "scheme": None}
    ),
}
NONLINEAR = {
    "flows of counts": lambda u: {
        "drift": None,
        "diffusion": None,
        "flows": [
            ml.Flow(None, 0, 20 * exp(u[0])),
            ml.Flow(0, 1, lambda x, t: exp(u[1]) * (1 + x[1] / 50), noise=0.2 * exp(u[2])),
            ml.Flow(0, None, exp(u[3])),
        ],
        "observation": lambda x, t: pm.Poisson.dist(exp(u[4]) * x[1] + 1),
        "accumulators": [1],
        "x0": [30, 0],
        "observed": COUNTS,
        "level": 1,
    },
    "counts": growing,
    "counts of a product": lambda u: (
        oscillating(0.3 * u)
        | {
            "observation": lambda x, t: pm.Poisson.dist(5 * exp(x[0] / 2) + exp(x[1] + u[5])),
            "observed": COUNTS,
        }
    ),
    "volatility": lambda u: {
        "drift": lambda x, t: exp(u[0]) * (u[1] - x),
        "diffusion": lambda x, t: 0.5 * exp(u[2]),
        "observation": lambda x, t: pm.StudentT.dist(4 + exp(u[3]), u[4], sigma=exp(x / 2)),
        "x0": "stationary",
        "scheme": None,
    },
    "wavy": lambda u: {
        "drift": lambda x, t: (1 + u[0]) * pt.sin(3 * x) - x,
        "diffusion": lambda x, t: exp(u[1]),
        "observation": lambda x, t: pm.Normal.dist(u[2] - (1 + u[3]) * x, exp(u[4] - 1)),
        "impulses": {0: ([0.7], u[5])},
    },
    "wavy, exact": lambda u: {
        "drift": lambda x, t: (1 + u[0]) * pt.sin(3 * x) - x,
        "observation": lambda x, t: pm.DiracDelta.dist(u[1] - exp(u[2]) * x),
    },
    "pendulum": lambda u: (
        oscillating(u)
        | {
            "drift": lambda x, t: [x[1], -exp(u[0]) * pt.sin(x[0]) - x[1] * pt.tanh(x[1]) ** 2],
            "diffusion": lambda x, t: [[0], [exp(u[1])]],
        }
    ),
    "wavy, counts": lambda u: {
        "drift": lambda x, t: (1 + u[0]) * pt.sin(3 * x) - x,
        "observation": lambda x, t: pm.Poisson.dist(exp(2 + u[1] + x)),
        "observed": COUNTS,
    },
    "a corner": lambda u: {
        "drift": lambda x, t: u[0] - exp(u[1]) * x,
        "observation": lambda x, t: pm.Laplace.dist(x + u[2], 0.1 * exp(u[3])),
    },
    "a skew corner": lambda u: {
        "observation": lambda x, t: pm.AsymmetricLaplace.dist(
            kappa=exp(u[0]), mu=x * exp(u[1]), b=2 * exp(u[2])
        ),
    },
    "square root": lambda u: {
        "drift": lambda x, t: exp(u[0]) - x,
        "diffusion": lambda x, t: 0.4 * x ** (0.5 + 0.1 * u[1]),
        "observation": lambda x, t: pm.DiracDelta.dist(x),
        "x0": pm.Uniform.dist(0.8, 1 + exp(u[2]) / 4),
        "boundary": "truncate",
    },
    "a table by state": lambda u: {
        "drift": lambda x, t: u[pt.clip(2 * x + 3.1, 0, 7).astype("int64")] - x,
        "diffusion": lambda x, t: exp(u[0]) / pt.sqrt(1 + x**2),
    },
    "epidemic": lambda u: {
        "drift": lambda x, t: [
            -exp(x[2]) * x[0] * x[1] / 500,
            exp(x[2]) * x[0] * x[1] / 500 - exp(u[0] - 1) * x[1],
            0,
            exp(u[0] - 1) * x[1],
        ],
        "diffusion": lambda x, t: [0, 0, 0.1 * exp(u[1]), 0],
        "observation": lambda x, t, share: pm.NegativeBinomial.dist(share * x[3] + 0.01, 5),
        "per_observation": {"share": exp(0.3 * u[2:8])},
        "x0": pt.stack([500, pm.LogNormal.dist(3.5, 0.3), pm.Normal.dist(-1, 0.2), 0]),
        "accumulators": [3],
        "observed": COUNTS,
    },
    "a vague start": lambda u: {
        "drift": lambda x, t: [exp(u[0]) * (1 - exp(x[0] - 1)) - exp(x[1]), 0],
        "diffusion": lambda x, t: [0.2 * exp(u[1]), 0.1],
        "observation": lambda x, t: [pm.Normal.dist(a, 0.3 * exp(u[2])) for a in (x[0], x[1] + 3)],
        "x0": [pm.Normal.dist(u[3], 10), pm.Normal.dist(u[4], 5 * exp(u[5]))],
        "observed": PAIRS,
    },
    "a vague panel": lambda u: (
        growing(u)
        | PANEL
        | {"x0": pm.HalfNormal.dist(30 * exp(u[4])), "observed": [9, 14, 11, np.nan, 21, 12]}
    ),
    "a vague start, seen exactly": lambda u: {
        "drift": lambda x, t: [x[1], -exp(u[0]) * pt.sin(x[0]) - x[1]],
        "diffusion": lambda x, t: [0.5, exp(u[1])],
        "observation": lambda x, t: pm.DiracDelta.dist(x[0]),
        "x0": [pm.Normal.dist(u[2], 10), pm.Normal.dist(0, 10)],
        "impulses": {1: ml.Lagged(([0.1], 1.0), exp(u[3]) / 2)},
    },
}


def jumping(u, rate=lambda x: 0.3):
    return ml.Jumps(
        lambda x, t: exp(u[5]) * rate(x), lambda x, t: [pm.Normal.dist(u[6], exp(u[7])), 0]
    )


def volatile(u):
    return {
        "drift": lambda x, t: [u[0] - exp(x[1]) / 2, 0.3 * (u[1] - x[1])],
        "diffusion": lambda x, t: [[exp(x[1] / 2), 0], [0.3 * u[2], 0.4 * exp(u[3])]],
        "observation": lambda x, t: pm.DiracDelta.dist(x[0]),
        "x0": [0.5, pm.Normal.dist(u[4], 0.5)],
        "level": 1,
    }


def two_regimes(u):
    return ml.Regimes(pt.stacklists([[0, 0.3 * exp(u[0])], [exp(u[1]), 0]]))


MIXTURES = {
    "rates that follow the state, and a harvest": lambda u: {
        "drift": lambda x, t, regime: u[0] * regime - exp(u[1]) * x,
        "regimes": ml.Regimes(lambda x, t: [[0, exp(u[2] + u[3] * x)], [exp(u[4] * t), 0]], [1, 0]),
        "impulses": {0: ml.Lagged(([0.2, 2.2], lambda x, t: u[5] * pt.sin(x + t)), exp(u[6]) / 2)},
        "resets": [3.0],
        "x0": u[7],
        "level": 1,
    },
    "a hidden variance and jumps": lambda u: volatile(u) | {"jumps": jumping(u)},
    "jumps whose rate is hidden": lambda u: (
        volatile(u) | {"jumps": jumping(u, lambda x: 3 * exp(x[1]))}
    ),
    "a price that jumps by a factor": lambda u: {
        "drift": lambda x, t: u[0] * x,
        "diffusion": lambda x, t: 0.2 * exp(u[1]) * x,
        "jumps": ml.Jumps(
            lambda x, t: exp(u[2]), lambda x, t: x * pt.expm1(pm.Normal.dist(u[3], 0.3))
        ),
        "observation": lambda x, t: pm.DiracDelta.dist(x),
        "x0": exp(u[4]),
    },
    "regimes, jumps and events": lambda u: {
        "drift": lambda x, t, regime: [u[2] * regime - x[0], x[0]],
        "diffusion": lambda x, t, regime: [0.3 + regime * exp(u[3]), 0],
        "observation": lambda x, t: pm.Normal.dist(x[0] + x[1], 0.2),
        "regimes": two_regimes(u),
        "jumps": jumping(u),
        "impulses": {0: ml.Lagged(([0.1], 1.0), exp(u[4]) / 2)},
        "accumulators": [1],
        "x0": [0, 0],
        "level": 1,
    },
    "regimes in a panel of counts": lambda u: (
        growing(u[2:])
        | PANEL
        | {"drift": lambda x, t, regime: x * (regime - 0.5), "regimes": two_regimes(u)}
    ),
    "jumps from a vague start": lambda u: NONLINEAR["a vague start"](u) | {"jumps": jumping(u)},
    "truncated factors": lambda u: {
        "drift": lambda x, t: exp(u[:2]) - x,
        "diffusion": lambda x, t: 0.5 * exp(u[2]) * pt.sqrt(x),
        "observation": lambda x, t: pm.Normal.dist([x[0] + x[1] - 1, x[0] + u[3] * x[1]], 0.3),
        "x0": pm.Gamma.dist(9 * exp(u[4:6]), 9),
        "boundary": "truncate",
        "observed": PAIRS,
        "scheme": "euler",
    },
}
CASES = LINEAR | NO_NOISE | NONLINEAR | MIXTURES


def declared(arguments):
    """Return a model, given a function from the vector `u` to the SDE's arguments."""
    with pm.Model(model=None) as model:
        u = pm.Normal("u", 0, 0.5, shape=8)
        models.declare_ou(**{"times": TIMES, "observed": Y} | arguments(u))
    return model


@functools.cache
def model_of(name):
    return declared(CASES[name])


def interpreted(inputs, outputs):
    """Return a function for which PyTensor compiles nothing."""
    mode = pytensor.compile.mode.Mode("py", None)
    with pytensor.config.change_flags(cxx=""):  # Or PyTensor 3 compiles inner graphs as C.
        return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


def differentiated(model):
    """Return the approximate log-likelihood and its gradient, as a function of `u`."""
    approximate = ml.approximate(model=model)
    value, [u] = approximate.potentiallogp, approximate.value_vars
    return interpreted([u], [value, pytensor.grad(value, u, disconnected_inputs="ignore")])


@functools.cache
def value_and_gradient(name):
    return differentiated(model_of(name))


def value_of(**arguments):
    """Return the approximate log-likelihood of a model with no parameters."""
    return interpreted([], ml.approximate(model=models.fixed_ou(**arguments)).potentiallogp)()


def assert_gradient(function, u, step=1e-6):
    """Compare with central differences, whose own error is below 1e-7 of these values."""
    value, gradient = function(u)
    assert np.isfinite(value)
    moves = step * np.eye(len(u))
    differences = [(function(u + move)[0] - function(u - move)[0]) / (2 * step) for move in moves]
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-6 * (1 + abs(value)))
