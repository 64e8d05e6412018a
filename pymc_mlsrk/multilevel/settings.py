"""The driver's settings, once checked. Their fields' names are part of the stored formats."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ChainSettings:
    """All that decides a chain's draws, besides the model. A checkpoint must match them."""

    random_seed: int | None  #: None until it is read from a checkpoint, or drawn.
    chains: int
    tune: int
    coupling: str
    antithetic: bool


@dataclass(frozen=True)
class Limits:
    """Where a plan that the driver chooses must stop."""

    max_level: int
    max_seconds: float


@dataclass(frozen=True)
class Request:
    """What a run is to deliver: fixed draws by level, or else an accuracy within limits."""

    draws: dict[int, int] | None
    rmse: float | dict[str, float] | None
    limits: Limits


@dataclass(frozen=True)
class Execution:
    """Where a run's tasks are done, kept and shown. None of it changes the draws, or is stored."""

    processes: int
    executor: Any
    mp_ctx: Any
    checkpoint: Any
    progressbar: bool


def default_tune(parameters: int) -> int:
    """Return the most updates in a first warm-up, which has a covariance to learn."""
    return 400 + 200 * parameters + 20 * parameters**2
