"""Give each row its share of the particles, by how uneven a pilot filter's weights were there.

If a row adds `v / count` to the variance, the best counts for a given total are in proportion to
the roots of the `v` (Neyman, 1934). The pilot has its own random numbers, so any counts leave the
estimate unbiased.
"""

from __future__ import annotations

import operator

from pymc_mlsrk.filtering.intrinsics import compiled, square_root, vector_loop
from pymc_mlsrk.filtering.job import Job
from pymc_mlsrk.native.lanes import WIDTH, Buffer, Lanes, Reduction, blocks

MOST_OVER_MEAN = 4  #: It bounds the memory.
_EVEN_SHARE = 0.2  # Of the particles go to all rows alike, since the pilot may miss a hard one.
_INHERITED = 0.5  # Of a row's need is also that of the row before, which has its ancestors.


@vector_loop(returns=1)
def _sum_of_squares(weights: Buffer, width: Lanes) -> tuple[Lanes]:
    total = Reduction(width, operator.add, 0.0)
    for block in blocks(width):
        total.include(weights[block] * weights[block])
    return (total.result(),)


@compiled
def share_out(job: Job, pilot: Job, rows: int) -> None:
    """Set a filter's counts from the rows that its pilot lived through. Others get the mean."""
    variance, total = 0.0, 1e-300
    for row in range(rows - 1, -1, -1):
        [squares] = _sum_of_squares(pilot.row_weights[row], pilot.particles)
        variance = max(pilot.particles * squares - 1.0, 0.0) + _INHERITED * variance
        pilot.needs[row] = square_root(variance)
        total += pilot.needs[row]
    for row in range(len(job.counts)):
        need = pilot.needs[row] * rows / total if row < rows else 1.0
        share = min(_EVEN_SHARE + (1 - _EVEN_SHARE) * need, MOST_OVER_MEAN)
        job.counts[row] = WIDTH * max(int(job.particles * share / WIDTH + 0.5), 1)
