"""The one schedule of warm-up: a search, and then windows that double. Nothing adapts afterwards.

Within a window only the proposals' scales adapt. At its end the shape, the correction of the
Gaussian filter and the particle count are fitted anew to the record. `docs/method.md` has it all.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mlsrk.adaptation import mixing
from pymc_mlsrk.adaptation.chains import kind_of_chain
from pymc_mlsrk.adaptation.correction import Errors, Measured, measured_along, points_worth_fitting
from pymc_mlsrk.adaptation.filter_settings import with_best_guide, with_best_sampling
from pymc_mlsrk.adaptation.guide_choice import POINTS
from pymc_mlsrk.adaptation.panel.chain import PanelChain
from pymc_mlsrk.adaptation.panel.subjects import other_mode
from pymc_mlsrk.adaptation.particle_count import MOST_CHANGE
from pymc_mlsrk.adaptation.record import Call, Paused, Record
from pymc_mlsrk.adaptation.search.by_correction import add_corrected_trajectories
from pymc_mlsrk.adaptation.search.by_filter import SEARCH_SHARE, search_by_filter
from pymc_mlsrk.adaptation.search.by_gradient import (
    PoorApproximationError,
    search_by_gradient,
)
from pymc_mlsrk.adaptation.tails import cuts_off_a_tail
from pymc_mlsrk.adaptation.trajectories import TARGET_ACCEPT
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.mcmc.base import Info
from pymc_mlsrk.mcmc.hamiltonian import trajectory_in
from pymc_mlsrk.mcmc.proposals import CRANK_NICOLSON, WALK
from pymc_mlsrk.model.halving.verdict import real_work
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

#: PyMC's default for both `tune` and `draws`.
DEFAULT_LENGTH = 1000


@dataclass(frozen=True)
class WarmupOptions:
    """A *span* is one autocorrelation time of the chain."""

    #: Enough to estimate a covariance, with two more for each coordinate. Without the gradients
    #: that trajectories give, it takes five times as many for each.
    least_spans: int = 40
    tune_per_span: int = 8  #: So that a default warm-up is an eighth of its run.
    windows: int = 5  #: The first two have a sixteenth of the spans each.
    shortest_window: int = 16  #: Updates. So many trajectories give their error's sd to a fifth.
    #: The budget at the default `tune`: under a minute of counted work, or else so many calls of
    #: the chain's filter after the search. It is in proportion to `tune`, down to a quarter.
    work: float = 4e10
    calls: int = 1000
    last_share: float = 0.1  #: Of the budget: for the final checks.
    patience: int = 30  #: Updates with no new key, after which the estimate is taken for a fluke.
    #: Robbins and Monro's gain is `2 / (updates + delay)**decay`. A decay just over 1/2 settles,
    #: yet forgets fast. The delay keeps one update from changing a scale by more than a third.
    delay: int = 20
    decay: float = 0.6
    least_scale: float = 0.02  #: Below it, rejections come from noise, which no scale cures.
    #: The error's sd at which even the mode may be false: cholera's is 54 at a false mode.
    hopeless_error: float = 7.0
    harmless_shift: float = 0.05  #: In sds, from a tail that trajectories miss: a run's own error.


OPTIONS = WarmupOptions()


class Warmup:
    """Finds and tunes one chain, in pieces of about one filter call.

    Parameters
    ----------
    rng
        The source of random numbers.
    tune
        It sets the length and the budget, as `pm.sample`'s argument does.
    target_accept
        The integrator's acceptance, by which the step size of trajectories is tuned.
    most_updates
        Any limit on the updates in the windows.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        tune: int = DEFAULT_LENGTH,
        target_accept: float = TARGET_ACCEPT,
        most_updates: float = math.inf,
    ) -> None:
        self._rng, self._tune, self._most_updates = rng, tune, most_updates
        self._target_accept, self.record = target_accept, Record(rng)
        self.chain: TunedChain | None = None  #: None during a search.
        self.spans = 0.0  #: Those that the windows have covered.
        self.progress = 0.0  #: The share of the schedule that is done, not counting the search.
        self._rejections, self._searched = 0, 0.0
        self._measured: list[Measured] = []  # The errors that are known before any trajectory.

    def run(self, target: Target, level: Level, position: np.ndarray) -> Paused[TunedChain]:
        """Do all of warm-up, from a position that may be a poor one."""
        chain = yield from self.search(target, level, position)
        searched = self.record.work
        spans: float = OPTIONS.least_spans
        spans += (2 if chain.tuning.trajectories else 10) * len(chain.tuning.centre)
        spans = max(spans, self._tune / OPTIONS.tune_per_span)

        def done() -> float:
            began = searched / self.record.budget
            of_budget = (self.record.spent - began) / max(1 - OPTIONS.last_share - began, 1 / 10)
            share = max(self.spans / spans, chain.updates / self._most_updates)
            self.progress = 0.98 * min(share, 1)  # The rest is for the final checks.
            return max(share, of_budget)

        for end in 2.0 ** np.arange(1 - OPTIONS.windows, 1):
            first = chain.updates
            while done() < end or chain.updates < first + OPTIONS.shortest_window:
                yield self.adapt(chain, chain.updates - first)
            self.refit(chain)
            if end == 1 / 4:  # The positions are typical by now, and most of tuning is to come.
                yield from self.review_guide(chain)
            yield from self.retune_particles(chain, POINTS // 2)
        yield from self._finish(chain)
        return chain

    def search(self, target: Target, level: Level, position: np.ndarray) -> Paused[TunedChain]:
        """Return a chain in the posterior's bulk, with trajectories if the approximation serves."""
        kind, failure = kind_of_chain(target), None
        self._set_budget(target, 0.0)
        if not target.why_no_gradients(level):
            try:
                chain = yield from search_by_gradient(kind, target, level, position, self.record)
                yield from self._begin(chain)
                yield from self.try_trajectories(chain)
                return chain
            except PoorApproximationError as error:
                self.chain, self.spans, failure = None, 0.0, error
                self.record.budget += self.record.work / SEARCH_SHARE  # That search starts afresh.
        hints = failure.summits if failure else ()
        chain = yield from search_by_filter(kind, target, level, position, self.record, hints)
        span = 2 + len(chain.tuning.centre)  # A guess, until the first window has measured it.
        reason = failure and str(failure)
        chain.retune(replace(chain.present, objection=reason, autocorrelation=span))
        yield from self._begin(chain)
        if failure and chain.is_joint:
            yield from self.review_guide(chain)  # The first was chosen far from the bulk.
            yield from self._settle_particles(chain, POINTS // 2)
            self._measured = yield from add_corrected_trajectories(chain, self.record)
            self._searched = self.record.work
            self._set_budget(target, chain.density.work)
            if self._measured:
                self._give_blind_proposals_a_trial(chain)
        return chain

    def _begin(self, chain: TunedChain) -> Paused[None]:
        self.chain, self.record.first_typical = chain, len(self.record.calls)
        self._searched = self.record.work
        yield from self.retune_particles(chain, POINTS // 2)
        yield from self._review(chain, with_best_sampling)

    def _set_budget(self, target: Target, call: float) -> None:
        slowness = max(real_work(series.sde, 1.0) for series in target.series)
        length = max(self._tune / DEFAULT_LENGTH, 1 / 4)
        of_calls = self._searched + length * OPTIONS.calls * call
        self.record.budget = max(length * OPTIONS.work / slowness, of_calls)

    def try_trajectories(self, chain: TunedChain) -> Paused[None]:
        """Make a few trajectories, and raise `PoorApproximationError` if their error is hopeless.

        A panel's subjects can be accepted one by one, so there each may have an error of 1.
        """
        start, first = chain.state.position, chain.updates
        for _ in range(OPTIONS.shortest_window):
            yield self.adapt(chain, chain.updates - first)
        variance = Errors.of(measured_along(self._updates())).variance
        subjects = 0 if chain.is_joint else len(chain.target.series)
        if not variance - chain.tuning.estimator_variance < max(
            OPTIONS.hopeless_error**2, subjects
        ):
            raise PoorApproximationError(
                "log-likelihood strays too far from the particle filter's", [start]
            )
        is_exact = chain.may_need_no_correction and variance < np.finfo(float).eps ** (3 / 4)
        chain.adjust_trajectories(is_exact=is_exact, moves_subjects=variance < 1)
        self._give_blind_proposals_a_trial(chain)
        self.refit(chain)

    def _give_blind_proposals_a_trial(self, chain: TunedChain) -> None:
        share = mixing.OPTIONS.trial_work
        chain.retune(mixing.with_blind_work(chain.present, share, chain.density.work))

    def adapt(self, chain: TunedChain, age: int) -> Info:
        """Make one update and adapt the scale of its proposal, by a gain that falls with `age`."""
        keys, info = chain.state.keys, chain.update()
        chain.learn(info)
        gain, name, work = (
            2 / (age + OPTIONS.delay) ** OPTIONS.decay,
            info.proposal,
            chain.density.work,
        )
        if trajectory := trajectory_in(info):
            # Near one, the acceptance says little of the step size, so the gain is raised.
            gain *= math.sqrt((1 - TARGET_ACCEPT) / (1 - self._target_accept))
            # One rough place, where the chain sticks, must not set the step size for all.
            gain /= math.sqrt(1 + self._rejections)
            change = gain * (trajectory.path.first_acceptance - self._target_accept)
            # Beyond a quarter of the period, the kicks resonate with the rotation.
            chain.scales[name] = min(chain.scales[name] * math.exp(change), math.pi / 2)
            work += trajectory.path.steps * chain.trajectories.gradient_work
        elif name in (WALK, CRANK_NICOLSON):
            change = gain * (info.accepted - chain.tuning.wanted_acceptance)
            most = 1.0 if name == CRANK_NICOLSON else math.sqrt(1 / OPTIONS.least_scale)
            chain.scales[name] = min(
                max(chain.scales[name] * math.exp(change), OPTIONS.least_scale), most
            )
        self._rejections = 0 if chain.state.keys != keys else self._rejections + 1
        if self._rejections % OPTIONS.patience == OPTIONS.patience - 1:
            chain.renew_estimate(self._rng)
        self.record.calls.append(Call(chain.state, chain.density.choice, info))
        self.record.charge(work)
        self.spans += 1 / min(chain.tuning.autocorrelation, mixing.OPTIONS.longest_autocorrelation)
        return info

    def _updates(self) -> list[Call]:
        return self.record.updates(self.record.first_typical)

    def typical(self) -> Sequence[Call]:
        """Return the chain's updates, but for the first quarter, in which it was still settling."""
        return (updates := self._updates())[len(updates) // 4 :]

    def _positions(self, chain: TunedChain) -> np.ndarray:
        return np.array([call.state.position for call in self.typical()] or [chain.state.position])

    def _moves(self, tuning: Tuning) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of the later half of the updates, and the proposals between them."""
        later = (updates := self._updates())[len(updates) // 2 :]
        positions = tuning.folded(np.array([call.state.position for call in later]))
        return positions, np.array([call.update.proposal for call in later[1:] if call.update])

    def refit(self, chain: TunedChain) -> None:
        """Fit the proposals to the record."""
        if not chain.target.size:
            return
        tuning = chain.refitted(self._positions(chain), self._rng)
        tuning = mixing.with_best_proposal(tuning, *self._moves(tuning))
        if (settings := tuning.trajectories) is not None:
            modes, places = tuning.modes, tuning.proposed(np.arange(chain.target.size))
            own = [c for c in self._updates() if not (modes and modes.owner(c.state.position))]
            if not settings.is_exact:
                measured = self._measured + measured_along(own)
                errors = Errors.of(measured[-points_worth_fitting(chain.density.work) :])
                correction = errors.fitted(places, settings.root, is_whole=not settings.levels)
                tuning = replace(tuning, trajectories=replace(settings, correction=correction))
            made = (trajectory_in(call.update) for call in own[len(own) // 4 :] if call.update)
            tuning = chain.with_metric(tuning, [each.start for each in made if each])
        chain.retune(tuning)

    def retune_particles(self, chain: TunedChain, count: int) -> Paused[None]:
        """Measure the filter's variance at so many more positions, and choose its particles."""
        positions, before = self._rng.choice(self._positions(chain), count), chain.present
        wanted = yield from chain.with_best_count(before, positions, self.record)
        chain.switch(wanted, before, self._rng)
        self._set_budget(chain.target, chain.density.work)

    def review_guide(self, chain: TunedChain) -> Paused[None]:
        """Choose the guide again, at typical positions, and check it. Then choose its sampling."""
        yield from self._review(chain, with_best_guide)
        yield from self._review(chain, with_best_sampling)

    def _review(self, chain: TunedChain, choose: Callable[..., Paused[Tuning]]) -> Paused[None]:
        before, positions = chain.present, self._positions(chain)
        wanted = yield from choose(chain.target, chain.level, before, positions, self.record)
        chain.switch(wanted, before, self._rng)

    def _finish(self, chain: TunedChain) -> Paused[None]:
        """Look beyond the draws, and fix the kernel and the particle count for good."""
        draws = self._positions(chain)
        if isinstance(chain, PanelChain) and chain.tuning.missed_mode is None:
            missed = yield from other_mode(chain, draws, self.record)
            chain.retune(replace(chain.present, missed_mode=missed))
        if chain.tuning.trajectories:
            blind_work = 0.0
            if not chain.needs_no_correction:
                is_cut_off = yield from self._cuts_off_a_tail(chain, chain.tuning.folded(draws))
                blind_work = 1.0 if is_cut_off else mixing.work_against_sticking(draws)
            moves = self._moves(chain.tuning)
            chain.retune(
                mixing.with_best_kernel(chain.present, *moves, chain.density.work, blind_work)
            )
        yield from self._settle_particles(chain, POINTS)

    def _settle_particles(self, chain: TunedChain, count: int) -> Paused[None]:
        for _ in range(MOST_CHANGE):  # A count that has changed much may still be far off.
            before = chain.tuning.particles
            yield from self.retune_particles(chain, count)
            if 1 / 2 < chain.tuning.particles / before < 2 or self.record.spent > 1:
                break

    def _cuts_off_a_tail(self, chain: TunedChain, draws: np.ndarray) -> Paused[bool]:
        """Return whether the posterior has mass where trajectories would not go."""
        posterior, correction = chain.approximate_posterior, chain.trajectories.correction

        def followed(position: np.ndarray) -> float:
            return posterior.value(position) + (correction(position)[0] if correction else 0)

        shift = OPTIONS.harmless_shift
        return cuts_off_a_tail(followed, chain.density, draws, shift, self.record)

    def describe_shortage(self) -> str | None:
        """Return a warning if the budget ran out before the chain had moved much."""
        if self.spans >= OPTIONS.least_spans / 4 or self.record.spent < 1 - OPTIONS.last_share:
            return None
        return (
            f"Warm-up used all the work that tune={self._tune} allows, but made only about "
            f"{self.spans:.0f} effective draws. The chain may not have reached the posterior, and "
            "its proposals are rough. Raise tune, or give initvals near the answer, and read R-hat."
        )
