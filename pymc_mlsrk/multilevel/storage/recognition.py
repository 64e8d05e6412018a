"""Tell from a checkpoint's draws whether it is of this run, where its fingerprint cannot."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence

import numpy as np

from pymc_mlsrk import legacy
from pymc_mlsrk.model.last_bits import rounding_in, with_last_bits_flipped
from pymc_mlsrk.model.series import Series
from pymc_mlsrk.multilevel.execution.segments import DRAWS, Segment, TaskId
from pymc_mlsrk.multilevel.storage.marks import COMPUTED_TOLERANCE, Doubt, Numbers
from pymc_mlsrk.posterior.density import Density
from pymc_mlsrk.posterior.target import Target

_PROBES = 5  # Most must agree: rounding can change one's resampling, or a change cancel in one.
_SUMMING = 1e-12  # The relative rounding error of a log-likelihood.


def draws_clear(
    target: Target, trace: np.ndarray | None, doubt: Doubt, stored: Mapping[TaskId, Segment]
) -> bool:
    """Return whether stored draws show a doubt to be groundless.

    `trace` holds the positions of the trace that is refined, if it has keys.
    """
    if doubt is Doubt.TRACE:
        return _began_with(trace, stored)
    return _reproduces(target, stored, _SUMMING if doubt is Doubt.DATA else COMPUTED_TOLERANCE)


def _reproduces(target: Target, stored: Mapping[TaskId, Segment], tolerance: float) -> bool:
    """Return whether the model gives stored likelihood estimates, but for the data's last bits."""
    filtered = [each for each in stored if each.phase == DRAWS and not each.level.is_approximate]
    if not filtered:
        return False
    finest = max(filtered, key=lambda each: each.level.number or 0)  # It sees most of a covariate.
    tuning = stored[finest].snapshot.tuning
    states = [each for each in stored[finest].states() if math.isfinite(each.log_fine)]
    if not (states := states[:: max(len(states) // _PROBES, 1)][:_PROBES]):
        return False

    def estimates(series: Sequence[Series]) -> np.ndarray:
        changed = copy.copy(target)
        changed.series = list(series)
        density = Density(changed, finest.level, tuning.choice, 0.0, tuning.counts)
        found = (density(state.position, list(map(int, state.keys))) for state in states)
        return np.array([state.log_fine if state else math.nan for state in found])

    as_then = legacy.with_filters_of(target.series, states[0].keys)
    then, now = np.array([state.log_fine for state in states]), estimates(as_then)
    rounding = rounding_in(now, estimates(with_last_bits_flipped(as_then)))
    rows = sum(len(each.table) for each in target.series)  # Their terms may cancel in the sum.
    slack = tolerance * (abs(then) + rows) + rounding
    return bool(np.mean(abs(now - then) <= slack) > 0.5)


def _began_with(trace: np.ndarray | None, stored: Mapping[TaskId, Segment]) -> bool:
    """Return whether a run reweighted a trace's draws, or needed it only as a start."""
    if trace is None:
        return any(each.phase == 0 and not each.level.coupled for each in list(stored)[:1])
    for place, segment in stored.items():
        if place.source is not None and (place.phase, place.first) == (DRAWS, 0):
            drawn = trace[place.chain, :: place.stride][: len(segment)]
            reweighted = segment.positions[: len(drawn)]
            return Numbers([drawn], is_computed=True).are_close_to(reweighted.ravel())
    return False
