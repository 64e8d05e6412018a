"""Which states are found to stay positive."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml


def declare(drift=lambda x, t: -x, diffusion=lambda x, t: 0.3 * x, x0=1.0, **options):
    options = {"observation": lambda x, t: pm.Normal.dist(x.sum(), 1)} | options
    return ml.ObservedSDE(
        "y", drift=drift, diffusion=diffusion, x0=x0, t0=0, times=[1, 2, 3, 4], **options
    ).owner.op.sde


def epidemic():
    a, g = pm.LogNormal("a", -1.2, 0.2), pm.HalfNormal("g")
    week, shares = pm.ZeroSumNormal("week", 0.3, shape=7), pm.Dirichlet("shares", np.ones(3))
    seed = pm.LogNormal.dist(4, 1)

    def drift(x, t):
        force = pt.exp(x[3] + week[0]) * shares[0] * x[0] * x[2] / 1e6
        return [-force, force - a * x[1], a * x[1] - g * x[2], 0, a * x[1]]

    x0 = pt.stack([1e6, seed, seed, pm.Normal.dist(-1, 0.3), 0])
    return declare(drift, lambda x, t: [0, 0, 0, 0.1, 0], x0, accumulators=[4])


def with_inflow(inflow):
    return declare(lambda x, t: inflow - x, lambda x, t: pt.sqrt(x), boundary="truncate")


def with_rate(drift, **options):
    rate = pm.Normal("rate", pm.Normal("centre"), pm.HalfCauchy("spread", 1))
    return declare(lambda x, t: drift(x, rate), **options)


def panel(starts):
    return declare(x0=lambda start: start, subjects=[0, 0, 1, 1], per_subject={"start": starts})


CASES = {
    "epidemic": (epidemic, (0, 1, 2)),
    "geometric": (lambda: with_rate(lambda x, r: r * x), (0,)),
    "Gompertz": (lambda: with_rate(lambda x, r: -r * x * pt.log(x)), (0,)),
    "predators": (lambda: with_rate(lambda x, r: r * x * (1 - x[::-1]), x0=[1.0, 2.0]), (0, 1)),
    "positive inflow": (lambda: with_inflow(pm.Gamma("inflow", 2, 1)), (0,)),
    "inflow of either sign": (lambda: with_inflow(pm.Normal("inflow", 5, 10)), ()),
    "inflow with heavy tails": (lambda: with_inflow(pm.StudentT("inflow", 3, mu=5, sigma=10)), ()),
    "start far from zero": (lambda: declare(x0=pm.Normal("start", 100, 10)), (0,)),
    "start of either sign": (lambda: declare(x0=pm.Uniform("start", -3, 10)), ()),
    "gamma draws": (lambda: declare(x0=pm.Gamma.dist(2, 1)), (0,)),
    "normal draws": (lambda: declare(x0=pm.Normal.dist(3, 1)), ()),
    "panel": (lambda: panel([1.0, 2.0]), (0,)),
    "a subject at zero": (lambda: panel([1.0, 0.0]), ()),
    "additive noise": (lambda: declare(lambda x, t: -(x**3), lambda x, t: 1.0), ()),
    "linear": (lambda: declare(diffusion=lambda x, t: [0, 1], x0=[1.0, 1.0], level=1), ()),
    "nothing random": (lambda: declare(lambda x, t: -(x**2), lambda x, t: 0.0), ()),
    "doses": (lambda: declare(impulses={0: ([0.5], [1.0])}), ()),
    "fed by a state that crosses": (
        lambda: declare(lambda x, t: [x[1], -x[0]], x0=[1.0, 1.0]),
        (),
    ),
    "exact sum": (
        lambda: declare(x0=np.ones(3), observation=lambda x, t: pm.DiracDelta.dist(x[0] + x[1])),
        (2,),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_positive_states_are_found_from_the_model(name):
    build, expected = CASES[name]
    with pm.Model():
        assert build().positive_states == expected


def test_later_data_and_pickling_do_not_change_them():
    with pm.Model():
        sde = declare(x0=pm.Data("start", 1.0))
        pm.set_data({"start": -1.0})
    assert pickle.loads(pickle.dumps(sde)).positive_states == (0,)
