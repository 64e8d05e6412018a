import pytest

from tests import models


@pytest.fixture(scope="package")
def model():
    """Its likelihood is noisy, so a replay that uses the wrong key or weight is seen."""
    return models.oscillator(scheme="euler", level=1, guide="off")


@pytest.fixture(scope="package")
def trace(model):
    return models.sample_coarse(model)


@pytest.fixture(scope="package")
def result(model):
    return models.multilevel(model, levels=(1, 3), draws=[4000, 2500, 1500])
