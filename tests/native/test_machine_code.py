import platform
import re

import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml
from pymc_mlsrk.filtering import loop
from pymc_mlsrk.native import machine, routine
from tests import models

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")

FAMILIES = {
    "Normal": lambda x: pm.Normal.dist(x, pt.exp(x)),
    "StudentT": lambda x: pm.StudentT.dist(4, mu=x, sigma=0.5),
    "LogNormal": lambda x: pm.LogNormal.dist(pt.log(x), 0.5),
    "Poisson": lambda x: pm.Poisson.dist(x),
    "Binomial": lambda x: pm.Binomial.dist(30, pm.math.sigmoid(x)),
    "NegativeBinomial": lambda x: pm.NegativeBinomial.dist(mu=x, alpha=5.0),
    "Gamma": lambda x: pm.Gamma.dist(alpha=3.0, beta=3.0 / x),
}


def loops_of(source):
    """Return the assembly from the first loop's label on; the scalar prologue lies before it."""
    text = machine.assembly(routine.module_text(source))
    labels = {match[1]: match.start() for match in re.finditer(r"^(\.LBB\w+):", text, re.M)}
    jumps = re.finditer(r"^\s+j\w+\s+(\.LBB\w+)", text, re.M)
    return text[min(labels[jump[1]] for jump in jumps if labels[jump[1]] < jump.start()) :]


@pytest.mark.parametrize("family", FAMILIES)
def test_the_loops_are_vectorised(family):
    model = models.fixed_ou(
        diffusion=lambda x, t: pt.sqrt(1 + x**2) * pt.exp(-x * t),
        observation=lambda x, t: FAMILIES[family](x),
        observed=None,
    )
    _start, move, weigh = ml.generated_source(model=model).split("\n\n\n")
    for assembly in map(loops_of, (move, weigh)):
        arithmetic = r"^\s+v?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)"
        assert len(re.findall(arithmetic + "pd", assembly, re.M)) > 20
        assert not re.findall(arithmetic + "sd", assembly, re.M)
        assert not re.findall(r"^\s+call", assembly, re.M)


def test_the_filter_loop_is_vectorised_and_needs_nothing_of_python():
    text = loop.module_text()
    assert "sqrtpd" in machine.assembly(text)
    # Numba's runtime is not loaded when the loop comes from the cache.
    assert all(
        name.startswith("llvm.") for name in re.findall(r"^declare .*?@([\w.]+)", text, re.M)
    )


@pytest.mark.parametrize(("name", "features"), [("haswell", "+avx,+avx2,+fma"), ("x86-64", "")])
def test_it_runs_right_without_avx512(name, features):
    if features and machine.register_lanes() < 4:
        pytest.skip("this processor cannot run AVX2 code")
    code = """
from tests import models
from tests.native import test_maths as maths
from pymc_mlsrk.native import machine
assert machine.register_lanes() < 8
for name in maths.ULPS:
    maths.test_error_in_ulps_over_the_whole_range(name)
print(models.one_estimate(models.fixed_ou(diffusion=lambda x, t: (1 + x * x) ** -0.5, guide="off")))
"""
    found = models.output_of(models.python(code, NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features))
    here = models.one_estimate(
        models.fixed_ou(diffusion=lambda x, t: (1 + x * x) ** -0.5, guide="off")
    )
    assert float(found) == pytest.approx(here, abs=1e-10)
