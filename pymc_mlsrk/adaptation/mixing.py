"""Judge a chain's proposals by how far they move it for their work, and share the updates out."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pymc_mlsrk.adaptation.tuning import Tuning
from pymc_mlsrk.mcmc.hamiltonian import HAMILTONIAN
from pymc_mlsrk.mcmc.proposals import CRANK_NICOLSON, WALK


@dataclass(frozen=True)
class MixingOptions:
    """The *blind* proposals are those that make no use of the approximation."""

    least_share: float = 0.1  #: Of the blind updates, for the worse of the two proposals.
    #: The blind proposals' work, beside that of the trajectories: while both are being measured,
    trial_work: float = 0.2
    safety_work: float = 0.05  #: and afterwards, as a way out of a trap.
    longest_stay: float = 5.0  #: In mean stays at a position. By chance, one in 150 is longer.
    fewest_moves: int = 10  #: Accepted blind proposals, without which they cannot be judged better.
    #: For each coordinate, the factor by which trajectories may seem dearer and still be kept.
    #: Blind proposals stick in the tails, so they mix more slowly than their mean squared jump
    #: says: 1.5 times with 6 coordinates, and 4 or 5 times with 13.
    benefit_of_doubt: float = 0.4
    least_doubt: float = 1.5
    #: The most that is believed, in updates: a chain that stood still is slow, and not dead.
    longest_autocorrelation: float = 100.0


OPTIONS = MixingOptions()


def autocorrelation(squared_jumps: np.ndarray) -> float:
    """Return the slowest coordinate's integrated autocorrelation time, in updates.

    With lag-one autocorrelation r, the mean squared jump is 2 (1 - r) variances, and an
    autoregression's time is (1 + r) / (1 - r).
    """
    return float(max(4 / max(squared_jumps.min(), 1 / 1000) - 1, 1.0))


def with_best_proposal(tuning: Tuning, positions: np.ndarray, names: np.ndarray) -> Tuning:
    """Favour the blind proposal with the larger squared jumps, and estimate the mixing time.

    `names` has the proposal that led to each position after the first.
    """
    squares = tuning.proposed(np.diff(positions, axis=0) ** 2) / tuning.covariance.diagonal()
    walk, crank_nicolson = (
        squares[names == name].sum() / (np.sum(names == name) + 1)
        for name in (WALK, CRANK_NICOLSON)
    )
    share = crank_nicolson**2 / (walk**2 + crank_nicolson**2 + math.ulp(0))
    return replace(
        tuning,
        crank_nicolson_share=float(np.clip(share, OPTIONS.least_share, 1 - OPTIONS.least_share)),
        autocorrelation=autocorrelation(tuning.squared_jumps(positions, np.full(len(names), True))),
    )


def work_against_sticking(positions: np.ndarray) -> float:
    """Return the blind proposals' work, which grows with the time that a chain spent stuck."""
    moves = np.flatnonzero(np.diff(positions, axis=0).any(axis=1))
    stays = np.diff([-1, *moves, len(positions) - 1])
    stuck = np.maximum(stays - OPTIONS.longest_stay * stays.mean(), 0).sum() / len(positions)
    return OPTIONS.safety_work + stuck


def with_blind_work(tuning: Tuning, blind_work: float, filter_work: float) -> Tuning:
    """Return the settings under which blind proposals take so much of the trajectories' work."""
    settings = tuning.trajectories
    assert settings is not None
    share = 1 / (1 + blind_work * (1 + settings.work / filter_work))
    return replace(tuning, trajectories=replace(settings, share=max(share, OPTIONS.trial_work)))


def with_best_kernel(
    tuning: Tuning, positions: np.ndarray, names: np.ndarray, filter_work: float, blind_work: float
) -> Tuning:
    """Drop the trajectories if they jump less far for their work, or give them their share."""
    settings, is_trajectory = tuning.trajectories, names == HAMILTONIAN
    assert settings is not None
    shared = with_blind_work(tuning, blind_work, filter_work)
    blind_moves = np.diff(positions, axis=0)[~is_trajectory].any(axis=1).sum()
    if blind_moves < OPTIONS.fewest_moves or not is_trajectory.any():
        return shared
    own, blind = (tuning.squared_jumps(positions, each) for each in (is_trajectory, ~is_trajectory))
    doubt = max(OPTIONS.benefit_of_doubt * len(tuning.centre), OPTIONS.least_doubt)
    if (1 + settings.work / filter_work) * autocorrelation(own) > doubt * autocorrelation(blind):
        reason = "In warm-up, other proposals mixed faster than trajectories for the same work."
        dropped = replace(tuning, trajectories=None, objection=reason)
        return replace(dropped, autocorrelation=autocorrelation(blind))
    assert shared.trajectories is not None
    share = shared.trajectories.share
    return replace(shared, autocorrelation=autocorrelation(share * own + (1 - share) * blind))
