"""The reference cases, whose data lie beside the checkout."""

import numpy as np
import pymc as pm
import pytest
from scipy.special import logsumexp

import pymc_mlsrk as ml
from benchmarks import cases
from tests import models


def ou100(**options):
    data = models.case("ou100")
    return models.ou(times=data["time"], observed=data["y"], **options)


def exact(scheme, levels):
    table = models.case("ou100_exact").set_index(["scheme", "level"])
    return table.loc[
        [(scheme, level) for level in levels], ["mean_log_rate", "mean_log_sigma"]
    ].to_numpy()


def log_mean(model, params=None):
    logs = ml.log_likelihood(params or {}, repeats=20, particles=20_000, random_seed=0, model=model)
    return logsumexp(logs) - np.log(len(logs))


def test_the_tests_own_kalman_filter_gives_the_reference_values():
    data, table = models.case("ou100"), models.case("ou100_exact").fillna(0)
    for row in table.itertuples():
        linear = models.ou_exact(
            0, np.log(1.2), times=data["time"].to_numpy(), scheme=row.scheme, level=int(row.level)
        )
        assert linear.log_likelihood(data["y"].to_numpy()) == pytest.approx(
            row.loglik_at_truth, abs=1e-4
        )


@pytest.mark.parametrize(
    "scheme",
    [pytest.param("euler", marks=models.coarse_step), pytest.param("heun", marks=pytest.mark.slow)],
)
@models.each_guide
def test_ou100_with_defaults(scheme, guide):
    trace = pm.sample(model=ou100(scheme=scheme, guide=guide), **models.QUIET)
    draws = np.stack([trace.posterior[name] for name in models.NAMES], axis=-1)
    models.assert_mean(draws, exact(scheme, [3])[0], error_below=0.015)


@pytest.mark.parametrize(
    ("scheme", "levels", "coupling"),
    [
        ("heun", (0, 2), "mixture"),
        pytest.param("euler", (0, 6), "mixture", marks=pytest.mark.slow),
        pytest.param("heun", (0, 6), "mixture", marks=pytest.mark.slow),
        pytest.param("euler", (5, 6), "max", marks=pytest.mark.slow),
    ],
)
def test_ou100_level_differences(scheme, levels, coupling):
    numbers = range(levels[0], levels[1] + 1)
    # 3,000 draws visit the far mode of Euler's level 1 a dozen times, for an error of 0.01 to 0.04.
    draws = [12_000 if scheme == "euler" and n in (1, 2) else 3000 for n in numbers]
    result = models.multilevel(
        ou100(scheme=scheme, guide="off"), levels=levels, draws=draws, coupling=coupling
    )
    models.assert_levels(result, exact(scheme, numbers), 0.02)


@pytest.mark.slow
def test_ou100s_far_mode_under_a_coarse_step_is_in_the_error_bars():
    model = ou100(scheme="euler", guide="off")
    for seed in range(16):
        result = models.multilevel(model, levels=(1, 1), draws=2000, random_seed=seed)
        models.assert_levels(result, exact("euler", [1]), 0.03)


@pytest.mark.slow
@models.coarse_step
def test_pm_sample_finds_ou100s_far_mode_too():
    model = ou100(scheme="euler", level=1, guide="off")
    traces = [pm.sample(model=model, **models.QUIET | {"random_seed": seed}) for seed in range(8)]
    draws = np.concatenate(
        [np.stack([trace.posterior[name] for name in models.NAMES], axis=-1) for trace in traces]
    )
    models.assert_mean(draws, exact("euler", [1])[0], error_below=0.015)


def nile(**options):
    data = models.case("nile").iloc[1:]
    return models.fixed_ou(
        rate=0,
        sigma=1469.1**0.5,
        observation=lambda x, t: pm.Normal.dist(x, 15099**0.5),
        x0=pm.Normal.dist(1120, 15099**0.5),
        t0=1871,
        times=data["year"],
        observed=data["volume"],
        **options,
    )


@models.each_guide
def test_the_nile(guide):
    assert log_mean(nile(level=0, guide=guide)) == pytest.approx(-632.5456, abs=0.1)


def parus(priors, **options):
    data = models.case("parus")
    with pm.Model() as model:
        r, capacity, sigma = priors()
        models.declare_ou(
            drift=lambda x, t: r * x * (1 - x / capacity),
            diffusion=lambda x, t: sigma * x,
            observation=lambda x, t: pm.Poisson.dist(x),
            x0=151.162121,
            t0=None,
            times=data["year"],
            observed=data["pop"],
            guide="off",
            **options,
        )
    return model


def test_parus_major():
    def known():
        return 2.935665, 207.894729, 0.580742

    assert log_mean(parus(known, level=6)) == pytest.approx(-141.86, abs=0.1)
    with pytest.warns(ml.MLSRKWarning, match="Particles were lost"):
        assert log_mean(parus(known, level=0)) < -300


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_parus_major_with_no_arguments(seed):
    model = parus(
        lambda: (pm.LogNormal("r", 0, 1), pm.LogNormal("K", 5.3, 0.5), pm.LogNormal("sigma", -1, 1))
    )
    table = ml.level_summary(models.multilevel(model, random_seed=seed))
    print("\n", table.iloc[:, :7])
    assert table.index.min() >= 2
    assert (table["r_hat"] < 1.05).all()


@pytest.mark.parametrize(("inputs", "known"), [(lambda *pair: pair, 331.0576), (ml.Held, 115.29)])
def test_the_building(inputs, known):
    data = models.case("armadillo")
    days = data["seconds"] / 86400
    with pm.Model():
        models.declare_ou(
            drift=lambda x, t, outside, heat: [
                ((outside - x[0]) / 0.017593 + (x[1] - x[0]) / 0.001984) / 169.597,
                ((x[0] - x[1]) / 0.001984 + heat) / 18.94635,
            ],
            diffusion=lambda x, t: [[0.521344], [0]],
            observation=lambda x, t: pm.Normal.dist(x[1], 0.034325),
            x0=pm.Normal.dist([26.594539, 26.7], 0.1),
            t0=None,
            covariates={
                "outside": inputs(days, data["T_ext"]),
                "heat": inputs(days, data["P_hea"]),
            },
            times=days,
            observed=data["T_int"],
            level=8,
            guide="auto",
        )
        logs = ml.log_likelihood({}, repeats=2, particles=16, random_seed=0)
    # The estimates are published to about five digits.
    np.testing.assert_allclose(logs, known, atol=0.02)


def test_the_defaults_give_the_published_figures_for_the_building_and_the_nile():
    models.case("armadillo")
    building, estimates = cases.build(cases.building)
    assert models.one_estimate(building, estimates) == pytest.approx(331.0576, abs=5e-5)
    assert models.one_estimate(nile(scheme=None)) == pytest.approx(-632.5456, abs=5e-5)


@pytest.mark.parametrize(
    ("name", "A", "G", "mean", "factor", "offsets", "published", "digits"),
    [
        (
            "oscillating",
            [[0, 1], [-39.450641, -0.505263]],
            [[0], [0.996292]],
            [0.056843, 0.876399],
            [[1.006090, 0], [0.062318, 1.032487]],
            [0.0],
            1730.968,
            3,
        ),
        (
            "anomauth",
            [[-0.447282, 0.232498], [0.043293, -0.117466]],
            [[0.687926, 0], [-0.006701, 0.393020]],
            [-0.184014, -0.020659],
            [[0.795526, 0], [0.307634, 0.602444]],
            [2.687443, 2.863382],
            -11707.9645,
            4,
        ),
    ],
)
def test_and_for_ctsems_panels(name, A, G, mean, factor, offsets, published, digits):
    data = models.case(name)
    model = models.fixed_ou(
        drift=lambda x, t: np.array(A, float) @ x,
        diffusion=lambda x, t: np.array(G, float),
        observation=lambda x, t: [pm.DiracDelta.dist(x[n] + mu) for n, mu in enumerate(offsets)],
        x0=pm.MvNormal.dist(mean, chol=np.array(factor)),
        times=data["time"],
        observed=data.filter(like="y"),
        subjects=data["id"],
        scheme=None,
    )
    assert round(models.one_estimate(model), digits) == published
