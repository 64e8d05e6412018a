"""Open the levels that a plan calls for, each in a way that is sound for it."""

from __future__ import annotations

import itertools

import numpy as np

from pymc_mlsrk.adaptation.search.starts import NoStartError
from pymc_mlsrk.multilevel.estimation.draws import LevelDraws
from pymc_mlsrk.multilevel.estimation.health import describe_weights
from pymc_mlsrk.multilevel.execution.chain_level import ChainLevel
from pymc_mlsrk.multilevel.execution.ladder import Ladder
from pymc_mlsrk.multilevel.execution.open_level import FEWEST_DRAWS, OpenLevel
from pymc_mlsrk.multilevel.execution.reweighted_level import ReweightedLevel
from pymc_mlsrk.sampling.health import LOSS_THAT_MATTERS

_LEVELS_TO_SCOUT = 3  # Above the declared one; past an eighth of its step, suspect the model.

# Signs that a level is too coarse to be of use.
_LOSS_RATIO = 2  # Its paths diverge more than twice as often as those of the level above.
_LEAST_WEIGHT_ESS = 0.55  # Two posteriors with no overlap give a balanced mixture one half.
_UNMIXED_R_HAT = 1.2  # Too high for a pilot's shortness to explain.

# Reweighting.
_MOST_NOISE = 1.0  # Noise costs weights exp(2 noise): beyond this, more than a chain's stickiness.
_QUIET_WEIGHTS = 0.7  # An ESS, as a share, at which noise is too small to be blamed for anything.
_MISMATCH = 0.5  # Of the ESS that noise leaves: a loss this large is the step's doing.
_FAR_ROUNDS = 3  # Of warm-up, where the neighbour's posterior is known to be a poor match.


def _is_unstable(record: LevelDraws) -> bool:
    """Return whether the coarse level loses particles that the fine one keeps."""
    coarse = record.log_weights[1]
    weights = np.exp(coarse - max(coarse.max(), 0)) + 1e-300  # All may be zero.
    lost = np.average(record.stats["lost_coarse"], weights=weights)
    return bool(lost > LOSS_THAT_MATTERS + _LOSS_RATIO * float(record.stats["lost"].mean()))


class Levels:
    """Which of a ladder's levels are in the sum, and which are of no use.

    A correction reweights a plain level's draws if it can. Where the weights are poor because that
    level is too coarse, the next one takes its place; where noise is the cause, the correction gets
    coupled chains.
    """

    def __init__(self, ladder: Ladder, max_level: int) -> None:
        self.ladder, self.max_level = ladder, max_level
        self.floor = 0  #: The lowest level that is not known to be unusable.
        self.first = self.last = 0
        self.scouted = 0  #: The level at which the run began.
        self.reweights = ladder.may_reweight  #: Whether new corrections try reweighting.
        self._reviewed: set[ReweightedLevel] = set()

    @property
    def top(self) -> int:
        """The finest level that is open."""
        return max(self.ladder.coupled)

    def corrections(self) -> list[OpenLevel]:
        """Return the coupled levels that can be trusted, or else the highest."""
        ready = [c for _, c in sorted(self.ladder.coupled.items()) if c.draws >= FEWEST_DRAWS]
        return [chains for chains in ready if chains.number > self.floor] or ready[-1:]

    def outcome(self) -> tuple[list[OpenLevel], list[OpenLevel]]:
        """Return the levels in the sum, and those that only check the bias."""
        ladder = self.ladder
        if self.first not in ladder.plain:
            return [], []
        above = (ladder.coupled[n] for n in range(self.first + 1, self.last + 1))
        chosen = [ladder.plain[self.first], *above]
        # A run can be stopped while one of them is being replaced.
        levels = list(itertools.takewhile(lambda chains: chains.draws >= FEWEST_DRAWS, chosen))
        return levels, [chains for chains in self.corrections() if levels and chains not in levels]

    def scout(self, number: int) -> None:
        """Take the first level, from this one up, that has a trace's draws or a start from cold."""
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

    def _run_pilot(self, chains: OpenLevel) -> LevelDraws:
        self.ladder.extend({chains: chains.pilot_draws})
        record = self.ladder.record(chains)
        if not chains.level.coupled and record.ess > 0:
            chains.drawn_by.autocorrelation = chains.draws * self.ladder.chains / record.ess
        return record

    def _source_for(self, number: int) -> ChainLevel | None:
        """Return the usable plain level nearest below a correction, or for a check its own."""
        usable = {
            n: chains
            for n, chains in self.ladder.plain.items()
            if self.reweights
            and n >= self.floor
            and chains.tuning.estimator_variance <= _MOST_NOISE
        }
        if below := [n for n in usable if n < number]:
            return usable[max(below)]
        return None if number in self.ladder.coupled else usable.get(number)

    def couple(self, number: int) -> None:
        """Compare a level with the one below, and rule that one out if it is of no use."""
        if source := self._source_for(number):
            self._run_pilot(calls := self.ladder.reweight(number, source))
            self._mend(calls)
        else:
            self._open_chains(number)

    def _open_chains(self, number: int) -> None:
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

    def _mend(self, calls: ReweightedLevel) -> bool:
        """Do without a reweighted level if it is unsound; return whether it was."""
        record = self.ladder.record(calls)
        unstable, poor = _is_unstable(record), describe_weights(record)
        if not (unstable or poor) and (
            not calls.serves_the_sum or not self.ladder.misses_a_tail(calls)
        ):
            return False
        if not calls.serves_the_sum and calls.number < self.max_level:
            self.floor = max(self.floor, calls.number)
        elif calls.serves_the_sum and (unstable or not poor or self._source_is_too_coarse(calls)):
            self._start_from(calls.number if unstable else calls.source.number + 1)
        else:
            self._open_chains(calls.number)
        return True

    def _source_is_too_coarse(self, calls: ReweightedLevel) -> bool:
        """Tell poor weights from noisy ones, by those of the source's own level: they are noise."""
        lowest = self.ladder.reweighted.get(calls.source.number + 1)
        if not (lowest and lowest.source is calls.source):
            return False
        _, by_noise = self.ladder.record(lowest).weight_sizes
        by_step = self.ladder.record(calls).weight_ess < _MISMATCH * by_noise
        return by_noise > _QUIET_WEIGHTS or by_step

    def _start_from(self, number: int) -> None:
        """Rule out the levels below one, with all that reweights their draws."""
        ladder = self.ladder
        if number not in ladder.plain:
            below = ladder.plain[max(n for n in ladder.plain if n < number)]
            self._run_pilot(ladder.open(number, coupled=False, neighbour=below, rounds=_FAR_ROUNDS))
        self.floor = max(self.floor, number)
        self.first = self.last = number
        above, ladder.coupled = [c for n, c in sorted(ladder.coupled.items()) if n > number], {}
        for chains in above:
            if chains.drawn_by.number < number:
                break
            ladder.coupled[chains.number] = chains
        if not ladder.coupled:
            self.couple(min(number + 1, self.max_level))

    def recheck(self) -> None:
        """Judge the weights again, since a heavy tail may show only in more calls."""
        while any(map(self._mend, self._reweighted_above_floor())):
            pass

    def _reweighted_above_floor(self) -> list[ReweightedLevel]:
        in_use = [each.number for each in self.corrections() if each.number > self.floor]
        return [self.ladder.reweighted[n] for n in in_use if n in self.ladder.reweighted]

    def guide_holds(self) -> bool:
        """Check the finest level's guide, if no warm-up has; if it fails there, turn to chains."""
        ladder, top = self.ladder, self.outcome()[0][-1]
        finest = ladder.reweighted.get(top.number)
        if finest is not top or finest is None or finest in self._reviewed:
            return True
        self._reviewed.add(finest)
        if finest.tuning.guide == "off" or not ladder.review_guide(finest):
            return True
        self.reweights = False
        for number, calls in sorted(ladder.reweighted.items()):
            if calls.serves_the_sum:
                self._open_chains(number)
        return False

    def _open_plain(self, number: int) -> None:
        """Open a level that might be the first, and rule it out if it is of no use."""
        near = (self.ladder.coupled.get(n) for n in (number + 1, number, number + 2))
        try:
            chains = self.ladder.open(number, coupled=False, neighbour=next(filter(None, near)))
            is_usable = not self._run_pilot(chains).r_hat > _UNMIXED_R_HAT
        except NoStartError:
            if number >= self.first:
                raise
            is_usable = False
        if not is_usable and number < self.top:
            self.floor = number + 1

    def adopt(self, first: int, last: int) -> bool:
        """Open one level that a ladder lacks; return whether it has them all."""
        ladder = self.ladder
        serving = [n for n, each in ladder.coupled.items() if each.serves_the_sum]
        lacking = [n for n in range(last, first, -1) if n not in serving]
        # Coupled chains are a step on the way down, whereas reweighting starts from below.
        if lacking and (first in ladder.plain or not self._source_for(self.top + 1)):
            self.couple(lacking[0])
        elif first not in ladder.plain:
            self._open_plain(first)
        else:
            self.first, self.last = first, last
            return True
        return False
