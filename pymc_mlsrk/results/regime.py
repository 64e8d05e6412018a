"""Tell which levels' errors are in the asymptotic regime, where they fall at a steady rate."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from pymc_mlsrk.errors import warn
from pymc_mlsrk.schemes import advise_implicit

#: The share of a level's error that its worst few paths may carry. Beyond it they inflate the
#: error tenfold; the heavy tails of geometric Brownian motion give them up to about half.
MAX_SHARE = 0.9
#: An error is large from this share of the values' variance on. Unrelated paths would give 2.
LARGE = 0.25
#: The fall in log2 of a large error from one level to the next: from half of Euler's rate to the
#: rate of a scheme of order six, and at most `MAX_BEND` more than at the level after.
MIN_FALL, MAX_FALL, MAX_BEND = 0.5, 12, 2
#: The relative error that rounding leaves after some 10**5 steps.
ROUNDING = 1e-13


def evidence(values: np.ndarray, gaps: np.ndarray) -> dict[str, float]:
    """Measure one level for `asymptotic_levels`, from its paths' values and errors."""
    errors = np.sort((gaps**2).sum(axis=1))
    few = min(10, math.ceil(len(errors) / 1000))
    return {
        "strong": errors.mean(),
        "worst_share": errors[-few:].sum() / errors.sum(),
        "variance": values.var(axis=0).sum(),
        "rounding": ((ROUNDING * values) ** 2).sum(axis=1).mean(),
    }


def asymptotic_levels(scheme: str, levels: pd.DataFrame) -> list[int]:
    """Return the levels that a rate may be fitted to, given each one's `evidence`, and warn."""
    # An error that is all rounding needs no warning, and a NaN one has had one already.
    rounded = np.isfinite(levels["strong"]) & (levels["strong"] <= levels["rounding"])
    levels = levels[~rounded]
    dominated = levels["worst_share"] > MAX_SHARE
    if dominated.any():
        warn(
            f"Under {scheme!r}, beta and alpha leave out {_named(dominated)}: a few paths carry "
            f"over {MAX_SHARE:.0%} of the error there. If they diverge, use higher levels. "
            "Otherwise use more paths, or a function with lighter tails, such as np.log."
        )
    strong = levels["strong"].mask(dominated)
    usable = strong.notna()
    if not usable.any():
        return []

    # A large error alone is no fault: with little noise, every error is large.
    large = strong >= LARGE * levels["variance"][usable].iloc[-1]
    unstable = large & ~_falls_steadily(strong)
    too_coarse = usable & unstable[::-1].cummax()[::-1]
    if too_coarse.any():
        first = levels.index[too_coarse][-1] + 1
        warn(
            f"Under {scheme!r}, beta and alpha leave out {_named(too_coarse)}: the error there is "
            "large and does not fall steadily, as when paths diverge or a chaotic pair drifts "
            f"apart. Use higher levels, such as levels=({first}, {first + 4}), or a shorter span "
            f"of times.{advise_implicit([scheme.removesuffix(', antithetic')])}"
        )
    return list(levels.index[usable & ~too_coarse])


def _falls_steadily(strong: pd.Series) -> np.ndarray:
    """Mark the levels whose error falls to the next level's at a plausible rate.

    The last level has no next one, and takes the verdict of the level before it.
    """
    with np.errstate(invalid="ignore"):
        falls = -np.diff(np.log2(strong.to_numpy()))
    highest = np.fmin(np.append(falls[1:], np.nan) + MAX_BEND, MAX_FALL)
    steady = (falls >= MIN_FALL) & (falls <= highest)
    return np.append(steady, steady[-1:].all())


def _named(chosen: pd.Series) -> str:
    numbers = chosen.index[chosen]
    return f"level{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
