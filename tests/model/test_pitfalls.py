import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml
from tests import models

SEASON = {"season": ([0, 100], [1, 1])}


@pytest.mark.parametrize(
    "options",
    [
        {"drift": lambda x, t: 1.0 if x == 0 else -x},
        {"drift": lambda x, t: -x * (1 + 0.5 * (t % 7 != 0))},
        {"drift": lambda x, t: 0 if t in (1, 2) else -x},
        {"drift": lambda x, t: -x * float(np.float64(3) == t)},
        {"diffusion": lambda x, t: 1.0 + (x == t)},
        {"diffusion": lambda x, t, season: 2.0 if season == 1 else 1.0, "covariates": SEASON},
        {"observation": lambda x, t: pm.Normal.dist(x, 1 + (t == 3))},
    ],
)
def test_equality_with_a_symbol_is_reported_with_its_line(options):
    name, function = next(iter(options.items()))
    message = (
        rf"{name}\(x, t\) applies ==.*line {function.__code__.co_firstlineno} of .*test_pitfalls"
    )
    with pytest.warns(ml.MLSRKWarning, match=message):
        models.fixed_ou(**options)


def test_sound_comparisons_give_no_warning_and_keep_their_meaning():
    def drift(x, t, kind="linear", power=1):
        rates = {x: 1.0, t: 5.0}
        sound = kind == "linear" and power == 1 and x != "auto" and x in [x]
        return pt.switch(pt.eq(t, -1), 0, -rates[x] * x) if sound else x

    assert models.one_estimate(models.fixed_ou(drift=drift)) == pytest.approx(
        models.one_estimate(models.fixed_ou())
    )


@pytest.mark.parametrize(
    "options",
    [
        {"drift": lambda t, x: -x},
        {"drift": lambda time, state: -state},
        {"drift": lambda t, N: -N},
        {"drift": lambda _, y: -y},
        {"diffusion": lambda _t, x: x},
        {"observation": lambda t, x: [pm.Normal.dist(x)]},
    ],
)
def test_scipys_order_is_reported(options):
    with pytest.warns(ml.MLSRKWarning, match=rf"{next(iter(options))}\(.*the time first"):
        models.fixed_ou(**options)


def test_other_names_give_no_warning():
    drifts = [
        lambda T, t: -T,
        lambda T, _: -T,
        lambda t, time: -t,
        lambda y, x: -y,
        lambda *both: -both[0],
    ]
    declared = [models.fixed_ou(drift=drift, diffusion=lambda t, x: 1.0) for drift in drifts]
    assert set(map(models.one_estimate, declared)) == {models.one_estimate(models.fixed_ou())}


def test_pytensor_is_left_as_it_was_even_after_an_error():
    with pytest.raises(TypeError, match="ZeroDivisionError"):
        models.fixed_ou(drift=lambda x, t: 1 / 0)
    assert pt.TensorVariable.__eq__ is object.__eq__


def test_find_map_is_said_to_be_unreliable():
    with pytest.warns(ml.MLSRKWarning, match="find_MAP is unreliable with the ObservedSDE 'y'"):
        pm.find_MAP(model=models.noisy_ou(level=1, particles=16), progressbar=False)
