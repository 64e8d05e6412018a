"""How many draws each level should get."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from pymc_mlsrk.errors import positive_number, warn, whole_number
from pymc_mlsrk.model.inputs.grid import check_level
from pymc_mlsrk.multilevel.execution.ladder import Ladder
from pymc_mlsrk.multilevel.execution.open_level import FEWEST_DRAWS, OpenLevel
from pymc_mlsrk.multilevel.planning.limits import most_numbers

_NEGLIGIBLE_SHIFT = 0.02  # In sds: about the Monte Carlo error of the default number of draws.


class OutOfReachError(Exception):
    """What was asked for does not fit within the limits. The text says what would."""


def allocate(
    variances: np.ndarray, costs: np.ndarray, budgets: np.ndarray, floors: np.ndarray
) -> np.ndarray:
    """Return each level's draws, so that each quantity's squared error is within its budget.

    `variances` is by level and quantity. For one quantity, with variance V_l and cost C_l for a
    draw at level l, the cheapest allocation is (Giles, 2008)

        N_l = sqrt(V_l / C_l) sum_k sqrt(V_k C_k) / budget.

    For several, each level takes the most that any quantity asks for. `floors` are the draws that
    the levels get in any case. A level that needs no more than its floor is returned as zero, and
    the other levels share the budget that it leaves.
    """
    costs, floors = costs[:, None], floors[:, None]
    draws, is_ample = np.zeros_like(variances), np.zeros(variances.shape, bool)
    for _ in costs:  # Each pass that changes anything settles a level.
        left = budgets - (is_ample * variances / floors).sum(axis=0)
        weight = (~is_ample * np.sqrt(variances * costs)).sum(axis=0)
        draws = ~is_ample * np.sqrt(variances / costs) * weight / np.where(weight > 0, left, 1)
        is_ample = draws <= floors
    return np.where(is_ample, 0, draws).max(axis=1, initial=0)


def paper_plan(
    epsilon: float, beta: float, *, first_level: int = 0, chains: int = 4
) -> dict[str, Any]:
    """Return the levels and draws that Del Moral et al. prescribe for an error of order epsilon.

    The last level is `L = ceil(2 |log2 epsilon| / beta)`. With `h = 2**-level`, a level has
    `2 K h**((beta + 1) / 2) / epsilon**2` draws in all, where `K` sums `h**((beta - 1) / 2)` over
    the levels. The rule knows nothing of the model's scales: `sample_multilevel(rmse=...)` measures
    them instead.

    Parameters
    ----------
    epsilon : float
        The order of the root mean squared error, below one.
    beta : float
        The scheme's strong rate: `E|fine - coarse|**2` falls as `h**beta`.
    first_level : int, default 0
        The coarsest level.
    chains : int, default 4
        How many chains share each level's draws.

    Returns
    -------
    dict
        `levels`, `draws` and `chains`, for `sample_multilevel(**plan)`.
    """
    epsilon, beta = positive_number("epsilon", epsilon), positive_number("beta", beta)
    if epsilon >= 1:
        raise ValueError(f"epsilon={epsilon!r} is not allowed: give a number below one.")
    first, chains = check_level(first_level, "first_level"), whole_number("chains", chains, 1)
    last = max(first, math.ceil(-2 * math.log2(epsilon) / beta - 1e-9))
    steps = 2.0 ** -np.arange(first, last + 1)
    totals = 2 * np.sum(steps ** ((beta - 1) / 2)) * steps ** ((beta + 1) / 2) / epsilon**2
    draws = [max(math.ceil(total / chains - 1e-9), FEWEST_DRAWS) for total in totals]
    return {"levels": (first, last), "draws": draws, "chains": chains}


class FixedPlan:
    """Runs the levels and draws that the user gave."""

    def __init__(self, ladder: Ladder, draws: dict[int, int]) -> None:
        self._ladder, self._draws = ladder, draws
        self._levels: list[OpenLevel] = []

    def run(self) -> None:
        """Warm each level up from the one below, and then run them all at once."""
        for number in self._draws:
            below = self._levels[-1] if self._levels else None
            self._levels.append(
                self._ladder.open(number, coupled=below is not None, neighbour=below)
            )
        asked = list(self._draws.values())
        room = most_numbers() // (self._ladder.numbers_per_draw * self._ladder.chains)
        fitting = [max(min(n, n * room // sum(asked)), FEWEST_DRAWS) for n in asked]
        too_many = f"draws={asked} would not fit in memory with chains={self._ladder.chains}"
        # Not refused: some ask for a huge number, and press Ctrl-C when they have enough.
        if fitting != asked:
            warn(f"{too_many}, so sampling will stop at {fitting}. Ask for fewer.")
        self._ladder.extend(dict(zip(self._levels, fitting, strict=True)))
        if fitting != asked:
            raise OutOfReachError(f"The result is incomplete: {too_many}. Ask for fewer.")

    def outcome(self) -> tuple[list[OpenLevel], list[OpenLevel]]:
        """Return the levels in the sum, as far as they have draws, and no checks."""
        return list(
            itertools.takewhile(lambda level: level.draws >= FEWEST_DRAWS, self._levels)
        ), []

    def negligible_shift(self) -> float:
        """Return a shift of the posterior, in its sds, that adds little to a run's error."""
        return _NEGLIGIBLE_SHIFT

    def shortfall(self, stopped: str | None) -> str | None:
        """Say why the run stopped early, if it did. A fixed plan has no accuracy to miss."""
        return stopped
