"""Read a length of time, and catch the spellings that pandas would misread."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_mlsrk.errors import warn

DURATIONS = (str, datetime.timedelta, np.timedelta64)
_UNITS = "'D', 'h', 'min', 'ms', '30.4375D' for a mean month or '365.25D' for a year"
_DAY = 86_400
#: Spellings that pandas reads as a tiny length. Each has that reading, the gap between times in
#: seconds that makes it doubtful, and the gap that rules it out. "MS" is also pandas' own word for
#: the start of a month.
_MISREAD = {
    r"[-+\d. ]*(MS|Ms|mS) *": ("milliseconds", 0, _DAY),
    r"[-+\d. ]*m *": ("minutes", _DAY, 28 * _DAY),
    r"[-+\d. ]*[1-9][\d. ]*": ("nanoseconds", 0, 1),
}
# pandas' own reader of ISO 8601 takes the month "P1M" for a minute, and "P0.5D" for five days.
_ISO_8601 = re.compile(
    r"(-?)P(?:({0})W)?(?:({0})D)?T?(?:({0})H)?(?:(?<=[TH])({0})M)?(?:({0})S)?".format(
        r"\d+(?:[.,]\d+)?"
    )
)
_BROKEN_NUMBER = re.compile(r"\d[, ]+\d|\.\d*\.")  # pandas reads "1,5h" as 15 hours.
#: The spellings that pandas deprecates.
_RENAMED_UNITS = {"w": "W", "d": "D"} | {
    unit: unit.lower() for unit in ("H", "MIN", "S", "MS", "US", "NS")
}


def parse_duration(value: Any) -> Any:
    """Return a `pd.Timedelta` of either sign, or NaT if the value is no fixed length of time."""
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] == "generic":
        return pd.NaT
    if isinstance(value, str):
        value = _plain_spelling(value.strip())
    try:
        return pd.Timedelta(value) if isinstance(value, DURATIONS) else pd.NaT
    except ValueError:
        return pd.NaT


def _plain_spelling(text: str) -> str | None:
    """Return a spelling that every version of pandas reads rightly, if there is one."""
    if match := _ISO_8601.fullmatch(text):
        sign, *counts = match.groups()
        parts = zip(counts, ("W", "D", "h", "min", "s"), strict=True)
        return sign + "".join(count.replace(",", ".") + unit for count, unit in parts if count)
    if "P" in text or _BROKEN_NUMBER.search(text):
        return None
    text = f"1{text}" if text.isalpha() else text
    return re.sub("[A-Za-z]+", lambda unit: _RENAMED_UNITS.get(unit[0], unit[0]), text)


def read_length(name: str, value: Any, gaps: np.ndarray) -> pd.Timedelta:
    """Return a positive length of time, given the gaps between the model's times in seconds."""
    length = parse_duration(value)
    if not length > pd.Timedelta(0):
        raise ValueError(
            f"{name}={value!r} is not a fixed, positive length of time. With dates, give one such "
            f"as {_UNITS}."
        )
    check_spelling(name, value, gaps)
    return length


def check_spelling(name: str, value: Any, gaps: np.ndarray) -> None:
    """Refuse, or warn of, a unit that is likely to be meant for a longer one."""
    for spelling, (reading, doubtful, impossible) in _MISREAD.items():
        if isinstance(value, str) and re.fullmatch(spelling, value):
            message = f"pandas reads {name}={value!r} as {reading}. Give a unit such as {_UNITS}."
            if len(gaps) and gaps.min() >= impossible:
                raise ValueError(message)
            if (np.median(gaps) if len(gaps) else 0) >= doubtful:
                warn(message)
