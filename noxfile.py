"""The project's tasks, on any system: `python -m nox -s test`. `python -m nox -l` lists them.

Tasks share a few environments, which they make as needed. The variable PYTHON picks the
interpreter, and so the PyMC line: 5.28 on Python 3.11, and 6 from 3.12 on. VENV names the main
environment's folder, and REQUIRE adds requirements to it, such as "pymc<6". Arguments after `--`
go to pytest, or to the benchmark.
"""

import os
import re
import shlex
import sys
import tomllib
from pathlib import Path

import nox

nox.options.default_venv_backend, nox.options.sessions = "none", ["test"]
PROJECT = Path("pyproject.toml")
PYTHON = os.environ.get("PYTHON", sys.executable)
PORTABILITY = ["tests/native", "tests/filtering", "tests/guiding/test_linear.py"]
PORTABILITY += ["tests/test_formats.py"]
BENCHMARKS = ["filters", "sampling", "scaling", "guiding", "panels", "gradients"]
BENCHMARKS += ["many_parameters", "checking", "updating", "jumps"]


def environment(session, extra, folder=None, requirements=()):
    """Return the Python of an environment that has the package with one of its extras."""
    if folder is None:
        folder = os.environ.get("VENV", ".venv")
        requirements = shlex.split(os.environ.get("REQUIRE", ""))
    python = Path(folder, "Scripts/python.exe" if os.name == "nt" else "bin/python").absolute()
    stamp = Path(folder, f"with-{extra}")
    if not python.exists():
        session.run(PYTHON, "-m", "venv", folder)
    if not stamp.exists() or stamp.stat().st_mtime < PROJECT.stat().st_mtime:
        session.run(python, "-m", "pip", "install", "-q", "-e", f".[{extra}]", *requirements)
        stamp.touch()
    return python


@nox.session
def demo(session):
    """Fit the Nile's flow, print the summaries, and save output/nile.png."""
    session.run(environment(session, "examples"), "-m", "examples.nile")


def _test_on_two_cores(session, *options):
    # An idle core takes the other's tests. BLAS's threads would only spin, on tiny arrays.
    arguments = ["-m", "pytest", "-q", "-n", "2", "--dist", "worksteal", *options, *session.posargs]
    session.run(environment(session, "test"), *arguments, env={"OPENBLAS_NUM_THREADS": "1"})


@nox.session
def test(session):
    """Run the tests."""
    _test_on_two_cores(session)


@nox.session
def studies(session):
    """Run the long statistical tests."""
    _test_on_two_cores(session, "-m", "slow", "-rP")


@nox.session
def lint(session):
    """Run ruff and mypy."""
    python = environment(session, "dev")
    session.run(python, "-m", "ruff", "check", ".")
    session.run(python, "-m", "ruff", "format", "--check", ".")
    session.run(python, "-m", "mypy")


@nox.session
def docs(session):
    """Build the manual into build/site."""
    session.run(environment(session, "dev"), "-m", "mkdocs", "build", "--strict")


@nox.session(name="test-lowest")
def test_lowest(session):
    """Run some tests with every dependency at its lower bound, which needs Python 3.11."""
    project = tomllib.loads(PROJECT.read_text("utf-8"))["project"]
    bounded = project["dependencies"] + project["optional-dependencies"]["dask"]
    if unbounded := [each for each in bounded if ">=" not in each]:
        session.error(f"{unbounded} have no lower bound: give them one in pyproject.toml.")
    python = environment(session, "test", ".venv-lowest", [b.replace(">=", "==") for b in bounded])
    readme = Path(".venv-lowest/readme.py")
    blocks = re.findall(r"```python\n(.*?)```", Path("README.md").read_text("utf-8"), re.S)
    readme.write_text(blocks[0], "utf-8")
    session.run(python, readme)
    tests = ["test_formats.py", "model/test_data.py", "multilevel/test_checkpoint.py"]
    tests += ["results/test_summary.py", "results/test_diagnostics.py", "checking/test_vpc.py"]
    session.run(python, "-m", "pytest", "-q", *session.posargs or (f"tests/{t}" for t in tests))


def _test_emulated(session, system):
    session.run("bash", f".ci/make-{system}-python", f".venv-{system}", env={"PYTHON": PYTHON})
    tests, no_compiler = session.posargs or PORTABILITY, {"PYTENSOR_FLAGS": "cxx="}
    session.run(f".venv-{system}/bin/python", "-m", "pytest", "-q", *tests, env=no_compiler)


@nox.session(name="test-arm")
def test_arm(session):
    """On Debian, run the native, filter and stored-format tests on emulated aarch64."""
    _test_emulated(session, "arm")


@nox.session(name="test-wine")
def test_wine(session):
    """On Debian with Wine and micromamba, run those tests on Windows' Python."""
    _test_emulated(session, "wine")


@nox.session
def bench(session):
    """Measure the speeds beside the peers, which need Python 3.12."""
    for name in session.posargs or BENCHMARKS:
        session.run(environment(session, "bench", ".venv-bench"), "-m", f"benchmarks.{name}")


@nox.session(name="bench-hard")
def bench_hard(session):
    """Fit the hard models, and race their filters."""
    python = environment(session, "bench", ".venv-bench")
    session.run(python, "-m", "benchmarks.hard", *session.posargs)


def _benchmark(session, name):
    session.run(environment(session, "test"), "-m", f"benchmarks.{name}", *session.posargs)


@nox.session(name="bench-schemes")
def bench_schemes(session):
    """Measure the schemes' rates."""
    _benchmark(session, "schemes")


@nox.session(name="bench-ladder")
def bench_ladder(session):
    """Time the driver against the best single level."""
    _benchmark(session, "ladder")


@nox.session(name="bench-real")
def bench_real(session):
    """Fit published data."""
    _benchmark(session, "real_data")


@nox.session
def paper(session):
    """Repeat the paper's experiments."""
    _benchmark(session, "paper")
