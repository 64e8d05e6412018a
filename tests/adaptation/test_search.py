"""Warm-up must find a posterior that is very many of its sds from the start, at any scale."""

import functools
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mlsrk as ml
from pymc_mlsrk.adaptation.search.starts import NoStartError
from pymc_mlsrk.filtering.workspace import Workspace
from pymc_mlsrk.posterior.target import Target, is_key
from pymc_mlsrk.sampling.health import describe_rejections, describe_variance
from tests import models

TIMES = np.arange(1.0, 21)
#: Far from zero and nearly collinear, like calendar years and their powers.
COVARIATES = np.column_stack(
    [np.ones(20), 2000 + TIMES, *(100 + np.cos(n * TIMES) for n in (0.5, 1, 1.5, 2))]
)
SCALES = [1e-6, 1e-3, 1.0, 1e3, 1e6]


class Process(NamedTuple):
    """dX = (inflow - rate X) dt + sigma dW, and y = X + trend + N(0, 0.25), in the data's unit."""

    inflow: object = 0.0
    rate: object = 0.7
    sigma: object = 1.0
    x0: object = 0.0
    trend: object = np.zeros(20)

    def exact(self):
        """Return the law of the data less their resting level and trend, and those."""
        rest = self.inflow / self.rate
        options = {"A": [[-self.rate]], "L": [[self.sigma]], "mean": [self.x0 - rest]}
        return models.ou_exact(times=TIMES, scheme="euler", level=1, **options), rest + self.trend


class Unknown(NamedTuple):
    truth: float
    prior: object  #: Of a name and the unit.
    has_unit: bool = True


def vague(truth, sd):
    return Unknown(truth, lambda name, unit: pm.Normal(name, 0, sd * unit))


RATE = Unknown(0.7, lambda name, unit: pm.LogNormal(name, -0.5, 0.5), has_unit=False)
VAGUE_RATE = Unknown(0.7, lambda name, unit: pm.Normal(name, 0, 10), has_unit=False)
VAGUE_SIGMA = Unknown(1.0, lambda name, unit: pm.HalfNormal(name, 100 * unit))
FAMILY = {
    "level": (lambda k, mu: Process(k * mu, k, x0=mu), {"k": RATE, "mu": vague(1500, 1e3)}),
    "flat prior": (
        lambda k, mu: Process(k * mu, k, x0=mu),
        {"k": RATE, "mu": Unknown(1e6, lambda name, unit: pm.Flat(name))},
    ),
    "unknown sigma": (
        lambda k, mu, sigma: Process(k * mu, k, sigma, mu),
        {"k": RATE, "mu": vague(1500, 1e4), "sigma": VAGUE_SIGMA},
    ),
    "ridge": (lambda a, b: Process(a, b, x0=1500), {"a": vague(1050, 1e4), "b": VAGUE_RATE}),
    "steep ridge": (lambda a, b: Process(a, b, x0=1600), {"a": vague(1050, 1e4), "b": VAGUE_RATE}),
    "curved ridge": (lambda a, b: Process(a, b, x0=120), {"a": vague(70, 1e3), "b": RATE}),
    "trend": (
        lambda k, a, b: Process(rate=k, trend=a + b * COVARIATES[:, 1]),
        {"k": RATE, "a": vague(-9e4, 1e6), "b": vague(50, 1e3)},
    ),
    "eight parameters": (
        lambda k, sigma, **slopes: Process(
            rate=k,
            sigma=sigma,
            trend=sum(b * column for b, column in zip(slopes.values(), COVARIATES.T, strict=True)),
        ),
        {"k": RATE, "sigma": VAGUE_SIGMA}
        | {f"b{n}": vague(b, 1e4) for n, b in enumerate([3000, 5, -200, 40, 700, -10])},
    ),
}


class Case:
    """A member of the family, with its data and parameters in some unit."""

    def __init__(self, process, unknowns, unit):
        self.process, self.unknowns = process, unknowns
        self.units = {name: unit if u.has_unit else 1.0 for name, u in self.unknowns.items()}
        self.truth = {name: unknown.truth for name, unknown in self.unknowns.items()}
        linear, shift = self.process(**self.truth).exact()
        self.y = linear.simulate(0) + shift
        with pm.Model() as self.model:
            p = self.process(
                **{
                    name: u.prior(name, unit) / self.units[name]
                    for name, u in self.unknowns.items()
                }
            )
            ml.ObservedSDE(
                "y",
                drift=lambda x, t: unit * p.inflow - p.rate * x,
                diffusion=lambda x, t: unit * p.sigma,
                observation=lambda x, t, trend: pm.Normal.dist(x + trend, 0.5 * unit),
                per_observation={"trend": pt.as_tensor(unit * p.trend)},
                x0=unit * p.x0,
                t0=0.0,
                times=TIMES,
                observed=unit * self.y,
                scheme="euler",
                level=1,
            )

    @functools.cached_property
    def target(self):
        return target_of(self.model)

    def log_likelihood(self, values):
        linear, shift = self.process(**values).exact()
        return linear.log_likelihood(self.y - shift)

    def shortfall(self, position):
        """Return how far the exact log posterior is below its value at the truth."""
        logged = np.array([name.endswith("_log__") for name in self.target.names])
        units = np.array(list(self.units.values()))
        truth = np.array(list(self.truth.values())) * units
        truth[logged] = np.log(truth[logged])

        def log_posterior(at):
            values = at.copy()
            values[logged] = np.exp(at[logged])
            named = dict(zip(self.truth, values / units, strict=True))
            return self.target(at)[0] + self.log_likelihood(named)

        return log_posterior(truth) - log_posterior(position)


def target_of(model):
    sampled = [model.rvs_to_values[rv] for rv in model.free_RVs if not is_key(rv)]
    return Target(model, model.initial_point(), sampled)


def chains(model, target, seeds):
    start = target.gather(model.initial_point(), target.names)
    return [models.searched(target, start, seed) for seed in seeds]


def misses(case, seeds):
    """Return the chains that begin outside the posterior's bulk, or with many particles."""
    limit = stats.chi2.isf(1e-5, case.target.size) / 2
    found = [
        (seed, round(case.shortfall(chain.state.position), 1), chain.tuning.particles)
        for seed, chain in zip(seeds, chains(case.model, case.target, seeds), strict=True)
    ]
    return [each for each in found if not (each[1] < limit and each[2] <= 512)]


@pytest.mark.slow
@pytest.mark.parametrize("unit", SCALES)
@pytest.mark.parametrize("kind", FAMILY)
def test_the_whole_family_is_found(kind, unit):
    first, seeds = 20 * SCALES.index(unit), 4 if kind == "eight parameters" else 20  # It is slow.
    assert misses(Case(*FAMILY[kind], unit), range(first, first + seeds)) == []


@pytest.mark.parametrize(
    ("kind", "unit"),
    [("flat prior", 1e-6), ("unknown sigma", 1e6), ("steep ridge", 1.0), ("trend", 1e3)],
)
def test_a_distant_posterior_is_found_with_few_particles(kind, unit):
    assert misses(Case(*FAMILY[kind], unit), range(4)) == []


@pytest.mark.parametrize(("kind", "seed"), [("eight parameters", 40), ("curved ridge", 53)])
def test_a_quiet_filter_does_not_end_the_search_in_a_funnel_or_at_a_false_mode(kind, seed):
    assert misses(Case(*FAMILY[kind], 1.0), [seed]) == []


@pytest.mark.parametrize("driver", [False, True])
def test_a_distant_ridge_is_sampled_along_its_length(driver):
    """With the rate known, the log posterior of the trend is an exact quadratic."""
    case = Case(
        lambda a, b: Process(trend=a + b * COVARIATES[:, 1]),
        {"a": vague(-9e4, 1e6), "b": vague(50, 1e3)},
        unit=1.0,
    )
    linear, _ = Process().exact()
    design = COVARIATES[:, :2]

    def form(v):
        return 2 * (linear.log_likelihood(0 * v) - linear.log_likelihood(v))

    def inner(u, v):
        return (form(u + v) - form(u - v)) / 4

    gram = np.array([[inner(u, v) for v in design.T] for u in design.T])
    covariance = np.linalg.inv(gram + np.diag([1e-12, 1e-6]))
    mean = covariance @ [inner(u, case.y) for u in design.T]
    sd = np.sqrt(covariance.diagonal())
    if driver:
        table = ml.summary(models.multilevel(case.model, levels=(1, 1), draws=2000))
        models.assert_close(table["mean"] / sd, mean / sd, table["mcse"] / sd, error_below=0.06)
    else:
        posterior = models.sample(case.model, 500).posterior
        scores = (np.stack([posterior["a"], posterior["b"]], axis=-1) - mean) / sd
        models.assert_mean(scores, [0, 0], error_below=0.06)
        models.assert_mean(scores**2, [1, 1], error_below=0.1)


def test_an_easy_model_takes_few_filter_calls(monkeypatch):
    calls, run = [], Workspace.run
    model = models.noisy_ou(level=1)
    target = target_of(model)
    monkeypatch.setattr(Workspace, "run", lambda *given: calls.append(1) or run(*given))
    chains(model, target, range(10))
    assert len(calls) / 10 < 480  # The first updates and their probes take 330.


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize("subjects", [None, np.arange(25) // 5])
def test_the_search_stays_out_of_a_funnels_neck(monkeypatch, has_gradient, subjects):
    if not has_gradient:
        monkeypatch.setattr(Target, "approximation", None)
    with pm.Model() as model:
        members = pm.Normal("members", 0, pm.HalfNormal("spread", 1), shape=4)
        models.declare_ou(x0=members.mean(), level=0, subjects=subjects)
    target = target_of(model)
    log_spreads = [chain.state.position[0] for chain in chains(model, target, range(5))]
    assert min(log_spreads) > np.log(1e-4)  # The prior has 1e-4 of its mass below.


def test_a_noisy_estimate_is_told_where_to_set_how_many_particles():
    assert "particles=1200 in ObservedSDE" in describe_variance(12.3, 100)
    assert "particles=600 in ObservedSDE" in describe_rejections(400, 1000, 100)


def test_a_filter_that_seldom_survives_is_told_so_too():
    model = models.fixed_ou(
        observation=lambda x, t: pm.Uniform.dist(x - 1.2, x + 1.2),
        particles=1,
        level=1,
        guide="off",
    )
    with pytest.raises(NoStartError, match=r"with 1 particles.*particles=510 in ObservedSDE"):
        chains(model, target_of(model), [0])
