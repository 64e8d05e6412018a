"""What PyMC itself sees of an SDE: its logp at a key that no chain of ours has drawn."""

import numpy as np
import pymc as pm
import pytest
from scipy.optimize import minimize

from tests import models


def exact(values):
    return models.ou_exact(*values, scheme="heun", level=3).log_likelihood(models.OU_DATA)


def test_a_linear_models_logp_is_exact_but_a_stored_key_keeps_its_filter():
    model = models.ou()
    logp, point = model.compile_logp(model["y"], mode="FAST_COMPILE"), model.initial_point()
    for key in (point["y_key"], pm.draw(model["y_key"], random_seed=0, mode="FAST_COMPILE")):
        assert logp(point | {"y_key": key}) == pytest.approx(exact([0, 0]), abs=1e-9)
    bootstrap = models.estimates(model, "off", 1024, 1, dict.fromkeys(models.NAMES, 0.0))
    assert logp(point | {"y_key": np.array(0)}) == bootstrap.item()


def test_find_map_reaches_a_linear_models_mode_with_no_warning():
    found = pm.find_MAP(model=models.ou(), progressbar=False)
    found = found if isinstance(found, dict) else found.posterior
    mode = minimize(lambda values: 2 * values @ values - exact(values), np.zeros(2)).x
    np.testing.assert_allclose(np.ravel([found[name] for name in models.NAMES]), mode, atol=0.01)
