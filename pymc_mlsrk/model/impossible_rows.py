"""Find the row at which a likelihood estimate falls to zero, and say what to do about it."""

from __future__ import annotations

import numpy as np

from pymc_mlsrk.filtering.records import FINE, Horizon
from pymc_mlsrk.filtering.setup import FilterSetup
from pymc_mlsrk.filtering.workspace import Workspace
from pymc_mlsrk.model.event_advice import describe_impossible
from pymc_mlsrk.model.halving.moments import BLOWN_UP
from pymc_mlsrk.model.key import DEFAULT_PARTICLES, FilterChoice
from pymc_mlsrk.model.series import Series

_MOSTLY_LOST = 0.5  # If more of the particles turned NaN, that is the cause and not the data.


def describe_impossible_row(
    series: Series,
    parameters: np.ndarray,
    level: int | None = None,
    choice: FilterChoice | None = None,
    key: int = 0,
) -> str | None:
    """Return sentences on the row at which every particle dies, or None if the filter survives.

    By default the filter is the least guided one that the SDE allows.
    """
    choice = choice or FilterChoice(series.sde.guides[0], DEFAULT_PARTICLES)
    # A guide that looked further ahead could die before the row that is at fault.
    setup = series.setup(level, choice)._replace(every_row=True, horizon=Horizon.OWN_ROW)
    trial = Workspace(setup)
    if trial.run(parameters, key).log_likelihoods[FINE] > -np.inf:
        return None
    row = int(np.isneginf(trial.report().log_likelihood).argmax())
    value = str(series.table[row].squeeze())
    if wild := _wild_states(series, trial):
        cause = (
            f"The {wild} blew up or turned NaN: check the parameters, raise level, or set "
            "boundary='truncate'."
        )
    elif trial.report().lost[row] > _MOSTLY_LOST:
        cause = (
            "The state left the range that observation allows: check the parameters, raise level, "
            "or set boundary='truncate'."
        )
    else:
        if channels := _impossible_channels(series, setup, row, parameters, key):
            value = " and ".join(f"{series.table[row, n]} in channel {n}" for n in channels)
        cause = (
            "No particle could have produced it: check the value and the parameters, or widen the "
            "observation's distribution. Set a wrong value to NaN; for one that is only unlikely, "
            "raise particles."
        )
    return (
        f"Every particle of {series} died at observation {series.rows[row]}, time "
        f"{series.labels[row]}, value {value}. {cause}{describe_impossible(series.sde)}"
    )


def _wild_states(series: Series, trial: Workspace) -> str:
    """Name the states that have blown up in every particle, at the last two rows of a run."""
    job, states = trial.job, series.sde.states
    clouds = np.array([job.cloud, job.spare_cloud])[:, FINE, : states.count, : job.particles]
    sound = np.sum(abs(clouds) < BLOWN_UP, axis=2)
    return states.describe(sound.min(axis=0) == 0)


def _impossible_channels(
    series: Series, setup: FilterSetup, row: int, parameters: np.ndarray, key: int
) -> list[int]:
    """Return those of several channels that kill the filter at a row, when seen there alone."""
    channels = np.arange(series.table.shape[1])
    if len(channels) == 1:
        return []
    found, joint = [], series.sde.observation.joint
    for channel in np.flatnonzero(~np.isnan(series.table[row])).tolist():
        kept = next((each for each in joint if channel in channels[each]), channel)
        table = series.table.copy()
        table[row:] = np.nan
        table[row, kept] = series.table[row, kept]
        alone = Workspace(setup._replace(observations=table))
        if alone.run(parameters, key).log_likelihoods[FINE] == -np.inf:
            found.append(channel)
    return found
