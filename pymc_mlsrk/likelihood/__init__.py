"""The ways to estimate an SDE's likelihood, behind one interface."""

from pymc_mlsrk.filtering.setup import FilterSetup
from pymc_mlsrk.likelihood.base import Likelihood
from pymc_mlsrk.likelihood.kalman import KalmanFilter
from pymc_mlsrk.likelihood.particle import ParticleFilter

__all__ = ["LIKELIHOODS", "KalmanFilter", "Likelihood", "ParticleFilter", "likelihood_for"]

#: A series gets the first of these that suits it.
LIKELIHOODS: list[type[Likelihood]] = [KalmanFilter, ParticleFilter]


def likelihood_for(setup: FilterSetup) -> Likelihood:
    """Return the quickest unbiased estimator of a series' likelihood."""
    return next(each for each in LIKELIHOODS if each.suits(setup))(setup)
