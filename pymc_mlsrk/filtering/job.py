"""All that one filter reads and writes, and its passage from Python to compiled code."""

from __future__ import annotations

from typing import Annotated, Any, NamedTuple, get_type_hints

import numpy as np
from numba import types
from numba.extending import intrinsic

from pymc_mlsrk.native.lanes import INTEGER

Vector = Annotated[np.ndarray, types.float64[::1]]
Matrix = Annotated[np.ndarray, types.float64[:, ::1]]
Cube = Annotated[np.ndarray, types.float64[:, :, ::1]]
Integers = Annotated[np.ndarray, types.int64[::1]]
IntegerMatrix = Annotated[np.ndarray, types.int64[:, ::1]]

#: The columns of `Job.report`, in the order of `RowReport`.
LOG_LIKELIHOOD, ESS, LOST = 0, 1, 2


class Job(NamedTuple):
    """A filter's settings, inputs, work space and outputs. Particles are the last axis."""

    #: Address of the routine that turns `inputs` into `parameters`; 0 if that has been done.
    precompute: int
    start: int  #: Address of the routine that sets the first state; 0 if it is in place.
    move: int
    weigh: int
    build: int  #: Address of the routine that builds a guide; 0 for the bootstrap filter.
    restart: int
    horizon: int
    may_skip_resampling: int
    pause: int  #: Address of what a waiting thread calls; 0 if there is only one thread.
    is_helper: int  #: Whether this thread only helps to move particles.
    particles: int
    chunk: int  #: How many particles cross a gap together.
    chunks: int
    batch: int  #: How many steps' normals are made together; even.
    selection: int
    start_noises: int  #: Standard normals that a particle's first state takes.
    step_noises: int  #: Standard normals that a particle's step takes.
    brownian_motions: int  #: The first so many of those; the rest give time integrals.
    amounts_place: int

    source: Vector  #: The model's parameters, for all subjects.
    places: Integers  #: Where the inputs stand among those.
    inputs: Vector
    constants: Vector  #: For `precompute`.
    parameters: Vector
    observations: Matrix
    bounds: Matrix
    # The fine level's `Grid`.
    times: Vector
    edges: Vector
    first_intervals: Integers
    first_steps: Integers
    first_events: Integers
    event_states: Integers
    event_amounts: Integers

    #: By path: the states; under a guide, the log weight since resampling; and last the weight
    #: carried over from resampling.
    cloud: Cube
    spare_cloud: Cube
    noise: Vector
    log_densities: Matrix  #: By path.
    weights: Matrix  #: By path, and last those for selection.
    peaks: Vector
    totals: Vector
    tickets: Integers
    # The guide's records, by level: the fine, which the twin shares, and the coarse.
    start_records: Matrix
    row_records: Cube
    step_records: Cube
    scratch: Vector
    counters: IntegerMatrix  #: See `threads`.

    log_likelihoods: Vector  #: By path, and last that of the `MAX` weights.
    lost: Vector  #: By path: the share of weight that turned NaN or infinite, summed over rows.
    report: Matrix  #: By row, for the fine path.
    history: Cube  #: `cloud` at each row, as (row and path, state, particle); may be empty.
    trail: Cube  #: The same at each interval's start, and after each of its steps; may be empty.
    #: Each particle's ancestor, at every row if there is a history, else at the latest.
    genealogy: IntegerMatrix
    restarts: Cube  #: What a simulation goes on from after each row, as `history`; may be empty.


_FIELD_TYPES = [
    types.int64 if hint is int else hint.__metadata__[0]
    for hint in get_type_hints(Job, include_extras=True).values()
]


def pack(job: Job) -> np.ndarray:
    """Describe a job in 64-bit words: a number as itself, an array by address and shape."""
    words: list[int] = []
    for field, kind in zip(job, _FIELD_TYPES, strict=True):
        if isinstance(field, np.ndarray):
            assert field.flags.c_contiguous
            assert (field.ndim, field.dtype.name) == (kind.ndim, kind.dtype.name)
            words += [field.ctypes.data, *field.shape]
        else:
            words.append(field)  # type: ignore[arg-type]
    return np.array(words, dtype=np.int64)


@intrinsic
def unpack(_context: Any, address_type: Any) -> Any:
    """Rebuild, in compiled code, the job that `pack` described, from its words' address."""
    job_type = types.NamedTuple(_FIELD_TYPES, Job)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        first = builder.inttoptr(values[0], INTEGER.as_pointer())
        words = (builder.load(builder.gep(first, [INTEGER(n)])) for n in range(2**16))

        def read_array(kind: Any) -> Any:
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(next(words), array.data.type)
            shape = [next(words) for _ in range(kind.ndim)]
            strides = [INTEGER(8)]
            for length in reversed(shape[1:]):
                strides.insert(0, builder.mul(strides[0], length))
            context.populate_array(
                array, data=data, shape=shape, strides=strides, itemsize=INTEGER(8), meminfo=None
            )
            return array._getvalue()

        fields = [next(words) if k == types.int64 else read_array(k) for k in _FIELD_TYPES]
        return context.make_tuple(builder, job_type, fields)

    return job_type(address_type), generate
