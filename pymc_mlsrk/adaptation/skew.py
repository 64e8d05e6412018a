"""Fit the warp that takes the skew out of draws."""

from __future__ import annotations

import numpy as np

from pymc_mlsrk.mcmc.warp import Warp, yeo_johnson

_TILTS = np.linspace(-0.8, 0.8, 17)  # At one, the inverse of a warp would grow exponentially.
_DOUBT = 30  # Accepted moves, at which half of a measured tilt is believed.


def fit_warp(draws: np.ndarray, moves: int) -> Warp:
    """Return the warp under which each column of draws is most like a normal sample.

    Each tilt maximises the profile likelihood of Yeo and Johnson (2000), and is then shrunk.
    """
    centre, sd = np.median(draws, axis=0), draws.std(axis=0)
    scale = np.where(sd > 0, sd, 1)
    bent, log_slopes = yeo_johnson((draws - centre) / scale, _TILTS[:, None, None])
    fits = log_slopes.mean(axis=1) - np.log(bent.std(axis=1) + 1e-300)
    return Warp(centre, scale, _TILTS[fits.argmax(axis=0)] * (sd > 0) * moves / (moves + _DOUBT))
