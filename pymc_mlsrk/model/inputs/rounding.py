"""Make times that differ only by rounding equal, so that their order is not left to chance.

In single precision 0.7 is 0.69999999, which would put a dose at 0.7 before the row at 0.7.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.model.inputs.frames import as_pandas
from pymc_mlsrk.model.inputs.grid import nearest

# Exact fractions, such as a quarter of an hour, have few binary places; rounded ones have many.
_MOST_EXACT_PLACES = 10


class Rounded(NamedTuple):
    """Times, each with a bound on its rounding error. That is zero in double precision."""

    times: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, given: Any = None) -> Rounded:
        """Take the precision from the container that the times were given in, or from their bits.

        The bits still show single precision after a conversion, such as that of `pm.Data`.
        """
        dtype = np.asarray(as_pandas("times", given)).dtype
        if dtype.kind == "f" and dtype.itemsize < 8:
            return cls(times, float(np.finfo(dtype).eps) * abs(times))
        with np.errstate(over="ignore", invalid="ignore"):
            is_single = times.astype("f4") == times
            is_single &= (times[is_single] * 2**_MOST_EXACT_PLACES % 1).any()
        return cls(times, np.where(is_single, float(np.finfo("f4").eps) * abs(times), 0))

    def select(self, rows: np.ndarray) -> Rounded:
        """Return some of the times."""
        return Rounded(self.times[rows], self.errors[rows])

    def matches(self, others: Rounded) -> np.ndarray:
        """Return for each time the nearest of the others if it is within rounding, and else NaN."""
        if not len(others.times):
            return np.full(len(self.times), np.nan)
        order = np.argsort(others.times)
        found = others.select(order[nearest(others.times[order], self.times)])
        is_same = abs(found.times - self.times) <= np.maximum(self.errors, found.errors)
        return np.where(is_same, found.times, np.nan)
