"""The values that `observation` is given for each row of the data."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.graphs import Graph, batched, replace, shape_of
from pymc_mlsrk.compiler.xtensors import as_tensor
from pymc_mlsrk.model.inputs.clock import Clock
from pymc_mlsrk.model.inputs.data import check_rows, to_floats
from pymc_mlsrk.model.inputs.frames import as_pandas, column_labels, named_tables
from pymc_mlsrk.model.inputs.labels import warn_if_misaligned, warn_if_reordered
from pymc_mlsrk.model.inputs.subjects import Subjects

#: States at which to try the density: of both signs and many sizes, so that some are allowed.
_TRIAL_STATES = (0.0, 0.4, -0.7, 3.0, 70.0, -70.0, 1e4)


class PerObservation:
    """Tables with a row for each time."""

    def __init__(
        self, tables: Any, clock: Clock, channels: list[Any] | None, subjects: Subjects | None
    ) -> None:
        self._tables: dict[str, Graph] = {}
        self._integers: list[str] = []
        #: Maps the graph of a subject's entry at one of its rows to an equivalent over the whole
        #: table.
        self._stand_ins: dict[Graph, Graph] = {}
        #: The tables that `observation` uses as indices.
        self.indices: Collection[str] = ()
        #: The graph of each table's entry for a row, as `observation` was given it.
        self.entries: dict[str, Graph] = {}
        for name, given in named_tables("per_observation", tables).items():
            label = f"per_observation[{name!r}]"
            table = values = as_pandas(label, as_tensor(given))
            if not isinstance(table, pt.TensorVariable):
                values = pt.as_tensor(to_floats(label, table))
                if _holds_integers(table) and not np.isnan(values.data).any():
                    self._integers.append(name)
            check_rows(label, shape_of(values), len(clock.labels))
            warn_if_misaligned(label, table, clock)
            if subjects:
                subjects.warn_if_misaligned(label, table)
            warn_if_reordered(label, column_labels(table), "observed", channels)
            self._tables[name] = values
        self.names = set(self._tables)
        self._own = {
            name: subjects.own_rows(table, subjects.rows) if subjects else table
            for name, table in self._tables.items()
        }

    def apply(self, function: Callable[[dict[str, Graph]], Any], row: Graph) -> Any:
        """Call a function with each table's entry for a row.

        Integers are passed as floats, which cannot overflow or refuse a negative power. Only those
        that the function needs as indices stay integers.
        """
        self.entries = entries = {name: table[row] for name, table in self._own.items()}
        for name, table in self._tables.items():
            if (own := self._own[name]) is not table:
                is_fixed = isinstance(table, pt.TensorConstant)
                self._stand_ins[entries[name]] = table[row] if is_fixed else own[0]

        def call(indices: Collection[str]) -> Any:
            result = function(entries | {name: entries[name].astype("int64") for name in indices})
            self.indices = indices
            return result

        try:
            return call(())
        except TypeError:
            if not self._integers:
                raise
        result = call(self._integers)
        for name in self._integers:
            with contextlib.suppress(TypeError):
                result = call([other for other in self.indices if other != name])
        return result

    def check(
        self,
        given: Equations,
        times: np.ndarray,
        observed: np.ndarray,
        example_parameters: Callable[[], list[np.ndarray]],
    ) -> None:
        """Refuse an index that is out of range, and a NaN that leaves data with no density.

        The density is evaluated at trial states, since a NaN is harmless if the function does not
        use it or that row's observation is missing.
        """
        gaps = {name: found for name, table in self._tables.items() if (found := _gaps(table))}
        if not (gaps or self.indices):
            return
        rows = np.tile(np.arange(len(times)), len(_TRIAL_STATES))
        x = np.outer(np.repeat(_TRIAL_STATES, len(times)), np.ones(given.states))
        inputs = {given.x: x, given.t: times[rows], given.y: observed[rows], given.row: rows}
        whole = replace([given.log_density], self._stand_ins)

        def has_density(unfilled: str | None) -> np.ndarray:
            fills = {c: _filled(c) for name in gaps if name != unfilled for c in gaps[name]}
            density = batched(replace(whole, fills), list(inputs), given.parameters)
            [values] = density(*inputs.values(), *parameters)
            return np.isfinite(values).reshape(-1, len(times)).any(axis=0)

        try:
            parameters = example_parameters()
            if_filled = has_density(None)
            blamed = {name: np.flatnonzero(if_filled & ~has_density(name)) for name in gaps}
        except IndexError as error:
            if self.indices:
                raise ValueError(
                    f"per_observation has an index out of range, among {list(self.indices)}: "
                    f"{str(error).splitlines()[0]}. Number the classes from 0."
                ) from None
            return
        except Exception:  # A user's Op may refuse a trial state, which says nothing of the tables.
            return
        for name, faulty in blamed.items():
            for row in faulty[:1]:
                raise ValueError(
                    f"per_observation[{name!r}][{row}] holds NaN, which leaves observed[{row}] "
                    "with no density. Fill it in, or make that row of observed NaN too."
                )


def _holds_integers(table: Any) -> bool:
    """Booleans are left out: as an integer, `~flag` would be true whatever the flag."""
    entries = np.asarray(table, dtype=object).ravel()
    return pd.api.types.infer_dtype(entries) == "integer"


def _gaps(table: Graph) -> list[Graph]:
    """List the constants that hold NaN, among those that a table is made of."""
    constants = (each for each in ancestors([table]) if isinstance(each, pt.TensorConstant))
    return [each for each in constants if np.isnan(each.data).any()]


def _filled(constant: Graph) -> Graph:
    values, missing = constant.data, np.isnan(constant.data)
    typical = 1.0 if missing.all() else values[~missing][0]
    return pt.constant(np.where(missing, typical, values), dtype=constant.dtype)
