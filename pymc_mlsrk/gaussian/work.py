"""The counted cost of the Gaussian filter, in units of about a nanosecond."""

from __future__ import annotations

import numpy as np

from pymc_mlsrk.gaussian.program import Stages
from pymc_mlsrk.gaussian.schedule import UNSHARED, Kind
from pymc_mlsrk.gaussian.stage import Stage
from pymc_mlsrk.linear.flow import TERMS

# Of one operation: in a chain of scalars; among sigma points; in a flow's matrix products.
_SCALAR, _VECTOR, _IN_A_FLOW = 0.22, 0.36, 0.08
_SEARCH = 3.5  # Of one operation of a probe, over all the trials of a search.
_DOUBLINGS = 4  # That a flow usually takes.


def _operations(stage: Stage) -> int:
    return stage.forward.count("\n") + stage.backward.count("\n")


def _work_of_stage(stage: Stage | None) -> float:
    if stage is None:
        return 0.0
    search = _SEARCH * stage.search.probe.count("\n") if stage.search else 0.0
    return search + _operations(stage) * (_VECTOR if "in_lanes" in stage.forward else _SCALAR)


def _work_of_flow(stages: Stages) -> float:
    if (flow := stages.flow) is None:
        return 0.0
    run = [flow.begin, *[flow.add_term] * TERMS, flow.finish, *[flow.double] * _DOUBLINGS]
    # The backward pass records a flow again.
    return _IN_A_FLOW * sum(_operations(each) + each.forward.count("\n") for each in run)


def work_of(stages: Stages, lines: np.ndarray) -> float:
    """Return the work of one value and gradient, for this schedule."""
    series, events, _, rows = (int((lines[:, 0] == kind).sum()) for kind in Kind)
    *_, counts, numbers = lines[lines[:, 0] == Kind.INTERVAL].T
    steps, shared = counts.sum(), numbers.max(initial=UNSHARED) + 1
    flows = series * bool(stages.start_coefficients)
    flows += (shared or steps) * bool(stages.step_coefficients)
    at_events = [*stages.impulses.values(), *stages.resets.values()]
    return float(
        series * _work_of_stage(stages.start)
        + events * max(map(_work_of_stage, at_events), default=0.0)
        + steps * sum(map(_work_of_stage, (stages.step, stages.step_coefficients, stages.clock)))
        + rows * sum(map(_work_of_stage, stages.updates))
        + flows * _work_of_flow(stages)
    )
