"""One series' times and events, from which its grids are made."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_mlsrk.compiler.graphs import Graph
from pymc_mlsrk.errors import warn
from pymc_mlsrk.filtering.grid import Grid, MovingEvents
from pymc_mlsrk.model.inputs.covariates import Covariates
from pymc_mlsrk.model.inputs.grid import at_level, make_grid, same_time, step_by_step
from pymc_mlsrk.model.inputs.impulses import Impulses
from pymc_mlsrk.model.inputs.rounding import Rounded
from pymc_mlsrk.model.tracing.switch_times import flips
from pymc_mlsrk.model.tracing.switches import Switch


@dataclass(frozen=True)
class Events:
    """All that can make a step end between two rows."""

    covariates: Covariates
    impulses: Impulses
    switches: Sequence[Switch]  #: The switches whose times are known.
    #: By subject, the values of the constants that those switches may depend on.
    known_values: Mapping[Graph, np.ndarray]
    change_points: range  #: The places among the shifts of the switches that each call finds.


@dataclass(frozen=True)
class Timeline:
    """The times of an SDE, or of one of its subjects."""

    times: np.ndarray  #: `t0`, and then each row's.
    dt: float
    precision: float
    events: Events
    subject: int = 0
    is_exact: bool = False  #: Whether a step must end at every knot of a linear covariate.
    divides: bool = True  #: Whether steps are at most `dt` long, or each spans a whole interval.

    def grid(self, level: int, ahead: np.ndarray | None = None) -> Grid:
        """Return the steps through the rows, or from the last of them through times `ahead`."""
        if ahead is None:
            return at_level(self.coarsest, level, self.dt)
        grid = self._grid(np.r_[self.times[[-1, -1]], ahead])
        grid.moving.required[:] = 0  # What falls before a forecast's start has already happened.
        return at_level(grid, level, self.dt)

    @functools.cached_property
    def coarsest(self) -> Grid:
        """The grid at level zero."""
        return self._grid(self.times)

    @functools.cached_property
    def uncut(self) -> Grid:
        """The grid at level zero, ignoring all events."""
        return make_grid(self.times, self.dt, self.precision, divides=self.divides)

    def corners(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """Return the knots of each linear covariate at which a step must end."""
        covariates = self.events.covariates.by_name
        if self.is_exact:
            linear = {name: c for name, c in covariates.items() if not c.is_held}
            return {name: c.knots[c.table.rows(self.subject)] for name, c in linear.items()}
        return {name: c.corners(self.subject, times, self.dt) for name, c in covariates.items()}

    def flips(
        self, switches: Sequence[Switch], values: Mapping[Graph, np.ndarray], times: np.ndarray
    ) -> list[np.ndarray]:
        """Return the times at which each switch flips, given the parameters that are not known."""
        covariates = self.events.covariates.by_name.values()
        knots = np.concatenate(
            [[], *(c.table.times[c.table.rows(self.subject)] for c in covariates)]
        )
        values = {**{k: v[self.subject] for k, v in self.events.known_values.items()}, **values}
        found: list[np.ndarray] = []
        for switch in switches:
            jumps = np.concatenate([times[[0, -1]], *self._jumps, *found])
            edges = np.unique(np.clip(jumps, times[0], times[-1]))
            own = [values[parameter] for parameter in switch.inputs[2:]]
            found.append(flips(switch, own, edges, knots, self.dt) if len(edges) > 1 else edges)
        return found

    @property
    def _jumps(self) -> list[np.ndarray]:
        return self.events.covariates.jumps(self.subject)

    def _grid(self, times: np.ndarray) -> Grid:
        events = self.events
        if times[0] > times[1]:
            return self.uncut  # `make_grid` raises the error for a late t0.
        events.covariates.check_span(self.subject, times[0], times[-1])
        cuts = [*self._jumps, *self.corners(times).values()]
        cuts += self.flips(events.switches, {}, times) if events.switches else []
        changes = list(events.impulses.events(self.subject, times[1:]))
        self._warn_if_unaligned(times, [*self._jumps, *(each.times for each in changes)])
        grid = make_grid(times, self.dt, self.precision, cuts, changes, divides=self.divides)
        moving = MovingEvents.joined(
            [
                *events.impulses.moving(self.subject, times[0]),
                *events.covariates.moving(self.subject),
                MovingEvents.of(0.0, events.change_points),
            ]
        )
        return step_by_step(grid)._replace(moving=moving) if len(moving.times) else grid

    def _warn_if_unaligned(self, times: np.ndarray, events: list[np.ndarray]) -> None:
        """Warn if `pm.set_data` has put a row within float32 rounding of an event."""
        when = np.concatenate([[], *events])
        rows = Rounded.of(when).matches(Rounded.of(times[1:]))
        for n in np.flatnonzero(abs(rows - when) > same_time(times, self.dt, self.precision))[:1]:
            warn(
                f"A row at t={rows[n]:.10g} and an event at t={when[n]:.10g} differ only by the "
                "rounding of float32, which then decides their order. Make all times in float64, "
                "or declare the model again with these times."
            )
