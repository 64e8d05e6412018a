"""The NumPy evaluator, against PyTensor's own Python mode."""

import contextlib

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.raise_op import Assert

from pymc_mlsrk.compiler.evaluator import Evaluator
from pymc_mlsrk.compiler.graphs import batched, interpreted


def reference(inputs, outputs):
    return pytensor.function(inputs, outputs, mode=Mode("py", None))


@pytest.mark.parametrize("strict", [True, False])
def test_it_agrees_with_pytensor_and_survives_a_pickle(strict):
    v = pt.tensor(dtype="float64", shape=(12,))
    table, shift = v[2:].reshape((5, 2)), pytensor.shared(np.arange(5.0))
    outputs = [
        pt.add(table[:, 0], shift, pt.exp(v[0])) * pt.mul(v[1], 2, table[::-1, 1] > 0),
        pt.switch(v > 0, pt.log(abs(v)), -np.inf)[[3, 1]] + pt.softplus(v[-1]) + pt.gammaln(v[:2]),
        (table.dimshuffle(1, "x", 0) * v[:3, None]).ravel() + v[0],
        pt.linalg.cholesky(table.T @ table).ravel() ** 2 / pt.argmax(v + 100 * np.eye(12)[5]),
        pytensor.ifelse(v[0] > 0, v[:2] + 1, pt.clip(v[2:4], -0.5, 0.5)),
    ]
    expected, given = reference([v], outputs), Evaluator([v], outputs, rewrite=True, strict=strict)
    for n, x in enumerate(np.random.default_rng(0).normal(size=(6, 12))):
        np.testing.assert_allclose(np.hstack(given(x)), np.hstack(expected(x)), rtol=1e-13)
        given = cloudpickle.loads(cloudpickle.dumps(given)) if n % 2 else given


def test_truths_count_in_a_sum_with_a_float_as_in_compiled_code():
    v = pt.dvector()
    [total] = interpreted([v], [pt.add(v > 0, v > -1, v)])([0.5, -0.5, -1.5])
    assert total.tolist() == [2.5, 0.5, -1.5]


def test_a_batch_agrees_with_one_member_at_a_time():
    x, i = pt.tensor(dtype="float64", shape=(3,)), pt.lscalar()
    outputs = [pt.stack([x[i], x[0], 2.0]), pt.concatenate([x, x**2]), pt.alloc(x[1], 2, 3)]
    table = pt.as_tensor(np.arange(6.0).reshape(3, 2))
    outputs += [table[i], (table * x[0])[i], table[pt.stack([i, 0])]]  # Whole rows.
    xs, indices = np.random.default_rng(0).normal(size=(4, 3)), np.array([0, 2, -1, 1])
    expected = zip(*map(reference([x, i], outputs), xs, indices), strict=True)
    function = batched(outputs, [x, i], [])
    for result, members in zip(function(xs, indices), expected, strict=True):
        np.testing.assert_array_equal(result, members)
    with pytest.raises(IndexError):
        function(xs, indices + 1)


@pytest.mark.parametrize(
    ("output", "error"),
    [
        (lambda v: v + np.ones(3), ValueError),
        (lambda v: v[2], IndexError),
        (lambda v: v.reshape((2, 2)), ValueError),
        (lambda v: Assert()(v, v[0] > 0), AssertionError),
    ],
    ids=["broadcast", "index", "shape", "check"],
)
def test_pytensors_errors_are_raised(output, error):
    v = pt.dvector()
    with pytest.raises(error):
        interpreted([v], [output(v)])([-1.0])


def test_a_cast_of_nan_to_an_integer_raises_if_it_does_in_pytensor():
    v = pt.dvector()
    refusals = []
    for make in (reference, interpreted):
        with np.errstate(all="ignore"), contextlib.suppress(ValueError):
            refusals.append(True)
            make([v], [v.astype("int64")])([np.nan])
            refusals[-1] = False
    assert refusals[0] == refusals[1]


def test_results_are_the_callers_to_keep_and_shared_values_are_read_anew():
    v, shift, x = pt.dvector(), pytensor.shared(0.0), np.ones(2)
    function = interpreted([v], [v[::-1], pt.second(v, v), pt.cumsum(v + shift)])
    first = function(x)
    shift.set_value(1.0)
    assert function(x)[2].tolist() == [2, 4]
    assert first[2].tolist() == [1, 2]
    assert not any(np.shares_memory(x, each) for each in first)
