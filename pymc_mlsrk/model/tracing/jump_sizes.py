"""A jump's size as a function of standardised draws."""

from __future__ import annotations

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue

from pymc_mlsrk.compiler import graphs
from pymc_mlsrk.compiler.equations import Standardised
from pymc_mlsrk.compiler.families import FAMILIES, MULTIVARIATE_NORMAL, family_of, is_discrete
from pymc_mlsrk.compiler.graphs import Graph, random_variables, shape_of, soften_checks


def standardised(size: Graph) -> Standardised | None:
    """Return a size in that form, unless some draw has no known moments."""
    draws = random_variables([size])
    variates = pt.tensor(dtype="float64", shape=(sum(math.prod(shape_of(d)) for d in draws),))
    values, logs, first = {}, [pt.as_tensor(np.float64(0))], 0
    drawn = [variates[:0]]
    for draw in draws:
        name, parameters = family_of(draw), draw.owner.op.dist_params(draw.owner)
        own = variates[first : first + math.prod(shape_of(draw))].reshape(shape_of(draw))
        first += math.prod(shape_of(draw))
        if random_variables(parameters):
            return None
        if name == MULTIVARIATE_NORMAL and draw.ndim == 1:
            values[draw] = parameters[0] + (pt.linalg.cholesky(parameters[1]) * own).sum(axis=-1)
            drawn.append(own)
            continue
        if name not in FAMILIES or (moments := FAMILIES[name].moments) is None:
            return None
        mean, sd = moments(*(pt.cast(each, "float64") for each in parameters))
        values[draw] = mean + pt.switch(sd < 0, np.nan, sd) * own
        drawn.append((own if name == "normal" else (draw - mean) / sd).ravel())
        if name != "normal" and not is_discrete(draw):
            log_density = pm.logp(draw, values[draw], warn_rvs=False) + pt.log(sd)
            logs.append((log_density + (own**2 + np.log(2 * np.pi)) / 2).sum())
    [log_ratio] = soften_checks([pt.add(*logs)], CheckParameterValue, np.nan)
    is_continuous = not any(map(is_discrete, draws))
    return Standardised(
        variates,
        graphs.replace([size], values)[0],
        log_ratio if is_continuous else None,
        pt.concatenate(drawn),
        is_continuous and len(logs) == 1,
    )
