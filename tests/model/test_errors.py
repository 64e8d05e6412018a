import math
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mlsrk as ml
from tests import models

DAYS = pd.date_range("2024-01-01", periods=3)
DATED = {"times": DAYS, "t0": None, "time_unit": "D"}
MONTHLY = DATED | {"times": pd.date_range("2024", periods=3, freq="MS")}
COUNTS = {"observation": lambda x, t: pm.Poisson.dist(pt.exp(x))}
PAIR = {"x0": [0, 0], "observed": np.zeros((3, 2))}
BAD = [
    ({"times": [1, 3, 2]}, "times[2] is 2, earlier than"),
    ({"times": [1, np.nan, 3]}, "times[1] is nan"),
    ({"times": ["1", "2", "3"]}, "times[0] is '1', which is not a number"),
    ({"times": []}, "at least one time"),
    ({"times": [1, 2]}, "shape (3,), but there are 2 times"),
    ({"t0": 1.5}, "t0 is 0.5 after the first"),
    ({"t0": np.nan}, "t0=nan"),
    ({"times": DAYS, "t0": None}, "time_unit=None"),
    ({"times": DAYS, "time_unit": "D"}, "t0=0.0 is not allowed: give a date"),
    ({"times": DAYS.insert(1, pd.NaT)[:3], "time_unit": "D", "t0": None}, "times[1] is NaT"),
    (DATED | {"times": DAYS[::-1]}, "times[1] is 2024-01-02 00:00:00, earlier than"),
    (DATED | {"t0": pd.NaT}, "t0=NaT is not allowed: give a date"),
    (DATED | {"times": DAYS - DAYS[0], "t0": -1}, "t0=-1 is not allowed: give a duration"),
    (DATED | {"times": DAYS - DAYS[0], "t0": "2024-01-01"}, "give a duration"),
    (MONTHLY | {"time_unit": "MS"}, "reads time_unit='MS' as milliseconds"),
    (MONTHLY | {"time_unit": "m"}, "reads time_unit='m' as minutes"),
    (MONTHLY | {"time_unit": "M"}, "'30.4375D' for a mean month"),
    (MONTHLY | {"dt": "3MS"}, "reads dt='3MS' as milliseconds"),
    (DATED | {"time_unit": "7"}, "reads time_unit='7' as nanoseconds"),
    (DATED | {"covariates": {"u": pd.Series([1, 2, 3])}}, "row numbers, 0 to 2, but times holds"),
    (
        DATED | {"covariates": {"u": ml.Held(DAYS[[0, 0]], [1, 2])}},
        "is 2024-01-01 00:00:00, as is the",
    ),
    (
        DATED | {"covariates": {"u": (DAYS[:2], [1, 2])}, "drift": lambda x, t, u: u},
        "to 2024-01-02 00:00:00, but is needed from 2024-01-01 00:00:00 to 2024-01-03",
    ),
    ({"t0": pm.Uniform.dist(-9, 0)}, "multiply both drift and diffusion by (t > start)"),
    (PAIR | {"drift": lambda t, y: [y[1], -y[0]]}, "drift(t, y) seems to take the time first"),
    ({"times": DAYS, "time_unit": "D", "t0": pd.Timestamp("2020", tz="UTC")}, "like zone"),
    ({"time_unit": "D"}, "time_unit='D' is for dates"),
    ({"observed": [0, np.inf, 0]}, "observed[1] is inf"),
    ({"observed": [0, "n/a", 0]}, "observed[1] is 'n/a'"),
    ({"observed": [[0], [0, 1], [0]]}, "unequal length"),
    ({"observed": np.zeros((3, 2))}, "describes 1 value(s) a row"),
    (COUNTS | {"observed": [1, -2, 0]}, "observed[1] is -2, but its distribution is for counts"),
    (COUNTS | {"observed": [1, 2, 0.5]}, "observed[2] is 0.5"),
    ({"drift": lambda x, t: -x if x > 0 else x}, "pm.math.switch in place of `if`"),
    ({"drift": lambda x, t: -x * (t == 1)}, "pm.math.eq in place of =="),
    ({"drift": lambda x, t: math.exp(x)}, "pm.math.exp"),
    ({"drift": lambda x: -x}, "must take the state and the time"),
    ({"drift": lambda x, t: None}, "drift(x, t) is None"),
    ({"diffusion": 1.0}, "diffusion=1.0 is not a function"),
    ({"drift": lambda x, t: [x, x]}, "drift(x, t) has shape (2,)"),
    (PAIR | {"drift": lambda x, t: x[0]}, "drift(x, t) has shape ()"),
    (PAIR | {"diffusion": lambda x, t: np.ones((3, 2))}, "diffusion(x, t) has shape (3, 2)"),
    ({"observation": lambda x, t: pm.Normal("z", x)}, "named variable 'z'"),
    ({"observation": lambda x, t: pm.Normal(x, 1)}, ".dist()"),
    ({"observation": lambda x, t: -(x**2)}, "must return a distribution"),
    (
        {"observation": lambda x, t: pm.Normal.dist(pm.Normal.dist(x))},
        "among the parameters of another",
    ),
    ({"drift": lambda x, t: pm.Normal("r") * x}, "named variable 'r'"),
    ({"drift": lambda x, t: pm.Normal.dist() * x}, "drift(x, t) holds a random variable"),
    ({"x0": np.nan}, "x0 is nan"),
    ({"x0": np.zeros((2, 2))}, "x0 has shape (2, 2)"),
    ({"scheme": "runge"}, "scheme='runge' is not known: choose one of 'exact'"),
    ({"calculus": "Itô"}, "calculus='Itô' is not known"),
    ({"level": 40}, "level=40 is not allowed: give a whole number from 0 to 20"),
    ({"level": 1.5}, "level=1.5"),
    ({"dt": 1e-12}, "the limit is 1e+09"),
    ({"dt": -1}, "dt=-1"),
    ({"particles": 10**12}, "particles=1000000000000 is not allowed"),
    ({"particles": 0}, "particles=0"),
    ({"states": ["a", "b"]}, "states=['a', 'b'] must give 1"),
    ({"states": ["I"], "accumulators": ["C"]}, "the state 'C': choose among ['I']"),
    ({"boundary": "clip"}, "boundary='clip' is not known"),
    ({"covariates": {"u": ([0, 9], [1, 2])}}, "No function takes any of ['u']"),
    ({"covariates": {"u": ([0, 2], [1, 2])}, "drift": lambda x, t, u: u}, "runs from t=0 to 2"),
    ({"covariates": {"u": ([0, 9], [1, np.nan])}}, "covariates['u'][1] is nan"),
    ({"covariates": {"u": ([0, 1, 1, 1, 9], [1, 2, 3, 4, 5])}}, "keep two"),
    ({"per_observation": {"sd": [1, 2]}}, "per_observation['sd'] has shape (2,)"),
    ({"dims": ("a", "b")}, "does not fit the data's shape"),
    (
        PAIR
        | {
            "observed": [[0, np.nan]] * 3,
            "observation": lambda x, t: pm.MvStudentT.dist(4, mu=x, scale=np.eye(2)),
        },
        "observed[0] is partly missing",
    ),
]


@pytest.mark.parametrize(("options", "message"), BAD, ids=[message for _, message in BAD])
def test_a_bad_declaration_is_explained_and_leaves_the_model_as_it_was(options, message):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=re.escape(message)):
        models.declare_ou(**{"times": [1, 2, 3], "observed": [0, 1, 2]} | options)
    assert not model.named_vars
    assert not model.coords


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"log_rate": 0}, "lacks ['log_sigma']"),
        ({"log_rate": 0, "log_sigma": 0, "rate": 1}, "has ['rate']"),
        ({"log_rate": [0, 1], "log_sigma": 0}, "params['log_rate']=[0, 1]"),
        ({"log_rate": np.nan, "log_sigma": 0}, "params['log_rate']=nan"),
    ],
)
def test_bad_params(params, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        ml.log_likelihood(params, model=models.ou())
