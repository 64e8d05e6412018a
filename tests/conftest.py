import gc
import logging
import os

import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

plt.switch_backend("agg")
logging.getLogger("pymc").setLevel(logging.WARNING)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the collector the modules' objects and most short-lived graphs: 4% of the run."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session", autouse=True)
def _own_kernel_cache(tmp_path_factory):
    """Leave the user's cache alone, unless one is named to save compiling on each run."""
    run = tmp_path_factory.getbasetemp()
    run = run.parent if "PYTEST_XDIST_WORKER" in os.environ else run  # The workers share a cache.
    with pytest.MonkeyPatch.context() as patch:
        folder = os.environ.get("PYMC_MLSRK_CACHE") or run / "cache"
        patch.setenv("PYMC_MLSRK_CACHE", str(folder))
        yield


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
