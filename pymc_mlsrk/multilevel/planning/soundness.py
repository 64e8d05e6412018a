"""The one rule for whether a level's draws and weights can be trusted."""

from __future__ import annotations

import numpy as np

from pymc_mlsrk.multilevel.estimation.draws import LevelDraws
from pymc_mlsrk.multilevel.estimation.health import describe_weights
from pymc_mlsrk.multilevel.execution.ladder import Ladder
from pymc_mlsrk.multilevel.execution.open_level import OpenLevel
from pymc_mlsrk.multilevel.execution.reweighted_level import ReweightedLevel
from pymc_mlsrk.sampling.health import LOSS_THAT_MATTERS
from pymc_mlsrk.telescope import TelescopingSum

_LEAST_OVERLAP = 0.55  # Of the weights' ESS. With no overlap, a balanced mixture has one half.
_UNMIXED_R_HAT = 1.2  # Too high for a pilot's shortness to explain.
_CLEAR_ERRORS = 5  # Standard errors, by which two estimates of one mean may differ.


def is_sound(ladder: Ladder, level: OpenLevel) -> bool:
    """Return whether a level's chains mix, and its weights are even and miss no mass."""
    record = ladder.record(level)
    if describe_weights(record) or is_unstable(record):
        return False
    if not isinstance(level, ReweightedLevel):
        return not (record.r_hat > _UNMIXED_R_HAT or record.weight_ess < _LEAST_OVERLAP)
    if not level.serves_the_sum:
        return True
    is_approximate = not level.level.coupled
    return not (ladder.misses_a_tail(level) or (is_approximate and _disagrees(ladder, level)))


def is_unstable(record: LevelDraws) -> bool:
    """Return whether a coarse path loses over twice the particles that its fine one does."""
    if not record.coupled:
        return False
    coarse = record.log_weights[1]
    # If all weights are zero, the added constant makes the average a plain one.
    weights = np.exp(coarse - max(coarse.max(), 0)) + 1e-300
    lost = np.average(record.stats["lost_coarse"], weights=weights)
    return bool(lost > LOSS_THAT_MATTERS + 2 * float(record.stats["lost"].mean()))


def _disagrees(ladder: Ladder, level: ReweightedLevel) -> bool:
    """Return whether the reweighted approximation differs from the same level's own chains."""
    records = map(ladder.record, (level.source, level, ladder.plain[level.number]))
    *parts, direct = (each.term(ladder.quantities.free_names) for each in records)
    reweighted = TelescopingSum(parts)
    error = np.hypot(reweighted.mcse, direct.mcse) + 1e-9 * abs(direct.value)
    is_apart = (abs(reweighted.mean - direct.value) > _CLEAR_ERRORS * error).any()
    return bool(is_apart) or not is_sound(ladder, level.source)
