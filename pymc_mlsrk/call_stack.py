"""The only code that reads the call stack, for five facts that no interface gives.

- **Which model is being sampled.** PyMC shows `competence` one variable, and does not enter the
  model's context first. A variable does not know its descendants, and tags do not survive
  `freeze_dims_and_data` or reach the parents that `pm.do` adds. The lack of a gradient does not
  identify an SDE's parameters either, since every discrete variable lacks one.
- **Which PyMC function asks for the likelihood, and with what options.** `find_MAP`, SMC and the
  others all call the same `model.logp`, and a step is given only its own options. Wrapping those
  functions would miss any that the user has already imported by name. Nor is a random variable told
  how many draws PyMC will ask of it, one at a time.
- **How long a run is.** PyMC 5 tells a step neither `tune` nor `draws`.
- **Who applies `==` to a symbol.** PyTensor's own comparisons and a user's mistaken one have
  operands of the same types.
- **The user's line, for a warning.** `warnings.warn` can skip a package only from Python 3.12.

Should PyMC rename a function, the step falls back on tags, and the checks for misuse fall silent.
A run is then taken to have the default length.
"""

from __future__ import annotations

import sys
import traceback
from pathlib import Path
from types import FrameType
from typing import Any

#: PyMC's forward samplers, each with the local variable that holds its number of draws.
_DRAW_COUNTS = {
    "draw": "draws",
    "sample_prior_predictive": "draws",
    "sample_posterior_predictive": "samples",
}


def locals_of_pymc_caller(function: str) -> dict[str, Any]:
    """Return the local variables of the nearest PyMC function of that name, or {} if none."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        in_pymc = frame.f_globals.get("__name__", "").startswith("pymc.")
        if in_pymc and frame.f_code.co_qualname == function:
            return dict(frame.f_locals)
    return {}


def lengths_of_run() -> tuple[int, int]:
    """Return the tuning draws and the others of the chain that PyMC 5 is starting, or zeros."""
    if worker := locals_of_pymc_caller("_Process._start_loop").get("self"):
        return worker._tune, worker._draws
    names = locals_of_pymc_caller("_iter_sample")
    return names.get("tune", 0), names.get("draws", 0) - names.get("tune", 0)


def draws_in_progress() -> tuple[object, int] | None:
    """Return a token for the PyMC call that is drawing from the model, and how many it draws."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        count = _DRAW_COUNTS.get(frame.f_code.co_name)
        if count and frame.f_globals.get("__name__", "").startswith("pymc."):
            return frame, int(frame.f_locals.get(count, 1))
        frame = frame.f_back
    return None


def origin_of_call() -> tuple[str, str]:
    """Return the package, and the line and file, from which the calling function was called."""
    frame = sys._getframe(2)
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package, f"line {frame.f_lineno} of {frame.f_code.co_filename}"


def stacklevel_outside_package() -> int:
    """Return the `stacklevel` at which the caller's warning names a line outside this package."""
    package, level = str(Path(__file__).parent), 1
    for frame, _ in traceback.walk_stack(sys._getframe(1)):
        if not frame.f_code.co_filename.startswith(package):
            break
        level += 1
    return level
