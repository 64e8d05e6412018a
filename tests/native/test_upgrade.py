"""A copy of the package whose files change under a running process."""

import compileall
import re
import shutil
import subprocess
import sys

import pytest

from tests import models

PROGRAM = """
import ctypes, importlib, multiprocessing, pathlib, pickle, sys
import pymc_mlsrk

def upgrade():
    with open("pymc_mlsrk/native/maths.py", "a") as file:
        file.write("\\nformer = sqrt\\nsqrt = lambda x: 2.0 * former(x)\\n")

def routine():
    from pymc_mlsrk.native.routine import Routine
    return Routine("def f(x: Floats):\\n    x[0] = sqrt(x[0])\\n")

def root_of_nine():
    x = ctypes.c_double(9)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(routine().address())(ctypes.byref(x))
    return x.value

if __name__ == "__main__":
    exec(sys.argv[1])
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A copy that stops after its first import, so that a process need not load PyMC."""
    copy = shutil.copytree(
        models.ROOT / "pymc_mlsrk",
        tmp_path / "pymc_mlsrk",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    start = copy / "__init__.py"
    start.write_text(re.search(r"^from .*", start.read_text("utf-8"), re.M).group())
    (tmp_path / "program.py").write_text(PROGRAM)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYMC_MLSRK_CACHE", str(tmp_path / "cache"))
    return copy


def run(statements):
    return subprocess.check_output([sys.executable, "program.py", statements], text=True).strip()


def test_old_code_is_not_stored_for_the_new_release(package):
    assert run("routine(); upgrade(); print(root_of_nine())") == "3.0"
    assert run("print(root_of_nine())") == "6.0"


def test_new_code_that_is_imported_late_is_not_stored_for_the_old_release(package):
    old = (package / "native/maths.py").read_text("utf-8")
    assert run("upgrade(); print(root_of_nine())") == "6.0"
    (package / "native/maths.py").write_text(old, "utf-8")
    assert run("print(root_of_nine())") == "3.0"


def test_a_worker_that_is_spawned_after_an_upgrade_refuses_the_old_code(package):
    said = run(
        "sent = pickle.dumps(routine()); upgrade()\n"
        "with multiprocessing.get_context('spawn').Pool(1) as pool:\n"
        "    pool.map_async(pickle.loads, [sent], error_callback=print).wait()"
    )
    assert "other code for pymc_mlsrk" in said


def test_the_digest_follows_every_module_and_nothing_else(package):
    def digest():
        return run("print(pymc_mlsrk.version.IMPORTED_CODE)")

    first, module = digest(), package / "schemes/boundary.py"
    module.write_bytes(module.read_bytes().replace(b"\n", b"\r\n"))
    (package / "schemes/._boundary.py").write_text("an editor's")
    assert digest() == first

    digests, text = {first}, module.read_text("utf-8")
    compileall.compile_dir(package, legacy=True, quiet=1)
    for number in range(2):  # An installation with bytecode alone.
        module.write_text(f"{text}\nchanged = {number}\n", "utf-8")
        compileall.compile_file(module, legacy=True, quiet=1, force=True)
        for source in list(package.rglob("*.py")):
            source.unlink()
        digests.add(digest())
    assert len(digests) == 3
