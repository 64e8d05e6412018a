"""The only code that reads the call stack, for four facts that no interface gives.

- **Which model is being sampled.** PyMC shows `competence` one variable, and does not enter the
  model's context first. A variable does not know its descendants, and tags do not survive
  `freeze_dims_and_data` or reach the parents that `pm.do` adds. The lack of a gradient does not
  identify an SDE's parameters either, since every discrete variable lacks one.
- **Which PyMC function asks for the likelihood, and with what options.** `find_MAP`, SMC and the
  others all call the same `model.logp`, and a step is given only its own options. Wrapping those
  functions would miss any that the user has already imported by name.
- **Who applies `==` to a symbol.** PyTensor's own comparisons and a user's mistaken one have
  operands of the same types.
- **The user's line, for a warning.** `warnings.warn` can skip a package only from Python 3.12.

Should PyMC rename a function, the step falls back on tags, and the checks for misuse fall silent.
"""

from __future__ import annotations

import sys
import traceback
from pathlib import Path
from typing import Any


def locals_of_pymc_caller(function: str) -> dict[str, Any]:
    """Return the local variables of the nearest PyMC function of that name, or {} if none."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        in_pymc = frame.f_globals.get("__name__", "").startswith("pymc.")
        if in_pymc and frame.f_code.co_qualname == function:
            return dict(frame.f_locals)
    return {}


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
