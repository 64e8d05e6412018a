"""Decide whether the time step biases a chain's posterior, and which level would not.

A *shift* is the change in a posterior mean or sd, in sds, from the chain's level to continuous
time; `shifts.py` estimates it. The check runs once, before the first draw, because a step method is
not told which draw is the last.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_mlsrk.adaptation.particle_count import TOO_NOISY
from pymc_mlsrk.adaptation.search.starts import NoStartError
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.model.inputs.grid import MAX_LEVEL
from pymc_mlsrk.model.series import by_sde
from pymc_mlsrk.sampling.finer_levels import FinerLevels
from pymc_mlsrk.sampling.shifts import (
    EFFECTIVE_DRAWS,
    GROUP,
    Convergence,
    Shifts,
    regressors_of,
    winsorised,
)
from pymc_mlsrk.sampling.tails import hides_mass, log_posteriors, probe, probe_positions
from pymc_mlsrk.schemes import advise_implicit

_SHIFT_THAT_MATTERS = 1 / 3  # In sds: a 95% interval then misses twice as often on one side.
_SHIFT_TO_ADVISE = 0.1  # In sds: about the Monte Carlo error of a default run's quantiles.
_SHIFT_TO_FOLLOW = 1.0  # In sds: beyond it, the draws are not typical of the finer posterior.
# A level passes if each shift is this many standard errors below `_SHIFT_THAT_MATTERS`.
_ERRORS_TO_PASS = 1.5
# A level fails if a shift is this many standard errors above half of `_SHIFT_THAT_MATTERS`. The
# margin is wide so that many variables and chains raise no false alarm.
_ERRORS_TO_WARN = 3
# How many finer levels are compared. Two levels can agree by chance, and the rate of convergence is
# estimated from the second and third differences. Each further level would double the cost.
_DEPTH = 3
# The number of positions doubles until the test decides. It starts with the fewest keys that give a
# standard error, and may always reach the second number, which costs a fifth of a default run. It
# goes on to the third only within `_SPARE_WORK`.
_FIRST_CALLS, _USUAL_CALLS, _MOST_CALLS = 4 * GROUP, 128, 1024
_SPARE_WORK = 2e9  # About two seconds, which is less than PyMC takes to set up a run.
# A pilot chain makes as many updates as a tenth of the spare work allows, within these limits. With
# 200, a shift came out at half its value in some runs; 1,000 are a default warm-up.
_SHORTEST_PILOT, _LONGEST_PILOT, _PILOT_SHARE = 400, 1000, 0.1
_DRAWS_SEEN = 100  # Mass that so many draws would miss counts as cut off.
# Levels to add where the posterior is truncated. One level doubles the limit of stability, which
# seldom uncovers a whole tail.
_PAST_A_CUT = 2
_SEED = 2**40  # Beyond any block of the chain's own random numbers.

_REFINE = "call ml.refine(trace) for the continuous-time answer."
_UNDECIDED = "The time step is too long, or may be: its check could not tell, because"
_TOO_LARGE = "the next level is too large to run. Compare with a run at a lower level."


def side_rng(chain: TunedChain) -> np.random.Generator:
    """Return random numbers that the chain's seed fixes, and that the chain never uses."""
    return np.random.default_rng([chain.seed, _SEED])


class _UndecidedError(Exception):
    """Two levels cannot be compared. The text says why, and what to do."""


class Finding(NamedTuple):
    """What the comparison of one level with finer ones has shown."""

    shifts: Shifts
    too_long: np.ndarray  #: For each shift, whether it clearly matters.
    in_doubt: np.ndarray  #: For each shift, whether the test ended while it might still be large.
    is_cut_off: bool  #: Whether a finer level has mass where this one has none.
    levels_needed: int
    calls: int

    @property
    def is_far_off(self) -> bool:
        """Whether the finer posterior lies where this level's draws say little about it."""
        return self.is_cut_off or (self.shifts.sizes * self.too_long).max() > _SHIFT_TO_FOLLOW


class StepCheck:
    """A sequential test of a chain's level against finer ones. It leaves the chain as it was.

    Parameters
    ----------
    chain
        A chain that has reached the bulk of its posterior.
    names
        The name of each coordinate's variable.
    """

    def __init__(self, chain: TunedChain, names: Sequence[str]) -> None:
        self._chain, self._rng = chain, side_rng(chain)
        self._levels = FinerLevels(chain, self._rng)
        # A variable's values for all subjects are judged as one quantity: among hundreds of
        # separate tests, some would always be undecided.
        quantities: dict[tuple[str, int], list[int]] = {}
        for n, (name, owner) in enumerate(zip(names, self._levels.owners, strict=True)):
            is_personal = owner >= 0 and chain.target.series[owner].sde.subjects
            quantities.setdefault((name, -1 if is_personal else n), []).append(n)
        self._names = [name for name, _ in quantities]
        self._quantities = [np.array(each) for each in quantities.values()]
        self._spare_work = max(_SPARE_WORK, chain.updates * self._levels.work(0))

    def warning(self, draws: np.ndarray) -> str | None:
        """Return a warning unless the step is short enough, given any positions from warm-up."""
        if not self._names:
            return None
        try:
            if len(draws) < self._pilot_updates(0) // 2:
                draws = self._levels.draws(0, self._chain.state.position, self._pilot_updates(0))
            if message := self._describe_forcing(draws):
                return message
            finding = self.examine(0, draws)
        except (_UndecidedError, NoStartError) as reason:
            return f"{_UNDECIDED} {reason}"
        except MemoryError:
            return f"{_UNDECIDED} {_TOO_LARGE}"
        sizes, errors = finding.shifts
        worst = (sizes * finding.too_long if finding.too_long.any() else sizes).argmax()
        moves = (
            f"a shorter one moves the posterior of {self._names[worst % len(self._names)]!r} by "
            f"about {sizes.flat[worst]:.1f} sd"
        )
        # A high variance of the log-likelihood estimate can look like either fault.
        is_quiet = self._chain.tuning.estimator_variance <= TOO_NOISY
        if finding.too_long.any() and is_quiet:
            fault = f"{moves}, or more if the scheme is near its limit of stability"
        elif finding.is_cut_off and is_quiet:
            fault = (
                "a shorter one reaches parameters that this one rules out, as at a scheme's limit "
                "of stability"
            )
        elif finding.is_cut_off or (finding.too_long | finding.in_doubt).any():
            return (
                f"{_UNDECIDED} the filter is too noisy. It found that {moves}, give or take "
                f"{errors.flat[worst]:.1f}. Compare with a run at {self._named(2)}, or {_REFINE}"
            )
        else:
            return None
        advised = self._named(self._levels_to_advise(finding, draws))
        stiff = advise_implicit(s.sde.numerics.scheme.name for s in self._chain.target.series)
        return f"The time step is too long: {fault}. Set at least {advised}, or {_REFINE}{stiff}"

    def _describe_forcing(self, draws: np.ndarray) -> str | None:
        """Return a warning if a function varies with time faster than the finer levels see."""
        finer = self._finer_than(0)
        for forcing in self._chain.target.forcing_at(draws) if finer else ():
            levels = [forcing.sde.numerics.level + above for above in finer]
            if not any(forcing.error_at(n).is_resolved(_SHIFT_THAT_MATTERS) for n in levels):
                return forcing.describe(levels[-1], _SHIFT_THAT_MATTERS)
        return None

    def examine(self, above: int, draws: np.ndarray) -> Finding:
        """Compare a level with finer ones, doubling the positions until the test decides."""
        finer = self._finer_than(above)
        if not finer:
            raise _UndecidedError(_TOO_LARGE)
        if len(np.unique(draws, axis=0)) < GROUP and not self._chain.target.discrete.all():
            raise _UndecidedError(f"the chain hardly moved. Raise tune, or {_REFINE}")
        order = np.resize(self._rng.permutation(len(draws)), _MOST_CALLS)
        positions, regressors = draws[order], regressors_of(draws)[order]
        calls, coupled, work = _FIRST_CALLS, True, self._work_per_position(above)
        differences = self._levels.differences(finer, positions[:calls], coupled=coupled)
        while True:
            convergence = self._convergence(regressors, differences)
            shifts = convergence.in_all()
            is_last = calls == _MOST_CALLS or (
                calls >= _USUAL_CALLS and 2 * calls * work > self._spare_work
            )
            if verdict := _verdict(shifts, calls, is_last):
                break
            if calls == _FIRST_CALLS:
                # Coupled paths can diverge, as after a reflection. Uncoupled filters then vary
                # less.
                separate = self._levels.differences(finer, positions[:calls], coupled=False)
                errors = self._convergence(regressors, separate).in_all().errors
                if np.linalg.norm(errors) < np.linalg.norm(shifts.errors):
                    differences, coupled = separate, False
            more = self._levels.differences(finer, positions[calls : 2 * calls], coupled=coupled)
            differences, calls = np.concatenate([differences, more]), 2 * calls
        usual = np.ma.median(np.ma.masked_invalid(differences[..., -1]), axis=0).sum()
        is_cut_off = self._is_cut_off(above, finer[-1], draws, float(usual))
        needed = max(convergence.levels_needed(_SHIFT_TO_ADVISE), _PAST_A_CUT * is_cut_off)
        return Finding(shifts, *verdict, is_cut_off, needed, calls)

    def _convergence(self, regressors: np.ndarray, differences: np.ndarray) -> Convergence:
        if np.isfinite(differences[..., -1]).mean(axis=0).min() < 1 / 2:
            raise _UndecidedError(
                "most filters died at finer levels. Run filter_diagnostics at one of them."
            )
        # Regress a subject's coordinates on that subject's difference, which varies less than the
        # total.
        by_coordinate = winsorised(differences[..., self._levels.owners])
        order = min(series.sde.weak_order for series in self._chain.target.series)
        return Convergence(regressors[: len(differences)], by_coordinate, self._quantities, order)

    def _pilot_updates(self, above: int) -> int:
        if (tuning := self._chain.tuning).trajectories:  # They mix in far fewer.
            enough = max(math.ceil(2 * EFFECTIVE_DRAWS * tuning.autocorrelation), _USUAL_CALLS)
            return min(enough, _SHORTEST_PILOT)
        affordable = int(_PILOT_SHARE * _SPARE_WORK / self._levels.work(above))
        return min(max(affordable, _SHORTEST_PILOT), _LONGEST_PILOT)

    def _finer_than(self, above: int) -> range:
        count = sum(self._levels.fits(above + 1 + n) for n in range(_DEPTH))
        return range(above + 1, above + 1 + count)

    def _work_per_position(self, above: int) -> float:
        return sum(self._levels.work(n, paths=2) for n in self._finer_than(above))

    def _is_cut_off(self, above: int, finest: int, draws: np.ndarray, usual: float) -> bool:
        """Probe the tails. `usual` is the two levels' difference in log-likelihood in the bulk."""
        if not len(self._chain.tuning.centre):  # Rays follow the shared coordinates.
            return False
        source, finer = self._levels.density(above), self._levels.density(finest)
        positions = probe_positions(draws, self._chain.target.discrete, self._chain.tuning)
        own, fine = log_posteriors([probe(source, finer, p, usual, self._rng) for p in positions])
        return hides_mass(own, fine - usual, _DRAWS_SEEN, _SHIFT_THAT_MATTERS / 2)

    def _levels_to_advise(self, finding: Finding, draws: np.ndarray) -> int:
        """Return how many levels to add.

        If the posterior moves far, the discretisation error at its new location may differ, as at a
        faster rate. So a pilot chain is run at a finer level, and that level is examined in turn.
        """
        above, work = 0, 0.0
        while finding.is_far_off:
            trial = above + min(finding.levels_needed, _DEPTH)
            if not self._finer_than(trial):
                break
            work += self._pilot_updates(trial) * self._levels.work(trial)
            work += _FIRST_CALLS * self._work_per_position(trial)
            if work > self._spare_work:
                break
            try:
                draws = self._levels.draws(trial, draws[-1], self._pilot_updates(trial))
                above, finding = trial, self.examine(trial, draws)
            except (_UndecidedError, NoStartError, MemoryError):
                break
            work += (finding.calls - _FIRST_CALLS) * self._work_per_position(above)
        return above + finding.levels_needed

    def _named(self, above: int) -> str:
        return " and ".join(
            f"level={min(group[0].sde.numerics.level + above, MAX_LEVEL)} in {name!r}"
            for name, group in by_sde(self._chain.target.series).items()
            if not group[0].sde.has_exact_steps
        )


def _verdict(shifts: Shifts, calls: int, is_last: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Return which shifts matter and which are left in doubt; or None, to ask for more calls."""
    sizes, errors = shifts
    # The errors rest on few keys at first, so Student's quantiles replace the normal's.
    to_pass, to_warn = stats.t.isf(
        stats.norm.sf([_ERRORS_TO_PASS, _ERRORS_TO_WARN]), calls // GROUP - 1
    )
    highest, lowest = sizes + to_pass * errors, sizes - to_warn * errors
    # At the last look, a large shift need only differ significantly from zero.
    too_long = (sizes > _SHIFT_THAT_MATTERS) & (
        lowest > (0 if is_last else _SHIFT_THAT_MATTERS / 2)
    )
    if too_long.any() or is_last or (highest < _SHIFT_THAT_MATTERS).all():
        return too_long, highest > 2 * _SHIFT_THAT_MATTERS
    return None
