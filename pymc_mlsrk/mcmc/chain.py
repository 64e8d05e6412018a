"""A kernel, applied again and again to a state, with random numbers that can be resumed."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pymc_mlsrk.mcmc.base import Info, Kernel, Randoms
from pymc_mlsrk.posterior.density import Density, State

_BLOCK = 256  # Updates whose random numbers are drawn at once. A resumed chain depends on it.


class Chain:
    """A Markov chain on a density.

    Update number n takes its random numbers from `(seed, n)` alone, so a chain that is rebuilt
    from its state, its seed and its count of updates goes on exactly as it would have.
    """

    def __init__(
        self, density: Density, kernel: Kernel, state: State, seed: int, updates: int = 0
    ) -> None:
        self.state, self.seed, self.updates = state, seed, updates
        self.use(density, kernel)

    def use(self, density: Density, kernel: Kernel) -> None:
        """Go on under another kernel. After a new filter, the state needs a new estimate."""
        self.density, self.kernel = density, kernel
        self._randoms = self._random_numbers()

    def _random_numbers(self) -> Iterator[Randoms]:
        block, skipped = divmod(self.updates, _BLOCK)
        while True:
            rng = np.random.default_rng([self.seed, block])
            columns = (
                [self.seed] * _BLOCK,
                range(block * _BLOCK + 1, (block + 1) * _BLOCK + 1),
                rng.random(_BLOCK).tolist(),
                rng.standard_exponential(_BLOCK).tolist(),
                self.density.draw_keys(rng, _BLOCK),
                self.kernel.draw_variates(rng, _BLOCK),
            )
            yield from map(Randoms, *(column[skipped:] for column in columns))
            block, skipped = block + 1, 0

    def update(self) -> Info:
        """Apply the kernel once."""
        self.state, info = self.kernel(self.state, next(self._randoms))
        self.updates += 1
        return info
