import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import pymc_mlsrk as ml

PACKAGE = Path(ml.__file__).parent
#: Each layer may import those before it, and these libraries only from where they are named on.
LAYERS = [
    "version",
    "call_stack",
    "errors",
    "memory",
    "weights",
    "autocorrelation",
    "telescope",
    "native",
    "linear",
    "filtering",
    "likelihood",
    "schemes",
    "guiding",
    "jumping",
    "compat",
    "compiler",
    "gaussian",
    "model",
    "posterior",
    "legacy",
    "mcmc",
    "adaptation",
    "sampling",
    "multilevel",
    "results",
    "checking",
    "updating",
    "approximation",
    "__init__",
]
FIRST_USE = {
    "pytensor": "compiler",
    "pymc": "model",
    "arviz": "compat",
    "matplotlib": "results",
}


def module_of(file):
    return ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def layer_of(file):
    return file.relative_to(PACKAGE).parts[0].removesuffix(".py")


FILES = {module_of(file): file for file in PACKAGE.rglob("*.py")}


def imports_of(file):
    """Yield each module that a file imports, even within a function or for type checking."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file.name} has a relative import"
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in FILES else node.module


def test_every_module_is_in_a_layer():
    assert set(map(layer_of, FILES.values())) == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    first_use = {} if layer == "compat" else FIRST_USE  # Its job is those libraries' versions.
    for file in (each for each in FILES.values() if layer_of(each) == layer):
        for name in imports_of(file):
            library = name.partition(".")[0]
            needs = layer_of(FILES[name]) if name in FILES else first_use.get(library, layer)
            assert LAYERS.index(needs) <= LAYERS.index(layer), f"{file.name} imports {name}"


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imports_of(file)) & set(FILES) for module, file in FILES.items()}
    graphlib.TopologicalSorter(graph).prepare()  # Raises an error that lists the circle.


@pytest.mark.parametrize(
    ("home", "pattern"),
    [
        ("call_stack", r"_getframe|currentframe|walk_stack|inspect\.stack|f_back"),
        ("compat", r"IS_PYMC_5"),
    ],
)
def test_a_fragile_technique_stays_in_one_module(home, pattern):
    users = [
        module for module, file in FILES.items() if re.search(pattern, file.read_text("utf-8"))
    ]
    assert users == [f"pymc_mlsrk.{home}"]


@pytest.mark.parametrize("name", sorted(set(ml.__all__) - {"__version__", "MLSRKWarning"}))
def test_every_public_argument_is_documented(name):
    public = getattr(ml, name)
    for argument in inspect.signature(public.__init__ if name == "MLSRK" else public).parameters:
        assert argument == "self" or argument in public.__doc__.split("Parameters")[1]
