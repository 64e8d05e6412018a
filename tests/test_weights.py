"""Importance weights and their diagnostics."""

import numpy as np
import pytest
import xarray as xr

from pymc_mlsrk.multilevel.estimation.draws import LevelDraws
from pymc_mlsrk.multilevel.estimation.health import describe_weights
from pymc_mlsrk.weights import (
    MeanWeight,
    kish_ess,
    normalised,
    pareto_k,
    pareto_limit,
    systematic_resample,
)


def test_weights_far_below_the_smallest_float_are_normalised_and_counted():
    logs = np.array([[0, np.log(3), -np.inf], [-np.inf] * 3]) - 2000
    weights = normalised(logs, axis=1)
    np.testing.assert_allclose(weights, [[0.25, 0.75, 0], [np.nan] * 3])
    np.testing.assert_allclose(kish_ess(weights, axis=1), [1.6, 0])


def test_the_mean_weight_has_the_usual_standard_error():
    weights = np.random.default_rng(0).gamma(2, size=500)
    mean = MeanWeight.of(np.log(weights) - 2000)
    assert mean.log + 2000 == pytest.approx(np.log(weights.mean()))
    assert mean.error == pytest.approx(weights.std(ddof=1) / weights.mean() / np.sqrt(500))


def test_systematic_resampling_gives_each_draw_its_expected_copies_to_within_one():
    rng = np.random.default_rng(0)
    weights = rng.gamma(0.5, size=200)
    picks = systematic_resample(np.log(weights), rng)
    assert (np.diff(picks) >= 0).all()
    assert (abs(np.bincount(picks, minlength=200) - weights / weights.mean()) < 1).all()


def pareto_quantiles(shape, count):
    return -shape * np.log((np.arange(count) + 0.5) / count)


@pytest.mark.parametrize("shape", [0.2, 0.6, 1.0])
def test_the_shape_of_a_pareto_law_is_found(shape):
    rng = np.random.default_rng(0)
    found = [pareto_k(-shape * np.log(rng.random(40_000))) for _ in range(25)]
    error = np.std(found) / 5
    assert abs(np.mean(found) - (600 * shape + 5) / 610) < 4 * error < 0.07


def test_the_limit_falls_with_the_sample_size():
    assert [pareto_limit(n) for n in (100, 1000, 10_000)] == pytest.approx([0.5, 2 / 3, 0.7])
    assert MeanWeight(0, 0.1, 80, 0.6, 1000).is_sound
    assert not MeanWeight(0, 0.1, 80, 0.6, 100).is_sound
    assert not MeanWeight(0, 0.1, 80, np.nan, 1000).is_sound


def test_ties_and_zeros_have_a_meaningful_shape():
    assert pareto_k(np.zeros(1000)) == 0
    assert pareto_k(np.repeat([0, 5.0], [3800, 200])) == 0
    assert pareto_k(np.repeat([0, 0.1], [998, 2])) == 0
    assert pareto_k(np.repeat([0, 9.0], [998, 2])) == np.inf
    assert pareto_k(np.repeat([0, -800.0], [1, 999])) == np.inf
    zeros = np.full(940, -np.inf)
    assert pareto_k(np.r_[zeros, pareto_quantiles(0.1, 60)]) < 0.5
    assert pareto_k(np.r_[zeros, pareto_quantiles(2, 60)]) > 0.7
    for count in range(5, 95):
        assert pareto_k(np.repeat([0, 1.0], [1000 - count, count])) < 0.5
    for broken in (zeros, [0, np.nan], [0, np.inf]):
        assert pareto_k(np.array(broken)) == np.inf


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", ["reweighted", "chains"])
def test_a_nan_among_a_levels_coarse_weights_is_reported(kind):
    dims, zeros = ("chain", "draw"), np.zeros((2, 200))
    stats = xr.Dataset(
        {
            name: (dims, zeros.copy())
            for name in ("log_weight_fine", "log_weight_coarse", "accepted")
        },
        attrs={"kind": kind, "level": 1, "source": 0, "stride": 1, "noise": 0, "coupling": "max"},
    )
    draws = xr.Dataset({"a": (dims, zeros)})
    assert describe_weights(LevelDraws(draws, stats, ["a"])) is None
    stats["log_weight_coarse"][0, 0] = np.nan
    assert describe_weights(LevelDraws(draws, stats, ["a"]))
