"""What a guided filter costs."""

from __future__ import annotations

from pymc_mlsrk.filtering.compiled_model import Work
from pymc_mlsrk.guiding.model import GuideModel


def count_work(model: GuideModel, step: int, linearisation: int, expansion: int) -> Work:
    """Estimate a guided filter's cost from the operation counts of the model's functions.

    The coefficients were fitted to timings.
    """
    d, m, measured = model.states, model.normals, len(model.measured)
    passes = 1 + model.rounds
    by_vectors = min(1, (4 / max(d, m)) ** 0.8)  # Long rows are multiplied several lanes at once.
    products = d**3 + d * d * m + d * m * m
    building_step = passes * (20 + 0.7 * linearisation + 2.2 * by_vectors * products)
    building_row = 300 + passes * (expansion + 2 * d * d * measured) + 100 * len(model.exact)
    if model.volatile:  # An estimate: each pass also searches for each channel's variance.
        building_row += 100 * passes * len(model.exact)
    moving = 0.8 * m + 0.06 * step + 0.05 * m * (d + m)
    # About one step in a gap is steered by each particle's own linearisation.
    is_own = bool(model.exact) or not model.step_is_linear
    own = is_own * (0.1 * linearisation + 0.1 * products) + 12 * len(model.exact)
    weighing = 3 + 0.5 * d + 0.1 * d * d + own
    # These two are estimates, not fits.
    kalman_step = 2 + 0.5 * linearisation + 0.4 * by_vectors * products
    kalman_row = 20 + 0.5 * expansion + d * d * measured + 30 * len(model.exact)
    return Work(building_step, building_row, moving, weighing, kalman_step, kalman_row)
