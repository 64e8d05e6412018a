"""Print each requirement that a user installs, pinned to its lower bound."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["dask"]:
    if ">=" not in requirement:
        sys.exit(f"{requirement} has no lower bound: give it one in pyproject.toml.")
    print(requirement.replace(">=", "=="))
