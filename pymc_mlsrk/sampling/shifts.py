"""Estimate how far the time step moves a posterior, from differences between log-likelihoods.

Let `D = log L[finer] - log L[coarser]`. The finer posterior is the coarser one tilted by `exp(D)`.
To first order, the mean of a coordinate `x` therefore moves by `cov(x, D)`, and its variance by
`cov((x - mean)**2, D)`. In units of the sd, these shifts are the slopes of a regression of `D` on
`x` and its square. Near a scheme's limit of stability, the sd moves more than the mean.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

#: The number of positions that share the filters' keys. A key's Monte Carlo error is similar at all
#: of them, and cancels in the regression (common random numbers). Where it does not cancel, groups
#: of four waste a quarter of the filter calls.
GROUP = 4
# The factors by which the bias may fall with each level: weak orders from 1/2 to 2.
_RATIOS = 2 ** np.linspace(0.5, 2, 7)
_PLAUSIBLE = 2  # In standard errors: the usual 95% interval.
_DEAD = 1e6  # In log-likelihood: stands for infinity, and its square does not overflow.
# Differences are winsorised, so that a path that died cannot decide a slope alone: at this many
# units of log-likelihood from their median, or median absolute deviations (4 sds) if that is more.
_WIDEST_DIFFERENCE, _WIDEST_DEVIATIONS = 10.0, 6.0
EFFECTIVE_DRAWS = 32  # The effective sample size of 500 updates, at an autocorrelation time of 15.
# A floor on one minus the leverage, which is zero for a point that is fitted exactly.
_LEAST_FREEDOM = 0.01
# A relative tolerance. A coordinate with two values is collinear with its square.
_COLLINEAR = 1e-8


class Shifts(NamedTuple):
    """How far the mean (first row) and the sd (second) of each quantity move, in sds."""

    sizes: np.ndarray
    errors: np.ndarray


def _standardised(columns: np.ndarray) -> np.ndarray:
    spread = np.where(np.ptp(columns, axis=0) > _COLLINEAR * abs(columns).max(axis=0), 1, np.inf)
    return (columns - columns.mean(axis=0)) / (spread * np.maximum(columns.std(axis=0), 1e-300))


def regressors_of(draws: np.ndarray) -> np.ndarray:
    """Return the first two orthonormal polynomials, by draw, coordinate and degree."""
    linear = _standardised(draws)
    square = linear**2 - (linear**3).mean(axis=0) * linear
    return np.stack([linear, _standardised(square)], axis=-1)


def winsorised(differences: np.ndarray) -> np.ndarray:
    """Subtract the median along the first axis, and clip the outliers. NaN becomes zero."""
    bounded = np.ma.masked_invalid(np.clip(differences, -_DEAD, _DEAD))
    centred = (bounded - np.ma.median(bounded, axis=0)).filled(0)
    widest = np.maximum(_WIDEST_DIFFERENCE, _WIDEST_DEVIATIONS * np.median(abs(centred), axis=0))
    return np.clip(centred, -widest, widest)


def _within_groups(values: np.ndarray) -> np.ndarray:
    groups = values.reshape(-1, GROUP, *values.shape[1:])
    return (groups - groups.mean(axis=1, keepdims=True)).reshape(values.shape)


def shifts_from(regressors: np.ndarray, differences: np.ndarray) -> Shifts:
    """Regress differences, by call and coordinate, on each coordinate and its square.

    Each key has a fixed effect, which is removed by centring within its group of calls.
    """
    x, y = _within_groups(regressors).swapaxes(0, 1), _within_groups(differences).T
    weights, calls = np.linalg.pinv(x, _COLLINEAR), len(differences)
    slopes = np.einsum("cpn,cn->pc", weights, y)
    influences = weights * (y - np.einsum("cnp,pc->cn", x, slopes))[:, None]
    # Take the larger of two sandwich variances: HC2, and one clustered by key. Only the clustered
    # one allows for a key whose error varies with the position, but it has few degrees of freedom.
    freedom = np.maximum(1 - 1 / GROUP - np.einsum("cnp,cpn->cn", x, weights), _LEAST_FREEDOM)
    by_call = (influences**2 / freedom[:, None]).sum(axis=-1)
    totals = influences.reshape(len(x), 2, -1, GROUP).sum(axis=-1)
    by_key = (totals**2).sum(axis=-1) * calls / (calls - GROUP)
    errors = np.sqrt(np.maximum(by_call, by_key).T)
    # Tilting N(0, 1) by exp(a x + b (x^2 - 1) / sqrt(2)) gives the precision k^2 = 1 - sqrt(2) b,
    # so the mean moves by a / k^2 and the sd by 1 / k - 1. Here k is `narrowing`. It exceeds one
    # only if b is negative beyond its standard error, or Monte Carlo error would shrink every
    # shift.
    narrowing = np.sqrt(1 - math.sqrt(2) * np.minimum(slopes[1] + errors[1], 0))
    units = np.array([narrowing**-2, math.sqrt(2) / (narrowing * (1 + narrowing))])
    return Shifts(abs(slopes) * units, errors * units)


@dataclass(frozen=True)
class Convergence:
    """Log-likelihood differences between consecutive levels, extrapolated to continuous time."""

    regressors: np.ndarray  #: By call, coordinate and degree.
    differences: np.ndarray  #: By call, pair of levels and coordinate.
    #: The coordinates of each quantity that is judged, whose shift is the median of theirs.
    quantities: Sequence[np.ndarray]
    weak_order: float  #: The scheme's weak order in theory.

    def _shifts(self, weights: np.ndarray) -> Shifts:
        """Return the shifts that a weighted sum of the pairs' differences makes."""
        found = np.array(shifts_from(self.regressors, weights @ self.differences))
        return Shifts(*np.stack([np.median(found[..., q], axis=-1) for q in self.quantities], -1))

    @functools.cached_property
    def ratio(self) -> float:
        """The factor by which the largest shift falls with each level.

        A ratio `r` is plausible if the last two differences leave no shift in `D[-2] - r D[-1]`
        (Fieller's interval). Of the plausible ratios, the one nearest to theory's is taken.
        """
        pairs = np.eye(self.differences.shape[1])
        if len(pairs) == 1:
            return 2**self.weak_order
        largest = self._shifts(pairs.sum(axis=0)).sizes.argmax()
        misfits = [self._shifts(pairs[-2] - ratio * pairs[-1]) for ratio in _RATIOS]
        sizes, errors = np.reshape(misfits, (len(_RATIOS), 2, -1))[..., largest].T
        if not len(plausible := _RATIOS[sizes <= _PLAUSIBLE * errors]):
            return float(_RATIOS[sizes.argmin()])
        return float(np.clip(2**self.weak_order, plausible[0], plausible[-1]))

    def in_all(self) -> Shifts:
        """Return the shifts from the first level to continuous time."""
        sizes, errors = self._remaining(0)
        # A shift is measured in an sd that is itself estimated.
        return Shifts(sizes, np.hypot(errors, sizes / math.sqrt(2 * EFFECTIVE_DRAWS)))

    def _remaining(self, finer: int) -> Shifts:
        """Return the shifts from so many levels above the first to continuous time.

        The levels beyond the last pair add a geometric series. It starts from the last two pairs,
        since one alone can vanish by chance.
        """
        pairs = np.arange(self.differences.shape[1])
        last = pairs >= pairs[-1] - 1
        return self._shifts((pairs >= finer) + last / (self.ratio ** last.sum() - 1))

    def levels_needed(self, tolerance: float) -> int:
        """Return how many levels above the first it takes to bring every shift under a tolerance.

        The shifts are taken to fall by the `ratio`, as far as those measured at each level allow.
        """
        ratio, by_level = self.ratio, [self.in_all().sizes]
        for finer in range(1, self.differences.shape[1]):
            sizes, errors = self._remaining(finer)
            slack = _PLAUSIBLE * errors
            by_level.append(np.clip(by_level[-1] / ratio, sizes - slack, sizes + slack))
        while by_level[-1].max() > tolerance:
            by_level.append(by_level[-1] / ratio)
        return max((n + 1 for n, each in enumerate(by_level) if each.max() > tolerance), default=0)
