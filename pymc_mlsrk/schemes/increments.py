"""The exact step of a process whose coefficients do not change within it."""

from __future__ import annotations

import math

from pymc_mlsrk.schemes.base import NoiseStructure
from pymc_mlsrk.schemes.tableau import Classical


class IndependentIncrements(Classical):
    """Euler's step, which has no error for a Lévy process such as Merton's."""

    is_exact = True

    def __init__(self) -> None:
        super().__init__("exact", [], [1.0])

    def weak_order(self, noise: NoiseStructure) -> float:
        """Return infinity: there is no bias."""
        return math.inf
