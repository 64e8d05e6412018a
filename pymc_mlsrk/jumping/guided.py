"""The step with jumps, proposed given the next row.

As a gap begins, each particle sums the row's density over the counts of its jumps, and draws them
and their times: its *plan*. Each step then draws the next regime, the sizes of the jumps that fall
in it, and the Brownian increment, each from its conditional law under the `Forecast`. The weight
makes up for every approximation. Where one step spans a gap and only the regime is hidden, there is
none, and the weights are constant.
"""

from __future__ import annotations

import math

import numpy as np

from pymc_mlsrk.jumping.blind import Step
from pymc_mlsrk.jumping.forecast import Forecast, entries
from pymc_mlsrk.jumping.model import MOST_EVENTS, GuidedJumps, Kind
from pymc_mlsrk.jumping.normals import (
    Factor,
    Mixture,
    Outlook,
    array,
    dot,
    pick,
    product,
    select,
    steer,
)
from pymc_mlsrk.jumping.records import RowRecord, StartRecord, StepRecord
from pymc_mlsrk.native import maths
from pymc_mlsrk.native.lanes import Block, Buffer, Lanes, Variable, if_any, until_done, when, where
from pymc_mlsrk.native.matrices import Workspace
from pymc_mlsrk.native.variates import normal_quantile, substream, uniform

# The numbers of a step's streams. Those of the kinds count up from zero.
_PLAN, _REGIME, _BROWNIAN = -1, -2, -3
_NEWTON_STEPS = 3  # Towards the size that the row calls for, if it is not linear in its draws.


class _Plan:
    """One kind's events in the rest of a gap, among a particle's entries."""

    def __init__(self, step: Step, first: int, stream: Lanes) -> None:
        self._step, self._first, self._stream = step, first, stream

    def _get(self, entry: int) -> Lanes:
        return self._step.cloud[self._first + entry, self._step.block]

    @property
    def count(self) -> Lanes:
        """The events that are left."""
        return self._get(0)

    @property
    def lead(self) -> Lanes:
        """The time from the next event to the row."""
        return self._get(1)

    @property
    def rate(self) -> Lanes:
        """The rate that the count was proposed under."""
        return self._get(2)

    @property
    def stream(self) -> Lanes:
        """The next event's random numbers, which are the same at every level."""
        return substream(self._stream, self.count)

    def begin(self, count: Lanes, span: Lanes, rate: Lanes) -> None:
        """Spread so many events evenly at random over the time that is left."""
        for entry, value in enumerate((count + 1.0, span, rate)):
            self._step.cloud[self._first + entry, self._step.block] = value
        self.advance(count >= 0.0)

    def advance(self, has_happened: Lanes) -> None:
        """Go on to the earliest of the other events."""
        cloud, block = self._step.cloud, self._step.block
        cloud[self._first, block] = count = where(has_happened, self.count - 1.0, self.count)
        with if_any(has_happened & (count > 0.0)):
            nearer = maths.exp(maths.log(uniform(self.stream, 0)) / count)
            cloud[self._first + 1, block] = self.lead * where(has_happened, nearer, 1.0)


class GuidedStep:
    """Moves a block of particles by one step, and adds to their log weights."""

    def __init__(
        self, model: GuidedJumps, step: Step, record: StepRecord, row: RowRecord, scratch: Buffer
    ) -> None:
        self._model, self._step, self._record, self._row = model, step, record, row
        self._scratch, self._remaining = scratch, record.remaining[0]
        self._forecast = Forecast(model, record, row, step.start, step.setting)
        self._log_weight = Variable(step.cloud[model.states + model.plan_size, step.block])

    def _weigh_by(self, log_ratio: Lanes) -> None:
        self._log_weight.set(self._log_weight.get() + log_ratio)

    def take(self) -> None:
        """Take the whole step."""
        model, step = self._model, self._step
        kinds = model.jumps.kinds[: len(model.jumps.kinds) - bool(model.jumps.regimes)]
        step.add_jumps(n for n, kind in enumerate(kinds) if not kind.is_steered)
        self._plans = self._read_plans()
        following = self._draw_regime() if model.jumps.regimes else 0
        for number, plan in zip(model.steered, self._plans, strict=True):
            self._follow(plan, kinds[number], step.rates[number], following)
        stepped = self._draw_brownian(following)
        if model.jumps.regimes:
            step.lose_unless(step.rates[-1] >= 0.0)
            stepped[-1] = step.filled(following)
        step.finish(stepped)
        step.cloud[model.states + model.plan_size, step.block] = self._log_weight.get()

    def _read_plans(self) -> list[_Plan]:
        """Return the plans, which the gap's first guided step makes."""
        model, step = self._model, self._step
        if not model.steered:
            return []
        begins, entry = self._record.is_first[0] > 0.0, (model.states, step.block)
        step.cloud[entry] = stream = where(begins, step.first_stream(_PLAN), step.cloud[entry])
        plans = [
            _Plan(step, model.states + 1 + 3 * n, substream(stream, n + 1))
            for n in range(len(model.steered))
        ]
        with when(begins):
            means, span = self._forecast.means(step.rates), step.h + self._remaining
            counts = self._forecast.counts(step.jumped, means, uniform(stream, 0), self._scratch)
            step.lose_unless(counts.is_sound)
            self._weigh_by(counts.log_weight)
            for plan, count, mean in zip(plans, counts.drawn, means, strict=True):
                plan.begin(count, span, mean / span)
        return plans

    def _outlooks(self, following: Lanes | int, *, with_step: bool) -> list[Outlook]:
        counts = [plan.count for plan in self._plans]
        return self._forecast.outlooks(self._step.jumped, following, counts, with_step=with_step)

    def _draw_regime(self) -> Lanes:
        """Draw the regime after the step."""
        step, forecast, regimes = self._step, self._forecast, range(self._model.regimes)
        terms = [
            each.term(step.start[0]) for n in regimes for each in self._outlooks(n, with_step=True)
        ]
        priors = np.repeat(forecast.across, len(regimes))
        mixture = Mixture.of(
            [prior * weight for prior, (weight, _) in zip(priors, terms, strict=True)],
            [distance for _, distance in terms],
        )
        works = mixture.total > 0.0
        totals = array(mixture.shares).reshape(len(regimes), -1).sum(axis=1)
        shares = [where(works, *pair) for pair in zip(totals, forecast.across, strict=True)]
        total = sum(shares[1:], shares[0])

        # A small uniform means a change, so a coarse step changes when either fine step does.
        least = Variable(step.filled(1.0))
        for stream in step.streams(_REGIME):
            own = uniform(stream, 0)
            least.set(where(own < least.get(), own, least.get()))
        threshold = total * least.get() * where(step.parts == 2, 2.0 - least.get(), 1.0)
        changes = [where(forecast.regime == float(n), 0.0, shares[n]) for n in regimes]
        stays = threshold > sum(changes[1:], changes[0])
        following = where(stays, forecast.regime, pick(changes, threshold))
        prior, share = select(following, list(forecast.across)), select(following, shares)
        self._weigh_by(maths.log(prior * total / share))
        return following

    def _follow(self, plan: _Plan, kind: Kind, rate: Lanes, following: Lanes | int) -> None:
        """Add the planned events that fall in this step, and weight them for the present rate."""
        step = self._step
        if kind.rate_varies:
            step.lose_unless(rate >= 0.0)
            self._weigh_by((plan.rate - rate) * step.h)

        def is_due() -> Lanes:
            return (plan.count > 0.0) & (plan.lead >= self._remaining)

        for _ in until_done(is_due, int(2 * MOST_EVENTS)):
            happens, stream = is_due(), plan.stream
            plan.advance(happens)
            size, log_weight = self._draw_size(kind, stream, following)
            if kind.rate_varies:
                log_weight = log_weight + maths.log(rate / plan.rate)
            # A size outside its support has no weight, and must not count as a lost particle.
            step.add_event(kind, size, happens & ~(log_weight == -math.inf))
            self._weigh_by(where(happens, log_weight, 0.0))

    def _draw_size(
        self, kind: Kind, stream: Lanes, following: Lanes | int
    ) -> tuple[np.ndarray, Lanes]:
        step, views = self._step, self._forecast.effects

        def size_at(variates: np.ndarray) -> list[np.ndarray]:
            assert kind.standardised is not None
            return kind.standardised(step.jumped, variates, *step.setting)

        centre = array([step.filled(0.0)] * kind.variates)
        size, slopes, _ = size_at(centre)
        if not kind.variates:
            return size, step.filled(0.0)
        outlooks = self._outlooks(following, with_step=True)
        for _ in range(0 if kind.is_linear else _NEWTON_STEPS):
            view, outlook = views[0], outlooks[0]
            seen = product(view, slopes)
            residual = outlook.residual - product(view, size - product(slopes, centre))
            whole = Factor(outlook.covariance + product(seen, seen.T), stream)
            white = whole.whitened(residual)
            centre = array([dot(whole.whitened(column), white) for column in seen.T])
            size, slopes, _ = size_at(centre)
        intercept = size - product(slopes, centre)
        outlooks = [
            each._replace(residual=each.residual - product(view, intercept))
            for each, view in zip(outlooks, views, strict=True)
        ]
        normals = array([normal_quantile(uniform(stream, n + 2)) for n in range(kind.variates)])
        loadings, never = [product(view, slopes) for view in views], step.parts == 0
        variates, log_weight, _ = steer(normals, loadings, outlooks, never, uniform(stream, 1))
        size, _, log_density = size_at(variates)
        return size, log_weight + log_density.item()

    def _draw_brownian(self, following: Lanes | int) -> list[Lanes]:
        """Return the state after the scheme's step. One that ends at exact data is Gaussian."""
        step, forecast, is_last = self._step, self._forecast, self._remaining == 0.0
        if not step.normals:
            return step.stepped([])
        normals, log_weight, works = steer(
            array(step.normals),
            [product(view, forecast.loadings) for view in forecast.effects],
            self._outlooks(following, with_step=False),
            is_last,
            uniform(step.first_stream(_BROWNIAN), 0),
        )
        is_pinned = step.filled(where(is_last, self._row.has_exact[0], 0.0)) > 0.0
        self._weigh_by(where(is_pinned & ~works, -math.inf, log_weight))
        gaussian = array(step.start) + forecast.change + product(forecast.loadings, normals)
        pairs = zip(gaussian, step.stepped(normals), strict=True)
        return [where(is_pinned, pinned, free) for pinned, free in pairs]


def start(
    model: GuidedJumps, cloud: Buffer, noise: Buffer, block: Block, p: Buffer, record: StartRecord
) -> None:
    """Draw the first regime again, in proportion to its probability times its potential."""
    log_weight: Lanes | float = 0.0
    if model.jumps.regimes:
        seed, potential = noise[0, block], entries(record.potential)[:, 0]
        shares = list(map(seed.filled, model.initial([], [], p)[0] * potential))
        total = sum(shares[1:], shares[0])
        cloud[model.states - 1, block] = regime = pick(shares, uniform(seed, 0) * total)
        log_weight = maths.log(total / select(regime, list(potential)))
    cloud[model.states + model.plan_size, block] = log_weight


def weigh(
    model: GuidedJumps,
    space: Workspace,
    cloud: Buffer,
    out: Buffer,
    block: Block,
    observed: tuple[Buffer, Buffer, Lanes, Lanes],
    record: RowRecord,
) -> None:
    """Write each particle's incremental log weight, as for a diffusion's guide."""
    x, log_density = space.empty(model.states, 1, block.width), space.empty(1, 1, block.width)
    model.density(x.fill(lambda row, _: cloud[row, block]), *observed, log_density)
    ahead = select(x[model.states - 1], list(entries(record.log_potential)[:, 0]))
    entry = model.states + model.plan_size, block
    out[block] = log_density[0] + record.log_scale[0] + (cloud[entry] + ahead)
    cloud[entry] = -ahead
