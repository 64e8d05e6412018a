"""The driver's progress display: a bar for each level."""

from __future__ import annotations

import contextlib
import time
from typing import Any

from rich import progress

from pymc_mlsrk.posterior.level import Level


class Display(contextlib.AbstractContextManager["Display"]):
    """Redraws only when told of progress: a drawing thread would make forking unsafe."""

    def __init__(self, enabled: bool) -> None:
        self._bars = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
            disable=not enabled,
        )
        self._enabled = enabled
        self._in_notebook = enabled and self._bars.console.is_jupyter
        self._cell: Any = None
        self._tasks: dict[Level, progress.TaskID] = {}
        self._drawn_at = 0.0

    def __enter__(self) -> Display:
        if self._enabled and not self._in_notebook:
            self._bars.start()
        return self

    def __exit__(self, *_exception: object) -> None:
        if self._in_notebook:
            self._draw()
        elif self._enabled:
            self._bars.stop()

    def _draw(self) -> None:
        self._drawn_at = time.monotonic()
        if not self._in_notebook:
            self._bars.refresh()
            return
        # Rich's own live display would need ipywidgets.
        from IPython.display import DisplayHandle

        table = self._bars.make_tasks_table(self._bars.tasks)
        if self._cell is None:
            self._cell = DisplayHandle()
            self._cell.display(table)
        self._cell.update(table)

    def show(self, level: Level, done: int, total: int | None) -> None:
        """Show a level's draws; no total means that it is warming up."""
        if level not in self._tasks:
            self._tasks[level] = self._bars.add_task("", total=None)
        assert level.number is not None
        name = f"level {level.number}" + f" - {level.number - 1}" * level.coupled
        name += ", Gaussian" * level.is_approximate
        description = name if total else f"{name}, warming up"
        self._bars.update(self._tasks[level], description=description, completed=done, total=total)
        if not total or time.monotonic() - self._drawn_at > 0.1:
            self._draw()

    def say(self, text: str) -> None:
        """Print a line above the bars."""
        if self._enabled:
            self._bars.console.print(text, markup=False, highlight=False)
