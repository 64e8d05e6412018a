"""A progress bar that appears only once a call has proved to be long."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterator
from typing import TypeVar

from pymc_mlsrk.multilevel.execution.progress import Display

_PATIENCE = 1.0  # Seconds. A call that ends sooner would only flash a bar.
_REDRAW = 0.1  # Seconds between drawings, as in the driver.

Item = TypeVar("Item")


class Bar(Display):
    """One bar, which each loop of a call takes over in turn."""

    def __init__(self, enabled: bool) -> None:
        super().__init__(enabled)
        self._task = self._bars.add_task("")
        self._is_shown, self._due = False, time.monotonic() + _PATIENCE

    def __enter__(self) -> Bar:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._is_shown:
            super().__exit__(*exception)

    def track(self, items: Collection[Item], description: str) -> Iterator[Item]:
        """Yield the items, and count them."""
        for done, item in enumerate(items, 1):
            yield item
            is_last = self._is_shown and done == len(items)
            if self._enabled and (is_last or time.monotonic() > self._due):
                self._bars.update(
                    self._task, description=description, completed=done, total=len(items)
                )
                self._bars.tasks[0].finished_time = None  # Or the first loop would stop the clock.
                if not self._is_shown:
                    super().__enter__()
                self._is_shown, self._due = True, time.monotonic() + _REDRAW
                self._draw()
