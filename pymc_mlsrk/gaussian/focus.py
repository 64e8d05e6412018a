"""The stages of the iterated update, which takes a vague first state.

Sigma points across a vague law lie where the model is far from linear, or overflows. So the opening
rows are filtered from a narrow *focus* instead: the vague normals are `centre + widths @ e`,
with standard normals `e` that are carried after the states. What the rows do to the law of `e`
gives their likelihood as a normal function of it. The *release* then puts the true prior in the
focus's place, and the next focus is at the posterior's mean. That is the Gauss-Newton method, as in
the iterated Kalman smoother (Bell, 1994), and it ends in Laplace's approximation for those normals.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.compiler.expression import ONE, ZERO, Expr, apply, substitute
from pymc_mlsrk.compiler.start import folded
from pymc_mlsrk.compiler.symbolic import as_array
from pymc_mlsrk.gaussian.belief import Coordinates, split_off, with_covariance
from pymc_mlsrk.gaussian.curvature import LogPosterior
from pymc_mlsrk.gaussian.predict import Start
from pymc_mlsrk.gaussian.stage import Stage, StageWriter, block

#: Of a focus, in the prior's sds. The prior's precision, which is its square, outlasts rounding.
LEAST_WIDTH = 1e-5
# Of a focus, in the sds of the last posterior. The value's rounding grows as its inverse square,
# and showed in differences at 0.01.
_WIDTH = 0.03


class FocusStages(NamedTuple):
    """The stages between two passes over the opening rows."""

    #: From a law and its focus, to the true law, the log posterior at the focus's centre, the
    #: squared distance in sds to the next centre, and then what `refocus` reads.
    release: Stage
    #: From that, and the share of the step to take, to the next focus.
    refocus: Stage
    normals: int


def _read(floats: list[Expr], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre and the upper triangular widths in a focus's block."""
    widths = np.full((count, count), ZERO)
    widths[np.triu_indices(count)] = floats[count:]
    return np.array(floats[:count]), widths


def focus_block(centre: Any, widths: np.ndarray) -> list[Any]:
    """Return a focus's block."""
    return [*centre, *widths[np.triu_indices(len(centre))].tolist()]


def focus_start(start: Start, places: tuple[int, ...]) -> list[bool]:
    """Draw these normals of a start from the focus in `x`; return which of them are folded.

    A folded normal's posterior has two modes, or a corner at zero, so its size is `softplus(z)`.
    """
    count, e = len(places), [start.normals[n] for n in places]
    centre, widths = _read(block("x", count * (count + 3) // 2), count)
    are_folded = [n in folded(list(start.values), start.normals) for n in places]
    z = (
        _softplus(each) if is_folded else each
        for each, is_folded in zip(centre + widths @ e, are_folded, strict=True)
    )
    start.values = np.array([*substitute(start.values, dict(zip(e, z, strict=True))), *e])
    return are_folded


def _softplus(z: Expr) -> Expr:
    return apply("log1p", apply("exp", z))


def _log_prior(z: np.ndarray, are_folded: list[bool]) -> Expr:
    """Return the log density of the vague normals, less a standard normal's constant."""
    total = ZERO
    for each, is_folded in zip(z, are_folded, strict=True):
        size = _softplus(each) if is_folded else each
        total += (math.log(2) + each - size if is_folded else 0) - 0.5 * size * size
    return total


def focus_stages(
    are_folded: list[bool], coordinates: Coordinates, writer: StageWriter
) -> FocusStages:
    """Return the stages for a start that `focus_start` has changed."""
    count, (total, remainder) = len(are_folded), coordinates.load()
    size = count * (count + 3) // 2
    centre, widths = _read(block("p", size), count)
    mean = as_array(remainder.mean)[:, 0].copy()
    units = np.where(np.eye(len(mean), dtype=bool), np.array(ONE), np.array(ZERO))[-count:]
    # The law is `mean + loadings @ u` and a remainder, with u standard and `e` triangular in it.
    loadings = split_off(remainder, units[::-1].tolist())[:, ::-1]
    loadings[-count:][np.tril_indices(count, -1)] = ZERO
    u, origin, slopes = block("u", count), [ZERO] * count, widths @ loadings[-count:]
    e = mean[-count:] + loadings[-count:] @ u
    log_ratio = _log_prior(centre + widths @ e, are_folded) + 0.5 * (e @ e)
    posterior = LogPosterior(log_ratio, u, slopes.diagonal() * slopes.diagonal())
    (decrement, step), spread = posterior.newton(origin), posterior.widths(origin)

    log_widths = apply("log", math.prod(widths.diagonal() * spread.diagonal()))
    factor = loadings @ spread
    covariance = as_array(remainder.covariance()) + factor @ factor.T
    law = with_covariance(mean + loadings @ step, covariance)
    outputs = coordinates.stored(total + posterior.at(origin) + 0.5 * decrement + log_widths, law)
    move, spread = widths @ mean[-count:] + slopes @ step, slopes @ spread
    variances = (spread * spread).sum(axis=1) + LEAST_WIDTH**2
    outputs += [total + _log_prior(centre, are_folded), sum(move * move / variances, ZERO)]
    first = len(outputs)
    outputs += [*centre, *focus_block(move, spread)]
    release = writer.write(outputs, reads_parameters=False, finite=covariance.flat)

    [share], (move, spread) = block("c", 1), _read(block("x", size, first + count), count)
    widths = spread * (_WIDTH * share)
    for n in range(count):
        widths[n, n] = apply("sqrt", widths[n, n] * widths[n, n] + LEAST_WIDTH**2)
    # Where the likelihood is flat, a step longer than the prior's sd could leap over the mode.
    move = move * (share * apply("rsqrt", 1 + move @ move))
    refocus = focus_block(block("x", count, first) + move, widths)
    return FocusStages(release, writer.write(refocus, reads_parameters=False), count)
