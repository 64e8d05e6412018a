"""Store resampled and moved draws as `pm.sample` would have, with `MLSRK`'s sampler stats."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr

from pymc_mlsrk import compat
from pymc_mlsrk.multilevel.driver import Problem
from pymc_mlsrk.multilevel.storage.result import data_groups
from pymc_mlsrk.posterior.density import Density
from pymc_mlsrk.sampling.stats import arviz_stats, draw_stats, has_diverged
from pymc_mlsrk.updating.resample_move import Draw, positions_in
from pymc_mlsrk.version import __version__


def write_trace(
    problem: Problem, draws: Sequence[Sequence[Draw]], densities: Sequence[Density], kernel: int
) -> compat.Trace:
    """Return the trace of some chains' draws, given each one's density and the `kernel` stat."""
    target, positions = problem.target, positions_in(draws)
    values = problem.quantities(positions)
    # To the last bit as the filters had them, for replays.
    as_filtered = np.apply_along_axis(target.values, 2, positions)
    values |= {name: as_filtered[..., places] for name, places in target.inexact.items()}
    values |= target.keys_by_name([[draw.state.keys for draw in chain] for chain in draws])
    attrs = {"inference_library": "pymc_mlsrk", "inference_library_version": __version__}
    posterior = problem.quantities.labelled(values).assign_attrs(attrs, pymc_version=pm.__version__)

    rows = [
        [
            (own := draw_stats(density, draw.state, draw.moves))
            | arviz_stats(own)
            | {"kernel": kernel, "diverging": has_diverged(draw.moves)}
            for draw in chain
        ]
        for density, chain in zip(densities, draws, strict=True)
    ]
    dims = ("chain", "draw")
    stats = xr.Dataset(
        {name: (dims, [[row[name] for row in chain] for chain in rows]) for name in rows[0][0]},
        coords={dim: posterior[dim] for dim in dims},
    )
    groups = {"posterior": posterior, "sample_stats": stats}
    return compat.make_trace(groups | data_groups(problem.model), {})
