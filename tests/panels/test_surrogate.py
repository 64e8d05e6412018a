"""A search passes through extreme hierarchies, where the subjects' surrogate must stay sound."""

import numpy as np
import pymc as pm
import pytest

import pymc_mlsrk as ml
from benchmarks import cases, panel_cases
from pymc_mlsrk.adaptation.panel.expansion import Expansion
from tests import models
from tests.adaptation.test_search import target_of
from tests.panels import linear


def test_a_non_centred_effect_is_stretched_by_its_spread_alone_however_small_that_is():
    target = target_of(linear.panel(linear.long_table(20, 3)))
    effects = np.random.default_rng(0).normal(size=20)
    for log_spread in np.arange(0.0, -45, -1.5):
        position = np.array([1.3, log_spread, *effects])
        surrogate, _ = Expansion(target, position, np.ones(target.size)).surrogate()
        by_centre, by_log_spread = surrogate.stretch[:, 0, 0, 1:].T
        assert not by_centre.any()
        if log_spread > -15:  # Beyond that, rounding hides the effects.
            np.testing.assert_allclose(by_log_spread, 1, atol=0.01)
        assert (abs(by_log_spread) < 2).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_fit_of_500_subjects_outlives_climbs_that_run_down_a_spread(seed):
    model, _ = cases.build(panel_cases.simulated, 500)
    trace = pm.sample(model=model, **models.QUIET | {"chains": 1, "random_seed": seed})
    table = ml.summary(trace, ["centre", "spread", "sigma", "error"])
    models.assert_close(table["mean"], [2, -0.5, 1, 0.3, 0.5, 0.3], table["sd"], error_below=0.06)
