"""`log_evidence`: the marginal likelihood, by importance sampling with the filter's estimates.

A draw x from the proposal q has the weight `p(x) L(x) / q(x)`. The filter's estimate of the
likelihood L is unbiased, so the mean weight is too (Tran, Scharth, Pitt and Kohn, 2013).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_mlsrk import compat
from pymc_mlsrk.checking.posterior import Posterior
from pymc_mlsrk.checking.priors import describe_doubtful_mass, is_improper
from pymc_mlsrk.checking.progress import Bar
from pymc_mlsrk.checking.proposal import FEWEST_DRAWS
from pymc_mlsrk.checking.subjects import weigh_subjects
from pymc_mlsrk.compiler.graphs import inputs_among, interpreted
from pymc_mlsrk.compiler.xtensors import lowered
from pymc_mlsrk.errors import warn, whole_number
from pymc_mlsrk.filtering.records import FINE
from pymc_mlsrk.model.key import KEY_LIMIT
from pymc_mlsrk.model.series import sde_variables, total_likelihood
from pymc_mlsrk.sampling.health import describe_losses
from pymc_mlsrk.weights import MeanWeight, normalised


def log_evidence(
    trace: compat.Trace,
    *,
    draws: int = 4000,
    random_seed: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> pd.Series:
    """Estimate the log marginal likelihood of all the model's data.

    The difference between two models' values is their log Bayes factor. It depends on how wide the
    priors are, however many data there are; `predictive_score` hardly does. Improper priors are
    refused.

    Parameters
    ----------
    trace : InferenceData, DataTree or Dataset
        From `pm.sample` or `az.extract`, or from `sample_multilevel`, whose finest level is then
        used. It shapes the importance sampler's proposal, so it must have found all the modes.
    draws : int, default 4000
        Draws from that proposal, each of which runs the filter once. In a panel each runs it
        several times, to integrate the subject-specific variables out, and there may be fewer.
    random_seed : int or numpy.random.Generator, optional
        Makes the estimate reproducible.
    progressbar : bool, default True
        Whether to show progress, once the call has taken a second.
    model : pymc.Model, optional
        The model that was sampled; by default, that of the enclosing `with`.

    Returns
    -------
    pandas.Series
        `log_evidence`; `mcse`, its Monte Carlo error, which leaves out the time-step bias; and the
        weights' `ess` and `pareto_k`, which is 0 if they are too even to have a tail.
    """
    model, rng = pm.modelcontext(model), np.random.default_rng(random_seed)
    draws = whole_number("draws", draws, FEWEST_DRAWS, 10**8)
    _check_priors(model)
    posterior = Posterior(trace, model, rng, by_subject=True)
    with Bar(progressbar) as bar:
        if posterior.target.structure is None:
            log_weights, lost = _weigh(posterior, draws, rng, bar)
        else:
            shared, marginals, _, lost = weigh_subjects(posterior, draws, rng, bar)
            log_weights = shared + marginals.sum(axis=1)

    mean = MeanWeight.of(log_weights)
    if not mean.is_sound:
        warn(
            f"The evidence and its mcse cannot be trusted: {mean.describe()}. Either the filter is "
            "noisy, so set more particles= in ObservedSDE; or the posterior is far from normal or "
            "poorly sampled, so sample for longer, or reparameterise. More draws= may be enough."
        )
    if mean.ess and (message := describe_losses(float(normalised(log_weights) @ lost))):
        warn(message)
    return pd.Series(
        {
            "log_evidence": mean.log + _constant_terms(model),
            "mcse": mean.error,
            "ess": mean.ess,
            "pareto_k": mean.pareto_k,
        }
    )


def _weigh(
    posterior: Posterior, draws: int, rng: np.random.Generator, bar: Bar
) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's log weight, and the share of particles that its filters lost."""
    pairs = zip(posterior.series, posterior.choices, strict=True)
    likelihood = total_likelihood(posterior.series, [s.setup(posterior.level, c) for s, c in pairs])
    positions, log_proposal = posterior.proposal.draw(draws, rng)
    keys = rng.integers(KEY_LIMIT, size=(draws, len(posterior.series)))
    log_weights, lost = np.full(draws, -np.inf), np.zeros(draws)
    for n in bar.track(range(draws), "evidence"):
        if (evaluated := posterior(positions[n])) is not None:
            estimate = likelihood.estimate(evaluated[1], keys[n].tolist())
            log_weights[n] = evaluated[0] + estimate.log_likelihoods[FINE] - log_proposal[n]
            lost[n] = estimate.lost[FINE]
    return log_weights, lost


def _check_priors(model: pm.Model) -> None:
    """Refuse priors with infinite mass, and warn of those whose mass may not be one."""
    doubtful = [f"the Potential {each.name!r}" for each in model.potentials]
    for variable in model.free_RVs:
        if is_improper(model, variable):
            raise ValueError(
                f"{variable.name!r} has an improper prior, so the model has no evidence. Give it a "
                "proper one, or compare models with predictive_score."
            )
        if cause := describe_doubtful_mass(model, variable):
            doubtful.append(cause)
    if doubtful:
        warn(
            f"The prior's total mass may not be one, because of {', '.join(doubtful)}, and the "
            "evidence is off by that factor. Subtract the log of the mass: for n values with one "
            "prior and an ordered transform, that is to add log(n!). A Potential that is a "
            "likelihood needs nothing. Or compare models with predictive_score."
        )


def _constant_terms(model: pm.Model) -> float:
    """Add up the log densities that depend on no free variable, which a chain leaves out."""
    sdes = sde_variables(model)
    owners = [*(rv for rv in model.observed_RVs if rv not in sdes), *model.potentials]
    terms = lowered(model.logp(owners, sum=False)) if owners else []
    constant = [each.sum() for each in terms if not inputs_among([each], model.value_vars)]
    return float(sum(interpreted([], constant)())) if constant else 0.0
