"""Decide whether the time step biases a chain's posterior, within a share of the run's work."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_mlsrk.adaptation.record import Paused, Record
from pymc_mlsrk.adaptation.tails import finds_hidden_mass, probe_positions
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.warmup import DEFAULT_LENGTH
from pymc_mlsrk.filtering.records import COARSE, FINE
from pymc_mlsrk.memory import check_memory
from pymc_mlsrk.model.inputs.grid import MAX_LEVEL
from pymc_mlsrk.model.series import by_sde
from pymc_mlsrk.posterior.density import Density, State
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.sampling.shifts import Quantities, Reweighting, Shifts, shifts_from
from pymc_mlsrk.schemes import advise_implicit


@dataclass(frozen=True)
class CheckOptions:
    """Shifts are in posterior sds."""

    #: Of the draws' work. With the guide's check, that is a fifth of a whole default run.
    share: float = 0.2
    #: About a second. A short run's check may take this, up to what a default run's would.
    short_run_work: float = 1e9
    matters: float = 1 / 3  #: A 95% interval then misses twice as often on one side.
    advised: float = 0.1  #: About the Monte Carlo error of a default run's quantiles.
    #: The least levels advised for a posterior that is cut off. One doubles the limit of stability,
    #: which seldom uncovers a whole tail.
    past_a_cut: int = 4
    errors_to_pass: float = 1.5  #: Standard errors, by which every shift must be below `matters`.
    #: Those by which one must be above half of it. Many variables then raise no false alarm.
    errors_to_warn: float = 3.0
    quiet: float = 0.25  #: An estimator variance that leaves the weights 60% of their worth.
    #: Effective calls for a verdict. With fewer, the rare ones that carry a shift may be missing.
    fewest_calls: int = 16


OPTIONS = CheckOptions()
_REFINE = "call ml.refine(trace) for the continuous-time answer."
_UNDECIDED = "The time step is too long, or may be: its check could not tell, because"


def side_rng(chain: TunedChain) -> np.random.Generator:
    """Return random numbers that the chain's seed fixes, and that the chain never uses."""
    return np.random.default_rng(np.random.SeedSequence(chain.seed).spawn(1)[0])


def check_budget(work_per_draw: float, draws: int) -> float:
    """Return the work that the check of a run may take."""
    allowed = OPTIONS.share * work_per_draw
    return max(allowed * draws, min(allowed * DEFAULT_LENGTH, OPTIONS.short_run_work))


class StepCheck:
    """A sequential test of a chain's level against finer ones. It leaves the chain as it was.

    Parameters
    ----------
    chain
        A chain that has warmed up.
    states
        Typical ones of it. More may be appended while the check runs.
    record
        It holds the check's budget, and its random numbers.
    """

    def __init__(self, chain: TunedChain, states: Sequence[State], record: Record) -> None:
        self._chain, self._states, self._record = chain, states, record
        self._rng, self._quantities = record.rng, Quantities(chain.target)
        self.shifts: Shifts | None = None  #: As last estimated.
        self.is_decided = False

    def warning(self) -> Paused[str | None]:
        """Return a warning unless the step is short enough."""
        target, finer = self._chain.target, [above for above in (1, 2) if self._fits(above)]
        if not target.size:
            return None
        if not finer:
            return f"{_UNDECIDED} the next level is too large to run. Compare with a lower level."
        if len(np.unique(self._draws(), axis=0)) < 4 and not target.discrete.all():
            return f"{_UNDECIDED} the chain hardly moved. Raise tune, or {_REFINE}"
        for forcing in target.forcing_at(self._draws()):
            numbers = [forcing.sde.numerics.level + above for above in finer]
            if not any(forcing.error_at(n).is_resolved(OPTIONS.matters) for n in numbers):
                self.is_decided = True
                return forcing.describe(numbers[-1], OPTIONS.matters)
        is_cut_off = yield from self._is_cut_off(finer[-1])
        # Two levels can agree by chance, but a noisy filter needs all its calls for one.
        compared = finer[: 2 if self._chain.tuning.estimator_variance < OPTIONS.quiet else 1]
        levels = [Reweighting(self._chain, above) for above in compared]
        too_long, in_doubt = yield from self._compare(levels)
        self.is_decided = bool(is_cut_off or too_long.any() or not in_doubt)
        if is_cut_off or too_long.any():
            return self._describe(too_long, is_cut_off)
        if in_doubt:
            return (
                f"{_UNDECIDED} the filter is too noisy for its share of this run. Compare with a "
                f"run at {self._named(2)}, or {_REFINE}"
            )
        return None

    def _draws(self) -> np.ndarray:
        return np.array([state.position for state in self._states])

    def _fits(self, above: int) -> bool:
        """Return whether a level is within the limits on steps and on memory."""
        pairs = zip(self._chain.target.series, self._chain.density.choices, strict=True)
        try:
            sizes = (
                s.sde.compiled(c[0]).guide_size(s.grid(s.sde.numerics.level + above))
                for s, c in pairs
            )
            check_memory(2 * sum(sizes), "", "")
        except ValueError:
            return False
        return True

    def _is_cut_off(self, above: int) -> Paused[bool]:
        """Return whether a finer level has mass beyond the draws, as far as half the work shows."""
        chain, record, tuning = self._chain, self._record, self._chain.tuning
        finer = Density(chain.target, Level(above=above), tuning.choice, counts=tuning.counts)

        def height(density: Density, position: np.ndarray, repeats: int) -> Paused[float]:
            if record.spent > 1 / 2:
                return -math.inf
            return (yield from record.mean(density, position, repeats))

        own, other = (functools.partial(height, each) for each in (chain.density, finer))
        positions = probe_positions(chain.target, tuning.folded(self._draws()))
        return (yield from finds_hidden_mass(own, other, positions, OPTIONS.matters / 2))

    def _compare(self, levels: Sequence[Reweighting]) -> Paused[tuple[np.ndarray, bool]]:
        """Return which shifts matter, and whether another seems to, or may be twice as large.

        The calls double until the test decides. Each level gets the same work.
        """
        order = min(series.sde.weak_order for series in self._chain.target.series)
        calls, made = 2 * OPTIONS.fewest_calls, 0
        while True:
            while made < calls and (self._record.spent < 1 or made < OPTIONS.fewest_calls):
                draw = int(self._rng.integers(len(self._states)))
                for level in levels[: 1 + made % 2]:
                    level.call_at(draw, self._states[draw], self._rng)
                    self._record.charge(level.density.work)
                    yield None
                made += 1
            is_last, calls = self._record.spent >= 1, 2 * calls
            self.shifts = shifts_from(levels, self._quantities, self._draws(), order)
            # The first coarse path is of the chain's level, so only noise makes it uneven.
            effective = levels[0].effective_calls(COARSE)
            too_long, highest = _bounds(self.shifts, effective, is_last)
            if levels[0].effective_calls(FINE) == 0:  # Every finer filter died.
                highest = math.inf
            if too_long.any() or is_last or highest < OPTIONS.matters:
                largest = max(self.shifts.sizes.max(), highest / 2)
                return too_long, bool(largest > OPTIONS.matters)

    def _describe(self, too_long: np.ndarray, is_cut_off: bool) -> str:
        assert self.shifts is not None
        sizes, _, ratios = self.shifts
        worst = np.unravel_index(
            (sizes * too_long if too_long.any() else sizes).argmax(), sizes.shape
        )
        fault = (
            f"a shorter one moves the posterior of {self._quantities.names[worst[1]]!r} by about "
            f"{sizes[worst]:.1f} sd, or more if the scheme is near its limit of stability"
            if too_long.any()
            else "a shorter one reaches parameters that this one rules out, as at a scheme's limit "
            "of stability"
        )
        needed = round(math.log(max(sizes[worst] / OPTIONS.advised, 2), ratios[worst]))
        advised = self._named(max(needed, OPTIONS.past_a_cut * is_cut_off))
        stiff = advise_implicit(s.sde.numerics.scheme.name for s in self._chain.target.series)
        return f"The time step is too long: {fault}. Set at least {advised}, or {_REFINE}{stiff}"

    def _named(self, above: int) -> str:
        return " and ".join(
            f"level={min(group[0].sde.numerics.level + above, MAX_LEVEL)} in {name!r}"
            for name, group in by_sde(self._chain.target.series).items()
            if not group[0].sde.has_exact_steps
        )


def _bounds(shifts: Shifts, effective: float, is_last: bool) -> tuple[np.ndarray, float]:
    """Return which shifts clearly matter, and how large the largest may be."""
    sizes, errors, _ = shifts
    if effective < OPTIONS.fewest_calls / (2 if is_last else 1):
        return np.zeros(sizes.shape, bool), math.inf
    # The errors rest on few effective calls at first, so Student's quantiles replace the normal's.
    chances = special.ndtr([OPTIONS.errors_to_pass, OPTIONS.errors_to_warn])
    to_pass, to_warn = special.stdtrit(effective - 1, chances)
    # At the last look, a large shift need only differ significantly from zero.
    is_clear = sizes - to_warn * errors > (0 if is_last else OPTIONS.matters / 2)
    return (sizes > OPTIONS.matters) & is_clear, float((sizes + to_pass * errors).max())
