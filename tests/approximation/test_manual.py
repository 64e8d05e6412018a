"""The manual's page on a first look, run as it stands."""

import re

import pytest

import pymc_mlsrk as ml
from tests import models


@pytest.mark.slow
def test_the_page_runs_and_its_three_answers_agree():
    names = {}
    page = (models.ROOT / "docs" / "first-look.md").read_text()
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    exact = ml.summary(names["result"])
    for approximate in (names["look"], names["trace"]):
        for name, row in exact.iterrows():
            assert abs(approximate.posterior[name].mean() - row["mean"]) < 0.4 * row["sd"]
