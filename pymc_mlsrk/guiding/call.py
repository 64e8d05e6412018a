"""The inputs of one construction of a guide, and the loops over its rows and steps."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from pymc_mlsrk.filtering.records import Horizon
from pymc_mlsrk.guiding.model import GuideModel
from pymc_mlsrk.guiding.records import RowRecord, StartRecord, StepRecord
from pymc_mlsrk.native.lanes import Buffer, Lanes, repeat
from pymc_mlsrk.native.matrices import Workspace


class Row(NamedTuple):
    """One row of the data, and the gap before it."""

    number: Lanes
    record: RowRecord
    y: Buffer
    t: Lanes
    first_step: Lanes
    steps: Lanes

    @property
    def resets(self) -> Lanes:
        """Whether the accumulators return to zero before the gap."""
        return (self.number > 0) & (self.steps > 0)

    def has_any(self, columns: Iterable[int]) -> Lanes:
        """Return whether some of these channels are not missing."""
        return functools.reduce(operator.or_, (self.y[n] == self.y[n] for n in columns))


class Step(NamedTuple):
    """One step of a gap."""

    record: StepRecord
    t: Lanes
    h: Lanes
    is_last: Lanes


@dataclass(frozen=True)
class Call:
    """A model at one level, with its data and the guide's memory."""

    model: GuideModel
    space: Workspace
    p: Buffer
    times: Buffer
    first_steps: Buffer  #: The fine level's steps before each row's gap, and then in all.
    halvings: Lanes  #: 1 for the coarse level, and 0 for the fine.
    observations: Buffer
    row_count: Lanes
    horizon: Lanes
    start_array: Buffer
    row_array: Buffer
    step_array: Buffer

    @property
    def start(self) -> StartRecord:
        """The start's record."""
        return StartRecord(self.model, self.space, self.start_array, 0)

    def stops_at(self, row: Row) -> Lanes:
        """Return whether the steps before a row are steered by no later time's data."""
        has_data = row.has_any(range(self.model.channels))
        is_next = (self.horizon == Horizon.NEXT_DATA.value) & has_data
        return is_next | (self.horizon == Horizon.OWN_ROW.value)

    def row(self, number: Lanes) -> Row:
        """Return a row."""
        first, end = (self.first_steps[number + n] >> self.halvings for n in (0, 1))
        y = Buffer(self.space.builder, self.observations.address(number * self.model.channels))
        record = RowRecord(self.model, self.space, self.row_array, number)
        return Row(number, record, y, self.times[number + 1], first, end - first)

    def rows(self, *, backwards: bool = False) -> Iterator[Row]:
        """Loop over the rows."""
        for n in repeat(self.row_count):
            yield self.row(self.row_count - 1 - n if backwards else n)

    def steps(self, row: Row, *, backwards: bool = False) -> Iterator[Step]:
        """Loop over the steps of the gap before a row."""
        start = self.times[row.number]
        h = (row.t - start) / row.steps.as_float()
        for n in repeat(row.steps):
            number = row.steps - 1 - n if backwards else n
            record = StepRecord(self.model, self.space, self.step_array, row.first_step + number)
            yield Step(record, start + number.as_float() * h, h, number == row.steps - 1)
