"""Choose how a filter's particles are spread, by their variance and their work."""

from __future__ import annotations

import math

from pymc_mlsrk.adaptation.guide_choice import Comparison, Verdict
from pymc_mlsrk.adaptation.record import Paused
from pymc_mlsrk.filtering.records import Sampling

#: The most by which sorting cuts the variance at a given count, but for a few models.
_HOPED_FOR = 4.0
#: A smaller gain would be lost in the comparison's own error.
_WORTHWHILE = 1.25
#: With fewer particles a lattice is no more even than chance, and more only cost time.
_TRIAL_COUNTS = (32, 256)


def best_sampling(comparison: Comparison, present: Verdict) -> Paused[Verdict]:
    """Return the sampling and the count that give the most for their work, under one guide.

    Nothing is run where the particles are too small a part of the work for any gain to count.
    """
    hoped = Verdict(
        present.choice._replace(sampling=Sampling.SORTED), present.variance / _HOPED_FOR
    )
    now, then = (comparison.cost(comparison.at_best_count(each)) for each in (present, hoped))
    if present.choice.sampling == Sampling.INDEPENDENT and now - then < math.log(_WORTHWHILE):
        return present
    # A pilot doubles the calls back into Python, whose cost the counted work leaves out.
    calls_python = any(each.sde.program.slow_because for each in comparison.series)
    count = min(max(present.choice.particles, _TRIAL_COUNTS[0]), _TRIAL_COUNTS[1])
    trials = [
        present.choice._replace(particles=count, sampling=sampling)
        for sampling in Sampling
        if not (calls_python and sampling == Sampling.LEARNED)
    ]
    for tried in trials:
        yield from comparison.run(tried, 2)
    while True:
        leader = min(trials, key=lambda each: comparison.least_cost(each, comparison.judge(each)))
        if (done := len(comparison.logs_of(leader))) == len(comparison.points):
            return comparison.judge(leader)
        yield from comparison.run(leader, 2 * done)
