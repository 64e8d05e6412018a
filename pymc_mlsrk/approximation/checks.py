"""Say where a Laplace approximation misleads: by its shape, or against the particle filter."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pymc as pm

from pymc_mlsrk.adaptation.correction import Errors
from pymc_mlsrk.adaptation.filter_settings import first_choice
from pymc_mlsrk.adaptation.particle_count import LUCK
from pymc_mlsrk.adaptation.record import Record, finished
from pymc_mlsrk.adaptation.search.summit import APART, Summit
from pymc_mlsrk.adaptation.tails import cuts_off_a_tail
from pymc_mlsrk.model.halving.likelihood import LikelihoodCheck
from pymc_mlsrk.model.key import DEFAULT_PARTICLES, FilterChoice
from pymc_mlsrk.model.parameters import Parameters
from pymc_mlsrk.model.series import Series, by_sde
from pymc_mlsrk.posterior.density import Density
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target
from pymc_mlsrk.weights import kish_ess, relative

SHAPE_DRAWS, _FILTER_DRAWS = 200, 24
_LEAST_WORTH = 0.2  # Of the draws, weighted to the density. Log weights then have an sd of 1.3.
_LARGEST_ERROR = 1.0  # In sd of the true log-likelihood less the approximate one.
_PARTICLES = (64, 512)  # The second is tried if the first leaves the verdict open.
_HARMLESS_SHIFT = 0.2  # In sds, from mass beyond the draws. A normal is no more exact than that.
_REFINE = "ml.refine(trace) gives the exact posterior."


def describe_mode(mode: Summit, others: Sequence[Summit], owners: Sequence[str]) -> str | None:
    """Return a warning unless the search has found one clear mode."""
    sds = np.linalg.norm(mode.root, axis=1)
    if mode.flat_axis is not None:
        name = owners[int(abs(mode.flat_axis / sds).argmax())]
        return (
            f"The approximate posterior does not curve down along {name!r} at the highest point "
            "found, so the spread there is a guess. The data may not identify it, or a scale may "
            "collapse to zero: give it a tighter prior, or use pm.sample()."
        )
    if not mode.is_level:
        return (
            "The search ended where the approximate posterior still rises, as at an edge or a "
            f"kink, so the normal does not describe it. {_REFINE}"
        )
    for other in others:
        if other.log_density > mode.log_density - LUCK and mode.distance(other.position) > APART:
            name = owners[int((abs(other.position - mode.position) / sds).argmax())]
            return (
                "The approximate posterior is nearly as high, or higher, at a far different "
                f"{name!r}, and the draws leave it out. Use a prior that picks one, or pm.sample()."
            )
    return None


def describe_shape(log_densities: np.ndarray, normals: np.ndarray) -> str | None:
    """Return a warning if the density at some draws is far from that of the normal."""
    logs = log_densities + 0.5 * (normals**2).sum(axis=1)
    if (worth := kish_ess(relative(logs)) / len(logs)) >= _LEAST_WORTH:
        return None
    return (
        f"The posterior is far from normal: weighted to it, the draws keep {worth:.0%} of their "
        "worth. Take them only as a first look. pm.sample(model=ml.approximate()) follows its "
        f"shape, and {_REFINE}"
    )


def describe_error(target: Target, draws: np.ndarray, rng: np.random.Generator) -> str | None:
    """Return a warning if the particle filter disagrees with the Gaussian one, at or beyond draws.

    Two filter calls at each draw tell the approximation's error from the filter's own noise.
    """
    posterior, record, tried = target.approximate_at(Level()), Record(rng), draws[:_FILTER_DRAWS]
    guide, *_ = finished(first_choice(target, Level(), draws[0], record))
    approximate = np.array(list(map(posterior.value, tried)))
    for particles in _PARTICLES:
        density = Density(target, Level(), FilterChoice(guide, particles))
        pairs = (finished(record.repeat(density, position, 2)) for position in tried)
        logs = np.array([[state.log_density for state in pair] for pair in pairs])
        with np.errstate(invalid="ignore"):
            total = Errors(
                tried, logs.mean(axis=1) - approximate, *np.zeros((2, len(tried)))
            ).variance
            noise = np.mean(np.diff(logs) ** 2) / 4
            variance, error = total - noise, np.hypot(total, noise) * np.sqrt(2 / (len(tried) - 1))
        if variance + error < _LARGEST_ERROR**2 or variance - 2 * error > _LARGEST_ERROR**2:
            break
    if not np.isfinite(variance) or (noise > 2 * _LARGEST_ERROR**2 and variance < 2 * error):
        return (
            "The particle filter is too noisy at these draws to check the Gaussian filter, or it "
            "loses the data there, as it would at a false mode. Use pm.sample() instead."
        )
    if variance > _LARGEST_ERROR**2:
        return (
            "The Gaussian filter misleads on this model: over the draws, its log-likelihood "
            f"differs from the particle filter's by an sd of {variance**0.5:.1f}, where under 1 is "
            "harmless. The state's law is far from normal, as with several wells or a few counts. "
            f"{_REFINE}"
        )
    if finished(cuts_off_a_tail(posterior.value, density, draws, _HARMLESS_SHIFT, record)):
        return (
            "The Gaussian filter misleads on this model: the particle filter finds much of the "
            f"posterior beyond these draws, as it does with rare jumps. {_REFINE}"
        )
    return None


def describe_steps(
    model: pm.Model, series: Sequence[Series], mode: Mapping[str, np.ndarray]
) -> Iterator[str | None]:
    """Yield a warning for each SDE whose time step is too long at the mode."""
    parameters = Parameters(model).of_draw(mode)
    for name, group in by_sde(series).items():
        choice = group[0].resolve(None, FilterChoice("all", DEFAULT_PARTICLES))
        yield LikelihoodCheck(group, None).describe(parameters[name], choice)
