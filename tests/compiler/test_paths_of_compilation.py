"""The general path, and what does and does not cause a compilation."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op

import pymc_mlsrk as ml
from pymc_mlsrk.native import machine
from tests import models


class Opaque(Op):
    """The identity, unknown to the compiler and without a derivative."""

    itypes, otypes = [pt.dscalar], [pt.dscalar]

    def __init__(self, fails_above=np.inf):
        self.fails_above = fails_above

    def perform(self, node, inputs, outputs):
        if inputs[0] > self.fails_above:
            raise ZeroDivisionError("from the user's Op")
        outputs[0][0] = np.array(inputs[0])


def through_solve(x):
    return pt.linalg.solve(2 * np.eye(2), 2 * x)


@pytest.mark.parametrize("scheme", ["euler", "truncated_milstein", "heun", "rk4"])
@pytest.mark.parametrize("boundary", [None, "truncate"])
def test_the_general_path_agrees_with_the_fast_one(scheme, boundary):
    def model(disguise):
        return models.fixed_ou(
            drift=lambda x, t: 1 - disguise(x) * pt.cos(t / 9),
            diffusion=lambda x, t: [[pt.sin(disguise(x)[1]), 0.3, 0], [0.2 * x[0], 0, 0.5]],
            observation=lambda x, t: pm.Normal.dist(disguise(x)[0], 1.3),
            x0=[1, 2],
            times=[1, 2, 3],
            observed=[1, np.nan, 0],
            level=1,
            scheme=scheme,
            boundary=boundary,
            guide="off",
        )

    with pytest.warns(
        ml.MLSRKWarning, match="general path.*drift or diffusion.*observation"
    ) as said:
        slow = model(through_solve)
    assert len(said) == 1
    assert models.one_estimate(slow) == pytest.approx(
        models.one_estimate(model(lambda x: x)), abs=1e-10
    )


def test_an_op_without_a_derivative_still_gets_its_correction():
    def model(disguise):
        return models.fixed_ou(
            diffusion=lambda x, t: 1 + pt.sin(disguise(x)) / 2,
            times=[1, 2],
            observed=[1, 0],
            level=1,
            guide="off",
        )

    with pytest.warns(ml.MLSRKWarning, match="Opaque"):
        slow = model(Opaque())
    expected = models.one_estimate(model(lambda x: x))
    assert models.one_estimate(slow) == pytest.approx(expected, abs=1e-7)
    assert models.one_estimate(cloudpickle.loads(cloudpickle.dumps(slow))) == pytest.approx(
        expected, abs=1e-7
    )


def test_an_exception_crosses_the_compiled_loop():
    with pytest.warns(ml.MLSRKWarning, match="general path"):
        model = models.fixed_ou(drift=lambda x, t: -Opaque(fails_above=1)(x))
    with pytest.raises(ZeroDivisionError, match="from the user's Op"):
        models.one_estimate(model)


def test_a_large_dense_state_is_not_refused():
    d, y = 200, np.array([0.5, -0.3])
    mixing = -np.eye(d) + np.full((d, d), 0.2 / d)
    with pytest.warns(ml.MLSRKWarning, match="general path"):
        model = models.fixed_ou(
            drift=lambda x, t: mixing @ x,
            observation=lambda x, t: pm.Normal.dist(x[0], 0.5),
            x0=np.zeros(d),
            times=[1, 2],
            observed=y,
            level=0,
            particles=200,
        )
    exact = models.ou_exact(
        A=mixing, L=np.eye(d), H=np.eye(d)[:1], mean=np.zeros(d), times=[1, 2], scheme="heun"
    )
    models.assert_likelihood(model, exact.log_likelihood(y), repeats=20)


def test_new_values_data_levels_and_particles_compile_nothing():
    def model(times, sd, **options):
        covariates = {"input": (np.r_[0, times], np.r_[0, np.sin(times)])}
        return models.ou(
            drift=lambda x, t, input: input - sd * x,
            observation=lambda x, t: pm.Normal.dist(x, sd),
            times=times,
            observed=np.cos(times),
            covariates=covariates,
            **options,
        )

    models.one_estimate(model(models.TIMES, 0.4), dict.fromkeys(models.NAMES, 0.0))
    before = set(machine.known_objects)
    models.one_estimate(
        model(np.array([0.5, 3]), 0.7, x0=2.5, level=5, particles=77),
        dict.fromkeys(models.NAMES, 1.0),
    )
    assert set(machine.known_objects) == before


def test_a_pickled_model_brings_its_machine_code(monkeypatch, tmp_path):
    model = models.fixed_ou()
    expected, packed = models.one_estimate(model), cloudpickle.dumps(model)
    monkeypatch.setenv("PYMC_MLSRK_CACHE", str(tmp_path))
    monkeypatch.setattr(machine, "known_objects", {})
    monkeypatch.setattr(machine, "_engines", {})
    monkeypatch.setattr(machine, "_optimised", None)
    assert models.one_estimate(cloudpickle.loads(packed)) == expected


def test_users_names_never_reach_the_source():
    odd = "odd name\nimport os"
    with pm.Model() as model:
        rate = pm.Normal(odd + "1")
        models.declare_ou(
            name=odd,
            drift=lambda x, t, **given: -rate * x + given[odd],
            states=[odd],
            covariates={odd: ([0, 99], [0, 0])},
        )
    source = ml.generated_source(model=model)
    assert "def move(" in source
    assert "odd" not in source
    assert models.one_estimate(model, {odd + "1": 1.0}) == pytest.approx(
        models.one_estimate(models.fixed_ou())
    )
