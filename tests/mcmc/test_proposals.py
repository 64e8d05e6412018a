import numpy as np
import pytest
from scipy import stats

from pymc_mlsrk.adaptation.panel.tuning import fit_warp
from pymc_mlsrk.mcmc.proposals import CrankNicolson, step_discrete


@pytest.mark.parametrize("tails", [2, 6])
@pytest.mark.parametrize("scale", [0.4, 1.0])
def test_a_crank_nicolson_step_leaves_its_student_t_invariant_and_reports_its_density(scale, tails):
    rng, centre, shape = (
        np.random.default_rng(0),
        np.array([1.0, -2]),
        np.array([[2, 0.9], [0.9, 1]]),
    )
    law, propose = (
        stats.multivariate_t(centre, shape, tails),
        CrankNicolson(centre, shape, np.zeros(2, bool), tails),
    )
    before = law.rvs(40_000, random_state=rng)
    moves = [
        propose(each, scale, prepared)
        for each, prepared in zip(before, propose.draw_variates(rng, len(before)), strict=True)
    ]
    after, log_ratios = map(np.array, zip(*moves, strict=True))
    np.testing.assert_allclose(log_ratios, law.logpdf(before) - law.logpdf(after), atol=1e-9)
    distances = np.sum((after - centre) @ np.linalg.inv(shape) * (after - centre), axis=1)
    assert stats.kstest(distances / 2, stats.f(2, tails).cdf).pvalue > 1e-3


def test_a_discrete_step_is_symmetric_and_moves_one_discrete_coordinate():
    rng = np.random.default_rng(0)
    moves = np.array(
        [
            step_discrete(np.zeros(3), np.array([0, 2]), 3 * rng.normal(size=3), rng.random())
            for _ in range(20_000)
        ]
    )
    assert ((moves != 0).sum(axis=1) == 1).all()
    assert not moves[:, 1].any()
    assert stats.ks_2samp(moves[:10_000, 0], -moves[10_000:, 0]).pvalue > 1e-3


def test_a_warp_undoes_a_skew_and_knows_its_jacobian():
    rng = np.random.default_rng(0)
    draws = np.column_stack(
        [np.log(abs(rng.normal(size=4000))), rng.normal(size=4000), np.ones(4000)]
    )
    warp = fit_warp(draws, moves=4000)
    assert stats.skew(draws[:, 0]) < -1
    assert abs(stats.skew(warp(draws)[0][:, :2])).max() < 0.15
    for position in 3 * rng.normal(size=(5, 3)):
        image, log_slope = warp(position)
        slopes = (warp(position + 1e-6)[0] - warp(position - 1e-6)[0]) / 2e-6
        assert log_slope == pytest.approx(np.log(slopes).sum(), abs=1e-6)
        np.testing.assert_allclose(np.append(*warp.undo(image)), np.append(position, log_slope))


def test_one_excursion_into_a_heavy_tail_is_not_taken_for_skew():
    draws = np.random.default_rng(0).standard_normal((1000, 1))
    draws[:15] -= 30
    assert abs(fit_warp(draws, 1000).tilt[0]) < 0.3
