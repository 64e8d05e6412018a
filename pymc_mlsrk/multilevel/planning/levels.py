"""Open the levels that a plan calls for, and replace those that prove unsound.

A plain level runs chains on one step length's posterior. A coupled level l estimates a correction:
the difference between the posterior means at levels l and l - 1. It either runs coupled chains, or
reweights the draws of a plain level, its source. The first level may itself reweight draws of its
approximate posterior, which then are the source.
"""

from __future__ import annotations

import contextlib
import itertools
from typing import NamedTuple

from pymc_mlsrk.adaptation.search.starts import NoStartError
from pymc_mlsrk.multilevel.estimation.health import describe_weights
from pymc_mlsrk.multilevel.execution.chain_level import ChainLevel
from pymc_mlsrk.multilevel.execution.ladder import Ladder
from pymc_mlsrk.multilevel.execution.open_level import FEWEST_DRAWS, OpenLevel
from pymc_mlsrk.multilevel.execution.reweighted_level import ReweightedLevel
from pymc_mlsrk.multilevel.planning.soundness import is_sound, is_unstable
from pymc_mlsrk.posterior.gaussian_filter import is_approximate

# Finer levels to try if no chain can start at the declared one. If an eighth of the step does not
# help, the model is the likelier fault.
_LEVELS_TO_SCOUT = 3
# A log-likelihood estimate with variance v cuts the weights' ESS by exp(-2 v). Above this v, that
# loses more than a pseudo-marginal chain does by sticking.
_MOST_VARIANCE = 1.0
# If the filter's variance alone leaves this share of the ESS, it cannot explain poor weights.
_EVEN_WEIGHTS = 0.7
# Rounds of warm-up at a level whose posterior is known to be far from its neighbour's.
_FAR_ROUNDS = 3


class Layout(NamedTuple):
    """The shape of a ladder."""

    first: int  #: The coarsest level in the sum,
    last: int  #: and the finest.
    top: int  #: The finest level that is open. Those above `last` only check the bias.
    is_approximate: bool  #: Whether the first level reweights the approximate posterior.


class Levels:
    """Tracks which levels are in the telescoping sum, and which are too coarse to use.

    A correction reweights a plain level's draws if it can. If it is unsound, its source gives way
    to the next better one: the approximate posterior to the level's own chains, and those to the
    next finer level's. Where the filter's noise is at fault, the correction gets coupled chains.
    """

    def __init__(self, ladder: Ladder, max_level: int) -> None:
        self.ladder, self.max_level = ladder, max_level
        self.floor = 0  #: The lowest level that is not known to be unusable.
        self.scouted = 0  #: The level at which the run began.
        self._layout = Layout(0, 0, 0, is_approximate=False)

    @property
    def layout(self) -> Layout:
        """The ladder as it stands."""
        return self._layout._replace(top=max(self.ladder.coupled, default=self._layout.first))

    def may_approximate(self, number: int) -> bool:
        """Return whether a level's approximate posterior might be a cheaper source than its own.

        Not for many series, over which its error adds up, or where there are no particles to save.
        """
        ladder, target = self.ladder, self.ladder.target
        return (
            ladder.may_reweight
            and number < ladder.approximates_below
            and target.structure is None
            and not target.discrete.any()
            and any(is_approximate(series.sde) for series in target.series)
            and ladder.plain[self.layout.first].tuning.estimator_variance <= _MOST_VARIANCE
        )

    def corrections(self) -> list[OpenLevel]:
        """Return the coupled levels above the floor, or the finest one if there are none."""
        ready = [c for _, c in sorted(self.ladder.coupled.items()) if c.draws >= FEWEST_DRAWS]
        return [level for level in ready if level.number > self.floor] or ready[-1:]

    def outcome(self) -> tuple[list[OpenLevel], list[OpenLevel]]:
        """Return the levels in the sum, and those that only check the bias."""
        ladder, (first, last, _, approximates) = self.ladder, self.layout
        if first not in ladder.plain:
            return [], []
        chosen: list[OpenLevel] = [ladder.plain[first]]
        if approximates:
            chosen = [ladder.from_approximate[first].source, ladder.from_approximate[first]]
        chosen += (ladder.coupled[n] for n in range(first + 1, last + 1))
        # A run can be stopped while a level is being replaced.
        levels = list(itertools.takewhile(lambda level: level.draws >= FEWEST_DRAWS, chosen))
        return levels, [level for level in self.corrections() if levels and level not in levels]

    def scout(self, number: int) -> None:
        """Run the first pilot, at level `number` or else the next at which chains can start.

        A level that already holds a trace's draws is used as it is.
        """
        ladder = self.ladder
        for trial in range(number, min(number + _LEVELS_TO_SCOUT, self.max_level) + 1):
            self.scouted, self.floor = trial, trial * (trial > number)
            self._layout = Layout(trial, trial, trial, is_approximate=False)
            try:
                level = ladder.plain.get(trial) or ladder.open(trial, coupled=False, neighbour=None)
                return ladder.run_pilot(level)
            except NoStartError as error:
                failure = error
        raise failure

    def _source_for(self, number: int) -> ChainLevel | None:
        """Return the plain level whose draws a correction can reweight, if there is one.

        That is the nearest usable level below. Failing that, a correction that is not yet open may
        reweight the plain level of the same number, which serves only to check the bias.
        """
        ladder = self.ladder
        usable = {
            n: level
            for n, level in ladder.plain.items()
            if ladder.may_reweight
            and n >= self.floor
            and level.tuning.estimator_variance <= _MOST_VARIANCE
        }
        if below := [n for n in usable if n < number]:
            corrected = ladder.from_approximate.get(max(below))
            return corrected.source if corrected else usable[max(below)]
        return None if number in ladder.coupled else usable.get(number)

    def couple(self, number: int) -> None:
        """Open the correction at a level, and rule out coarser levels if it shows them unsound."""
        if source := self._source_for(number):
            self.ladder.run_pilot(reweighted := self.ladder.reweight(number, source))
            self._replace_if_unsound(reweighted)
        else:
            self._open_chains(number, coupled=True)

    def _open_chains(self, number: int, *, coupled: bool) -> None:
        """Warm chains up from the nearest level, and rule out their coarser path if they fail."""
        ladder, (first, _, top, _) = self.ladder, self.layout
        near = [ladder.plain.get(number), *(ladder.coupled.get(number + n) for n in (1, 0, -1, 2))]
        neighbour = next(filter(None, [*near, ladder.plain.get(number - 1)]), ladder.plain[first])
        try:
            ladder.run_pilot(level := ladder.open(number, coupled=coupled, neighbour=neighbour))
            is_usable = is_sound(ladder, level)
        except NoStartError:
            if coupled or number >= first:
                raise
            is_usable = False
        if not is_usable and (coupled or number < top):
            self.floor = max(self.floor, number + (not coupled))

    def _replace_if_unsound(self, level: ReweightedLevel) -> bool:
        """Give an unsound level a better source, or chains; return whether it was unsound."""
        if is_sound(self.ladder, level):
            return False
        if level.source.level.is_approximate:
            self._give_up_approximation(level.source.number)
        elif not level.serves_the_sum and level.number < self.max_level:
            self.floor = max(self.floor, level.number)
        elif not level.serves_the_sum or self._is_too_noisy(level):
            self._open_chains(level.number, coupled=True)
        else:
            has_unstable = is_unstable(self.ladder.record(level))
            self._start_from(level.number if has_unstable else level.source.number + 1)
        return True

    def _is_too_noisy(self, level: ReweightedLevel) -> bool:
        """Return whether a level's weights are poor from the filter's noise, not from its source.

        The correction just above the source gives a baseline. Its coarse weights are ratios of two
        estimates of the same likelihood, so only the filter's variance makes them uneven.
        """
        record, lowest = (
            self.ladder.record(level),
            self.ladder.reweighted.get(level.source.number + 1),
        )
        if is_unstable(record) or not describe_weights(record):
            return False
        if not (lowest and lowest.source is level.source):
            return True
        _, baseline = self.ladder.record(lowest).weight_sizes
        return baseline <= min(_EVEN_WEIGHTS, 2 * record.weight_ess)

    def _start_from(self, number: int) -> None:
        """Make a level the first, and drop the coarser ones and all that reweight their draws."""
        ladder = self.ladder
        if number not in ladder.plain:
            below = ladder.plain[max(n for n in ladder.plain if n < number)]
            ladder.run_pilot(
                ladder.open(number, coupled=False, neighbour=below, rounds=_FAR_ROUNDS)
            )
        self.floor = max(self.floor, number)
        self._layout = Layout(number, number, number, is_approximate=False)
        above = [level for n, level in sorted(ladder.coupled.items()) if n > number]
        kept = itertools.takewhile(lambda level: level.drawn_by.number >= number, above)
        ladder.coupled = {level.number: level for level in kept}
        if not ladder.coupled:
            self.couple(min(number + 1, self.max_level))

    def recheck(self) -> None:
        """Judge the weights again, since a heavy tail may show only in more calls."""

        def in_use() -> list[ReweightedLevel]:
            levels = [*self.outcome()[0], *(c for c in self.corrections() if c.number > self.floor)]
            return [each for each in dict.fromkeys(levels) if isinstance(each, ReweightedLevel)]

        while any(map(self._replace_if_unsound, in_use())):
            pass

    def _open_approximation(self, number: int) -> None:
        """Run the pilots of a level's approximate posterior and of its weights, and judge them."""
        ladder = self.ladder
        with contextlib.suppress(NoStartError):
            if ladder.target.can_approximate(ladder.level(number, coupled=False)):
                ladder.run_pilot(source := ladder.approximate(ladder.plain[number]))
                ladder.run_pilot(corrected := ladder.correct_approximation(source))
                self._replace_if_unsound(corrected)
                return
        self._give_up_approximation(number)

    def _give_up_approximation(self, number: int) -> None:
        """Go back to a level's own chains, for itself and for all that reweighted its draws.

        A finer level's Gaussian filter has the same faults, so none is tried.
        """
        ladder = self.ladder
        ladder.approximates_below = min(ladder.approximates_below, number)
        corrected = ladder.from_approximate.pop(number, None)
        if self.layout.first == number:
            self._layout = self._layout._replace(is_approximate=False)
        for n, level in sorted(ladder.reweighted.items()):
            if corrected and level.source is corrected.source and ladder.coupled.get(n) is level:
                self.couple(n)

    def guide_holds(self) -> bool:
        """Return whether the source's guide also suits the finest level, if that reweights.

        No warm-up has tested the guide there. If it fails, every reweighted correction in the sum
        is replaced by coupled chains.
        """
        ladder, finest = self.ladder, self.outcome()[0][-1]
        if not (isinstance(finest, ReweightedLevel) and finest.level.coupled):
            return True
        if finest.tuning.guide == "off" or not ladder.review_guide(finest):
            return True
        ladder.may_reweight = False
        for number, reweighted in sorted(ladder.reweighted.items()):
            if reweighted.serves_the_sum:
                self._open_chains(number, coupled=True)
        return False

    def serves(self, number: int, layout: Layout) -> bool:
        """Return whether a correction is open, and fit to be in a ladder's sum.

        Under the approximate posterior, one that reweights the first level's own chains is not: its
        weights carry their filter's noise, and each call needs their dear draws.
        """
        level, plain = self.ladder.coupled.get(number), self.ladder.plain.get(layout.first)
        if level is None or not level.serves_the_sum:
            return False
        return not (layout.is_approximate and level.drawn_by is plain)

    def move_towards(self, layout: Layout) -> bool:
        """Adopt a ladder and return True; or else open a level that it lacks, to be priced anew."""
        ladder, (first, last, top, approximates), now = self.ladder, layout, self.layout.top
        lacking = [n for n in range(last, first, -1) if not self.serves(n, layout)]
        lacking = lacking if top == now else [top]
        # Coupled chains open from fine to coarse, each warming up from its neighbour. Reweighting
        # needs its source, the first level, to be open before any correction.
        if approximates and first in ladder.plain and first not in ladder.from_approximate:
            self._open_approximation(first)
        elif lacking and (first in ladder.plain or top > now or not self._source_for(now + 1)):
            self.couple(lacking[0])
        elif first not in ladder.plain:
            self._open_chains(first, coupled=False)
        else:
            self._layout = layout
            return True
        return False
