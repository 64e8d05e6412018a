"""The state's components: their names, which of them reset, and which must stay positive."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mlsrk.compiler.graphs import Graph
from pymc_mlsrk.errors import one_of

_BOUNDARIES = ("truncate", "reflect")


class StateSpace:
    """What the user declared about the state."""

    def __init__(
        self, shape: tuple[int, ...], names: Any, accumulators: Any, boundary: Any
    ) -> None:
        if len(shape) > 1 or shape == (0,):
            raise ValueError(f"x0 has shape {shape}: give a scalar or a vector.")
        self.is_scalar = not shape
        self.count = shape[0] if shape else 1
        self.names = list(range(self.count)) if names is None else _listed(names)
        if len(self.names) != self.count or len(set(self.names)) != self.count:
            raise ValueError(
                f"states={names!r} must give {self.count} different name(s), as x0 has."
            )
        self.accumulators = tuple(self._index("accumulators", s) for s in _listed(accumulators))

        if not isinstance(boundary, Mapping):
            boundary = {} if boundary is None else dict.fromkeys(range(self.count), boundary)
        rules = {
            self._index("boundary", s): one_of("boundary", r, _BOUNDARIES)
            for s, r in boundary.items()
        }
        self.truncated = tuple(sorted(s for s, rule in rules.items() if rule == "truncate"))
        self.reflected = tuple(sorted(s for s, rule in rules.items() if rule == "reflect"))

    def _index(self, argument: str, state: Any) -> int:
        if state in self.names:
            return self.names.index(state)
        if isinstance(state, numbers.Integral) and 0 <= int(state) < self.count:
            return int(state)
        raise ValueError(f"{argument} names the state {state!r}: choose among {self.names}.")

    def describe(self, chosen: np.ndarray) -> str:
        """Name the states that a mask picks, for a message; nothing if it picks none."""
        names = [repr(name) for name, picked in zip(self.names, chosen, strict=True) if picked]
        return f"state{'s' * (len(names) > 1)} {', '.join(names)}" if names else ""

    def as_seen(self, x: Graph) -> Graph:
        """Return the state that the user's functions get."""
        if self.truncated or self.reflected:
            parts = [x[state] for state in range(self.count)]
            for state in self.truncated:
                parts[state] = pt.switch(parts[state] < 0, 0.0, parts[state])
            for state in self.reflected:
                parts[state] = abs(parts[state])
            x = pt.stack(parts)
        return x[0] if self.is_scalar else x

    def as_reported(self, x: np.ndarray) -> np.ndarray:
        """Return states, along the last axis, as the user's functions got them."""
        x = x.copy()
        x[..., self.truncated] = np.maximum(x[..., self.truncated], 0)
        return x[..., 0] if self.is_scalar else x


def _listed(value: Any) -> list[Any]:
    return [] if value is None else [value] if np.ndim(value) == 0 else list(value)
