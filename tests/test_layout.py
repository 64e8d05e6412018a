import ast
import inspect
from pathlib import Path

import pytest

import pymc_mlsrk as ml

PACKAGE = Path(ml.__file__).parent
#: Each layer may import those before it, and these libraries only from where they are named on.
LAYERS = [
    "native",
    "filtering",
    "likelihood",
    "schemes",
    "guiding",
    "compiler",
    "model",
    "posterior",
    "mcmc",
    "adaptation",
    "sampling",
    "multilevel",
    "results",
    "checking",
]
FIRST_USE = {
    "pytensor": "compiler",
    "pymc": "model",
    "arviz": "multilevel",
    "matplotlib": "results",
}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    files = list((PACKAGE / layer).rglob("*.py"))
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for library, part, *_ in (
                    [*(prefix + alias.name).split("."), ""] for alias in node.names
                ):
                    needs = (
                        part
                        if library == "pymc_mlsrk" and part in LAYERS
                        else FIRST_USE.get(library, layer)
                    )
                    assert LAYERS.index(needs) <= LAYERS.index(layer), (
                        f"{file.name} imports {library}.{part}"
                    )


@pytest.mark.parametrize("name", sorted(set(ml.__all__) - {"__version__", "MLSRKWarning"}))
def test_every_public_argument_is_documented(name):
    public = getattr(ml, name)
    for argument in inspect.signature(public.__init__ if name == "MLSRK" else public).parameters:
        assert argument == "self" or argument in public.__doc__.split("Parameters")[1]
