"""Open the levels that a plan calls for, and rule out those that prove too coarse.

A plain level runs chains on one step length's posterior. A coupled level l estimates a correction:
the difference between the posterior means at levels l and l - 1. It either runs coupled chains, or
reweights the draws of a plain level, its source. The first level may itself reweight draws of its
approximate posterior, which then are the source.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.adaptation.search.starts import NoStartError
from pymc_mlsrk.multilevel.estimation.draws import LevelDraws
from pymc_mlsrk.multilevel.estimation.estimator import TelescopingSum
from pymc_mlsrk.multilevel.estimation.health import describe_weights
from pymc_mlsrk.multilevel.execution.chain_level import ChainLevel
from pymc_mlsrk.multilevel.execution.ladder import Ladder
from pymc_mlsrk.multilevel.execution.open_level import FEWEST_DRAWS, OpenLevel
from pymc_mlsrk.multilevel.execution.reweighted_level import ReweightedLevel
from pymc_mlsrk.multilevel.execution.segments import DRAWS
from pymc_mlsrk.posterior.gaussian_filter import is_approximate
from pymc_mlsrk.sampling.health import LOSS_THAT_MATTERS

# Finer levels to try if no chain can start at the declared one. If an eighth of the step does not
# help, the model is the likelier fault.
_LEVELS_TO_SCOUT = 3

# Signs that a level is too coarse to be of use.
_LOSS_RATIO = 2  # Its paths diverge more than twice as often as those of the level above.
_LEAST_WEIGHT_ESS = 0.55  # Two posteriors with no overlap give a balanced mixture one half.
_UNMIXED_R_HAT = 1.2  # Too high for a pilot's shortness to explain.

# Reweighting.
# A log-likelihood estimate with variance v cuts the weights' ESS by exp(-2 v). Above this v, that
# loses more than a pseudo-marginal chain does by sticking.
_MOST_VARIANCE = 1.0
# If the filter's variance alone leaves this share of the ESS, it cannot explain poor weights.
_EVEN_WEIGHTS = 0.7
# An ESS below this share of what the filter's variance leaves is due to the step length.
_MISMATCH = 0.5
# Rounds of warm-up at a level whose posterior is known to be far from its neighbour's.
_FAR_ROUNDS = 3
# Standard errors by which the reweighted approximation may differ from the chains' pilot.
_CLEAR_ERRORS, _ROUNDING = 5, 1e-9


class Layout(NamedTuple):
    """The shape of a ladder."""

    first: int  #: The coarsest level in the sum,
    last: int  #: and the finest.
    top: int  #: The finest level that is open. Those above `last` only check the bias.
    is_gaussian: bool  #: Whether the first level reweights the approximate posterior.


def _is_unstable(record: LevelDraws) -> bool:
    """Return whether the coarse level loses particles that the fine one keeps."""
    coarse = record.log_weights[1]
    # If all weights are zero, the added constant makes the average a plain one.
    weights = np.exp(coarse - max(coarse.max(), 0)) + 1e-300
    lost = np.average(record.stats["lost_coarse"], weights=weights)
    return bool(lost > LOSS_THAT_MATTERS + _LOSS_RATIO * float(record.stats["lost"].mean()))


class Levels:
    """Tracks which levels are in the telescoping sum, and which are too coarse to use.

    A correction reweights a plain level's draws if it can. If the weights are poor because that
    source is too coarse, the next finer level becomes the source. If they are poor because the
    likelihood estimates vary too much, the correction gets coupled chains.
    """

    def __init__(self, ladder: Ladder, max_level: int) -> None:
        self.ladder, self.max_level = ladder, max_level
        self.floor = 0  #: The lowest level that is not known to be unusable.
        self.first = self.last = 0  #: The coarsest and the finest level in the sum.
        self.is_gaussian = False
        self.kept_first: int | None = None  #: A level that is to be the first, while it is sound.
        self._misleading: set[int] = set()  # Levels whose approximate posterior proved unsound.
        self.scouted = 0  #: The level at which the run began.
        self.reweights = ladder.may_reweight  #: Whether new corrections try reweighting.
        self._reviewed: set[ReweightedLevel] = set()

    @property
    def top(self) -> int:
        """The finest level that is open."""
        return max(self.ladder.coupled, default=self.first)

    @property
    def layout(self) -> Layout:
        """The ladder as it stands."""
        return Layout(self.first, self.last, self.top, self.is_gaussian)

    def may_start_from_gaussian(self, number: int) -> bool:
        """Return whether a level's approximate posterior might be a cheaper source than its own.

        Not for many series, over which the gap adds up, or where there are no particles to save.
        """
        target, tuning = self.ladder.target, self.ladder.plain[self.first].tuning
        return (
            not self.ladder.is_former
            and self.reweights
            and number not in self._misleading
            and target.structure is None
            and not target.discrete.any()
            and any(is_approximate(series.sde) for series in target.series)
            and tuning.estimator_variance <= _MOST_VARIANCE
        )

    def corrections(self) -> list[OpenLevel]:
        """Return the coupled levels above the floor, or the finest one if there are none."""
        ready = [c for _, c in sorted(self.ladder.coupled.items()) if c.draws >= FEWEST_DRAWS]
        return [level for level in ready if level.number > self.floor] or ready[-1:]

    def outcome(self) -> tuple[list[OpenLevel], list[OpenLevel]]:
        """Return the levels in the sum, and those that only check the bias."""
        ladder = self.ladder
        if self.first not in ladder.plain:
            return [], []
        above = (ladder.coupled[n] for n in range(self.first + 1, self.last + 1))
        gap = ladder.gaps[self.first] if self.is_gaussian else None
        chosen = [*([gap.source, gap] if gap else [ladder.plain[self.first]]), *above]
        # A run can be stopped while a level is being replaced.
        levels = list(itertools.takewhile(lambda level: level.draws >= FEWEST_DRAWS, chosen))
        return levels, [level for level in self.corrections() if levels and level not in levels]

    def scout(self, number: int) -> None:
        """Run the first pilot, at level `number` or else the next at which chains can start.

        A level that already holds a trace's draws is used as it is.
        """
        if number in self.ladder.plain:
            self.first = self.last = self.scouted = number
            self._run_pilot(self.ladder.plain[number])
            return
        for trial in range(number, min(number + _LEVELS_TO_SCOUT, self.max_level) + 1):
            try:
                self.first = self.last = self.scouted = trial
                self._run_pilot(self.ladder.open(trial, coupled=False, neighbour=None))
                self.floor = trial if trial > number else 0
                return
            except NoStartError as error:
                failure = error
        raise failure

    def _run_pilot(self, level: OpenLevel) -> LevelDraws:
        self.ladder.extend({level: level.pilot_draws})
        record = self.ladder.record(level)
        if isinstance(level, ChainLevel) and not level.level.coupled and record.ess > 0:
            level.autocorrelation = level.draws * self.ladder.chains / record.ess
        if self.ladder.is_former:
            self.ladder.take_stored(level)
        return self.ladder.record(level)

    def _source_for(self, number: int) -> ChainLevel | None:
        """Return the plain level whose draws a correction can reweight, if there is one.

        That is the nearest usable level below. Failing that, a correction that is not yet open may
        reweight the plain level of the same number, which serves only to check the bias.
        """
        usable = {
            n: level
            for n, level in self.ladder.plain.items()
            if self.reweights
            and n >= self.floor
            and level.tuning.estimator_variance <= _MOST_VARIANCE
        }
        if below := [n for n in usable if n < number]:
            gap = self.ladder.gaps.get(max(below))
            return gap.source if gap else usable[max(below)]
        return None if number in self.ladder.coupled else usable.get(number)

    def couple(self, number: int) -> None:
        """Open the correction at a level, and rule out coarser levels if it shows them unsound."""
        if source := self._source_for(number):
            self._run_pilot(reweighted := self.ladder.reweight(number, source))
            self._replace_if_unsound(reweighted)
        else:
            self._open_chains(number)

    def _open_chains(self, number: int) -> None:
        """Run coupled chains at a level, and rule out the level below if their pilot fails."""
        ladder = self.ladder
        near = (
            ladder.plain.get(number),
            ladder.coupled.get(number + 1),
            ladder.coupled.get(number - 1),
            ladder.plain.get(number - 1),
        )
        neighbour = next(filter(None, near), ladder.plain[self.first])
        record = self._run_pilot(ladder.open(number, coupled=True, neighbour=neighbour))
        far_apart = describe_weights(record) or record.weight_ess < _LEAST_WEIGHT_ESS
        if _is_unstable(record) or far_apart or record.r_hat > _UNMIXED_R_HAT:
            self.floor = max(self.floor, number)

    def _replace_if_unsound(self, reweighted: ReweightedLevel) -> bool:
        """Replace or rule out a reweighted level if it is unsound; return whether it was.

        It is unsound if its coarse paths diverge, its weights are poor, or its posterior has mass
        where the source never goes. The cure is a finer first level if the source is at fault, and
        otherwise coupled chains.
        """
        record = self.ladder.record(reweighted)
        unstable, poor = _is_unstable(record), describe_weights(record)
        if not (unstable or poor) and (
            not reweighted.serves_the_sum or not self.ladder.misses_a_tail(reweighted)
        ):
            return False
        if not reweighted.serves_the_sum and reweighted.number < self.max_level:
            self.floor = max(self.floor, reweighted.number)
        elif reweighted.serves_the_sum and (
            unstable or not poor or self._source_is_too_coarse(reweighted)
        ):
            self._start_from(reweighted.number if unstable else reweighted.source.number + 1)
        elif reweighted.source.level.is_gaussian:
            self._give_up_gaussian(reweighted.source.number)
        else:
            self._open_chains(reweighted.number)
        return True

    def _source_is_too_coarse(self, reweighted: ReweightedLevel) -> bool:
        """Return whether poor weights are due to the source's step, not the filter's variance.

        The correction just above the source gives a baseline. Its coarse weights are ratios of two
        estimates of the same likelihood, so only the filter's variance makes them uneven.
        """
        lowest = self.ladder.reweighted.get(reweighted.source.number + 1)
        if not (lowest and lowest.source is reweighted.source):
            return False
        _, baseline = self.ladder.record(lowest).weight_sizes
        is_mismatched = self.ladder.record(reweighted).weight_ess < _MISMATCH * baseline
        return baseline > _EVEN_WEIGHTS or is_mismatched

    def _start_from(self, number: int) -> None:
        """Make a level the first, and drop the coarser ones and all that reweight their draws."""
        ladder = self.ladder
        if number not in ladder.plain:
            below = ladder.plain[max(n for n in ladder.plain if n < number)]
            self._run_pilot(ladder.open(number, coupled=False, neighbour=below, rounds=_FAR_ROUNDS))
        self.floor = max(self.floor, number)
        self.first, self.last, self.is_gaussian = number, number, False
        above, ladder.coupled = [c for n, c in sorted(ladder.coupled.items()) if n > number], {}
        for level in above:
            if level.drawn_by.number < number:
                break
            ladder.coupled[level.number] = level
        if not ladder.coupled:
            self.couple(min(number + 1, self.max_level))

    def recheck(self) -> None:
        """Judge the weights again, since a heavy tail may show only in more calls."""
        while any(map(self._replace_if_unsound, self._reweighted_above_floor())):
            pass
        if self.is_gaussian and not self._gap_is_sound(self.ladder.gaps[self.first]):
            self._give_up_gaussian(self.first)

    def _open_gaussian(self, number: int) -> None:
        """Run the pilots of a level's approximate posterior and of its gap, and judge them."""
        ladder = self.ladder
        try:
            if ladder.target.can_approximate(ladder.level(number, coupled=False)):
                self._run_pilot(source := ladder.approximate(ladder.plain[number]))
                self._run_pilot(gap := ladder.close_gap(source))
                if self._gap_is_sound(gap):
                    return
        except NoStartError:
            pass
        self._give_up_gaussian(number)

    def _gap_is_sound(self, gap: ReweightedLevel) -> bool:
        """Return whether the weights are even, miss no tail, and agree with the level's chains."""
        ladder, names = self.ladder, self.ladder.quantities.free_names
        source, own, chains = map(ladder.record, (gap.source, gap, ladder.plain[gap.number]))
        if describe_weights(own) or source.r_hat > _UNMIXED_R_HAT or ladder.misses_a_tail(gap):
            return False
        reweighted, direct = (
            TelescopingSum([source.term(names), own.term(names)]),
            chains.term(names),
        )
        error = np.hypot(reweighted.mcse, direct.mcse) + _ROUNDING * abs(direct.value)
        return not (abs(reweighted.mean - direct.value) > _CLEAR_ERRORS * error).any()

    def _give_up_gaussian(self, number: int) -> None:
        """Go back to a level's own chains, for itself and for all that reweighted its draws.

        A finer level's Gaussian filter has the same faults, so none is tried.
        """
        self._misleading.update(range(number, self.max_level + 1))
        gap = self.ladder.gaps.pop(number, None)
        self.is_gaussian &= self.first != number
        for level in sorted(self.ladder.reweighted.values(), key=lambda each: each.number):
            if (
                gap
                and level.source is gap.source
                and self.ladder.coupled.get(level.number) is level
            ):
                self.couple(level.number)

    def _reweighted_above_floor(self) -> list[ReweightedLevel]:
        in_use = [each.number for each in self.corrections() if each.number > self.floor]
        return [self.ladder.reweighted[n] for n in in_use if n in self.ladder.reweighted]

    def guide_holds(self) -> bool:
        """Return whether the source's guide also suits the finest level, if that reweights.

        No warm-up has tested the guide there. If it fails, every reweighted correction in the sum
        is replaced by coupled chains.
        """
        ladder, top = self.ladder, self.outcome()[0][-1]
        finest = ladder.reweighted.get(top.number)
        if finest is not top or finest is None or finest in self._reviewed:
            return True
        self._reviewed.add(finest)
        if finest.tuning.guide == "off" or not ladder.review_guide(finest):
            return True
        self.reweights = False
        for number, reweighted in sorted(ladder.reweighted.items()):
            if reweighted.serves_the_sum:
                self._open_chains(number)
        return False

    def _open_plain(self, number: int) -> None:
        """Open a level that might be the first, and rule it out if it is of no use."""
        coupled = (self.ladder.coupled.get(n) for n in (number + 1, number, number + 2))
        near = next(filter(None, coupled), self.ladder.plain[self.first])
        try:
            level = self.ladder.open(number, coupled=False, neighbour=near)
            is_usable = not self._run_pilot(level).r_hat > _UNMIXED_R_HAT
        except NoStartError:
            if number >= self.first:
                raise
            is_usable = False
        if not is_usable and number < self.top:
            self.floor = number + 1

    def keep_stored_first(self) -> None:
        """Keep the first level of an earlier release's plan: the plain one that it drew last."""
        stored = (each.level for each in self.ladder.checkpoint.stored if each.phase == DRAWS)
        for number in [each.number or 0 for each in stored if not each.coupled][-1:]:
            self.kept_first = number
            if number not in self.ladder.plain:
                self._open_plain(number)

    def serves(self, number: int, layout: Layout) -> bool:
        """Return whether a correction is open, and fit to be in a ladder's sum.

        Under the approximate posterior, one that reweights the first level's own chains is not: its
        weights carry their filter's noise, and each call needs their dear draws.
        """
        level = self.ladder.coupled.get(number)
        if level is None or not level.serves_the_sum:
            return False
        return not (layout.is_gaussian and level.drawn_by is self.ladder.plain.get(layout.first))

    def move_towards(self, layout: Layout) -> bool:
        """Adopt a ladder and return True; or else open a level that it lacks, to be priced anew."""
        ladder, (first, last, top, is_gaussian) = self.ladder, layout
        lacking = [n for n in range(last, first, -1) if not self.serves(n, layout)]
        lacking = lacking if top == self.top else [top]
        # Coupled chains open from fine to coarse, each warming up from its neighbour. Reweighting
        # needs its source, the first level, to be open before any correction.
        if is_gaussian and first in ladder.plain and first not in ladder.gaps:
            self._open_gaussian(first)
        elif lacking and (
            first in ladder.plain or top > self.top or not self._source_for(self.top + 1)
        ):
            self.couple(lacking[0])
        elif first not in ladder.plain:
            self._open_plain(first)
        else:
            self.first, self.last, self.is_gaussian = first, last, is_gaussian
            return True
        return False
