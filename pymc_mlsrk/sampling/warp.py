"""Take the skew out of each coordinate, so that a symmetric proposal fits it.

The log of a scale that may be near zero has a long tail to one side and a wall to the other. A
proposal that fits the bulk seldom enters that tail, and is then slow to leave it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_TILTS = np.linspace(-0.8, 0.8, 17)  # At one, a side's inverse would be an exponential.
_DOUBT = 30  # Moves, at which half of a measured tilt is believed.


def _bend(z: np.ndarray, tilt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Yeo and Johnson's (2000) transform with power `1 + tilt`, and its log slope."""
    signs, logs = np.sign(z), np.log1p(abs(z))
    powers = 1 + signs * tilt
    return signs * np.expm1(powers * logs) / powers, (powers - 1) * logs


@dataclass(frozen=True)
class Warp:
    """An increasing map of each coordinate, with a fixed point and a slope of one at `centre`."""

    centre: np.ndarray
    scale: np.ndarray
    tilt: np.ndarray

    @classmethod
    def fitted(cls, draws: np.ndarray, moves: int) -> Warp:
        """Return the map under which each column of draws is most like a normal sample."""
        centre, sd = np.median(draws, axis=0), draws.std(axis=0)
        scale = np.where(sd > 0, sd, 1)
        bent, log_slopes = _bend((draws - centre) / scale, _TILTS[:, None, None])
        fits = log_slopes.mean(axis=1) - np.log(bent.std(axis=1) + 1e-300)
        return cls(centre, scale, _TILTS[fits.argmax(axis=0)] * (sd > 0) * moves / (moves + _DOUBT))

    def __call__(self, positions: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the image, and the log of the Jacobian."""
        bent, log_slopes = _bend((positions - self.centre) / self.scale, self.tilt)
        return self.centre + self.scale * bent, float(log_slopes.sum())

    def undo(self, image: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the position with an image, and the log of the map's Jacobian there."""
        bent = (image - self.centre) / self.scale
        signs = np.sign(bent)
        tilts = signs * self.tilt
        logs = np.log1p((1 + tilts) * abs(bent)) / (1 + tilts)
        return self.centre + self.scale * signs * np.expm1(logs), float(tilts @ logs)
