"""The settings of Hamiltonian trajectories, and their fit to the trajectories that a chain made."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mlsrk.adaptation.correction import Correction
from pymc_mlsrk.adaptation.skew import fit_warp
from pymc_mlsrk.mcmc.hamiltonian import Dynamics, Site, Whitening
from pymc_mlsrk.mcmc.warp import Warp

#: The mean acceptance that the integrator's error alone should leave. It is above NUTS's 0.8, since
#: a rejection also wastes a filter call.
TARGET_ACCEPT = 0.9
#: A quarter of a standard normal's period, pi / 2, gives an independent draw. A little more makes
#: up for rejections; at 2, variances mixed three times as slowly as means.
DURATION = 1.8
_SETTING_OUT = 80_000  # Python's work for a trajectory besides its steps, as timed.
_OLD_DRAWS = 8  # What the metric so far is worth, beside new draws with their gradients.
_LONGEST_SCORE = 3.0  # In median lengths. A normal posterior's are hardly ever so long.
_SLOW = 0.95  # The quantile of the coordinates' spreads that sets the duration.


@dataclass(frozen=True)
class Trajectories:
    """How a chain makes trajectories. The shape is of the coordinates that `proposed` picks."""

    #: Of each SDE's Gaussian filter. They may be coarser than the chain's. With none, trajectories
    #: follow the prior and the correction alone.
    levels: tuple[int, ...]
    gradient_work: float
    centre: np.ndarray
    root: np.ndarray  #: Of the inverse mass matrix.
    correction: Correction | None = None  #: It is added to the approximate posterior.
    step_size: float = 0.5
    duration: float = DURATION
    share: float = 1.0  #: Of the updates. The others propose without the approximation.
    moves_subjects: bool = True  #: Otherwise a panel's subjects only follow the shared coordinates.
    warp: Warp | None = None  #: The centre and the root are those of the images under it.
    is_exact: bool = False  #: Whether, at these levels, the Gaussian filter is the true likelihood.

    def whitening(self) -> Whitening:
        """Return the map of the coordinates that the shape describes."""
        return Whitening(self.centre, self.root, self.warp)

    @property
    def work(self) -> float:
        """The mean cost of a trajectory, in units of about a nanosecond."""
        return _SETTING_OUT + self.gradient_work * (self.duration / self.step_size + 0.5)


def with_warp(settings: Trajectories, draws: np.ndarray) -> Trajectories:
    """Take the skew out of draws. A warp leaves the bulk in place, so the metric still serves."""
    moves = int(np.diff(draws, axis=0).any(axis=1).sum())
    return replace(settings, warp=fit_warp(draws, moves))


def with_metric(settings: Trajectories, dynamics: Dynamics, sites: Sequence[Site]) -> Trajectories:
    """Fit the centre, the metric and the duration to draws, and the gradients there.

    The metric minimises the Fisher divergence from a standard normal (Seyboldt, Carlson and
    Carpenter, 2026). For a normal posterior it is exact from any draws that span the space.
    """
    phases = [dynamics.phase_of(site) for site in sites if site.log_density > -math.inf]
    if len(phases) < 2:
        return settings
    size, whitened = len(settings.centre), np.array([phase.whitened for phase in phases])
    draws = whitened[:, :size]
    scores = np.array([phase.force[:size] for phase in phases]) - draws
    weights = _score_weights(scores)
    of_draws, of_scores = _covariance(draws, weights), _covariance(scores, weights)
    # The geometric mean of the first and the inverse of the second.
    lower = np.linalg.cholesky(of_draws)
    values, axes = np.linalg.eigh(lower.T @ of_scores @ lower)
    change = lower @ axes / np.maximum(values, np.finfo(float).eps * values.max(initial=0)) ** 0.25
    root, shift = settings.root @ change, draws.mean(axis=0)

    # Where the posterior is not normal, a coordinate ranges further than the metric says.
    spreads = (draws @ settings.root.T).std(axis=0) / np.linalg.norm(root, axis=1)
    groups = [each for each in (spreads, whitened[:, size:].std(axis=0)) if each.size]
    slowness = max([1.0, *(float(np.quantile(each, _SLOW)) for each in groups)])
    centre = settings.centre + settings.root @ shift
    return replace(settings, centre=centre, root=root, duration=DURATION * slowness)


def _score_weights(scores: np.ndarray) -> np.ndarray:
    """Return weights under which no draw's gradient counts for more than a few typical ones.

    A funnel's gradients have no variance. A few draws from its neck would otherwise shrink the
    metric everywhere, although the halving of steps already serves that place.
    """
    squares = ((scores - np.median(scores, axis=0)) ** 2).sum(axis=1)
    most = _LONGEST_SCORE**2 * np.median(squares)
    return np.divide(most, squares, out=np.ones_like(squares), where=(squares > most) & (most > 0))


def _covariance(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a weighted covariance, shrunk towards the identity, which is the metric so far."""
    centred = values - np.average(values, axis=0, weights=weights)
    total = centred.T @ (weights[:, None] * centred) + _OLD_DRAWS * np.eye(values.shape[1])
    return total / (weights.sum() + _OLD_DRAWS)
