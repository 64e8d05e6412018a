"""The posterior in the detail that a panel's kernels need: each subject's terms apart."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.filtering.records import FINE
from pymc_mlsrk.mcmc.panel.conditional import Conditional, Normal
from pymc_mlsrk.posterior.density import Density, State


class Point(NamedTuple):
    """A state, with what the prior and each subject's filter contribute to its density."""

    position: np.ndarray
    keys: np.ndarray
    outputs: np.ndarray  #: Of the target's `terms`.
    estimates: np.ndarray  #: By subject, the two parts of an `Estimate`.
    state: State


class PanelDensity:
    """A density by subject, and a normal approximation to the specific coordinates given the rest.

    It remembers the detail of the chain's latest state, so that an update need not recompute it.
    """

    def __init__(self, density: Density, conditional: Conditional) -> None:
        assert density.target.structure is not None
        self.density, self.conditional = density, conditional
        self.target, self.structure = density.target, density.target.structure
        self._point: Point | None = None
        self._normal: Normal | None = None
        self._proposed: Point | None = None

    def __call__(self, position: np.ndarray, keys: Sequence[int]) -> State | None:
        """Act as the density, and remember the detail in case the state is accepted."""
        self._proposed = self.evaluate(position, np.array(keys))
        return self._proposed.state if self._proposed.state.log_density > -math.inf else None

    def point_at(self, state: State) -> Point:
        """Return a state in detail."""
        if self._proposed is not None and self._proposed.state is state:
            self._point, self._normal, self._proposed = self._proposed, None, None
        if self._point is None or self._point.state is not state:
            found = self.evaluate(state.position, np.array(state.keys))
            self._point, self._normal = found._replace(state=state), None
        return self._point

    def normal_at(self, state: State) -> Normal:
        """Return the approximate law of the specific coordinates, given a state's shared ones."""
        position = self.point_at(state).position
        if self._normal is None:
            self._normal = self.conditional(position[self.structure.shared])
        return self._normal

    def moved_to(self, point: Point, normal: Normal) -> State:
        """Remember an accepted point and its conditional law; return its state."""
        self._point, self._normal = point, normal
        return point.state

    def evaluate(self, position: np.ndarray, keys: np.ndarray, near: Point | None = None) -> Point:
        """Return a point. `near` has the same keys, and spares the filters that do not change."""
        outputs, inputs = self.target.terms(position).copy(), self.structure.inputs
        estimates = np.zeros((len(keys), 2, self.density.level.paths + 1))
        if (evaluated := self.target(position)) is None:
            estimates[:, 0] = -np.inf
            return Point(position, keys, outputs, estimates, State.dead(position, keys.tolist()))
        changed = np.ones(len(keys), bool)
        if near is not None and near.state.log_prior > -math.inf:
            changed = (outputs != near.outputs)[inputs].any(axis=1)
            estimates = near.estimates.copy()
        estimates[changed] = self.density.likelihood.by_series(evaluated[1], keys, changed)
        return self.assemble(position, keys, outputs, estimates)

    def assemble(
        self, position: np.ndarray, keys: np.ndarray, outputs: np.ndarray, estimates: np.ndarray
    ) -> Point:
        """Return the point that has these terms and estimates."""
        log_prior, listed = float(outputs[: self.target.term_count].sum()), keys.tolist()
        state = self.density.state_of(position, listed, log_prior, *estimates.sum(axis=0).tolist())
        return Point(position, keys, outputs, estimates, state or State.dead(position, listed))

    def log_posteriors(self, position: np.ndarray, keys: Sequence[int]) -> np.ndarray:
        """Return each subject's log density, given the shared coordinates."""
        point = self.evaluate(position, np.array(keys))
        priors = point.outputs[self.structure.specific_terms].sum(axis=1)
        return point.estimates[:, 0, FINE] + priors

    def follow(
        self, position: np.ndarray, normal: Normal, shared: np.ndarray
    ) -> tuple[np.ndarray, Normal]:
        """Move the shared coordinates, and keep each subject's standardised residuals.

        `normal` is the conditional law at the position. Return the new position and the new law.
        """
        moved = self.conditional(shared)
        specific = moved.specific(normal.residuals(self.structure.split(position)))
        return self.structure.join(shared, specific), moved
