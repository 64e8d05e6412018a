"""The numbers by which stored results and checkpoints, and so a task's seed, name a level.

The approximate posterior is stored as a level with no paths, and as a source below zero.
"""

from __future__ import annotations

from pymc_mlsrk.posterior.level import Level


def stored_paths(level: Level) -> int:
    """Return a level's paths as they are stored."""
    return 0 if level.is_approximate else level.paths


def level_with(number: int, paths: int, coupling: str = "mixture") -> Level:
    """Return the level that has some stored paths."""
    return Level(number, max(paths, 1), coupling, is_approximate=not paths)


def stored_source(source: Level) -> int:
    """Return the number under which a level is stored as the source of another."""
    assert source.number is not None
    return -1 - source.number if source.is_approximate else source.number


def source_numbered(number: int) -> Level:
    """Return the source that is stored under a number."""
    return Level(number) if number >= 0 else Level(-1 - number, is_approximate=True)
