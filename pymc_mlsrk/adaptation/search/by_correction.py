"""Where the Gaussian filter alone misleads, fit its correction before any trajectory is made.

It starts from the normal law that the particle filter's own search has found. Each round runs the
filter at draws from that law, fits the correction to all the draws so far, and moves the law to the
summit of the corrected density. So a false ridge is measured before a chain can follow it.
"""

from __future__ import annotations

import math

import numpy as np

from pymc_mlsrk.adaptation.correction import Errors, Measured
from pymc_mlsrk.adaptation.record import Paused, Record
from pymc_mlsrk.adaptation.search.ascent import ascend
from pymc_mlsrk.adaptation.trajectories import Trajectories
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.mcmc.hamiltonian import LogDensity
from pymc_mlsrk.posterior.approximate import ApproximatePosterior

_DRAWS = 4  # In a round, for each coordinate and four more. Half of them still give the slope.
#: The share of its precision with which the last law holds the next one near, and which the next
#: one keeps at least. It exceeds a correction's convexity, so that there is always a summit.
_PULL = 0.4
#: The share of the Gaussian filter's miss under which a quadratic alone takes its place. That fits
#: a normal law's draws well, but knows nothing of the tails beyond them.
_CLEARLY_BETTER = 0.7


def add_corrected_trajectories(chain: TunedChain, record: Record) -> Paused[list[Measured]]:
    """Give a chain trajectories if some correction can be fitted; return the errors measured.

    The correction is added to the approximate posterior, or to the prior alone. The rounds end at
    two draws near the bulk for each of its coefficients, or with the budget.
    """
    approximation, density = chain.target.approximation, chain.density
    assert approximation is not None
    centre, root = chain.tuning.centre, np.linalg.cholesky(chain.tuning.covariance)
    size, own = len(centre), tuple(chain.level.number_for(f.sde) for f in approximation.filters)
    measured: dict[tuple[int, ...], list[Measured]] = {(): [], own: []}
    count, settings = _DRAWS * (size + 4), None

    def misfit(levels: tuple[int, ...]) -> float:
        return Errors.of(measured[levels]).misfit(root, is_whole=not levels)

    while True:
        draws = centre + record.rng.standard_normal((count, size)) @ root.T
        for position, keys in zip(draws, density.draw_keys(record.rng, count), strict=True):
            state = yield from record.run(density, position, keys)
            for levels, errors in measured.items():
                record.charge((posterior := approximation.at(levels)).value_work)
                error = state.log_density - posterior.value(position)
                errors.append(Measured(position, error, density.choice, state.log_density))

        levels = () if misfit(()) < _CLEARLY_BETTER * misfit(own) else own
        posterior = approximation.at(levels)
        correction = Errors.of(measured[levels]).fitted(np.arange(size), root, is_whole=not levels)
        if correction is None:
            break

        centre, root = yield from _next_law(posterior, correction, centre, root, record)
        settings = Trajectories(levels, posterior.work, centre, root, correction)
        near_the_bulk = np.nansum(Errors.of(measured[levels]).weights ** 2)
        if near_the_bulk > (size + 1) * (size + 2) or record.spent > 1:
            break
    if settings is None:
        return []
    chain.retune(chain.present.with_trajectories(settings))
    return measured[settings.levels]


def _next_law(
    posterior: ApproximatePosterior,
    correction: LogDensity,
    centre: np.ndarray,
    root: np.ndarray,
    record: Record,
) -> Paused[tuple[np.ndarray, np.ndarray]]:
    """Return the centre and the root of the normal law at the corrected density's summit."""

    def held(whitened: np.ndarray) -> tuple[float, np.ndarray]:
        record.charge(posterior.work)
        position = centre + root @ whitened
        (value, gradient), (added, slope) = posterior(position), correction(position)
        pull = _PULL * whitened
        return value + added - pull @ whitened / 2, (gradient + slope) @ root - pull

    summit = yield from ascend(held, np.zeros(len(root)), np.eye(len(root)))
    if summit.log_density == -math.inf:
        return centre, root
    variances, axes = np.linalg.eigh(summit.covariance)
    precisions = np.maximum(1 / variances - _PULL, _PULL)
    return centre + root @ summit.position, root @ axes / np.sqrt(precisions)
