"""Which coordinates of a position are shared between subjects, and which are specific to one.

The model's graph is evaluated with each coordinate moved in turn, to see which terms of the prior
and which filters' inputs change. So any way of writing a hierarchy is understood. A chain checks
the outcome again at every update.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

#: From a position to the terms of the log prior, the filters' inputs, and last a zero.
Terms = Callable[[np.ndarray], np.ndarray]

# Positions at which the coordinates are moved, and moves in all. One would do but for switches.
_PROBES, _MOST_MOVES = 4, 1000
_MOST_SPECIFIC = 12  # Coordinates. A subject's conditional law costs their square.
_MOST_FEATURES = 16  # A surrogate has half their square in coefficients.
_MOST_CANDIDATES = 64  # Inputs of one subject, among which to choose its features.
_SMALL_STEP, _NEW_DIRECTION = 1e-5, 1e-4  # The second is a sine, well above the first's error.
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
    #: A subject's *features*: inputs of its filter that vary independently, and fix all the others.
    features: np.ndarray
    takes_log: np.ndarray  #: Whether a feature is closer to linear in the position after a log.
    is_personal: np.ndarray  #: Whether a feature depends on the subject's specific coordinates.

    def features_in(self, outputs: np.ndarray) -> np.ndarray:
        """Return the features by subject, along the last two axes."""
        values = outputs[..., self.features]
        return np.log(abs(values), out=values, where=self.takes_log)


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
    is_touched = np.zeros(len(reader), bool)
    is_touched[
        np.concatenate([np.zeros(0, int), *(touched[n] for n in specific[specific >= 0])])
    ] = True
    features, takes_log = _features(terms, bases[0], places, is_touched, owner >= 0, discrete, rng)
    return Structure(
        shared=np.flatnonzero(owner < 0),
        specific=specific,
        shared_terms=np.flatnonzero(holder < 0),
        specific_terms=_padded([np.flatnonzero(holder == n).tolist() for n in range(count)]),
        inputs=places,
        features=features,
        takes_log=takes_log[features],
        is_personal=is_touched[features],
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


def _features(
    terms: Terms,
    base: np.ndarray,
    inputs: np.ndarray,
    is_touched: np.ndarray,
    is_specific: np.ndarray,
    discrete: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Choose each subject's features, the most linear first; also say which take a log."""

    def line(direction: np.ndarray) -> np.ndarray:
        return np.array([terms(base + step * direction).copy() for step in (-1, 0, 1)])

    directions = rng.normal(size=(_MOST_FEATURES + 2, len(base))) * ~discrete
    lines = np.array([np.where(is_touched, line(d * is_specific), line(d)) for d in directions[:4]])
    with np.errstate(all="ignore"):
        plain, logged = (
            np.nan_to_num(abs(np.diff(v, 2, 1)).sum((0, 1)) / np.ptp(v, 1).sum(0), nan=np.inf)
            for v in (lines, np.log(lines * np.sign(lines[0, 1])))
        )
        slopes = np.array([np.diff(line(_SMALL_STEP * d)[::2], axis=0)[0] for d in directions]).T
        slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True), posinf=0)
    rank = np.minimum(np.minimum(plain, logged), 1).round(6) + 2 * ~is_touched
    features = []
    for row in inputs:
        candidates = row[slopes[row].any(axis=1)]
        candidates = candidates[np.argsort(rank[candidates], kind="stable")][:_MOST_CANDIDATES]
        chosen: list[int] = []
        basis = np.zeros((0, len(directions)))
        for place in candidates:
            new = slopes[place] - basis.T @ (basis @ slopes[place])
            if (length := np.linalg.norm(new)) > _NEW_DIRECTION and len(chosen) < _MOST_FEATURES:
                chosen.append(place)
                basis = np.vstack([basis, new / length])
        features.append(chosen)
    return _padded(features), logged < plain
