"""Bring observations, in whatever container, to one clean array."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_mlsrk.model.inputs.frames import as_pandas


def to_floats(name: str, values: Any) -> np.ndarray:
    """Return an argument as floats, with NaN for every kind of missing value."""
    values = as_pandas(name, values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), None, values.data)  # type: ignore[call-overload]
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length: fill the gaps with NaN.") from None
    if array.dtype.kind in "biuf":
        return array.astype(float)

    entries = np.asarray(values, dtype=object)
    floats = np.full(entries.shape, np.nan)
    for index, entry in np.ndenumerate(entries):
        if isinstance(entry, (numbers.Real, np.bool_)) and array.dtype.kind not in "mM":
            floats[index] = entry
        elif entry is not None and entry is not pd.NA and entry is not np.ma.masked:
            raise TypeError(
                f"{_place(name, index)} is {entry!r}, which is not a number. Convert it, for "
                "example with pd.to_numeric, and mark what is missing with NaN."
            )
    return floats


def _place(name: str, index: Sequence[int]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if len(index) else name


def refuse_any(name: str, values: Any, faulty: np.ndarray, complaint: str) -> None:
    """Raise an error that names the first faulty entry, if there is one."""
    if faulty.any():
        index = tuple(np.argwhere(faulty)[0].tolist())
        value = values[index[0] if values.ndim == 1 else index]
        shown = f"{value:g}" if values.dtype.kind in "biuf" else value
        raise ValueError(f"{_place(name, index)} is {shown}, {complaint}")


def check_rows(name: str, shape: tuple[int, ...], rows: int) -> None:
    """Refuse a table that lacks a row for each time."""
    if shape[:1] != (rows,):
        raise ValueError(f"{name} has shape {shape}: give a row for each of its {rows} times.")


def check_observed(observed: np.ndarray, rows: int, lowest_count: np.ndarray) -> np.ndarray:
    """Return the data with a column a channel, or say what is wrong with it.

    `lowest_count` holds each channel's least value if it is discrete, and NaN if it is not.
    """
    channels = len(lowest_count)
    if observed.ndim not in (1, 2) or len(observed) != rows:
        raise ValueError(
            f"observed has shape {observed.shape}, but there are {rows} times. Give one row for "
            f"each time: shape ({rows},) or ({rows}, channels)."
        )
    if observed.size != rows * channels:
        raise ValueError(
            f"observed has shape {observed.shape}, but observation(x, t) describes {channels} "
            "value(s) a row. Make it return a distribution with the shape of one row."
        )
    refuse_any("observed", observed, np.isinf(observed), "which no model explains: use NaN for it.")
    not_counts = (observed < lowest_count) | (~np.isnan(lowest_count) & (observed % 1 > 0))
    complaint = (
        "but its distribution is for counts, which are whole and not negative. Correct the value, "
        "mark it as missing with NaN, or use a continuous distribution."
    )
    refuse_any("observed", observed, not_counts, complaint)
    return observed.reshape(rows, channels)
