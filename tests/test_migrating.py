"""The manual's recipes for other tools' models, run as they stand, against those tools' rules."""

import itertools
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_mlsrk as ml
from tests import models

PAGE = (models.ROOT / "docs" / "migrating.md").read_text("utf-8")


def block(marker):
    [found] = [code for code in re.findall(r"```python\n(.*?)```", PAGE, re.S) if marker in code]
    return found


def run(code, **names):
    names |= {"np": np, "pm": pm, "ml": ml}
    exec(code, names)
    return names


def likelihood_of(**arguments):
    arguments = {"drift": None, "diffusion": None, "scheme": None, "times": [3.0]} | arguments
    return models.one_estimate(models.fixed_ou(**arguments))


def test_nonmems_records_with_a_covariate_that_is_carried_back():
    table = pd.DataFrame({"ID": 1, "TIME": [0, 1, 3], "AMT": [9, 0, 0], "DV": [0, 5, 1]})
    table["WT"] = [1, 0.5, 2]
    code = block("carried_back") + block("ml.event_records(").replace("t, k: k", "t, k, w: k * w")
    code = code.replace("x0=", 'covariates={"w": carried_back}, x0=')
    with pm.Model() as model:
        run(code, table=table, ka=1e9, k=[0.4], volume=1.5)
    levels = 9 / 1.5 * np.exp(-0.4 * np.cumsum([0.5, 2 * 2]))
    assert models.one_estimate(model) == pytest.approx(stats.norm.logpdf([5, 1], levels, 0.2).sum())


def test_an_erlang_delay():
    names = run(block("stages = "), n=4, delay=2.5)
    found = likelihood_of(
        **{name: names[name] for name in ("states", "flows")},
        flows_as="mean",
        x0=[10, 0, 0, 0, 0],
        observation=lambda x, t: pm.Normal.dist(x[4]),
        observed=[5.0],
    )
    assert found == pytest.approx(stats.norm.logpdf(5, 10 * stats.gamma.cdf(3, 4, scale=2.5 / 4)))


def test_an_estimated_infusion_time():
    with pm.Model() as model:
        known = {"dose_times": [0, 2], "doses": [6, 9], "k": 0.4}
        names = run(block("ended"), duration=pm.HalfNormal("duration"), **known)
        arguments = {name: names[name] for name in ("covariates", "drift")}
        models.declare_ou(**arguments, diffusion=None, scheme=None, times=[3], observed=[5.0])
    level = (4 * (np.exp(-0.6) - np.exp(-1.2)) + 6 * (1 - np.exp(-0.4))) / 0.4
    found = models.one_estimate(model, {"duration": 1.5})
    assert found == pytest.approx(stats.norm.logpdf(5, level, 0.5))


def test_a_time_to_an_event():
    names = run(block("regimes = "), base=0.2, link=0.5)
    model = models.fixed_ou(
        **{name: names[name] for name in ("regimes", "observation")},
        drift=lambda x, t: 1,
        diffusion=None,
        times=[2 - 1e-3, 2],
        observed=[[np.nan, 0], [np.nan, 1]],
        level=6,
    )
    log_density = np.log(0.2) + 1 - 0.4 * np.expm1(1)
    found = models.estimates(model, "all", 256, 300)
    models.assert_unbiased(found - np.log(1e-3), log_density, error_below=0.01)


def test_the_translation_of_euler_maruyama_has_its_marginal_likelihood():
    values = {"dt": 0.5, "n": 4, "rate": 0.8, "sigma": 0.7, "start": pm.Normal.dist(2, 0.3)}
    values |= {"rows_with_data": np.array([2, 4]), "y": np.array([0.4, 0.9])}
    with pm.Model() as theirs:
        run(block("pm.EulerMaruyama("), **values)
    with pm.Model() as ours:
        run(block("x0=start").replace("t0=", 'scheme="euler", dt=dt, level=0, t0='), **values)

    # The joint log density is quadratic in the path, so differences give its integral exactly.
    logp, unit = theirs.compile_logp(), np.eye(5)
    at = lambda path: float(logp({"x": path}))  # noqa: E731
    peak, slope = at(0 * unit[0]), np.array([(at(u) - at(-u)) / 2 for u in unit])
    pairs = itertools.product(unit, unit)
    precision = np.reshape([at(u) + at(v) - at(u + v) - peak for u, v in pairs], (5, 5))
    exact = peak + slope @ np.linalg.solve(precision, slope) / 2
    exact -= np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    assert models.closed_form(ours) == pytest.approx([exact])
