"""Decide whether differences between a step and its half show a bias, and word the warning."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_mlsrk.filtering.grid import Grid
from pymc_mlsrk.model.inputs.grid import MAX_LEVEL, MAX_STEPS
from pymc_mlsrk.model.sde import SDE
from pymc_mlsrk.schemes import advise_implicit

#: The most levels that a search for a short enough step goes up: a thousand times the steps.
MOST_HALVINGS = 10
_FALSE_ALARMS = 1e-3  # The chance of one, in all of a test's comparisons, at half the tolerance.
_ERRORS_TO_PASS = 2
# On the general path a step calls Python, which takes about this many times its counted work.
_CALLBACK_COST = 500


class Verdict(NamedTuple):
    """What a sample of differences shows. It may show neither a bias nor the lack of one."""

    worst: tuple[int, ...] | None  #: The place of the largest clear bias, if there is one.
    size: float  #: That bias, in tolerances.
    is_decided: bool


def judge(differences: np.ndarray) -> Verdict:
    """Test whether any mean over the last axis exceeds one in size, by Bonferroni's t tests."""
    count, means = differences.shape[-1], abs(differences.mean(axis=-1))
    errors = differences.std(axis=-1, ddof=1) / np.sqrt(count)
    quantile = -special.stdtrit(count - 1, _FALSE_ALARMS / means.size)
    clear = np.where((means > 1) & (means - quantile * errors > 1 / 2), means, 0)
    if clear.any():
        worst = np.unravel_index(clear.argmax(), clear.shape)
        return Verdict(tuple(map(int, worst)), float(clear.max()), True)
    return Verdict(None, 0.0, bool(np.all(means + _ERRORS_TO_PASS * errors < 1)))


def can_halve(level: int, grid: Grid) -> bool:
    """Return whether the level above one with this grid is within the limits."""
    return level < MAX_LEVEL and 2 * grid.most_steps <= MAX_STEPS


def real_work(sde: SDE, counted: float) -> float:
    """Return a filter's counted work, with an allowance for any steps that call Python."""
    return counted * (_CALLBACK_COST if sde.program.slow_because else 1)


def describe_step(sde: SDE, level: int, fault: str, cure: str) -> str:
    """Return the warning of a step that is too long."""
    stiff = "" if sde.equations.jumps else advise_implicit([sde.numerics.scheme.name])
    return f"The time step is too long in {sde.name!r}, at level {level}: {fault}. {cure}{stiff}"


def advise_level(needed: int, *, is_enough: bool, is_declared: bool) -> str:
    """Name a level to set: in the model, or for a multilevel result, in the driver."""
    amount = "at least" if is_enough else "well above"
    if is_declared:
        return f"Set {amount} level={needed} in ObservedSDE."
    return f"That is the result's finest level: sample with levels that reach {amount} {needed}."


def at_row(sde: SDE, subject: int, time: float) -> str:
    """Name a row, for a message."""
    owner = f" for {sde.subjects.name(subject)}" if sde.subjects else ""
    return f"{sde.clock.describe(time)}{owner}"
