import numpy as np
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.results.rates import fitted_rate
from tests import models


def unobserved(span=1, **options):
    return models.fixed_ou(times=np.arange(1, span + 1), observed=None, **options)


def duffing(sigma, span):
    return unobserved(
        span,
        drift=lambda x, t: [x[1], x[0] - x[0] ** 3 - x[1] / 4],
        diffusion=lambda x, t: [0, sigma],
        x0=[1, 0],
    )


def stiff():
    """Euler's and Heun's steps are stable from level 4 on."""
    return unobserved(5, rate=20.0, x0=1.0)


def rates(model, scheme, **options):
    return ml.convergence_rates({}, scheme, random_seed=0, model=model, **options).loc[scheme]


def slope(sizes):
    return -np.polyfit(sizes.index, np.log2(sizes), 1)[0]


def test_a_level_at_which_a_few_paths_diverge_is_reported_but_not_fitted():
    with pytest.warns(ml.MLSRKWarning, match="'srk15'.* leave out level 2: a few paths.*higher"):
        table = rates(duffing(1.0, 3), "srk15")
    assert 1e6 < table.loc[2, "strong"] < np.inf
    assert table.loc[2, "beta"] == pytest.approx(slope(table.loc[3:, "strong"]))
    assert table.loc[2, "beta"] == pytest.approx(4, abs=0.5)


def test_levels_at_which_every_path_diverges_enter_neither_rate():
    with pytest.warns(ml.MLSRKWarning, match=r"leave out levels 2, 3, 4: .*levels=\(5, 9\)"):
        table = rates(unobserved(1, rate=20.0, sigma=0.01, x0=1e-3), "euler", levels=(2, 8))
    assert table.loc[2, "beta"] == pytest.approx(slope(table.loc[5:, "strong"]))
    assert table.loc[2, "weak"] > 3 * table.loc[2, "weak_mcse"]
    assert np.isnan(table.loc[2, "alpha"])


def test_errors_that_a_few_paths_carry_give_no_rate():
    with pytest.warns(ml.MLSRKWarning, match="levels 3, 4, 5: a few paths.*more paths"):
        table = rates(unobserved(), "euler", levels=(3, 5), function=lambda x: np.exp(10 * x))
    assert table[["beta", "alpha"]].isna().all(axis=None)


def test_an_exact_scheme_has_no_rate():
    table = rates(unobserved(rate=0.0, x0=1.0), "euler", paths=100)
    assert table[["beta", "alpha"]].isna().all(axis=None)


@pytest.mark.parametrize("levels", [(1, 3), (3, 4)])
def test_no_rate_is_fitted_to_unstable_levels_alone(levels):
    with pytest.warns(ml.MLSRKWarning, match="does not fall steadily"):
        table = rates(stiff(), "heun", levels=levels, paths=1000)
    assert table[["beta", "alpha"]].isna().all(axis=None)


def test_pairs_that_have_drifted_apart_give_no_rate():
    with pytest.warns(ml.MLSRKWarning, match="levels 4, 5, 6: .*shorter span"):
        table = rates(duffing(0.5, 60), "rk4", levels=(4, 6), paths=2000)
    assert table["beta"].isna().all()


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("rk4", 4)])
def test_errors_above_the_noise_are_fitted_and_rounding_is_not(scheme, order):
    table = rates(unobserved(sigma=1e-20, x0=1.0), scheme, levels=(3, 14), paths=10)
    assert table.loc[3, ["alpha", "beta"]].tolist() == pytest.approx([order, 2 * order], rel=0.02)


@pytest.mark.parametrize("paths", [10, 100, 20_000])
def test_heavy_tails_and_few_paths_are_no_alarm(paths):
    table = rates(unobserved(diffusion=lambda x, t: x / 2, x0=1.0), "heun", paths=paths)
    assert table.loc[2, "beta"] == pytest.approx(slope(table["strong"]))


def test_too_many_paths_are_refused_by_their_own_name():
    with pytest.raises(ValueError, match=r"^paths=1000000000000 .* from 10 to 10,000,000"):
        rates(duffing(1.0, 3), "heun", paths=10**12)


def test_an_infinite_size_is_not_fitted():
    assert fitted_rate([1, 2, 3], [np.inf, 4, 1]) == pytest.approx(2)
