"""Find a chain in the posterior's bulk from the particle filter's values alone."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_mlsrk.adaptation.filter_settings import chooses_particles, first_choice
from pymc_mlsrk.adaptation.panel.chain import PanelChain
from pymc_mlsrk.adaptation.panel.subjects import SharedDensity, settle_subjects
from pymc_mlsrk.adaptation.particle_count import MOST_CHANGE
from pymc_mlsrk.adaptation.record import Estimated, Paused, Record
from pymc_mlsrk.adaptation.search.modes import find_summits, meet_rivals
from pymc_mlsrk.adaptation.search.starts import CANDIDATES, candidates, first_state, prior_scales
from pymc_mlsrk.adaptation.search.summit import APART, Summit
from pymc_mlsrk.adaptation.search.trust_region import TrustRegion
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.model.key import PARTICLE_COUNTS, FilterChoice, nearest_count
from pymc_mlsrk.posterior.density import Density, State
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

_CLIMBS = 2, 5  # For each summit that is found, and at most. Each takes a hundred calls or more.
_FIRST_REGION = 0.1  # In the prior's scales: small enough not to reach across a valley.
SEARCH_SHARE = 0.6  #: Of warm-up's budget. The search ends once that is spent.
_MOST_TURNS = 16  # Of a panel's subjects and its shared coordinates.


def search_by_filter(
    kind: type[TunedChain],
    target: Target,
    level: Level,
    given: np.ndarray,
    record: Record,
    hints: Sequence[np.ndarray] = (),
) -> Paused[TunedChain]:
    """Return a chain at the heaviest summit. `hints` are more positions to start from."""
    density, state = yield from first_state(target, level, given, record)
    guided = Density(
        target, level, (yield from first_choice(target, level, state.position, record))
    )
    if renewed := guided(state.position, *guided.draw_keys(record.rng, 1)):
        density, state = guided, renewed
    starts = [
        state.position,
        *hints,
        *itertools.islice(candidates(target, given, record.rng), 1, CANDIDATES),
    ]
    root = _FIRST_REGION * np.diag(prior_scales(target, given))
    chain = kind.at_summit(density, Summit.at(state.position, 0.0, root), record.rng)
    chain.state = state
    if isinstance(chain, PanelChain):
        yield from _search_panel(chain, starts, record)
        return chain

    summits = yield from _summits(density, starts, state, root, record)
    density, summits[0] = yield from _with_enough_particles(density, state, summits[0], record)
    for summit in summits:
        if (there := kind.at_summit(density, summit, record.rng)).renew_estimate(record.rng):
            yield from meet_rivals(there, summit, summits, record)
            return there
    return chain  # The filter seldom survives, and warm-up will give it more particles.


def _summits(
    density: Estimated,
    starts: Sequence[np.ndarray],
    first: State,
    root: np.ndarray,
    record: Record,
) -> Paused[list[Summit]]:
    """Return the summits, given the state of the `first` start, under whose keys all compare."""

    def height_at(position: np.ndarray) -> Paused[float]:
        return (yield from record.run(density, position, first.keys)).log_density

    def climb_from(start: np.ndarray, known: Sequence[Summit]) -> Paused[Summit | None]:
        def is_known(centre: np.ndarray) -> bool:  # A region's centre wanders within the bulk.
            return any(each.distance(centre) < APART + 2 * len(root) ** 0.5 for each in known)

        state = yield from record.run(density, start, first.keys)
        region = TrustRegion(density, state, root, record)
        summit = yield from region.climb(lambda x: record.spent > SEARCH_SHARE or is_known(x))
        return None if is_known(summit.centre) else summit

    return (yield from find_summits(starts, height_at, climb_from, _CLIMBS, record))


def _with_enough_particles(
    density: Density, state: State, summit: Summit, record: Record
) -> Paused[tuple[Density, Summit]]:
    """Climb on with more particles, while the filter's noise keeps the trust region tempered."""
    target, level, state = density.target, density.level, state._replace(position=summit.position)
    region = TrustRegion(density, state, summit.root, record)
    yield from region.climb(lambda _: True)
    while region.is_noisy and chooses_particles(target) and record.spent < SEARCH_SHARE:
        guide, *_ = yield from first_choice(target, level, summit.position, record)
        count = MOST_CHANGE * density.choice.particles
        if count > PARTICLE_COUNTS[-1]:
            break
        density = Density(target, level, FilterChoice(guide, nearest_count(guide, count)))
        region = TrustRegion(density, region.state, region.root, record)
        summit = yield from region.climb(lambda _: record.spent > SEARCH_SHARE)
    return density, summit


def _search_panel(chain: PanelChain, starts: Sequence[np.ndarray], record: Record) -> Paused[None]:
    """Climb in the shared coordinates with every subject at its prior's mode. Then take turns.

    In a turn each subject walks towards its own data and its surrogate is fitted there. The shared
    coordinates then climb again, with the subjects following.
    """

    def move_to(summit: Summit, density: SharedDensity) -> None:
        chain.retune(replace(chain.present, centre=summit.centre, covariance=summit.covariance))
        chain.state = chain.panel(density.whole(summit.centre), chain.state.keys) or chain.state

    shared, root = chain.tuning.shared, np.linalg.cholesky(chain.tuning.covariance)
    alike = SharedDensity(chain, np.zeros_like(chain.normal.mean), keeps_keys=False)
    for summit in (
        yield from _summits(alike, [x[shared] for x in starts], chain.state, root, record)
    )[:1]:
        move_to(summit, alike)
    gains = [math.inf]
    # With many subjects a turn goes only part of the way, so two in a row must gain little.
    while (
        max(gains[-2:]) > 2 * (2 + len(shared))
        and len(gains) <= _MOST_TURNS
        and record.spent < SEARCH_SHARE
    ):
        yield from settle_subjects(chain, record)
        residuals = chain.normal.residuals(chain.panel.structure.split(chain.state.position))
        following = SharedDensity(chain, residuals, keeps_keys=True)
        start = yield from record.run(following, chain.state.position[shared], chain.state.keys)
        region = TrustRegion(following, start, np.linalg.cholesky(chain.tuning.covariance), record)
        move_to(
            (summit := (yield from region.climb(lambda _: record.spent > SEARCH_SHARE))), following
        )
        gains.append(summit.log_density - start.log_density)
