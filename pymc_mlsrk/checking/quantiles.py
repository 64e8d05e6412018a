"""Place each observation in its predictive distribution, as a standard normal quantile.

Arrays are by row, channel and particle. Where single values have a probability, a uniform
picks a point within the distribution function's step (Dunn and Smyth, 1996).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from pymc_mlsrk.weights import kish_ess

_TAIL = 10  # The outer tenth of the draws sets the slope beyond the last of them.
_FEWEST_IN_TAIL = 5  # Effective particles. A tail's mean over fewer is usually far too small.


def from_ranks(ordered: np.ndarray, y: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Return the quantile of a value's rank among sorted draws, which is uniform under the model.

    Beyond all the draws the rank would cap an outlier at about three, so there the draws' own
    normal quantile plot is extended as a line.
    """
    count = ordered.shape[-1]
    below, ties = (each.sum(axis=-1) for each in (ordered < y[..., None], ordered == y[..., None]))
    quantiles = ndtri((below + uniforms * (ties + 1)) / (count + 1))
    scores = ndtri(np.arange(1, max(count // _TAIL, 2) + 1) / (count + 1))
    centred = scores - scores.mean()
    for sign, tail in (
        (1, ordered[..., : len(scores)]),
        (-1, ordered[..., : -len(scores) - 1 : -1]),
    ):
        slope = sign * (tail - tail[..., :1]) @ centred / (centred @ centred)
        beyond = sign * (tail[..., 0] - y)
        with np.errstate(all="ignore"):
            extended = sign * (scores[0] - beyond / slope)
        quantiles = np.where((beyond > 0) & (slope > 0), extended, quantiles)
    return quantiles


def from_cdfs(
    log_cdfs: Sequence[np.ndarray], uniforms: np.ndarray, ranked: np.ndarray
) -> np.ndarray:
    """Return the quantile of the particles' mean distribution function.

    That is more precise than `ranked`, from `from_ranks`, except so far out in a tail that a few
    particles carry the whole mean.
    """
    shares = [1.0] if len(log_cdfs) == 1 else [uniforms[..., None], 1 - uniforms[..., None]]
    with np.errstate(all="ignore"):
        lower = sum(share * np.exp(each) for share, each in zip(shares, log_cdfs, strict=True))
        upper = sum(share * -np.expm1(each) for share, each in zip(shares, log_cdfs, strict=True))
        # Use the smaller tail probability, which loses no digits to rounding.
        is_low = np.mean(lower, axis=-1) < 0.5
        tail = np.maximum(np.where(is_low[..., None], lower, upper), 0)
        mean = tail.mean(axis=-1)
        quantiles = np.where(is_low, 1, -1) * ndtri(mean)
    is_reached = (kish_ess(tail, axis=-1) >= _FEWEST_IN_TAIL) | (mean * tail.shape[-1] >= 1)
    # Far out in a tail both estimates tend to be too large, so take the smaller.
    is_better = is_reached | (abs(quantiles) < abs(ranked)) | np.isnan(ranked)
    return np.where(is_better, quantiles, ranked)
