"""Time a commit beside the present code: `python -m benchmarks.compare COMMIT [CASE ...]`.

The cases are those of `benchmarks.fit`, and by default all run. `--seeds=2` gives a quick look,
and `--driver` times `sample_multilevel` in place of `pm.sample`.
It needs the data in `../shared/cases`, and the git history.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import cases
from benchmarks.fit import MODELS
from benchmarks.harness import show

ROOT = Path(__file__).parents[1]


def unpack(commit, folder):
    """Return a copy of a commit's tree, with the present cases and the present way to time them."""
    tree, archive = folder / "tree", folder / "tree.zip"
    subprocess.run(["git", "archive", "-o", archive, commit], cwd=ROOT, check=True)
    shutil.unpack_archive(archive, tree)
    # Not `workloads.py`, which imports the internals of its own commit.
    for name in ("cases.py", "large_cases.py", "panel_cases.py", "fit.py"):
        shutil.copy(ROOT / "benchmarks" / name, tree / "benchmarks")
    (folder / "shared").symlink_to(cases.FOLDER.parent)
    return tree


def fits(tree, case, seeds, cache, *, driver=False):
    """Return the medians of a tree's default fits."""
    command = [sys.executable, "-m", "benchmarks.fit", case, str(seeds), *["driver"] * driver]
    environment = {"PYMC_MLSRK_CACHE": str(cache), **os.environ, "PYTHONPATH": str(tree)}
    return json.loads(subprocess.check_output(command, cwd=tree, env=environment))


def compare(commit, names, seeds, former_seeds, *, driver):
    with tempfile.TemporaryDirectory() as folder:
        tree, cache = unpack(commit, Path(folder)), Path(folder) / "cache"
        for name in names:
            now = fits(ROOT, name, seeds, cache, driver=driver)
            then = fits(tree, name, former_seeds, cache, driver=driver)
            ratio = then["s"] / now["s"] if driver else now["ESS/s"] / then["ESS/s"]
            before = {f"{commit}: {key}": value for key, value in then.items()}
            yield {"case": name, "speed-up": ratio, **now, **before}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("names", nargs="*", metavar="case", help=", ".join(MODELS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--former-seeds", type=int, help="fewer, where the commit is slow")
    parser.add_argument("--driver", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.names) - set(MODELS):
        parser.error(f"unknown cases {sorted(unknown)}: choose from {list(MODELS)}")
    seeds = given.seeds, given.former_seeds or given.seeds
    rows = compare(given.commit, given.names or MODELS, *seeds, driver=given.driver)
    show("Default runs, in CPU seconds", rows)
