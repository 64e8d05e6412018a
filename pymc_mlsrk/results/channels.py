"""Which state each channel of the data measures."""

from __future__ import annotations

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import support_point
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_mlsrk.compiler.graphs import (
    Graph,
    interpreted,
    is_random,
    random_variables,
    replace,
    shape_of,
    soften_checks,
)
from pymc_mlsrk.model.sde import SDE

#: The attribute of the coordinate `<name>_observed` that holds `measured_states`.
MEASURED_STATE = "measured_state"
NO_STATE = -1
_PROBES = 32
_PROBE_TOLERANCE = 1e-3  # Lets through a guard such as Poisson(x + 1e-6).
_FEWEST_VALUES = 10  # Fewer say too little about what they track.
_LARGEST_DISTORTION = 0.25  # In scale, and in offset as a share of the data's sd.
_LARGEST_MISS = 0.5  # A tracked state explains at least half of the data's variance.
_CONTRADICTING_MISS = 2  # Even data that are all noise miss their centre by about one variance.


def measured_states(sde: SDE) -> np.ndarray:
    """Return, for each channel, the index of the state that it is centred on, or -1.

    That is so if the centre of its distribution equals the state, whatever the parameters are.
    """
    try:
        states, centres = _probe(sde)
    except Exception:  # A user's graph may refuse made-up values, and that must not cost the paths.
        return np.full(len(sde.observation.lowest_count), NO_STATE)
    centres, states = centres[:, :, None], states[:, : sde.states.count]
    equal = np.isclose(centres, states[:, None, :], rtol=_PROBE_TOLERANCE, atol=0)
    # A distribution need not be defined at every probe.
    matches = (equal | np.isnan(centres)).all(axis=0) & equal.any(axis=0)
    return np.where(matches.any(axis=1), matches.argmax(axis=1), NO_STATE)


def _probe(sde: SDE) -> tuple[np.ndarray, np.ndarray]:
    """Return made-up states, and the channels' centres at those and at made-up parameters."""
    given, draw = sde.equations, sde.observation.draw
    outermost = filter(is_random, ancestors([draw], blockers=random_variables([draw])))
    graphs = replace([draw], {each: _centre(each) for each in outermost})
    centre = interpreted(
        [given.x, given.t, given.row, *given.parameters],
        soften_checks(graphs, CheckAndRaise, np.nan),
    )
    rng, times = np.random.default_rng(0), sde.clock.declared
    # In turn, states that could be shares and states that could be counts.
    states = rng.uniform(0.2, 0.8, (_PROBES, given.states))
    states[::2] *= 1000
    centres = []
    for state, row in zip(states, np.linspace(0, len(times) - 1, _PROBES).astype(int), strict=True):
        parameters = [
            rng.uniform(0.1, 0.9 if "float" in each.dtype else 2, each.type.shape).astype(
                each.dtype
            )
            for each in given.parameters
        ]
        centres.append(centre(state, times[row], row, *parameters)[0])
    return states, np.array(centres)


def _centre(draw: Graph) -> Graph:
    """Return a distribution's location: PyMC's support point, unless users mean another."""
    op, node = draw.owner.op, draw.owner
    name = getattr(op, "name", None)
    if type(op).__name__ == "CensoredRV":
        centre = _centre(node.inputs[0])
    elif name in ("poisson", "truncated_normal"):
        centre = op.dist_params(node)[0]
    elif name == "lognormal":
        centre = pt.exp(op.dist_params(node)[0])
    elif name == "negative_binomial":
        n, p = op.dist_params(node)
        centre = n * (1 - p) / p
    else:
        try:
            centre = support_point(draw)
        except NotImplementedError:
            centre = np.nan
    return pt.broadcast_to(pt.cast(centre, "float64"), shape_of(draw))


def place_channels(observed: xr.DataArray, draws: np.ndarray) -> list[int]:
    """Return the state on which to draw each channel, or -1. `draws` is by draw, time and state."""
    channels = observed.values.T
    declared = np.ravel(observed.attrs.get(MEASURED_STATE, []))
    if len(declared) != len(channels):
        return [_tracked_state(channel, draws) for channel in channels]
    # The attribute outlives a selection among the states, or a change of their units.
    return [
        NO_STATE if state == NO_STATE or _contradicts(channel, draws, state) else int(state)
        for channel, state in zip(channels, declared, strict=True)
    ]


def _contradicts(channel: np.ndarray, draws: np.ndarray, state: int) -> bool:
    """Return whether a channel is too far from the draws of a state to be a measurement of it."""
    if state >= draws.shape[2]:
        return True
    seen = ~np.isnan(channel)
    if seen.sum() < _FEWEST_VALUES or np.ptp(channel[seen]) == 0:
        return False
    miss = np.mean((np.nanmedian(draws[:, seen, state], axis=0) - channel[seen]) ** 2)
    return bool(miss > _CONTRADICTING_MISS * channel[seen].var())


def _tracked_state(channel: np.ndarray, draws: np.ndarray) -> int:
    """Guess which state a channel measures, from the values alone, or return -1.

    Data that are centred on a state regress on its draws with slope one and intercept zero.
    """
    seen = ~np.isnan(channel)
    if seen.sum() < _FEWEST_VALUES:
        return NO_STATE
    data, draws = channel[seen, None], draws[:, seen]
    residuals, spread = data - draws, draws - draws.mean(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        miss = np.mean(residuals.mean(axis=0) ** 2, axis=0) / data.var()
        offset = residuals.mean(axis=(0, 1)) / data.std()
        stretch = (residuals * spread).sum(axis=(0, 1)) / (spread**2).sum(axis=(0, 1))
    tracked = (miss < _LARGEST_MISS) & (np.maximum(abs(offset), abs(stretch)) < _LARGEST_DISTORTION)
    return int(np.where(tracked, miss, np.inf).argmin()) if tracked.any() else NO_STATE
