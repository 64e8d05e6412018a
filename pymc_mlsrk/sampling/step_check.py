"""Measure how far the time step moves a chain's posterior, by comparing its level with the next.

To first order, a finer level moves a mean by the covariance of the variable with
`log L_fine - log L_coarse`, and a variance by that of its square. A coupled filter gives that
difference with little noise. Near a limit of stability it is the sd that moves most.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_mlsrk.filtering.particle_filter import ParticleFilter
from pymc_mlsrk.model.inputs.grid import MAX_LEVEL
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.model.series import Series, by_sde
from pymc_mlsrk.sampling.chain import Chain
from pymc_mlsrk.sampling.density import Density, work_per_update
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.proposal import Tuning
from pymc_mlsrk.sampling.tails import hides_mass, log_posteriors, probe, probe_positions

_SHIFT_THAT_MATTERS = 1 / 3  # In sds: a 95% interval then misses twice as often on one side.
_SHIFT_TO_ADVISE = 0.1  # In sds: about the Monte Carlo error of a default run's quantiles.
_SHARE_OF_WORK = 0.1  # Of the chain's own so far, since a step is not told how long it will run.
_FIRST_CALLS, _MOST_CALLS = 32, 256  # Fewer give no error to trust; more hardly change a verdict.
_GROWTH = 1.5  # Of the calls between two verdicts, so that there are few chances for a false one.
_ERRORS_TO_PASS = 1.5  # Below the shift that matters: one that passes by luck is not much larger.
_ERRORS_TO_WARN = 3  # Above half of it, so that many variables and chains raise no false alarm.
_WIDEST_DIFFERENCE = 10.0  # From the median, in log-likelihood: a path that died counts as this.
_PROBE_COST = 1.4  # In coupled calls: one of those, and a plain one.
_DRAWS_SEEN = 100  # Mass that so many draws would miss counts as cut off.
_LEAST_FREEDOM = 0.01  # A lone point is fitted exactly, and must not divide by zero.
_SEED = 2**40  # Beyond any block of the chain's own random numbers.


class _NextLevel(Level):
    """Each SDE's declared level, coupled to the one above; or at the limit, to the one below."""

    def likelihood(self, series: Series, choice: FilterChoice, threads: int) -> ParticleFilter:
        number = min(series.sde.numerics.level + 1, MAX_LEVEL)
        return Level(number, self.paths).likelihood(series, choice, threads)


def _standardised(columns: np.ndarray) -> np.ndarray:
    spread = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.inf)
    return (columns - columns.mean(axis=0)) / spread


def _shifts(positions: np.ndarray, differences: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the next level moves each coordinate's mean and sd, in sds, and the errors."""
    bounded = np.nan_to_num(differences, posinf=1e100, neginf=-1e100)
    centred = np.clip(bounded - np.median(bounded), -_WIDEST_DIFFERENCE, _WIDEST_DIFFERENCE)
    centred = (centred - centred.mean())[:, None]
    linear = _standardised(positions)
    square = linear**2 - (linear**3).mean(axis=0) * linear  # Uncorrelated with `linear`.
    scores = np.stack([linear, _standardised(square.round(9))])
    slopes = (centred * scores).mean(axis=1)
    residuals = centred - (slopes[:, None] * scores).sum(axis=0)
    # A residual understates the noise at a point that pulls the fit, and a slope is measured in an
    # sd that is itself estimated.
    free = np.maximum(1 - (1 + (scores**2).sum(axis=0)) / len(positions), _LEAST_FREEDOM)
    variances = (scores**2 * residuals**2 / free).mean(axis=1) + slopes**2 / 2
    # A normal's sd grows by the coefficient of its square, whose own sd is the root of two. Where
    # it narrows instead, both shifts level off, however fast the density falls in a tail.
    narrowing = np.sqrt(1 - math.sqrt(2) * np.minimum(slopes[1], 0))
    units = np.array([narrowing**-2, math.sqrt(2) / (narrowing * (1 + narrowing))])
    return abs(slopes) * units, np.sqrt(variances / len(positions)) * units


@dataclass
class StepCheck:
    """A sequential test that stops once its answer is clear. It leaves the chain as it was.

    It begins at the end of warm-up. If it is still in doubt, it goes on at later draws as the
    chain's work allows.
    """

    waiting: list[list[float]]  #: Typical positions that have not been tried.
    positions: list[list[float]] = field(default_factory=list)
    differences: list[float] = field(default_factory=list)
    calls: int = 0
    probes: int | None = None  #: How many were made in the tails, once they have been.
    done: bool = False

    @classmethod
    def after(cls, typical: np.ndarray, tuning: Tuning) -> StepCheck:
        """Begin with some of warm-up's later positions."""
        spaced = typical[:: max(len(typical) // (2 * _FIRST_CALLS), 1)]
        is_idle = len(tuning.centre) == 0
        return cls(spaced.tolist(), probes=0 if is_idle else None, done=is_idle)

    def offer(self, position: np.ndarray) -> None:
        """Keep a draw, in case it is needed."""
        if not self.done and len(self.waiting) < _MOST_CALLS:
            self.waiting.append(position.tolist())

    def advance(self, chain: Chain, names: Sequence[str]) -> str | None:
        """Make the calls that can be afforded; return a warning if the step is too long."""
        if self.done and self.probes is not None:
            return None
        target, level, choice = chain.target, _NextLevel(paths=2), chain.tuning.choice
        # The next level has twice the steps of the one that is counted.
        cost = 2 * work_per_update(target, level, choice)
        earned = _SHARE_OF_WORK * chain.updates * work_per_update(target, chain.level, choice)
        calls = earned / cost
        return self._compare(chain, names, calls) or self._probe(chain, calls - self.calls)

    def _compare(self, chain: Chain, names: Sequence[str], calls: float) -> str | None:
        while not self.done:
            wanted = min(max(_FIRST_CALLS, math.ceil(_GROWTH * self.calls)), _MOST_CALLS)
            is_affordable = wanted + _PROBE_COST * (self.probes or 0) <= calls
            if not is_affordable or wanted - self.calls > len(self.waiting):
                return None
            try:
                density = Density(chain.target, _NextLevel(paths=2), chain.tuning.choice)
            except (ValueError, MemoryError):  # The next level is beyond a limit on size.
                self.done, self.probes = True, 0
                return None
            self._call(density, wanted, np.random.default_rng([chain.seed, _SEED, self.calls]))
            if message := self._judge(chain, names):
                self.probes = self.probes or 0
                return message
        return None

    def _probe(self, chain: Chain, calls: float) -> str | None:
        """Look once, if so many calls allow, for a part of the posterior that the step cuts off."""
        if self.probes is not None or len(self.positions) < _FIRST_CALLS / 2:
            return None
        target, rng = chain.target, np.random.default_rng([chain.seed, _SEED + 1])
        positions = probe_positions(np.array(self.positions), target.discrete, chain.tuning)
        if _PROBE_COST * len(positions) > calls:
            return None
        self.probes, usual = len(positions), float(np.median(self.differences))
        finer = Density(target, _NextLevel(paths=2), chain.tuning.choice)
        own, fine = log_posteriors([probe(chain.density, finer, p, usual, rng) for p in positions])
        if not hides_mass(own, fine - usual, _DRAWS_SEEN, _SHIFT_THAT_MATTERS / 2):
            return None
        self.done = True
        return (
            "The time step is too long: a shorter one reaches parameters that this one rules out, "
            f"as at a scheme's limit of stability. {_advice(target.series, 2)}"
        )

    def _call(self, density: Density, wanted: int, rng: np.random.Generator) -> None:
        picks = np.linspace(0, len(self.waiting) - 1, wanted - self.calls).round().astype(int)
        for pick, keys in zip(picks[::-1], density.draw_keys(rng, len(picks)), strict=True):
            position = self.waiting.pop(pick)
            if state := density(np.array(position), keys):
                self.positions.append(position)
                self.differences.append(state.log_fine - state.log_coarse)
        self.calls, self.done = wanted, wanted == _MOST_CALLS

    def _judge(self, chain: Chain, names: Sequence[str]) -> str | None:
        series, walked = chain.target.series, chain.tuning.walked
        if len(self.positions) < _FIRST_CALLS / 2:  # Most filters died.
            return None
        # A boundary gives an order below one only if paths reach it, and then errs on the low side.
        ratio = 2 ** max(min(each.sde.weak_order for each in series), 1)
        measured = _shifts(walked(np.array(self.positions)), np.array(self.differences))
        shifts, errors = (each * ratio / (ratio - 1) for each in measured)  # All finer levels.
        is_clear = shifts - _ERRORS_TO_WARN * errors > _SHIFT_THAT_MATTERS / 2
        alarms = np.where(is_clear & (shifts > _SHIFT_THAT_MATTERS), shifts, 0).max(axis=0)
        passes = (shifts + _ERRORS_TO_PASS * errors < _SHIFT_THAT_MATTERS).all()
        self.done = bool(self.done or passes or alarms.any())
        if not alarms.any():
            return None
        worst = int(alarms.argmax())
        more = math.ceil(math.log(alarms[worst] / _SHIFT_TO_ADVISE, ratio))
        name = walked(np.array(names))[worst].item()
        return (
            f"The time step is too long: a shorter one moves the posterior of {name!r} by about "
            f"{alarms[worst]:.1f} sd, or more if the scheme is near its limit of stability. "
            f"{_advice(series, more)}"
        )


def _advice(series: Sequence[Series], more: int) -> str:
    levels = (
        f"level={min(group[0].sde.numerics.level + more, MAX_LEVEL)} in {name!r}"
        for name, group in by_sde(series).items()
    )
    return (
        f"Set at least {' and '.join(levels)}, or call ml.refine(trace) for the continuous-time "
        "answer."
    )
