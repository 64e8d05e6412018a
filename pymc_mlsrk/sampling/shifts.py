"""Estimate how far the time step moves a posterior, by the multilevel driver's own reweighting.

A coupled filter runs at some of a chain's states. Its two estimates, each over the state's own,
weight the state to a finer level and to the one below. The difference of the two weighted means is
a correction, and `telescope.py` extrapolates the corrections to continuous time.

A *shift* is the change in a posterior mean or sd, in sds.
"""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.adaptation.filter_settings import for_corrections
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.filtering.records import COARSE, FINE
from pymc_mlsrk.posterior.density import Density, State
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target
from pymc_mlsrk.telescope import Term, extrapolate, squared_error
from pymc_mlsrk.weights import WeightedSample, kish_ess, relative


class Shifts(NamedTuple):
    """How far the mean (first row) and the sd (second) of each quantity move."""

    sizes: np.ndarray
    errors: np.ndarray
    ratios: np.ndarray  #: By which each falls with a level.


class Quantities:
    """The coordinates that are judged, and the series whose filters move each.

    A variable's values for all subjects are judged by their mean shift: among hundreds of separate
    tests, some would always be undecided.
    """

    def __init__(self, target: Target) -> None:
        #: By series, the coordinates that its likelihood moves; or all, for all series as one.
        self.moved_by = [np.arange(target.size)]
        labels = list(enumerate(target.owners))
        if (structure := target.structure) is not None:
            self.moved_by = [np.append(structure.shared, n[n >= 0]) for n in structure.specific]
            for series, places in zip(target.series, structure.specific, strict=True):
                for place in places[places >= 0] if series.sde.subjects else ():
                    labels[place] = -1, target.owners[place]
        distinct = {label: n for n, label in enumerate(dict.fromkeys(labels))}
        self.names = [name for _, name in distinct]
        belongs = np.eye(len(distinct))[[distinct[label] for label in labels]]
        self.averages = belongs / belongs.sum(axis=0)


class Reweighting:
    """The calls of the filter that couples a level, so many `above` a chain's, to the next."""

    def __init__(self, chain: TunedChain, above: int) -> None:
        level, self._source = Level(paths=2, above=above), chain.density
        tuning = for_corrections(chain.target, level, chain.tuning)
        self.density = Density(chain.target, level, tuning.choice, counts=tuning.counts)
        # In the chain's order, so that the error allows for its autocorrelation.
        self._draws: list[int] = []
        self._positions: list[np.ndarray] = []
        self._log_weights: list[np.ndarray] = []  # By call, series and path.

    def call_at(self, draw: int, state: State, rng: np.random.Generator) -> None:
        """Run the filter with fresh keys at the state of the chain's draw with some number."""
        target, [keys] = self.density.target, self.density.draw_keys(rng, 1)
        parameters = target.parameters_at(state.position)
        if target.structure is None:
            logs = self.density.likelihood.estimate(parameters, keys).log_likelihoods
            weights = np.array([logs[:2]]) - state.log_likelihood
        else:
            every = np.ones(len(keys), bool)
            own = self._source.likelihood.by_series(parameters, state.keys, every)[:, 0, :1].copy()
            weights = self.density.likelihood.by_series(parameters, keys, every)[:, 0, :2] - own
        self._draws.insert(place := bisect.bisect(self._draws, draw), draw)
        self._positions.insert(place, state.position)
        self._log_weights.insert(place, np.where(weights < np.inf, weights, -np.inf))

    def effective_calls(self, path: int) -> float:
        """Return what the calls are worth under one path's weights, for the median series."""
        return float(np.median(kish_ess(relative(np.array(self._log_weights)[..., path], 0), 0)))

    def term(self, quantities: Quantities, centre: np.ndarray, sds: np.ndarray) -> Term:
        """Return the correction of each quantity's mean and sd, as the mean of a value a call.

        A panel's weights would vary as much as all its filters together. So each subject's step is
        shortened alone, and the corrections are added up, which is right to first order.
        """
        scores = (self._positions - centre) / sds
        moments, above = np.stack([scores, scores**2 / 2], axis=1), self.density.level.above
        by_call, logs = np.zeros_like(moments), np.array(self._log_weights)
        for series, places in enumerate(quantities.moved_by):
            values = moments[..., places].reshape(1, len(logs), -1)
            fine, coarse = (
                WeightedSample(values, logs[None, :, series, n]) for n in (FINE, COARSE)
            )
            own = Term(above, fine, coarse)
            by_call[..., places] += np.nan_to_num(own.value + own.influence()).reshape(
                len(logs), 2, -1
            )
        averaged = (by_call @ quantities.averages).reshape(1, len(logs), -1)
        return Term(above, WeightedSample(averaged, np.zeros((1, len(logs)))))


def shifts_from(
    levels: Sequence[Reweighting], quantities: Quantities, draws: np.ndarray, weak_order: float
) -> Shifts:
    """Return the shifts from the level of some draws to continuous time."""
    sds = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), np.inf)
    terms = [each.term(quantities, draws.mean(axis=0), sds) for each in levels]
    sizes, ratios, parts = extrapolate(0, terms, weak_order)
    return Shifts(*(each.reshape(2, -1) for each in (sizes, np.sqrt(squared_error(parts)), ratios)))
