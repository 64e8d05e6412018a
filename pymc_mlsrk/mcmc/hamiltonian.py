"""Hamiltonian trajectories on the approximate posterior, accepted by the true one.

The integrator is reversible and keeps volume under any force that depends on the position alone.
So the force may come from the Gaussian filter, while the Metropolis-Hastings rule uses the particle
filter's unbiased estimate (Duane et al., 1987; Liu, 2001). A poor force costs only speed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.mcmc.base import Info, Kernel, Randoms, accepts
from pymc_mlsrk.mcmc.warp import Warp
from pymc_mlsrk.posterior.density import State

#: The name of the proposal, and of its step size among a chain's scales.
HAMILTONIAN = "Hamiltonian"
#: From a position to a smooth log density and its gradient.
LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]

_STREAM = 3
# The range of the energy along a path: above which it is made again with half the step size, and
# above which it has diverged, as in Stan and PyMC.
_ROUGH, _DIVERGENT = 3.0, 1000.0
_MOST_STEPS, _MOST_HALVINGS = 256, 3
_JITTER = 0.5  # Of the duration, so that no direction always returns to where it began.


class Whitening:
    """Coordinates in which the posterior is near a standard normal.

    The image of a position under the `warp`, if there is one, is `centre + root @ whitened`.
    """

    def __init__(self, centre: np.ndarray, root: np.ndarray, warp: Warp | None = None) -> None:
        self.centre, self.root, self._inverse, self._warp = centre, root, np.linalg.inv(root), warp

    def whitened(self, position: np.ndarray) -> np.ndarray:
        """Return a position's coordinates."""
        image = self._warp(position)[0] if self._warp else position
        return self._inverse @ (image - self.centre)

    def position(self, whitened: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the position, and the log of the map's Jacobian but for a constant."""
        image = self.centre + self.root @ whitened
        if self._warp is None:
            return image, 0.0
        position, self._log_slopes, self._bends = self._warp.inverse(image)
        return position, -self._log_slopes.sum()

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient at the latest `position` into that of the whitened log density."""
        if self._warp is not None:
            gradient = gradient * np.exp(-self._log_slopes) - self._bends
        return gradient @ self.root


class Site(NamedTuple):
    """A position, and the approximate posterior there."""

    position: np.ndarray
    log_density: float
    gradient: np.ndarray


class Phase(NamedTuple):
    """A site in whitened coordinates, with what the dynamics need of it."""

    site: Site
    whitened: np.ndarray
    log_jacobian: float
    potential: float
    force: np.ndarray  #: Without that of a standard normal, which is integrated exactly.


class Path(NamedTuple):
    """A trajectory's outcome."""

    end: Phase | None  #: None if it may not be proposed.
    kinetic: float  #: The energy of the momentum that was drawn.
    kinetic_change: float
    acceptance: float  #: The probability, if the approximation were exact.
    steps: int
    halvings: int  #: Of the step size.
    has_diverged: bool = False

    @property
    def first_acceptance(self) -> float:
        """The acceptance that the full step size earned, by which it is tuned."""
        return 0.0 if self.halvings else self.acceptance


class Dynamics:
    """Hamiltonian dynamics on an approximate posterior, to which any correction is added.

    A step kicks, rotates and kicks again (Shahbaba et al., 2014). The rotation is the exact motion
    under a standard normal, so only the departure from one limits the step size.
    """

    def __init__(
        self, density: LogDensity, whitening: Whitening, correction: LogDensity | None = None
    ) -> None:
        self._density, self.whitening, self._correction = density, whitening, correction

    def site_at(self, position: np.ndarray) -> Site:
        """Evaluate the approximate posterior."""
        return Site(position, *self._density(position))

    def phase_of(self, site: Site) -> Phase:
        """Return the phase from which a trajectory starts."""
        whitened = self.whitening.whitened(site.position)
        return self._phase(site, whitened, self.whitening.position(whitened)[1])

    def phase_at(self, whitened: np.ndarray) -> Phase:
        """Return the phase at some coordinates."""
        position, log_jacobian = self.whitening.position(whitened)
        return self._phase(self.site_at(position), whitened, log_jacobian)

    def _phase(self, site: Site, whitened: np.ndarray, log_jacobian: float) -> Phase:
        position, log_density, gradient = site
        if self._correction is not None:
            value, slope = self._correction(position)
            log_density, gradient = log_density + value, gradient + slope
        force = self.whitening.pull_back(gradient) + whitened
        return Phase(site, whitened, log_jacobian, -log_density - log_jacobian, force)

    def follow(
        self, site: Site, step_size: float, duration: float, rng: np.random.Generator
    ) -> tuple[Phase, Path]:
        """Draw a momentum and a length; return the start and the trajectory.

        The step size is halved until the energy is steady, so that a chain does not stick where
        the posterior is narrow. That is reversible if the way back needs as many halvings
        (Bou-Rabee, Carpenter, Kleppe and Marsden, 2024).
        """
        duration *= 1 + _JITTER * (2 * rng.random() - 1)
        steps = min(math.ceil(duration / step_size), _MOST_STEPS)
        step_size, self._gradients = min(duration / steps, step_size), 0

        def attempt(phase: Phase, momentum: np.ndarray, n: int) -> tuple[Phase, np.ndarray] | None:
            limit = _ROUGH if n < _MOST_HALVINGS else _DIVERGENT
            return self._integrate(phase, momentum, step_size / 2**n, steps * 2**n, limit)

        with np.errstate(all="ignore"):
            start = self.phase_of(site)
            first = rng.standard_normal(len(start.whitened))
            kinetic = float(first @ first) / 2
            for halvings in range(_MOST_HALVINGS + 1):
                if outcome := attempt(start, first, halvings):
                    break
            else:
                return start, Path(
                    None, kinetic, 0, 0, self._gradients, halvings, has_diverged=True
                )
            end, last = outcome
            if any(attempt(end, -last, fewer) for fewer in range(halvings)):
                return start, Path(None, kinetic, 0, 0, self._gradients, halvings)
        kinetic_change = float(last @ last) / 2 - kinetic
        acceptance = math.exp(min(start.potential - end.potential - kinetic_change, 0))
        return start, Path(end, kinetic, kinetic_change, acceptance, self._gradients, halvings)

    def _integrate(
        self, phase: Phase, momentum: np.ndarray, step_size: float, steps: int, limit: float
    ) -> tuple[Phase, np.ndarray] | None:
        """Return the last phase and momentum, unless the energy's range reaches a limit.

        The range is the same from either end, so giving up keeps reversibility.
        """
        cosine, sine = math.cos(step_size), math.sin(step_size)
        lowest = highest = phase.potential + momentum @ momentum / 2
        for _ in range(steps):
            momentum, whitened = momentum + step_size / 2 * phase.force, phase.whitened
            phase = self.phase_at(cosine * whitened + sine * momentum)
            momentum = cosine * momentum - sine * whitened + step_size / 2 * phase.force
            self._gradients += 1
            energy = phase.potential + momentum @ momentum / 2
            lowest, highest = min(energy, lowest), max(energy, highest)
            if not highest - lowest < limit:
                return None
        return phase, momentum


class Trajectory(NamedTuple):
    """The record of one update.

    The approximation's *error* is the filter's estimate of the log-likelihood less its own.
    """

    start: Site
    path: Path
    start_error: float  #: NaN unless the end has the start's keys.
    end_error: float = math.nan  #: NaN if the filter did not run, and minus infinity if it died.


class CorrectedHamiltonian(Kernel):
    """Proposes the end of a trajectory, and accepts by one estimate of the true posterior.

    Parameters
    ----------
    density
        From a position and keys to the state under the true posterior.
    dynamics, duration
        The motion, and a trajectory's mean length in time.
    scales
        Holds the step size, which is read at each update.
    keeps_keys
        Whether a proposal keeps the state's keys, which another kernel must then renew.
    """

    def __init__(
        self,
        density: Callable[[np.ndarray, Sequence[int]], State | None],
        dynamics: Dynamics,
        duration: float,
        scales: Mapping[str, float],
        *,
        keeps_keys: bool = False,
    ) -> None:
        self._density, self._dynamics, self._duration = density, dynamics, duration
        self._scales, self._keeps_keys = scales, keeps_keys
        self._latest: tuple[State, Site] | None = None  # Spares a gradient.

    def __call__(self, state: State, randoms: Randoms) -> tuple[State, Info]:
        """Make one proposal."""
        if self._latest is None or self._latest[0] is not state:
            self._latest = state, self._dynamics.site_at(state.position)
        site, rng = self._latest[1], randoms.generator(_STREAM)
        start, path = self._dynamics.follow(site, self._scales[HAMILTONIAN], self._duration, rng)
        error = state.log_density - site.log_density if self._keeps_keys else math.nan
        record = Trajectory(site, path, error)
        if (end := path.end) is None:
            return state, Info(HAMILTONIAN, False, record)

        keys = state.keys if self._keeps_keys else randoms.keys
        if (proposed := self._density(end.site.position, keys)) is None:
            return state, Info(HAMILTONIAN, False, record._replace(end_error=-math.inf))
        gain = proposed.log_density - state.log_density
        record = record._replace(end_error=proposed.log_density - end.site.log_density)
        log_ratio = gain + end.log_jacobian - start.log_jacobian - path.kinetic_change
        if not accepts(log_ratio, randoms.exponential):
            return state, Info(HAMILTONIAN, False, record)
        self._latest = proposed, end.site
        return proposed, Info(HAMILTONIAN, True, record)


def trajectory_in(info: Info) -> Trajectory | None:
    """Return an update's trajectory, if it had one, also from within a `Composition`."""
    if info.proposal != HAMILTONIAN:
        return None
    return info.details if isinstance(info.details, Trajectory) else info.details[0].details
