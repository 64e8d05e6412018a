"""The dynamics whose stationary law is the first state's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import structural_rank

from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.expression import ZERO, as_expr, substitute
from pymc_mlsrk.compiler.layout import Layout
from pymc_mlsrk.compiler.linear import LinearDynamics, NotLinearError, is_present


def stationary_dynamics(
    equations: Equations, layout: Layout, names: Sequence[Any] = ()
) -> LinearDynamics:
    """Return the linear dynamics, or say why no parameters give them a stationary law.

    An accumulator starts at zero, so it is made a state that only decays.
    """
    try:
        dynamics = LinearDynamics(equations, layout, names)
    except NotLinearError as fault:
        raise _refusal(str(fault)) from None
    for state in equations.accumulators:
        dynamics.rates[state] = dynamics.diffusion[state] = dynamics.constant[state] = ZERO
        dynamics.slope[state] = ZERO
    if is_present(dynamics.rates)[:, equations.accumulators].any():
        raise _refusal("an accumulator, which is reset, drives another state")
    for state in equations.accumulators:
        dynamics.rates[state, state] = as_expr(-1.0)

    if dynamics.changes_in_time:
        raise _refusal("the drift or the diffusion changes with t or with a covariate")
    rates = dynamics.rates
    if structural_rank(csr_matrix(is_present(rates))) < len(rates):
        raise _refusal("the drift does not pull every state back, as in a random walk")
    return dynamics


def check_stationary(equations: Equations, names: Sequence[Any]) -> None:
    """Raise an error if no parameters give the dynamics a stationary law."""
    layout = Layout()
    rates = stationary_dynamics(equations, layout, names).rates
    known = substitute(rates.flat, layout.constants(equations.parameters))
    if all(rate.op == "number" for rate in known):
        matrix = np.reshape([rate.value for rate in known], rates.shape)
        if (growth := np.linalg.eigvals(matrix).real.max()) >= 0:
            raise _refusal(f"the drift's matrix has an eigenvalue whose real part is {growth:.3g}")


def _refusal(fault: str) -> ValueError:
    return ValueError(
        f"x0='stationary' needs linear dynamics that are stable and constant in time, but {fault}. "
        "Give x0 as numbers, variables or a .dist(); with an early t0, the state forgets it."
    )
