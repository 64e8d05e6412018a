"""Every code block of the manual runs, given the names that it takes for granted.

`test_migrating.py` has that page's blocks, and CI runs the tutorial and the examples.
"""

import contextlib
import re

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_mlsrk as ml
from tests import models
from tests.panels import linear

LIBRARIES = {"az": az, "ml": ml, "np": np, "pd": pd, "pm": pm, "pt": pt, "xr": xr}
ROWS = {"t0": 0, "times": [1.0, 2, 3], "observed": [3, 4, 2]}
SEEN = ROWS | {"diffusion": lambda x, t: 0.1, "observation": lambda x, t: pm.Normal.dist(x.sum())}


def plain_ou(y=models.OU_DATA):
    with pm.Model(model=None) as model:
        rate, sigma, effort = pm.LogNormal("rate"), pm.LogNormal("sigma"), pm.Data("effort", 1.0)
        times = models.TIMES[: len(y)]
        models.declare_ou(effort * rate, sigma, times=times, observed=y, scheme=None)
    return model


def fitted():
    trace = models.sample(model := plain_ou(), 200)
    return {"model": model, "trace": trace, "later": [26, 27], "times": models.TIMES}


def checking():
    names, panel = fitted(), linear.panel(linear.long_table(8, 5), "non-centred")
    fits = dict.fromkeys("ab", (names["model"], names["trace"]))
    return names | {"fits": fits, "panel": panel, "panel_trace": models.sample(panel, 100)}


def updating():
    def build(data):
        return plain_ou(data[::5]) if data.ndim == 1 else linear.panel(data, "non-centred")

    rows = linear.long_table(4, 5)
    return {"build": build, "cases": np.repeat(models.OU_DATA, 5), "rows": rows}


def new_subject():
    names = updating()
    new = names["rows"].head(1).assign(id="new")
    trace = models.sample(names["build"](names["rows"]), 300)
    return names | {"trace": trace, "new_patient": new, "hours": [50.0]}


def panel_table():
    table = pd.DataFrame({"id": np.repeat([1, 2], 3), "time": [0, 1, 2] * 2})
    table = table.assign(dose=[9, None, None] * 2, conc=[None, 4, 2] * 2).astype(float)
    return {"table": table, "sigma": 0.1, "error": 0.2, "volume": np.ones(2)}


DOSES = {"dose_times": [0, 1], "doses": np.ones(2), "bioavailability": 0.9, "ka": 1.0, "ke": 0.2}
TWO_STATES = {"states": ["gut", "blood"], "x0": [0, 0], "drift": lambda x, t: -x}
COUNTS = {"weeks": [1, 2], "cases": [3, 4], "people": 100, "rho": 0.5, "size": 9}
#: By page, and for each of its blocks in turn: the names to add, or what makes them.
GIVEN = {
    "checking": [checking, {}, {}, {}, {}, {}],
    "events": [
        DOSES | {"others": SEEN | {"x0": [0, 0, 0]}},
        {"others": SEEN | {"x0": 0.0}, "before": 0, "after": 1},
        {"others": SEEN | TWO_STATES},
    ],
    "first-look": [{}, {}, {}, {}, lambda: {"within": plain_ou()}],
    "flows": [COUNTS | {"beta": 1.0, "gamma": 0.5, "noise": 0.1}],
    "guiding": [{}],
    "jumps": [{"days": range(4), "log_prices": [0, 0.3, -0.5, 0.1]}, {}],
    "models": [
        {},
        {"growth": 0.1, "loss": 0.1, "rain_series": ([0, 3], [1, 2]), "efforts": [1, 2, 1]}
        | {"others": ROWS | {"diffusion": SEEN["diffusion"], "x0": 3.0}},
    ],
    "panels": [panel_table],
    "reports": [fitted, {}, {}],
    "scaling": [lambda: {"within": plain_ou()}] * 2,
    "schemes": [{"hours": [1, 5], "amounts": [80, 70]}, lambda: {"within": plain_ou()}],
    "updating": [updating, new_subject],
}


def blocks_of(page):
    text = (models.ROOT / "docs" / f"{page}.md").read_text("utf-8")
    return [each for each in re.findall(r"```python\n(.*?)```", text, re.S) if "--8<--" not in each]


def test_no_block_is_left_out():
    pages = {each.stem for each in (models.ROOT / "docs").glob("*.md")} - {"tutorial", "migrating"}
    counts = {page: len(blocks_of(page)) for page in pages if blocks_of(page)}
    assert counts == {page: len(each) for page, each in GIVEN.items()}


def run_page(page):
    names = dict(LIBRARIES)
    for block, given in zip(blocks_of(page), GIVEN[page], strict=True):
        names |= given() if callable(given) else given
        has_model = block.startswith("with ") or "\nwith pm.Model" in block
        with contextlib.nullcontext() if has_model else names.pop("within", None) or pm.Model():
            exec(block, names)
    return names


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(set(GIVEN) - {"first-look"}))
def test_a_pages_blocks_run(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    run_page(page)


@pytest.mark.slow
def test_the_three_answers_of_a_first_look_agree():
    names = run_page("first-look")
    for approximate in (names["look"], names["trace"]):
        for name, row in ml.summary(names["result"]).iterrows():
            assert abs(approximate.posterior[name].mean() - row["mean"]) < 0.4 * row["sd"]
