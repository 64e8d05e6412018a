"""Which coordinates of a position are shared between subjects, and which are specific to one.

The model's graph is evaluated with each coordinate moved in turn, to see which terms of the prior
and which filters' inputs change. So any way of writing a hierarchy is understood. A chain checks
the outcome again at every update.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

#: From a position to the terms of the log prior, the filters' inputs, and last a zero.
Terms = Callable[[np.ndarray], np.ndarray]

# Positions at which the coordinates are moved, and moves in all. One would do but for switches.
_PROBES, _MOST_MOVES = 4, 1000
_MOST_SPECIFIC = 12  # Coordinates. A subject's conditional law costs their cube.
_NOBODY, _SEVERAL = -1, -2


@dataclass(frozen=True)
class Structure:
    """Tables of indices, with a row for each subject. An index of -1 is padding."""

    shared: np.ndarray  #: In the position.
    specific: np.ndarray  #: In the position.
    # In the output of the `Terms`:
    shared_terms: np.ndarray
    specific_terms: np.ndarray
    inputs: np.ndarray

    @functools.cached_property
    def is_specific(self) -> np.ndarray:
        """Which entries of `specific` are not padding."""
        return self.specific >= 0

    @functools.cached_property
    def specific_places(self) -> np.ndarray:
        """Those entries, in one vector."""
        return self.specific[self.is_specific]

    def split(self, positions: np.ndarray) -> np.ndarray:
        """Return the specific coordinates by subject, with zeros for padding."""
        return np.where(self.is_specific, positions[..., self.specific], 0.0)

    def join(self, shared: np.ndarray, specific: np.ndarray) -> np.ndarray:
        """Return a position, given the specific coordinates by subject."""
        return self.assemble(shared, specific[self.is_specific])

    def assemble(self, shared: np.ndarray, specific: np.ndarray) -> np.ndarray:
        """Return a position, given the specific coordinates in one vector."""
        position = np.empty(len(shared) + len(specific))
        position[self.shared], position[self.specific_places] = shared, specific
        return position


def _padded(rows: Sequence[Sequence[int]]) -> np.ndarray:
    table = np.full((len(rows), max(*map(len, rows), 1)), -1)
    for places, row in zip(table, rows, strict=True):
        places[: len(row)] = row
    return table


def _sole(owners: np.ndarray) -> int:
    owners = owners[owners != _NOBODY]
    return _NOBODY if not len(owners) else owners[0] if np.ptp(owners) == 0 else _SEVERAL


def find_structure(
    terms: Terms,
    term_count: int,
    inputs: Sequence[np.ndarray],
    positions: np.ndarray,
    discrete: np.ndarray,
) -> Structure | None:
    """Return the structure, given each subject's inputs; None if subjects cannot move apart."""
    rng, count = np.random.default_rng(0), len(inputs)
    jitter = np.where(discrete, 0, rng.normal(0, 0.1, positions.shape))
    bases = [p for p in positions + jitter if np.isfinite(terms(p)[:term_count]).all()][:_PROBES]
    if not bases:
        return None
    places = _padded([term_count + each for each in inputs])
    touched = _touched(terms, bases[: max(_MOST_MOVES // len(discrete), 1)], discrete, rng)

    reader = np.full(len(terms(bases[0])), _NOBODY)
    for subject, row in enumerate(places):
        reader[row] = np.where(reader[row] == _NOBODY, subject, _SEVERAL)
    owner = np.where(discrete, _SEVERAL, [_sole(reader[each]) for each in touched])
    # A term that joins two subjects' coordinates makes them shared.
    for _ in range(2):
        holder = np.full(term_count, _NOBODY)
        specific_terms = {
            n: touched[n][touched[n] < term_count] for n in np.flatnonzero(owner >= 0)
        }
        for n, each in specific_terms.items():
            holder[each] = np.where(np.isin(holder[each], (_NOBODY, owner[n])), owner[n], _SEVERAL)
        owner[[n for n, each in specific_terms.items() if (holder[each] == _SEVERAL).any()]] = (
            _SEVERAL
        )

    specific = _padded([np.flatnonzero(owner == subject).tolist() for subject in range(count)])
    if specific.shape[1] > _MOST_SPECIFIC:
        return None
    return Structure(
        shared=np.flatnonzero(owner < 0),
        specific=specific,
        shared_terms=np.flatnonzero(holder < 0),
        specific_terms=_padded([np.flatnonzero(holder == n).tolist() for n in range(count)]),
        inputs=places,
    )


def _touched(
    terms: Terms, bases: Sequence[np.ndarray], discrete: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return the outputs that each coordinate changes."""
    touched = [np.zeros(0, int)] * len(discrete)
    for base in bases:
        before, position = terms(base).copy(), base.copy()
        for n in np.flatnonzero(~discrete):
            position[n] += rng.normal() * max(1, 1e-3 * abs(base[n]))
            after, position[n] = terms(position), base[n]
            # A value that is not allowed can void the terms of all subjects at once.
            changed = np.flatnonzero((after != before) & np.isfinite(after))
            touched[n] = np.union1d(touched[n], changed)
    return touched
