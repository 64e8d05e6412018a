"""A panel's evidence and score: importance sampling within importance sampling.

For each draw of the shared coordinates, each subject's own are integrated out by draws from its
conditional law. Every factor is unbiased, and so is any product of them (Tran et al., 2013).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaln, logsumexp, softmax

from pymc_mlsrk import compat
from pymc_mlsrk.checking.posterior import Posterior
from pymc_mlsrk.checking.progress import Bar
from pymc_mlsrk.checking.proposal import WORST_K, Mean
from pymc_mlsrk.errors import warn
from pymc_mlsrk.filtering.records import FINE
from pymc_mlsrk.model.likelihood import describe_losses
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.panel.chain import PanelChain
from pymc_mlsrk.sampling.panel.start import fitted_to

_TAILS = 10.0  # The degrees of freedom of a subject's proposal.
_PILOT = 40  # Inner draws, from which their variance is found.
_WANTED_NOISE = 0.5  # Of a draw's log weight, over all subjects.
_FEWEST_INNER, _MOST_INNER = 2, 256
_PASSES_A_DRAW, _FEWEST_DRAWS = 4, 500  # With more inner draws than this, there are fewer outer.


def _inner_weights(
    chain: PanelChain,
    shared: np.ndarray,
    count: int,
    rng: np.random.Generator,
    allows: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, float]:
    """Return log weights by inner draw and subject, and the share of particles lost."""
    conditional, target, structure = chain.conditional, chain.target, chain.structure
    normal, is_own = conditional(shared), conditional.is_own
    sizes = is_own.sum(axis=1)
    log_scales = (np.log(normal.factor.diagonal(0, 1, 2)) * is_own).sum(axis=1)
    constant = (
        gammaln((_TAILS + sizes) / 2) - gammaln(_TAILS / 2) - sizes / 2 * math.log(math.pi * _TAILS)
    )
    stretches = np.sqrt(_TAILS / rng.chisquare(_TAILS, (count, len(sizes), 1)))
    residuals = rng.standard_normal((count, *is_own.shape)) * is_own * stretches
    logs = (
        log_scales - constant + (_TAILS + sizes) / 2 * np.log1p((residuals**2).sum(axis=2) / _TAILS)
    )
    lost = np.zeros_like(logs)
    for n, keys in enumerate(chain.density.draw_keys(rng, count)):
        own = normal.own(residuals[n])
        position = conditional.join(shared, own)
        logs[n] += target.terms(position)[structure.own_terms].sum(axis=1)
        allowed = np.isfinite(logs[n]) & allows(position)[structure.own].all(axis=1, where=is_own)
        estimates = chain.density.run(target.parameters_at(position), keys, allowed)[..., FINE]
        logs[n, ~allowed] = -np.inf
        logs[n, allowed] += estimates[:, 0]
        lost[n, allowed] = estimates[:, 1]
    with np.errstate(invalid="ignore"):
        return logs, float(np.nansum(softmax(logs, axis=0) * lost))


def weigh_subjects(
    posterior: Posterior, draws: int, rng: np.random.Generator, bar: Bar
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, by draw: the shared log weight, each subject's log marginal, and the share lost."""
    target = posterior.target
    chain = fitted_to(target, Level(posterior.level), posterior.positions, posterior.choices, rng)
    structure, typical = chain.structure, posterior.positions[-1][chain.structure.shared]
    pilot, _ = _inner_weights(chain, typical, _PILOT, rng, posterior.in_turn)
    noise = np.nansum(_PILOT * (softmax(pilot, axis=0) ** 2).sum(axis=0) - 1)
    inner = int(np.clip(math.ceil(noise / _WANTED_NOISE), _FEWEST_INNER, _MOST_INNER))
    draws = min(draws, max(_PASSES_A_DRAW * draws // inner, _FEWEST_DRAWS))

    points, log_proposal = posterior.proposal.draw(draws, rng)
    shared, marginals, lost = (
        np.full(draws, -np.inf),
        np.zeros((draws, len(pilot.T))),
        np.zeros(draws),
    )
    for n in bar.track(range(draws), "subjects' marginals"):
        position = chain.conditional.join(points[n], chain.panel.anchor)
        if target.allows_discrete(position) and posterior.in_turn(position)[structure.shared].all():
            log_prior = target.terms(position)[structure.shared_terms].sum()
            if math.isfinite(log_prior):
                logs, lost[n] = _inner_weights(chain, points[n], inner, rng, posterior.in_turn)
                shared[n], marginals[n] = (
                    log_prior - log_proposal[n],
                    logsumexp(logs, axis=0) - math.log(inner),
                )
    return shared, marginals, lost


def score_subjects(posterior: Posterior, draws: int, rng: np.random.Generator, bar: Bar) -> Any:
    """Return the leave-one-subject-out score: the evidence over that without each subject."""
    if posterior.target.structure is None:
        raise ValueError(
            "The subjects' own variables cannot be told apart from the shared ones, or one subject "
            "has over 12, so a subject cannot be left out. Use log_evidence, or fit without it."
        )
    shared, marginals, lost = weigh_subjects(posterior, draws, rng, bar)
    is_dead = np.isneginf(marginals)
    living = np.where(is_dead, 0, marginals)
    whole = shared + marginals.sum(axis=1)
    others = (shared + living.sum(axis=1))[:, None] - living
    others[is_dead.sum(axis=1, keepdims=True) > is_dead] = -np.inf
    first, *means = (Mean.of(each) for each in (whole, *others.T))
    labels = [
        s.sde.subjects.labels[s.subject] if s.sde.subjects else s.name for s in posterior.series
    ]
    pointwise = xr.DataArray(
        [first.log - each.log for each in means], {"subject": labels}, ["subject"]
    )

    if unsound := [
        (n, each) for n, each in enumerate(means) if not (each.is_sound and first.is_sound)
    ]:
        number, worst = min(unsound, key=lambda pair: pair[1].ess)
        warn(
            f"The score cannot be trusted for {len(unsound)} of {len(means)} subjects. Without "
            f"{labels[number]}, {worst.describe()}. That subject moves the posterior far, or the "
            "filters are noisy: raise draws, or look at it with one_step."
        )
    weights = softmax(whole)
    if message := describe_losses(float(weights @ lost)):
        warn(message)
    influence = len(means) * weights - softmax(others, axis=0).sum(axis=1)
    in_sample = logsumexp(marginals, axis=0, b=weights[:, None])
    return compat.make_score(
        pointwise,
        pointwise.copy(data=[each.pareto_k for each in means]),
        p=float(in_sample.sum() - pointwise.values.sum()),
        mcse=float(np.linalg.norm(influence)),
        n_samples=len(whole),
        warning=bool(unsound),
        good_k=WORST_K,
        min_observations=0,
        refits=np.zeros(0, int),
    )
