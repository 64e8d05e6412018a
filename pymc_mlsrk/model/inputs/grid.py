"""Divide the gaps between observation times into steps, and keep a filter's size within reason."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_mlsrk.errors import whole_number
from pymc_mlsrk.filtering.kernel import Grid

MAX_LEVEL = 20
MAX_STEPS = 10**9
MAX_PARTICLES_TIMES_STATES = 2 * 10**7


def check_level(level: int, name: str = "level") -> int:
    """Return a level that is within the limit."""
    return whole_number(name, level, 0, MAX_LEVEL)


def check_levels(levels: Any, lowest: int = 0) -> range:
    """Return the levels from the first to the last of a pair."""
    if np.shape(levels) == (2,):
        first, last = (whole_number(f"levels[{n}]", levels[n], lowest, MAX_LEVEL) for n in (0, 1))
        if first <= last:
            return range(first, last + 1)
    raise ValueError(
        f"levels={levels!r} is not allowed: give (first, last), both included, as in (1, 4)."
    )


def check_particles(particles: int, states: int) -> int:
    """Return a particle count that is within the limit."""
    return whole_number("particles", particles, 1, MAX_PARTICLES_TIMES_STATES // states)


def typical_gap(times: np.ndarray) -> float:
    """Return the median positive gap, or one if there is none."""
    gaps = np.diff(times)
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0


def make_grid(times: np.ndarray, dt: float, level: int, precision: float) -> Grid:
    """Give each gap `ceil(gap / dt) * 2**level` steps. `times` begins with t0."""
    if times[0] > times[1]:
        raise ValueError(
            f"t0 is {times[0] - times[1]:g} after the first of times. It is the time of x0, so "
            "give one at or before the first observation, or leave it out."
        )
    ratios = np.diff(times) / dt
    rounding = (1e-7 + 4 * precision * abs(times).max() / dt) * np.maximum(ratios, 1)
    whole = np.maximum(np.ceil(ratios - np.minimum(rounding, 0.01)), ratios > 0)
    steps = whole * 2.0 ** check_level(level)
    if steps.sum() > MAX_STEPS:
        raise ValueError(
            f"level={level} with dt={dt:g} makes {steps.sum():.3g} steps, and the limit is "
            f"{MAX_STEPS:.0e}. Lower the level, raise dt, or move t0 nearer to the data."
        )
    return Grid(np.array(times, dtype=float), steps.astype(np.int64))
