"""The search for the posterior's modes, and for a first estimate of their shape.

`by_gradient.py` climbs the approximate posterior, and lets the particle filter vet what it finds.
Where that cannot serve, `by_filter.py` climbs the particle filter's estimate without derivatives.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import TypeVar

Found = TypeVar("Found")
#: A search pauses after each piece of its work, so that its caller can show progress.
Search = Generator[None, None, Found]


def finished(search: Search[Found]) -> Found:
    """Run a search to its end, and return what it found."""
    while True:
        try:
            next(search)
        except StopIteration as end:
            return end.value
