"""Fit the warp that takes the skew out of draws."""

from __future__ import annotations

import numpy as np

from pymc_mlsrk.mcmc.warp import Warp, yeo_johnson

_TILTS = np.arange(-8, 9) / 10  # At one, the inverse of a warp would grow exponentially.
_DOUBT = 30  # Accepted moves, at which half of a measured tilt is believed.
_BULK = 6.0  # In median absolute deviations: four sds, if normal.


def fit_warp(draws: np.ndarray, moves: int) -> Warp:
    """Return the warp under which each column of draws is most like a normal sample.

    Each tilt maximises the profile likelihood of Yeo and Johnson (2000), and is then shrunk.
    The bulk alone must show half of it. One excursion into a heavy tail would otherwise pass for
    skew, and the warp would stretch the other tail, where the chain then sticks.
    """
    centre, sd = np.median(draws, axis=0), draws.std(axis=0)
    scale = np.where(sd > 0, sd, 1)
    offsets = (draws - centre) / scale
    bent, log_slopes = yeo_johnson(offsets, _TILTS[:, None, None])

    def best_tilt(used: np.ndarray) -> np.ndarray:
        fits = log_slopes.mean(axis=1, where=used) - np.log(bent.std(axis=1, where=used) + 1e-300)
        return _TILTS[fits.argmax(axis=0)]

    of_all = best_tilt(np.full(draws.shape, True))
    of_bulk = best_tilt(abs(offsets) <= _BULK * np.median(abs(offsets), axis=0))
    tilt = np.median([0 * of_all, of_all, 2 * of_bulk], axis=0)
    return Warp(centre, scale, tilt * (sd > 0) * moves / (moves + _DOUBT))
