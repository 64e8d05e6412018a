"""A Kalman filter can fit data that are too precise for the particles to follow exactly."""

import pymc as pm
import pytest

import pymc_mlsrk as ml
from tests import models


def test_paths_that_rounding_defeats_are_reported():
    seen = {"observation": lambda x, t: pm.Normal.dist(x[0], 1e-12), "guide": "all"}
    model = models.oscillator(**seen)
    trace = models.sample(model, 5, tune=20, chains=1)
    for use in (ml.sample_paths, ml.one_step):
        with pytest.warns(ml.MLSRKWarning) as said:
            use(trace, model=model)
        assert "Rounding defeats the particles of 'y'" in str(said[0].message)
