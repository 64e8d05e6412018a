"""`laplace`, its warnings, and the way from an approximate answer to the exact one."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import pymc_mlsrk as ml
from benchmarks import cases, large_cases
from pymc_mlsrk.compat import groups_of
from tests import models
from tests.exact import one_step


def first_look(model, **options):
    return ml.laplace(model=model, **{"random_seed": 0} | options)


@pytest.fixture(scope="module")
def look():
    model = models.ou(scheme=None)
    return model, first_look(model, draws=4000)


def test_the_draws_are_normal_about_the_mode_with_its_curvature(look):
    def minus_log_posterior(u):
        return 2 * u @ u - models.ou_exact(*u).log_likelihood(models.OU_DATA)

    mode = optimize.minimize(minus_log_posterior, np.zeros(2), tol=1e-9).x
    hessian = optimize.approx_fprime(
        mode, lambda u: optimize.approx_fprime(u, minus_log_posterior, 1e-4), 1e-4
    )
    groups = groups_of(look[1])
    np.testing.assert_allclose([groups["mode"][name] for name in models.NAMES], mode, atol=2e-3)
    draws = np.stack([groups["posterior"][name] for name in models.NAMES], axis=-1) - mode
    assert draws.shape == (1, 4000, 2)
    products = draws[..., None] * draws[..., None, :]
    models.assert_mean(draws, [0, 0], error_below=0.01)
    models.assert_mean(products, np.linalg.inv(hessian), error_below=0.005)


def test_a_seed_fixes_it_and_it_saves_whole(look, tmp_path):
    model, trace = look
    trace.to_netcdf(tmp_path / "look.nc")
    loaded = az.from_netcdf(tmp_path / "look.nc")
    models.assert_same_run(loaded, first_look(model, draws=4000))
    assert loaded.posterior.attrs["mlsrk_laplace_format_version"] == 1
    with pytest.raises(ValueError, match=r"no keys: pass it through ml.refine"):
        ml.sample_paths(loaded, model=model)


def test_the_mode_is_on_the_transformed_scale_and_has_the_deterministics():
    with pm.Model(coords={"kind": ["a", "b"]}) as model:
        scales = pm.LogNormal("scales", [0.0, 1.0], 0.3, dims="kind")
        pm.Deterministic("total", scales.sum())
        models.declare_ou(pm.LogNormal("rate", 0, 0.2))
    mode = groups_of(first_look(model))["mode"]
    assert mode["scales"].sel(kind="b") == pytest.approx(np.e, rel=1e-2)
    assert mode["total"] == pytest.approx(1 + np.e, rel=1e-2)


@pytest.mark.parametrize("source", ["laplace", "NUTS"])
def test_refine_makes_an_approximate_answer_exact(source):
    model = models.ou(scheme="euler", level=1)
    trace = (
        first_look(model)
        if source == "laplace"
        else models.sample(ml.approximate(model=model), 50, tune=50, chains=1)
    )
    result = ml.refine(trace, rmse=0.02, model=model, **models.QUIET)
    table = ml.summary(result)
    assert result.posterior.sizes["chain"] == 4
    models.assert_close(
        table["mean"], models.posterior(models.ou).mean, table["rmse"], error_below=0.0205
    )


def two_modes(height):
    """A rate that is seen through its square, with a prior whose lesser mode is at the start."""
    with pm.Model(model=None) as model:
        root = pm.Normal("root", 0, 2, initval=-1.0)
        pm.Potential("tilt", height * pm.math.tanh(20 * root) - 50 * (root**2 - 1) ** 2)
        models.declare_ou(root**2)
    return model


def test_the_highest_mode_is_found_from_a_start_at_another():
    assert groups_of(first_look(two_modes(5)))["mode"]["root"] == pytest.approx(1, abs=0.05)


def test_a_second_mode_is_reported():
    with pytest.warns(ml.MLSRKWarning, match="nearly as high.* 'root'"):
        first_look(two_modes(0.2))


def test_a_variable_that_nothing_identifies_is_named():
    with pm.Model() as model:
        models.declare_ou(pm.math.exp(pm.Flat("free") + pm.Flat("other")))
    with pytest.warns(ml.MLSRKWarning, match="does not curve down along '(free|other)'"):
        first_look(model)


def test_a_mode_at_an_edge_is_reported():
    with pm.Model() as model:
        rate = pm.Normal("rate", 5, 1)
        pm.Potential("edge", pm.math.switch(rate > 4, 0, -np.inf))
        models.declare_ou(rate, scheme=None)
    with pytest.warns(ml.MLSRKWarning, match="still rises"):
        first_look(model)


def test_a_curved_posterior_is_reported():
    with pm.Model() as model:
        u = pm.Normal("u", 0, 1, shape=2)
        pm.Potential("ridge", -0.5 * ((u[1] - 3 * u[0] ** 2) / 0.05) ** 2)
        models.declare_ou(pm.math.exp(0.1 * u[0]))
    with pytest.warns(ml.MLSRKWarning, match="far from normal"):
        first_look(model)


def test_a_centred_hierarchy_is_not_drawn_into_its_funnel():
    levels, times = np.linspace(-1, 1, 12), np.tile(np.arange(1.0, 21), 12)
    y = np.repeat(levels, 20) + np.random.default_rng(0).normal(0, 0.5, 240)
    with pm.Model() as model:
        own = pm.Normal("level", 0, pm.HalfNormal("spread"), shape=12)
        models.declare_ou(
            sigma=0.1,
            observation=lambda x, t, level: pm.Normal.dist(x + level, 0.5),
            per_subject={"level": own},
            subjects=np.repeat(range(12), 20),
            times=times,
            observed=y,
        )
    mode = groups_of(first_look(model))["mode"]
    assert mode["spread"] == pytest.approx(levels.std(), abs=0.1)


def test_the_particle_filter_passes_counts_and_says_where_it_cannot_check():
    def declared(observation, observed):
        with pm.Model(model=None) as model:
            sigma = pm.LogNormal("sigma", 0, 0.3)
            times = np.arange(1, 1 + len(observed))
            models.declare_ou(
                0.3, sigma, observation=observation, observed=observed, times=times, scheme=None
            )
        return model

    rng = np.random.default_rng(0)
    x = models.ou_exact(np.log(0.3), R=0.0, times=np.arange(1.0, 301)).simulate(0)
    first_look(
        declared(lambda x, t: pm.Poisson.dist(20 * pm.math.exp(x)), rng.poisson(20 * np.exp(x)))
    )
    with pytest.warns(ml.MLSRKWarning, match="particle filter is too noisy"):
        first_look(declared(lambda x, t: pm.Normal.dist(x**2, 0.1), rng.normal(x**2, 0.1)))


def test_a_volatility_that_shows_only_in_the_size_of_moves_is_learnt():
    rng = np.random.default_rng(0)
    log_volatility = models.ou_exact(np.log(0.1), np.log(0.4), R=0.0, times=np.arange(1.0, 301))
    prices = np.cumsum(np.exp(log_volatility.simulate(0)) * rng.normal(size=300))
    with pm.Model() as model:
        spread, level = pm.LogNormal("spread", -1, 0.5), pm.Normal("level", 0, 0.5)
        models.declare_ou(
            drift=lambda x, t: [0, -0.1 * x[1]],
            diffusion=lambda x, t: [pt.exp(level + x[1]), spread],
            observation=lambda x, t: pm.DiracDelta.dist(x[0]),
            x0=[0, 0],
            times=np.arange(1, 301),
            observed=prices,
            scheme="euler",
            level=0,
        )
    spreads = first_look(model).posterior["spread"]  # It would warn if the particles disagreed.
    assert spreads.std() < 0.06  # The prior's is 0.22.
    assert abs(spreads.mean() - 0.4) < 3 * spreads.std()


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (lambda: 1.0, {}, "no parameters"),
        (lambda: pm.Poisson("count", 2), {}, r"\['count'\] are discrete"),
        (lambda: pm.LogNormal("rate"), {"draws": 0}, "draws=0"),
        (lambda: pm.Uniform("rate", -2, -1), {}, "no finite density"),
    ],
)
def test_what_it_cannot_do_is_refused(prior, options, message):
    with pm.Model() as model:
        models.declare_ou(prior(), x0="stationary")
    with pytest.raises(ValueError, match=message):
        first_look(model, **options)


def anomauth_likelihood(data):
    """Return the likelihood as one multivariate normal for each pattern of missing waves."""
    wide = data.pivot(index="id", columns="time").swaplevel(axis=1).sort_index(axis=1)
    gaps, y = np.diff(np.unique(data["time"])), wide.to_numpy()
    patterns, which = np.unique(~np.isnan(y), axis=0, return_inverse=True)

    def log_likelihood(u):
        G, L = (np.array([[np.exp(a), 0], [c, np.exp(b)]]) for a, b, c in (u[4:7], u[7:10]))
        means, roots = [u[10:12]], [np.hstack([L, np.zeros((2, 2 * len(gaps)))])]
        for n, gap in enumerate(gaps, 1):
            F, Q = one_step(u[:4].reshape(2, 2), G, gap, "exact")
            means.append(F @ means[-1])
            roots.append(F @ roots[-1])
            roots[-1][:, 2 * n : 2 * n + 2] = np.linalg.cholesky(Q)
        mean, root = np.ravel(means + u[12:]), np.vstack(roots)
        return sum(
            stats.multivariate_normal(mean[seen], root[seen] @ root[seen].T)
            .logpdf(y[which.ravel() == n][:, seen])
            .sum()
            for n, seen in enumerate(patterns)
        )

    return log_likelihood


def test_it_gives_the_published_estimates_and_their_errors_for_anomauth():
    data = models.case("anomauth")
    groups = groups_of(first_look(cases.build(large_cases.anomauth)[0], draws=100_000))
    assert groups["mode"].attrs["log_density"] == pytest.approx(-11707.9645, abs=5e-4)
    published = [[-0.447282, 0.232498], [0.043293, -0.117466]]
    np.testing.assert_allclose(groups["mode"]["rates"], published, atol=5e-4)
    names = ("rates", "log_noise", "noise", "log_factor", "factor", "first", "mu")
    mode = np.concatenate([np.ravel(groups["mode"][name]) for name in names])
    errors = np.concatenate(
        [np.ravel(groups["posterior"][n].std(["chain", "draw"])) for n in names]
    )
    hessian = approx_hess(mode, anomauth_likelihood(data))
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=0.01)


def test_and_for_the_oscillator():
    data = models.case("oscillating")
    with pm.Model() as model:
        a21, a22 = pm.Flat("a21", initval=-38.0), pm.Flat("a22", initval=-1.0)
        g, l11, l22 = (pm.HalfFlat(name) for name in ("g", "l11", "l22"))
        factor = pt.stacklists([[l11, 0], [pm.Flat("l21"), l22]])
        models.declare_ou(
            drift=lambda x, t: [x[1], a21 * x[0] + a22 * x[1]],
            diffusion=lambda x, t: [0, g],
            observation=lambda x, t: pm.DiracDelta.dist(x[0]),
            x0=pm.MvNormal.dist(pm.Flat("mean", shape=2), chol=factor),
            times=data["time"],
            observed=data["y1"],
            subjects=data["id"],
            scheme=None,
        )
    draws = groups_of(first_look(model, draws=100_000))["posterior"]
    published = {"a21": (-39.450641, 0.089), "a22": (-0.505263, 0.012), "g": (0.996292, 0.017)}
    for name, (estimate, error) in published.items():
        assert draws[name].mean() == pytest.approx(estimate, abs=0.05 * error)
        assert draws[name].std() == pytest.approx(error, abs=6e-4)
