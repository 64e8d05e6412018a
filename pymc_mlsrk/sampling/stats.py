"""The sampler stats that record the exact parameter values at which a chain's filters ran.

A replay needs them because PyMC back-transforms a draw with different code from the chain's, and
the results can differ in the last bit.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from pymc_mlsrk import legacy

#: The name of a stat that is present if another step method samples some of an SDE's parameters.
SHARED = "shares_parameters"


def exact_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """Return the name of a stat for each of a variable's elements; PyMC takes only scalars."""
    return [f"exact_{name}{list(index) or ''}" for index in np.ndindex(shape)]


def exact_values(stats: xr.Dataset, name: str, values: np.ndarray) -> np.ndarray:
    """Replace each draw by the chain's recorded value, where the two differ only by rounding."""
    labels = exact_labels(name, values.shape[2:])
    if not labels or any(label not in stats or stats[label].ndim != 2 for label in labels):
        return values
    exact = np.stack([stats[label].values for label in labels], axis=-1).reshape(values.shape)
    rounding = 100 * np.finfo(values.dtype).eps * (abs(exact) + abs(exact).mean(axis=(0, 1)))
    return np.where(abs(exact - values) <= rounding, exact, values)


def may_be_stale(stats: xr.Dataset) -> bool:
    """Return whether another step may have moved a draw after its likelihood was recorded."""
    return not {SHARED, *legacy.STATS_OF_OTHER_STEPS}.isdisjoint(stats)
