"""Search in a panel's subjects, or in its shared coordinates with the subjects following."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_mlsrk.adaptation.panel.chain import PanelChain, adapt_scales
from pymc_mlsrk.adaptation.particle_count import LUCK
from pymc_mlsrk.adaptation.record import Paused, Record
from pymc_mlsrk.adaptation.search import modes
from pymc_mlsrk.adaptation.search.summit import APART
from pymc_mlsrk.mcmc.panel.conditional import Conditional
from pymc_mlsrk.mcmc.panel.subjects import SubjectUpdates
from pymc_mlsrk.posterior.density import State

_SWEEPS = 20  # In a block, after which the log density is compared. A walk finds any scale in two.
_MOST_BLOCKS = 50


class SharedDensity:
    """The density of the shared coordinates, at fixed residuals of the subjects.

    Its "prior" is that of the shared coordinates alone, and its "likelihood" is all the rest.
    """

    def __init__(self, chain: PanelChain, residuals: np.ndarray, *, keeps_keys: bool) -> None:
        self._panel, self._residuals, density = chain.panel, residuals, chain.density
        self._kept, shared = chain.state.keys if keeps_keys else None, chain.tuning.shared
        self.choice, self.work = density.choice, density.work
        self.discrete, self.is_spread = density.discrete[shared], density.is_spread[shared]

    def draw_keys(self, rng: np.random.Generator, count: int) -> Sequence[Sequence[int]]:
        """Return the chain's keys, if it keeps them, or fresh ones."""
        return [self._kept] * count if self._kept else self._panel.density.draw_keys(rng, count)

    def whole(self, shared: np.ndarray) -> np.ndarray:
        """Return the whole position."""
        shared = np.where(self.discrete, np.rint(shared), shared)
        specific = self._panel.conditional(shared).specific(self._residuals)
        return self._panel.structure.join(shared, specific)

    def __call__(self, shared: np.ndarray, /, keys: Sequence[int]) -> State | None:
        """Return the state, or None where the density is zero."""
        panel = self._panel
        with np.errstate(all="ignore"):
            if not panel.target.allows_discrete(position := self.whole(shared)):
                return None
            point = panel.evaluate(position, np.array(keys))
            log_prior = float(point.outputs[panel.structure.shared_terms].sum())
            rest = point.state.log_density + panel.conditional(shared).log_scale - log_prior
        state = point.state._replace(keys=keys, log_prior=log_prior, log_likelihood=rest)
        return state if math.isfinite(rest) else None


def _walk(
    chain: PanelChain, state: State, scales: np.ndarray, record: Record
) -> Paused[list[State]]:
    """Let each subject walk, and adapt its scale, until the log density stops rising."""
    kernel, height = SubjectUpdates(chain.panel, scales, independent_share=0.0), -math.inf
    first_specific = chain.panel.structure.specific[:, 0]
    for _ in range(_MOST_BLOCKS):
        states = []
        for keys in chain.density.draw_keys(record.rng, _SWEEPS):
            state, info = kernel.sweep(state, np.array(keys), record.rng)
            adapt_scales(scales, info.details)
            states.append(state)
            record.charge(chain.density.work)
            yield None
        before, height = height, float(np.mean([each.log_density for each in states]))
        # A subject whose every step is rejected has yet to find its scale.
        ranges = np.ptp([each.position for each in states], axis=0)[first_specific]
        stood_still = np.mean((ranges == 0) & (first_specific >= 0))
        if not height > before + math.sqrt(chain.target.size) and stood_still < 1 / 10:
            break
    return states


def settle_subjects(chain: PanelChain, record: Record) -> Paused[None]:
    """Bring each subject to its own data, and fit its surrogate there."""
    states = yield from _walk(chain, chain.state, chain.subject_scales, record)
    chain.state, positions = states[-1], np.array([each.position for each in states])
    chain.retune(chain.with_surrogate(chain.present, positions, record.rng))


def other_mode(chain: PanelChain, draws: np.ndarray, record: Record) -> Paused[np.ndarray | None]:
    """Return a position at which some subjects are in a mode of their own that the draws miss.

    Given the shared coordinates the subjects are independent, so all are searched at once. Each
    walks from a draw of its prior: the best beyond a valley, or else any.
    """
    panel, structure, (position, keys, *_) = chain.panel, chain.panel.structure, chain.state
    shared, own = position[structure.shared], structure.split(position)
    if not structure.is_specific.any():
        return None

    def heights(specific: np.ndarray) -> np.ndarray:
        record.charge(chain.density.work)
        with np.errstate(all="ignore"):
            return panel.log_posteriors(structure.join(shared, specific), keys)

    def is_parted(specific: np.ndarray, there: np.ndarray) -> np.ndarray:
        return heights((specific + own) / 2) < np.minimum(there, here) - LUCK

    surrogate, here = chain.tuning.surrogate, heights(own)
    blind = replace(surrogate, pull=0 * surrogate.pull, curvature=0 * surrogate.curvature)
    prior, starts = Conditional(structure, blind)(shared), own.copy()
    best = np.full(len(own), np.nan)
    for _ in range(_SWEEPS):
        there = heights(drawn := prior.specific(record.rng.standard_normal(own.shape)))
        scores = np.where(is_parted(drawn, there), there, -np.inf)
        is_better = (there > -np.inf) & ~(best >= scores)
        starts[is_better], best[is_better] = drawn[is_better], scores[is_better]
        yield None

    if (state := panel(structure.join(shared, starts), keys)) is None:
        return None
    states = yield from _walk(chain, state, np.ones(len(own)), record)
    there = heights(ends := structure.split(states[-1].position))
    seen = structure.split(draws)
    is_far = (abs(ends - seen.mean(axis=0)) > APART * seen.std(axis=0)).any(axis=1)
    has_mass = there > here + math.log(modes.OPTIONS.worth_a_warning)
    is_missed = is_far & has_mass & is_parted(ends, there)
    return (
        structure.join(shared, np.where(is_missed[:, None], ends, own)) if is_missed.any() else None
    )
