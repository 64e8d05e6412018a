"""The package's warning, and the checks that many arguments share."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Collection
from typing import Any

from pymc_mlsrk.call_stack import stacklevel_outside_package


class MLSRKWarning(UserWarning):
    """An answer may not be trustworthy, or will come slowly. The text says what to do."""


def warn(message: str) -> None:
    """Issue an `MLSRKWarning` from the nearest line outside this package."""
    warnings.warn(message, MLSRKWarning, stacklevel=stacklevel_outside_package())


def whole_number(name: str, value: Any, low: int, high: float = float("inf")) -> int:
    """Return an argument as an int, or say what it must be."""
    allowed = f"of at least {low}" if high == float("inf") else f"from {low} to {high:,}"
    message = f"{name}={value!r} is not allowed: give a whole number {allowed}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    if not (low <= float(value) <= high and float(value).is_integer()):
        raise ValueError(message)
    return int(value)  # type: ignore[call-overload]


def positive_number(name: str, value: Any) -> float:
    """Return an argument as a positive, finite float, or say what it must be."""
    message = f"{name}={value!r} is not allowed: give a positive, finite number."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    if not 0 < float(value) < float("inf"):
        raise ValueError(message)
    return float(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    """Return an argument that is among the choices, or list them."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is not known: choose one of {listed}.")
    return value
