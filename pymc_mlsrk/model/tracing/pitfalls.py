"""Warn of slips that Python and PyMC accept, but that give a wrong answer.

They are arguments in the order `(t, x)`, and `==` applied to a symbol. The checks change no result.
"""

from __future__ import annotations

import contextlib
import numbers
import threading
from collections.abc import Iterator, Sequence
from typing import Any
from unittest import mock

import numpy as np
import pytensor.tensor as pt

from pymc_mlsrk.call_stack import origin_of_call
from pymc_mlsrk.errors import warn

_VALUES = (numbers.Number, np.ndarray, np.generic, pt.TensorVariable)
_LIBRARIES = ("pymc", "pytensor")  # When these compare symbols, they mean identity.
_PATCHING = threading.RLock()
_TIMES = ("t", "tt", "time", "times")  # Not "T", which is as often a temperature or a cell count.
_STATES = ("x", "y", "z", "u", "state", "states")


def describe_swap(function_name: str, arguments: Sequence[str]) -> str:
    """Say so if a function's arguments are named in SciPy's order; else return nothing."""
    first, second = (name.strip("_0123456789") for name in [*arguments, "", ""][:2])
    if first in _TIMES:
        swapped = second not in _TIMES
    else:
        swapped = second.lower() in (_STATES if first == "" else ("state", "states"))
    if not swapped or len(arguments) < 2:
        return ""
    return (
        f"{function_name}({arguments[0]}, {arguments[1]}) seems to take the time first, as in "
        "SciPy, but it is called with the state first. Swap the two arguments, or name them (x, t) "
        "if their order is right."
    )


@contextlib.contextmanager
def watch_equality(function_name: str) -> Iterator[None]:
    """Warn if the user's code, within this block, applies `==` or `!=` to a symbol."""
    places, thread = [], threading.get_ident()

    def compare(symbol: Any, other: Any) -> Any:
        package, place = origin_of_call()
        is_value = isinstance(other, _VALUES) and other is not symbol
        if package not in _LIBRARIES and is_value and threading.get_ident() == thread:
            places.append(place)
        return NotImplemented

    with _PATCHING, mock.patch.multiple(pt.TensorVariable, __eq__=compare, __ne__=compare):
        yield
    if places:
        warn(
            f"{function_name}(x, t) applies == or != to a symbol, on {places[0]}. Whatever the "
            "symbol's value, Python takes == to be false and != to be true. Use pm.math.eq or "
            "pm.math.neq, with pm.math.switch in place of `if`."
        )
