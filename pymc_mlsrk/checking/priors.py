"""Tell from a model's graph whether its priors integrate to one."""

from __future__ import annotations

from collections.abc import Collection

import pymc as pm
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors

from pymc_mlsrk.compiler.graphs import Graph, inputs_among, random_variables
from pymc_mlsrk.compiler.xtensors import lowered
from pymc_mlsrk.model.series import sde_variables

_IMPROPER = ("FlatRV", "HalfFlatRV", "ICARRV")


def _families(model: pm.Model, variable: Graph) -> set[str]:
    """Name a variable's distribution and any that it is built from, such as a walk's first step."""
    [graph], others = lowered([variable]), set(model.basic_RVs) - {variable}
    inherited = set(random_variables(inputs_among([variable], others)))
    return {
        type(each.owner.op).__name__ for each in random_variables([graph]) if each not in inherited
    }


def is_improper(model: pm.Model, variable: Graph) -> bool:
    """Return whether a free variable's prior has infinite mass."""
    return not _families(model, variable).isdisjoint(_IMPROPER)


def describe_doubtful_mass(model: pm.Model, variable: Graph) -> str | None:
    """Name what may keep the mass of a free variable's prior from being one."""
    draws, transform = random_variables(lowered([variable])), model.rvs_to_transforms[variable]
    default = _default_transform(draws[-1].owner.op, draws[-1]) if draws else None
    kinds = [each.__name__ for each in type(default).__mro__]  # By name, for `pymc.dims` too.
    if transform is not None and type(transform).__name__ not in kinds:  # It may cut the support.
        return f"the transform of {variable.name!r}"
    if any("LKJ" in family for family in _families(model, variable)):
        return f"the LKJ density of {variable.name!r}"
    return None


def has_unit_mass(model: pm.Model, specific: Collection[Graph], shared: Collection[Graph]) -> bool:
    """Return whether the terms in the subject-`specific` variables surely integrate to one.

    The SDEs' likelihoods are left out. The answer is yes if those variables appear only in their
    priors, and not in another observed variable, a Potential or the prior of a `shared` variable.
    """
    sdes = sde_variables(model)
    others = [*(rv for rv in model.observed_RVs if rv not in sdes), *shared]
    inputs = [*(each for rv in others for each in rv.owner.inputs), *model.potentials]
    informed = set(ancestors(inputs, blockers=model.basic_RVs))
    for variable in specific:
        if variable not in informed and is_improper(model, variable):
            raise ValueError(
                f"{variable.name!r} belongs to the subjects and has an improper prior, so a new "
                "subject has no predictive distribution. Give it a proper one."
            )
    return not any(rv in informed or describe_doubtful_mass(model, rv) for rv in specific)
