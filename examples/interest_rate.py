"""The US Treasury bill rate, seen exactly: `python -m examples.interest_rate`.

The model is that of Chan, Karolyi, Longstaff and Sanders (1992). The usual fit takes one Euler
step from each rate to the next; this shows how far that is from the continuous-time posterior. The
quarterly rates are the Federal Reserve's, in the public domain, and come with statsmodels. They
stop at 2007, before the rate fell to nearly zero.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from statsmodels.datasets import macrodata

import pymc_mlsrk as ml
from examples.common import SMALL, save


def load_rates():
    """Return the rates in percent, by year."""
    data = macrodata.load_pandas().data.query("year <= 2007")
    rates = data["tbilrate"].set_axis(data["year"] + (data["quarter"] - 1) / 4)
    return rates.loc[1993:] if SMALL else rates


def build(rates, power=None, **options):
    """The noise grows as a power of the rate, which is estimated unless it is given."""
    with pm.Model() as model:
        pull = pm.LogNormal("pull", np.log(0.2), 1)  # A year.
        centre = pm.LogNormal("centre", np.log(5), 0.5)
        spread = pm.LogNormal("spread", 0, 1)  # At a rate of 5%.
        power = pm.LogNormal("power", 0, 0.5) if power is None else power
        ml.ObservedSDE(
            "rate",
            drift=lambda r, t: pull * (centre - r),
            diffusion=lambda r, t: spread * (r / 5) ** power,
            observation=lambda r, t: pm.DiracDelta.dist(r),
            x0=rates.iloc[0],
            times=rates.index,
            observed=rates,
            **options,
        )
    return model


def main():
    rates = load_rates()
    one_step = pm.sample(random_seed=1, model=build(rates, scheme="euler", level=0))
    rmse = {"power": 0.05} if SMALL else None
    continuous = ml.sample_multilevel(rmse=rmse, random_seed=1, model=build(rates))

    usual, right = ml.summary(one_step), ml.summary(continuous)
    table = pd.DataFrame({"one step": usual["mean"], "continuous": right["mean"]}).dropna()
    table["rmse"], table["sd"] = right["rmse"], right["sd"]
    table["sds apart"] = (table["one step"] - table["continuous"]) / table["sd"]
    print(table.round(3).to_string())

    figure, panels = plt.subplots(1, len(table), figsize=(11, 3), layout="constrained")
    for axes, name in zip(panels, table.index, strict=True):
        for label, trace in (("one Euler step", one_step), ("continuous time", continuous)):
            draws = trace.posterior[name].values.ravel()
            span = np.quantile(draws, [0.002, 0.995])
            axes.hist(draws, 30, range=span, density=True, histtype="step", label=label)
        axes.set(xlabel=name, yticks=[])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    save(figure, "interest_rate")


if __name__ == "__main__":
    main()
