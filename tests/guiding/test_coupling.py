"""Coupled paths part their ancestors at precise rows."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_mlsrk.filtering.recorder import Recorder
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.parameters import Parameters
from pymc_mlsrk.model.series import find_series
from tests import models
from tests.guiding.test_nonlinear import Case, normal

TILT = 99.0  # In place of a missing value, it multiplies the exact likelihood by exp(2 x).


@pytest.mark.parametrize("error", [0, 0.02])
def test_a_long_series_keeps_its_levels_coupled(error):
    rng = np.random.default_rng(0)
    y = np.exp(0.2 * np.sin(np.arange(400) / 5) + 0.1 * rng.normal(size=400))
    model = models.fixed_ou(
        drift=lambda x, t: 0.1 * (1 - x),
        diffusion=lambda x, t: 0.15 * x**1.5,
        observation=lambda x, t: pm.Normal.dist(x, error),
        x0=1.0,
        times=np.arange(1.0, 401),
        observed=y,
    )
    logs = models.estimates(model, "next", 16, 300, level=4, paths=2)
    # With shared ancestors the two estimates are nearly independent, and this ratio is over one.
    assert np.diff(logs).var() / logs[:, 0].var() < 0.6


def test_each_path_has_its_own_posterior_between_precise_rows():
    def tilted(y, x):
        return 2 * x if y == TILT else stats.norm.logpdf(y, x, 0.05)

    y = np.array([np.nan, 0.1, 0.3])
    case = Case(normal(0.05)[0], tilted, y, drift=lambda m, x: 2 * m.sin(2 * x) - x)
    fine, coarse = (case._replace(y=np.nan_to_num(y, nan=TILT)).exact(n, "euler") for n in (1, 0))
    model = case.model("euler")
    [series] = find_series(model)
    parameters = Parameters(model).of_params({})[series.name]
    coupled = Recorder(series.setup(1, FilterChoice("next", 200))._replace(paths=3))
    logs, parted = [], []
    for key in range(4000):
        estimates = coupled.run(parameters, key).log_likelihoods[:-1]
        history = coupled.history()
        last = np.random.default_rng(key).choice(200, p=history.selection)
        with np.errstate(divide="ignore"):
            shares = np.log(history.weights[:, last] / history.selection[last])
        logs.append(estimates + shares + 2 * history.lineage(last)[:, 0, 0])
        parted.append(np.ptp(history.ancestors[1, :, :200], axis=0).any())
    assert np.mean(parted) > 0.9
    models.assert_unbiased(np.array(logs), [fine, coarse, fine], error_below=0.025)
