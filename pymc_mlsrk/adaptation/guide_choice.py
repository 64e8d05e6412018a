"""Choose a guide by measurement, and catch one that is failing.

Every filter's estimate is unbiased. So a guide whose mean estimate is clearly below that of a
less guided filter is missing some of the paths, however quiet it looks.

A guide can also be quiet in nearly every call, and far too high in a rare one, at which a chain
sticks. Its potential has normal tails, so where the later data's density has wider ones, as under
multiplicative noise that is not guided in logarithms, the weights have a heavy tail. A few
estimates do not show that, so a guide is also judged by the weights of thousands of particles.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.adaptation.missed_starts import missed_at_start
from pymc_mlsrk.adaptation.particle_count import (
    FIRST_PARTICLES,
    LUCK,
    MOST_CHANGE,
    REPEATS,
    TOO_NOISY,
    best_count,
    variance_of,
)
from pymc_mlsrk.adaptation.record import Paused, Record
from pymc_mlsrk.filtering.records import FINE
from pymc_mlsrk.likelihood import ParticleFilter
from pymc_mlsrk.model.key import GUIDES, KEY_LIMIT, FilterChoice, counts_for
from pymc_mlsrk.model.series import Series, total_likelihood
from pymc_mlsrk.posterior.cost import overhead, work_of
from pymc_mlsrk.weights import log_mean_exp

#: Positions for a careful comparison, which give each variance to about a third.
POINTS = 8
#: Subjects that are compared together. Their variance is about what a panel's shared move meets.
GROUP = 16
#: The particles with which a guide is first tried.
FIRST_GUIDED = 16

Choices = tuple[FilterChoice, ...]  #: One for each series.


@dataclass(frozen=True)
class GuideOptions:
    """How guides are compared and checked."""

    #: In each run that measures the weights. On geometric Brownian motion 256 seldom met the tail.
    tail_particles: int = 1024
    #: A series for which those would take more work has so many rows that fewer meet the tail.
    least_tail_work: float = 1e9
    #: A chain goes further into the tail than those runs: see `benchmarks/guiding.py`.
    unseen_tail: float = 2.0
    least_check_work: float = 5e7  #: A twentieth of a second, however cheap the filter is.
    clear_errors: float = 4.0  #: So that a sound guide fails its check about once in ten thousand.
    harmless: float = 0.1  #: A loss of log-likelihood: a tenth of the paths.


OPTIONS = GuideOptions()


class Verdict(NamedTuple):
    """A choice, and what was measured of it."""

    choice: FilterChoice
    variance: float
    shortfall: float = 0.0  #: In log-likelihood, if the guide is failing and no other does better.


def describe_shortfall(guide: str, shortfall: float) -> str | None:
    """Return a warning if a guide is failing."""
    if not shortfall:
        return None
    return (
        f"guide={guide!r} is failing: its log-likelihood is about {shortfall:.3g} too low, since "
        "it misses some of the paths that fit the data, and the answer is wrong. That happens "
        "where the path has two ways to go, or nears a boundary. Remove any guide= that you "
        "declared. If the data leave x0 several likely values, give it a prior that picks one, or "
        "declare it as a named variable of the model."
    )


def guides_to_try(series: Sequence[Series], level: int | None) -> list[str]:
    """Return one name for each different way of guiding the SDEs, the least guided first."""
    names: dict[tuple[str, ...], str] = {}
    for guide in GUIDES:
        used = tuple(each.sde.in_effect(each.nearest_guide(level, guide)) for each in series)
        if used not in names or guide in used:
            names[used] = guide
    return list(names.values())


@dataclass
class Comparison:
    """Runs a model's filters at some typical parameters, and keeps every estimate."""

    series: Sequence[Series]
    level: int | None  #: None is each SDE's own.
    points: Sequence[Sequence[np.ndarray]]  #: Each series' parameters, at each of some positions.
    record: Record  #: It gives the keys, and is charged with the work.
    #: A count for all the SDEs, if the goal is precision at one point and not a chain's mixing.
    particles: int | None = None
    besides: float = 0.0  #: The work of a chain's trajectories, for each filter call.
    #: The work that each check of a guide may take. By default, as much as the guide's own trial.
    check_work: float | None = None
    _rows: dict[Choices, list[list[float]]] = field(default_factory=dict, init=False)

    def in_groups(self) -> list[Comparison]:
        """Return a comparison for each group of subjects, since a whole panel is too noisy."""
        count = math.ceil(len(self.series) / GROUP)
        return [
            replace(
                self,
                series=self.series[n::count],
                points=[each[n::count] for each in self.points],
                besides=self.besides / count,
                check_work=self.check_work and self.check_work / count,
            )
            for n in range(count)
        ]

    def choose(self, *, careful: bool) -> Paused[Verdict]:
        """Return the guide and the particle count that give the most for their work.

        Further calls go only to the trial that could still be the cheapest. Only a `careful`
        choice has its variance measured with enough particles, and is checked for failure.
        """
        trials = [
            FilterChoice(g, min(FIRST_PARTICLES if g == "off" else FIRST_GUIDED, self._most(g)))
            for g in guides_to_try(self.series, self.level)
        ]
        for tried in trials:
            yield from self.run(tried, 2)
        needs: dict[str, float] = {}  # By guide: the particles that its weights call for.
        failed: list[tuple[float, Verdict]] = []  # With their mean estimates.
        while True:
            verdicts = {each: self.judge(each, needs.get(each.guide, 0.0)) for each in trials}
            tried = min(trials, key=lambda each: self.least_cost(each, verdicts[each]))
            leader, logs = verdicts[tried], self.logs_of(tried)
            is_noisy, most = variance_of(logs) > TOO_NOISY, self._most(tried.guide)
            if careful and is_noisy and tried.particles < most and not self._is_declared:
                larger = tried._replace(particles=min(2 * MOST_CHANGE * tried.particles, most))
                trials[trials.index(tried)] = larger
                yield from self.run(larger, 2)
            elif len(logs) < len(self.points):
                yield from self.run(tried, 2 * len(logs))
            elif tried.guide != "off" and tried.guide not in needs and len(trials) > 1:
                # The weights can only count against a guide, so only a leader's are measured.
                needs[tried.guide] = yield from self._needed_by_weights(tried.guide)
            elif not careful:
                return leader
            else:
                checked = tried if self.particles else max(tried, leader.choice)
                leader = leader._replace(shortfall=(yield from self.shortfall(checked)))
                trials.remove(tried)
                if not (leader.shortfall and trials):
                    # A filter that is too noisy may be further from the truth than one that fails.
                    found = [(logs.mean(), leader), *(failed if is_noisy else [])]
                    return max(found, key=lambda each: each[0])[1]
                failed.append((logs.mean(), leader))

    def shortfall(self, choice: FilterChoice) -> Paused[float]:
        """Return by how much a guide's log-likelihood is clearly too low, or zero."""
        own = self._resolve(choice)
        pairs = [(series.sde, each.guide) for series, each in zip(self.series, own, strict=True)]
        if all(sde.cannot_miss_paths(guide) for sde, guide in pairs):
            return 0.0
        logs, found = (yield from self._logs(own)), [self._missed_at_start(own)]
        weaker = {tuple(sde.at_most(guide, cap) for sde, guide in pairs) for cap in GUIDES}
        rivals = sorted(weaker - {tuple(guide for _, guide in pairs)})
        work = max(self.check_work or logs.size * self._work(own), OPTIONS.least_check_work)
        for guides in rivals:
            rival = yield from self._rival_logs(guides, work / len(rivals) / logs.size)
            found.append(_clear_deficit(logs, rival))
        return max(found)

    def _missed_at_start(self, choices: Choices) -> float:
        """Return the log-likelihood that the guides lose to other modes of the first states."""
        missed = [
            sum(
                missed_at_start(series, self.level, choice.guide, parameters, self.record.rng)
                for series, choice, parameters in zip(self.series, choices, point, strict=True)
            )
            for point in self.points
        ]
        # A search can miss a mode that is there, so only those that found one count.
        harmful = [each for each in missed if each > OPTIONS.harmless]
        return float(np.mean(harmful)) if harmful else 0.0

    def run(self, tried: FilterChoice, count: int) -> Paused[np.ndarray]:
        """Return a trial's estimates by position and repeat, once it has run at so many points."""
        return self._logs(self._resolve(tried), count)

    def logs_of(self, tried: FilterChoice) -> np.ndarray:
        """Return a trial's estimates so far."""
        return np.array(self._rows[self._resolve(tried)])

    @property
    def _is_declared(self) -> bool:
        return not self.particles and all(each.sde.particles for each in self.series)

    def _resolve(self, choice: FilterChoice) -> Choices:
        resolved = (each.resolve(self.level, choice) for each in self.series)
        return tuple(c._replace(particles=choice[1]) if self.particles else c for c in resolved)

    def _most(self, guide: str) -> int:
        return self.particles or counts_for(guide)[-1]

    def _work(self, choices: Choices) -> float:
        return work_of(self.series, self.level, choices)

    def _logs(self, choices: Choices, count: int | None = None) -> Paused[np.ndarray]:
        """Return estimates by position and repeat, at so many of the points or at all of them."""
        pairs, rows = zip(self.series, choices, strict=True), self._rows.setdefault(choices, [])
        total = total_likelihood(self.series, [s.setup(self.level, c) for s, c in pairs])
        for point in self.points[len(rows) : count]:
            keys = self.record.rng.integers(KEY_LIMIT, size=(REPEATS, len(choices))).tolist()
            rows.append([total.estimate(point, each).log_likelihoods[FINE] for each in keys])
            self.record.charge(REPEATS * total.work)
            yield None
        return np.array(rows)

    def _needed_by_weights(self, guide: str) -> Paused[float]:
        """Return the particles that a guide's weights call for, to give a variance of one.

        This goes by the worst run. Weights with a light tail give nearly the same variance in
        every run, while the mean of a heavy tail's variances would nearly always be too low.
        """
        totals, count = np.zeros(len(self.points)), OPTIONS.tail_particles
        if self.check_work:
            wanted = len(self.points) * self._work(self._resolve(FilterChoice(guide, count)))
            share = max(self.check_work, OPTIONS.least_tail_work) / wanted
            count = round(count * min(max(share, 1 / 8), 1))
        for n, series in enumerate(self.series):
            choice = FilterChoice(series.nearest_guide(self.level, guide), count)
            particle_filter = ParticleFilter(series.setup(self.level, choice))
            for place, point in enumerate(
                () if series.sde.has_closed_form(choice[0]) else self.points
            ):
                key = int(self.record.rng.integers(KEY_LIMIT))
                totals[place] += particle_filter.weight_variance(point[n], key)
                self.record.charge(particle_filter.work)
                yield None
        return OPTIONS.unseen_tail * float(totals.max())

    def judge(self, tried: FilterChoice, least_needed: float = 0.0) -> Verdict:
        """Return the best count for a trial's guide, and the variance that it would give.

        The log of an unbiased estimate is low by about half its variance. So a trial whose mean is
        clearly below another's has at least twice that deficit as its variance.
        """
        logs = self.logs_of(tried)
        highest = [
            max(log_mean_exp(rows[n]) for rows in self._rows.values() if n < len(rows))
            for n in range(len(logs))
        ]
        with np.errstate(invalid="ignore"):
            deficits = np.nan_to_num(highest - log_mean_exp(logs, axis=1) - LUCK, posinf=1e30)
        variance = max(variance_of(logs), 2 * float(np.maximum(deficits, 0).mean()))
        if self._is_declared:
            declared = min(each.particles for each in self._resolve(tried))
            return Verdict(tried, max(variance, least_needed / declared))
        return self.at_best_count(Verdict(tried, max(variance, least_needed / tried.particles)))

    def at_best_count(self, verdict: Verdict) -> Verdict:
        """Return the same kind of filter at its best count, and the variance there."""
        if self._is_declared:
            return verdict
        tried, needed = verdict.choice, verdict.variance * verdict.choice.particles
        fixed = overhead(self.series, self.level, tried, besides=self.besides)
        count = self.particles or best_count(tried.guide, needed, fixed)
        return Verdict(tried._replace(particles=count), needed / count)

    def cost(self, verdict: Verdict) -> float:
        """Return the log of the work for an effective draw, or for a given precision."""
        penalty = math.log(verdict.variance + 1e-12) if self.particles else verdict.variance
        return math.log(self._work(self._resolve(verdict.choice)) + self.besides) + penalty

    def least_cost(self, tried: FilterChoice, verdict: Verdict) -> float:
        """Return the `cost`, less its standard error if the trial has yet to run at all points."""
        doubt = len(self.logs_of(tried)) ** -0.5 - len(self.points) ** -0.5
        return self.cost(verdict) - 2 * doubt

    def _rival_logs(self, guides: Sequence[str], work: float) -> Paused[np.ndarray]:
        """Return a less guided filter's estimates, with the particles that help within `work`."""

        def choices(count: int) -> Choices:
            return tuple(FilterChoice(guide, count) for guide in guides)

        counts = counts_for("off")
        affordable = [n for n in counts if self._work(choices(n)) <= work] or counts[:1]
        first = min(FIRST_PARTICLES, affordable[-1])
        needed = first * variance_of((yield from self._logs(choices(first), 2)))
        # More would only measure a harmless shortfall more precisely.
        enough = needed * OPTIONS.clear_errors**2 / OPTIONS.harmless**2 / POINTS / REPEATS / 2
        count = max([first, *(n for n in affordable if n <= enough)])
        return (yield from self._logs(choices(count)))


def _clear_deficit(own: np.ndarray, rival: np.ndarray) -> float:
    """Return how far a rival's mean estimate is above a guide's, if that cannot be chance."""
    usable = np.isfinite(rival).any(axis=1)
    if not usable.any():
        return 0.0
    own, rival = own[usable], rival[usable]
    deficits = log_mean_exp(rival, axis=1) - log_mean_exp(own, axis=1)
    # The log of a noisy mean is low, which must not count against the guide. A noisy rival is
    # seldom much too high, so its variance counts only up to a bound.
    error = math.sqrt(sum(min(variance_of(each), TOO_NOISY) for each in (own, rival)) / own.size)
    allowed = OPTIONS.harmless + variance_of(own) / 2 + OPTIONS.clear_errors * error
    is_low = deficits.mean() > allowed or deficits.max() > allowed + 3 * LUCK
    return float(np.maximum(deficits, 0).mean()) if is_low else 0.0


def choose_for_all(comparisons: Sequence[Comparison]) -> Paused[Verdict]:
    """Choose on one group, and again on any where that choice fails."""
    verdict = yield from comparisons[0].choose(careful=True)
    for comparison in comparisons[1:]:
        if (yield from comparison.shortfall(verdict.choice)):
            again = yield from comparison.choose(careful=True)
            verdict = again._replace(shortfall=verdict.shortfall + again.shortfall)
    return verdict
