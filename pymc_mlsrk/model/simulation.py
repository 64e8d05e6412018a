"""Draw new paths of an SDE, and observations of any states."""

from __future__ import annotations

import functools
import threading
from typing import Any

import numpy as np

from pymc_mlsrk.compiler.draws import RandomFunction
from pymc_mlsrk.errors import warn
from pymc_mlsrk.filtering.simulator import PathSimulator
from pymc_mlsrk.model.event_advice import describe_impossible
from pymc_mlsrk.model.sde import SDE


class Simulator:
    """Simulates one SDE, with all its subjects."""

    def __init__(self, sde: SDE) -> None:
        self._sde, self._latest = sde, threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self._sde,)

    @functools.cached_property
    def _observer(self) -> RandomFunction:
        given = self._sde.equations
        own = list(self._sde.subjects.tables) if self._sde.subjects else []
        shared = given.parameters[: len(given.parameters) - len(own)]
        return RandomFunction(
            self._sde.observation.draw, [given.x, given.t, given.row, *own], shared
        )

    def _simulators(self, times: np.ndarray) -> list[PathSimulator]:
        sde, timelines = self._sde, self._sde.timelines(times)
        if getattr(self._latest, "timelines", None) is not timelines:
            grids = (each.grid(sde.numerics.level) for each in timelines)
            self._latest.simulators = [
                PathSimulator(sde.simulation(g, 1, n)) for n, g in enumerate(grids)
            ]
            self._latest.timelines = timelines
        return self._latest.simulators

    def path(self, seed: int, times: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Draw the states, by row."""
        groups, path = self._sde.rows_of(times), np.empty((len(times), self._sde.states.count))
        for subject, (rows, own) in enumerate(zip(groups, self._simulators(times), strict=True)):
            path[rows] = own(parameters, seed + subject)[..., 0]
        return path

    def observe(
        self,
        seed: int,
        states: np.ndarray,
        times: np.ndarray,
        rows: np.ndarray,
        subjects: np.ndarray,
        parameters: np.ndarray,
    ) -> np.ndarray:
        """Draw an observation of each state, given its time, subject and within-subject row."""
        sde = self._sde
        values = sde.values(parameters)
        own = sde.subjects.split(parameters) if sde.subjects else []
        varying = [states, np.asarray(times, dtype=float), rows, *(each[subjects] for each in own)]
        return self._observer(len(states), varying, values[: len(values) - len(own)], seed)

    def data(
        self, seed: int, times: np.ndarray, parameters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw a new path, and observations of it with a column a channel."""
        path, (rows, subjects) = self.path(seed, times, parameters), np.zeros((2, len(times)), int)
        for subject, own in enumerate(self._sde.rows_of(times)):
            rows[own], subjects[own] = np.arange(len(own)), subject
        draws = self.observe(seed, path, times, rows, subjects, parameters)
        if np.isnan(draws).any():
            warn(
                f"Some simulated values of {self._sde.name!r} are NaN: a path diverged, or left "
                "the range that its functions allow. Raise level, set boundary, or tighten the "
                f"priors.{describe_impossible(self._sde)}"
            )
        return path, draws
