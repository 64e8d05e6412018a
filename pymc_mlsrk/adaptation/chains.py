"""The kinds of chain, and how one is started from known settings or resumed."""

from __future__ import annotations

import numpy as np

from pymc_mlsrk import legacy
from pymc_mlsrk.adaptation.joint import JointChain
from pymc_mlsrk.adaptation.panel.chain import PanelChain
from pymc_mlsrk.adaptation.record import Record, finished
from pymc_mlsrk.adaptation.search.starts import NoStartError, first_state
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.tuning import Snapshot, Tuning
from pymc_mlsrk.posterior.density import State
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

#: A target gets the first of these that suits it.
CHAINS: list[type[TunedChain]] = [PanelChain, JointChain]


def kind_of_chain(target: Target, tuning: Tuning | None = None) -> type[TunedChain]:
    """Return the kind of chain for a target, among those that can use any settings given."""
    usable = (each for each in CHAINS if tuning is None or isinstance(tuning, each.tuning_type))
    return next(each for each in usable if each.suits(target))


def start_chain(
    target: Target, level: Level, position: np.ndarray, rng: np.random.Generator, tuning: Tuning
) -> TunedChain:
    """Return a chain at a typical position, as where a neighbouring level has warmed up."""
    kind = kind_of_chain(target, tuning)
    chain = kind(target, level, tuning, State.dead(position, []), int(rng.integers(2**63)))
    if not chain.renew_estimate(rng):
        if level.is_approximate:
            raise NoStartError("The Gaussian filter has no density at a typical position.")
        _, chain.state = finished(first_state(target, level, position, Record(rng)))
        if not chain.renew_estimate(rng):
            raise NoStartError(f"Every particle dies at level {level.number}: use finer levels.")
    return chain


def resume_chain(target: Target, level: Level, snapshot: Snapshot) -> TunedChain:
    """Return a chain that goes on exactly as the one that gave the snapshot would have.

    If its keys stand for a former filter, it goes on with fresh ones, and with today's filter.
    """
    chain = kind_of_chain(target, snapshot.tuning)(target, level, *snapshot)
    if not level.is_approximate and legacy.has_former_filters(target.series, chain.state.keys):
        chain.renew_estimate(np.random.default_rng(np.abs(chain.state.keys)))
    return chain
