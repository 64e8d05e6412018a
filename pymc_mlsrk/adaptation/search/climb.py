"""Climb from a start to the posterior's bulk, however many sds away, and estimate its covariance.

Far from the data, the error of a filter's estimate grows with the distance. A random walk takes
that error for curvature, shrinks its steps and freezes. So this search tempers the likelihood until
the sd of its log is about one. It compares positions under one key, and over distances at which the
log density falls by several times that sd.

Each round makes a line search along each of a set of directions. It then rotates them to the
principal axes of a fitted quadratic, so that one comes to lie along any ridge. The *height* of a
state is its tempered log density.
"""

from __future__ import annotations

import itertools
import math
from typing import TypeGuard

import numpy as np

from pymc_mlsrk.adaptation.particle_count import REPEATS, TOO_NOISY
from pymc_mlsrk.adaptation.search import Search
from pymc_mlsrk.adaptation.search.starts import prior_scales
from pymc_mlsrk.adaptation.tuning import positive_definite
from pymc_mlsrk.posterior.density import Density, State
from pymc_mlsrk.posterior.target import Target

_MOST_ROUNDS = 60  # About twice what the hardest tested model takes.
_PATIENCE = 6  # Rounds whose median height is compared, since one height is too noisy.
_CALM_ROUNDS = 2  # In a row with no clear gain, since one may gain nothing by chance.
_CALM_GROWTH = 2.0  # A direction whose sd grows by more than this is still turning onto a ridge.
_FALL = 4.0  # In sds of the estimate. At 0.5, most searches for an unknown diffusion stall.
_STRETCH = 3.0  # A line search's factor, and how near it must come to the wanted fall.
_MOST_STRETCHES = 30  # Fourteen orders of magnitude, about all that a float resolves.
_CHANCE_CORRELATION = 0.3  # A noisy estimate gives this much between unrelated directions.


def climb(
    density: Density, state: State, rng: np.random.Generator, root: np.ndarray | None = None
) -> Search[tuple[State, np.ndarray]]:
    """Find a state in the posterior's bulk, and a rough covariance; `root` is of a first guess."""
    axes = np.diag(prior_scales(density.target, state.position)) if root is None else root.T.copy()
    ceiling = _highest_log_prior(density.target)
    heights: list[float] = []
    directions, calm = axes, 0
    while axes.size and len(heights) < _MOST_ROUNDS and not _has_stalled(heights):
        search = _Round(density, state, ceiling, rng)
        heights.append(search.state.log_density)
        if directions is axes:
            # Where a hierarchy's members are equal, as they start, its density has no maximum.
            for axis in axes:
                search.scatter(axis)
        before = search.height(search.state)
        if search.noisy and directions is not axes:
            # A noisy estimate spoils the rotated directions, so try the coordinate axes too.
            search.along_each(axes)
        growth = search.along_each(directions)
        state, gain = search.state, search.height(search.state) - before
        if search.noisy:
            calm = -_CALM_ROUNDS  # A noisy round shows little of its gain, so wait longer.
        else:
            # In the bulk a round's gain has about this sd. Down a funnel it is small but steady.
            is_climbing = gain > math.sqrt(len(axes)) or growth > _CALM_GROWTH
            calm = min(calm, 0) if is_climbing else calm + 1
        if calm == _CALM_ROUNDS:
            break
        directions = search.turn(directions)
        yield
    return state, positive_definite(directions.T @ directions)


def _highest_log_prior(target: Target) -> float:
    values = map(target, target.prior_draws)
    return max((each[0] for each in values if each is not None), default=-math.inf)


def _has_stalled(heights: list[float]) -> bool:
    earlier, later = heights[-2 * _PATIENCE : -_PATIENCE], heights[-_PATIENCE:]
    return len(earlier) == _PATIENCE and bool(np.median(later) < np.median(earlier) + 1)


class _Round:
    """Moves a state under one key and one temperature. A direction is about one sd long."""

    def __init__(
        self, density: Density, state: State, ceiling: float, rng: np.random.Generator
    ) -> None:
        self._ceiling = ceiling
        self._density, self._rng, self._discrete = density, rng, density.target.discrete
        fresh = [density(state.position, keys) for keys in density.draw_keys(rng, REPEATS)]
        alive = [each for each in fresh if each] or [state]
        self.state = alive[0]
        logs = [each.log_likelihood for each in alive]
        self._temperature = max(1.0, (max(logs) - min(logs)) / math.sqrt(REPEATS))  # About the sd.
        self.noisy = self._temperature > math.sqrt(TOO_NOISY)
        #: The fall in height at which to measure. Errors add up over the dimensions.
        self.fall = _FALL * math.sqrt(density.target.size)
        self._sds = math.sqrt(2 * self.fall)

    def height(self, state: State | None) -> float:
        """Return the tempered log density."""
        return state.log_prior + state.log_likelihood / self._temperature if state else -math.inf

    def _at(self, step: np.ndarray) -> State | None:
        step = np.where(self._discrete, np.rint(step), step)
        return self._density(self.state.position + step, self.state.keys)

    def _fall_to(self, state: State | None) -> float:
        return self.height(self.state) - self.height(state)

    def _may_move_to(self, state: State | None) -> TypeGuard[State]:
        """Return whether a state may be taken, which it may not if it leads down a funnel.

        The ceiling is the highest log prior among draws from the prior. Above it, a small gain
        that comes mostly from the prior is taken to be a step into a funnel's neck.
        """
        if state is None or state.log_prior <= self._ceiling:
            return state is not None
        from_prior = state.log_prior - self.state.log_prior
        return from_prior > self.fall or from_prior < -self._fall_to(state) / 2

    def scatter(self, direction: np.ndarray) -> None:
        """Move to about a typical position on a line, since a mode need not be in the bulk."""
        allowed = self._rng.standard_exponential()
        for shrinks in range(_MOST_STRETCHES):
            moved = self._at(direction * self._rng.standard_normal() / _STRETCH**shrinks)
            if moved and self._fall_to(moved) <= allowed:
                self.state = moved
                return

    def along_each(self, directions: np.ndarray) -> float:
        """Climb along each direction, and rescale it in place; return the largest factor."""
        factors = []
        for direction in directions:
            factors.append(self._along(direction))
            direction *= factors[-1]
            if not self.noisy:
                self.scatter(direction)
        return max(factors)

    def _along(self, direction: np.ndarray) -> float:
        """Bracket the maximum along a direction and move to it; return the sd along it."""
        low, high = self.fall / _STRETCH, self.fall * _STRETCH
        shortest = 1 / abs(direction).max() if direction[self._discrete].any() else 0.0
        length, widening = self._sds, True
        for _ in range(2 * _MOST_STRETCHES):
            length = max(length, shortest)
            tried = [self._at(-length * direction), self._at(length * direction)]
            back, ahead = map(self._fall_to, tried)
            fall = (back + ahead) / 2
            if low < fall < math.inf and abs(vertex := (back - ahead) / fall / 4) < 1:
                tried.append(self._at(vertex * length * direction))
            self.state = max([self.state, *filter(self._may_move_to, tried)], key=self.height)
            if widening and (fall < low or min(back, ahead) < -low):
                length *= _STRETCH
            elif fall > high and length > shortest:
                length, widening = length / _STRETCH, False
            else:
                break
        return length / math.sqrt(2 * min(max(fall, low), high))

    def turn(self, directions: np.ndarray) -> np.ndarray:
        """Return the continuous directions turned to the curvature's axes, the stiffest first."""
        free = np.flatnonzero(~self._discrete)
        steps, curvature = directions[free] * self._sds, np.eye(len(free))
        for i, j in itertools.combinations(range(len(free)), 2):
            # Comparing the two diagonals cancels what is steep but symmetric, such as a funnel.
            together, apart = (self._fall_around(steps[i] + sign * steps[j]) for sign in (1, -1))
            correlation = (together - apart) / (together + apart)  # NaN beside a zero density.
            if abs(correlation) > _CHANCE_CORRELATION * self.noisy:
                curvature[j, i] = correlation
        turned = directions.copy()
        turned[free] = np.linalg.eigh(curvature)[1].T[::-1] @ directions[free]
        return turned

    def _fall_around(self, step: np.ndarray) -> float:
        """Return the sum of the falls to both sides, or one if it is within the estimate's sd."""
        return max(self._fall_to(self._at(step)) + self._fall_to(self._at(-step)), 1.0)
