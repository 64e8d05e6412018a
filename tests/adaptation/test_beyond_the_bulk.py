"""Modes and tails that one search, or the Gaussian filter, would lose in silence."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_mlsrk as ml
from pymc_mlsrk.adaptation.record import finished
from pymc_mlsrk.adaptation.tails import finds_hidden_mass
from pymc_mlsrk.compat import groups_of
from pymc_mlsrk.gaussian import mixture
from tests import many_parameters as many
from tests import models


def oscillators(count):
    """The last of four is seen at whole times, where a frequency w looks like 2 pi - w."""
    rng, times = np.random.default_rng(3), [*[np.arange(1, 13) / 4] * 3, np.arange(1.0, 9)]
    y = [rng.normal(np.cos(w * t), 0.2) for w, t in zip([2.5, 3.1, 3.8, 2.6], times, strict=True)]
    with pm.Model(coords={"subject": range(count)}) as model:
        models.declare_ou(
            drift=lambda x, t, w: [w * x[1], -w * x[0]],
            diffusion=lambda x, t: 0,
            observation=lambda x, t: pm.Normal.dist(x[0], 0.2),
            per_subject={"w": pm.Normal("w", pm.Normal("mu", np.pi, 0.3), 0.6, dims="subject")},
            subjects=np.repeat(range(count), list(map(len, times[:count]))),
            times=np.concatenate(times[:count]),
            observed=np.concatenate(y[:count]),
            x0=[1.0, 0],
            scheme=None,
        )
    return model


def test_a_subject_with_two_modes_is_reported_also_when_it_is_new():
    with pytest.warns(ml.MLSRKWarning, match="another mode"):
        models.sample(oscillators(4), 5, chains=1)
    old = models.sample(oscillators(3), 200)
    with pytest.warns(ml.MLSRKWarning, match="another mode"):
        ml.update(old, 20, model=oscillators(4), **models.QUIET)


def test_blind_proposals_take_over_in_a_tail_that_the_approximation_cuts_off(monkeypatch):
    mean, sd = many.moments()[0][1], many.moments()[1][1] ** 0.5

    def with_wall(density, x):
        (value, gradient), beyond = density(x), max(x[1] - mean - 0.8 * sd, 0) / sd
        return value - 10 * beyond**2, gradient - 20 * beyond / sd * np.eye(5)[1]

    many.spoil(monkeypatch, with_wall)
    many.keep_trajectories(monkeypatch)
    trace = models.sample(many.regression(), 4000, chains=1)
    assert (trace.sample_stats["kernel"] == 1).all()
    many.assert_exact(trace)


def test_the_probes_tell_a_tail_that_is_cut_off_from_the_filters_noise():
    """A Student t with unit sd, seen with the noise at which a chain runs."""
    rng, positions = np.random.default_rng(0), np.array([0, -1, 0.5, 1, 3, 4.5, 7, -3, -4.5, -7])

    def height(lift, wall=np.inf):
        def estimate(x, repeats):
            yield
            noise = np.log(np.exp(rng.normal(-0.5, 1, repeats)).mean())
            return -np.inf if x > wall else -3 * np.log1p(x**2 / 3) + lift * (x > 2) + noise

        return estimate

    def alarms(source, other):
        return np.mean(
            [finished(finds_hidden_mass(source, other, positions, 1 / 6)) for _ in range(3000)]
        )

    # Each of a run's chains may probe, so a false alarm must be rare. The errors are 0.0006, 0.004.
    assert alarms(height(1), height(1)) < 0.003
    assert alarms(height(0, wall=2), height(3.5)) > 0.93


def test_laplace_reports_a_jump_that_the_gaussian_filter_takes_for_volatility(monkeypatch):
    monkeypatch.setattr(mixture, "_MOST_KINDS", 0)  # As for a third kind, which is not counted.
    moves = np.random.default_rng(2).normal(0, 0.1, 40)
    moves[25] = -4.0
    with pm.Model() as model:
        sigma, size = pm.LogNormal("sigma", -1.5, 1), pm.LogNormal("size", -3, 1)
        models.declare_ou(
            0.0,
            sigma,
            jumps=ml.Jumps(lambda x, t: 0.02, lambda x, t: pm.Normal.dist(0, size)),
            observation=lambda x, t: pm.DiracDelta.dist(x),
            times=np.arange(1, 41),
            observed=moves.cumsum(),
        )
    with pytest.warns(ml.MLSRKWarning, match="finds much of the posterior beyond these draws"):
        ml.laplace(model=model, random_seed=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_minor_mode_far_out_in_the_prior_gets_its_share(seed):
    """The data see only the square of `a`, so the prior alone sets the odds of its sign."""
    with pm.Model() as model:
        a = pm.Normal("a", 1.5, 0.8)
        models.declare_ou(
            observation=lambda x, t: pm.Normal.dist(x + a * a, 0.5), observed=models.OU_DATA + 1.2
        )
    draws = models.sample(model, 2500, chains=1, random_seed=seed).posterior["a"].values
    chance = special.expit(-2 * 1.5 * abs(draws) / 0.8**2)
    models.assert_mean((draws < 0) - chance, 0, error_below=0.004)
    assert chance.mean() > 0.004
    assert (draws < 0).any()


def test_laplace_finds_the_best_of_many_modes_on_the_boehm_benchmark():
    """Boehm et al. (2014). The PEtab collection gives -138.22 as the highest log-likelihood."""
    data, share, ratio = models.case("boehm"), 0.107, 1.4 / 0.45
    with pm.Model() as model:
        rates = 10 ** pm.Uniform("log_rates", -5, 5, shape=6)
        (decay, mixed_out, pure_out, mixed_in, pure_in, binding), errors = (
            rates,
            10 ** pm.Uniform("log_errors", -5, 5, shape=3),
        )

        def drift(x, t):
            pairs = (
                1.25e-7
                * pt.exp(-decay * t)
                * binding
                * pt.stack([x[0] ** 2, x[0] * x[1], x[1] ** 2])
            )
            entering = pt.stack([pure_in, mixed_in, pure_in]) * x[2:5]
            leaving = pt.stack([pure_out, mixed_out, pure_out]) * x[5:]
            freed = leaving / ratio - pairs
            free = [2 * freed[0] + freed[1], 2 * freed[2] + freed[1]]
            return pt.concatenate([free, pairs - entering, ratio * entering - leaving])

        def observation(x, t):
            bound = pt.stack([x[3] + 2 * share * x[2], x[3] + 2 * (1 - share) * x[4]])
            whole = bound + pt.stack([share * x[0], (1 - share) * x[1]])
            return pm.Normal.dist(
                100 * pt.concatenate([bound / whole, [whole[0] / whole.sum()]]), errors
            )

        ml.ObservedSDE(
            "y",
            drift=drift,
            diffusion=lambda x, t: 0,
            observation=observation,
            x0=[207.6 * 0.693, 207.6 * 0.307, *[0] * 6],
            times=data["time"],
            observed=data.drop(columns="time"),
            scheme="implicit",
            level=4,
        )
    with pytest.warns(ml.MLSRKWarning, match="far from normal|nearly as high"):
        mode = groups_of(ml.laplace(model=model, random_seed=0))["mode"]
    best = {name: mode[name].values for name in ("log_rates", "log_errors")}
    assert ml.log_likelihood(best, model=model)[0] > -138.22 - 1.5
