"""What the guide stores for the start, for each step and for each row."""

from __future__ import annotations

import enum
import math
from typing import Any, NamedTuple

from pymc_mlsrk.guiding.model import GuideModel
from pymc_mlsrk.native.lanes import Buffer
from pymc_mlsrk.native.matrices import Index, Matrix, Workspace


class Steering(float, enum.Enum):
    """How a step's normals are drawn."""

    #: From a Gaussian whose mean is one linear function of the state for all particles.
    SHARED = 0.0
    OWN = 1.0  #: By each particle's own linearisation.
    EXACT = 2.0  #: Per particle too, conditioned on the exact observations at the step's end.


def _field(rows: str, columns: str = "1") -> Any:
    """Declare a matrix by its sizes: `d` states, `m` normals, `s` start normals, `e` exact.

    `D` and `E` are `d` and `e` in a model with a hidden volatility, and otherwise zero.
    """
    return _Shape(rows, columns)


class _Shape(NamedTuple):
    rows: str
    columns: str


class _Record:
    """Matrices that lie side by side in an array of such records."""

    def __init__(self, model: GuideModel, space: Workspace, array: Buffer, index: Index) -> None:
        first = index * self.size(model)
        for name, (rows, columns) in self._shapes(model).items():
            setattr(self, name, Matrix(space, array.address(first), rows, columns))
            first = first + rows * columns

    @classmethod
    def _shapes(cls, model: GuideModel) -> dict[str, tuple[int, int]]:
        sizes = {"d": model.states, "m": model.normals, "s": max(model.start_normals, 1)}
        sizes |= {"e": len(model.exact), "1": 1}
        sizes |= {name.upper(): sizes[name] * bool(model.volatile) for name in "de"}
        fields = {name: shape for name, shape in vars(cls).items() if isinstance(shape, _Shape)}
        return {name: (sizes[rows], sizes[columns]) for name, (rows, columns) in fields.items()}

    @classmethod
    def size(cls, model: GuideModel) -> int:
        """Return how many floats a record takes."""
        return sum(map(math.prod, cls._shapes(model).values()))


class StartRecord(_Record):
    """The first state's normals are `offset + factor @ free @ e`, for standard normals `e`."""

    #: The error that rounding may cause in the log-likelihood. The filter loop needs it first.
    rounding: Matrix = _field("1")
    state: Matrix = _field("d")  #: The reference path's first state.
    offset: Matrix = _field("s")
    factor: Matrix = _field("s", "s")
    #: Projects on the directions that exact observations leave open.
    free: Matrix = _field("s", "s")
    log_scale: Matrix = _field("1")  #: The part of the log weight that all particles share.


class StepRecord(_Record):
    """A shared step's normals are `offset + gain @ x + factor @ e`."""

    steering: Matrix = _field("1")
    offset: Matrix = _field("m")
    gain: Matrix = _field("m", "d")
    factor: Matrix = _field("m", "m")
    # The step from the reference path, linearised: `mean + by_state @ (x - before) + by_noise @ z`.
    before: Matrix = _field("d")
    mean: Matrix = _field("d")
    by_state: Matrix = _field("d", "d")
    by_noise: Matrix = _field("d", "m")
    # The potential after the step, unless its steering is shared.
    centre: Matrix = _field("d")
    slope: Matrix = _field("d")
    curvature: Matrix = _field("d", "d")


class RowRecord(_Record):
    """The guide's quantities at one row, expanded about the reference path's state, `centre`."""

    #: The largest ratio of a state's filtered to its predicted variance. The filter loop needs this
    #: field to come first.
    open_share: Matrix = _field("1")
    centre: Matrix = _field("d")
    predicted: Matrix = _field("d", "d")  #: The state's covariance, given the earlier rows.
    log_scale: Matrix = _field("1")  #: The log determinant of the gap's shared factors.
    # The later rows' potential.
    slope: Matrix = _field("d")
    curvature: Matrix = _field("d", "d")
    # The noisy channels' log density.
    gradient: Matrix = _field("d")
    information: Matrix = _field("d", "d")
    # The exact channels say that `coefficients @ x = values`. A missing one has zeros.
    coefficients: Matrix = _field("e", "d")
    values: Matrix = _field("e")
    #: The log Jacobian of each exact channel's observation function.
    log_slopes: Matrix = _field("e")
    tolerances: Matrix = _field("e")  #: The rounding allowed where no noise reaches a channel.
    # Each exact channel's squared innovation has the mean `other_variances + shares * v`, where v
    # is the channel's variance in one Euler step over the gap.
    squares: Matrix = _field("E")
    shares: Matrix = _field("E")
    other_variances: Matrix = _field("E")
    # The state's covariance at the gap's start, and the squared innovations' potential there.
    gap_covariance: Matrix = _field("D", "D")
    gap_centre: Matrix = _field("D")
    gap_gradient: Matrix = _field("D")
    gap_factor: Matrix = _field("D", "E")
