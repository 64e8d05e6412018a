"""Which noise does the US Treasury bill rate have? `python -m examples.model_choice`.

It may be constant (Vasicek, 1977), grow as the rate's square root (Cox, Ingersoll and Ross, 1985),
or grow as a power that is estimated. The data and the model are those of `interest_rate.py`.
"""

import arviz as az
import pandas as pd
import pymc as pm

import pymc_mlsrk as ml
from examples.common import SMALL, save
from examples.interest_rate import build, load_rates

POWERS = {"constant": 0, "square root": 0.5, "power law": None}


def main():
    rates = load_rates()
    fits, evidences, scores = {}, {}, {}
    for name, power in POWERS.items():
        with build(rates, power, level=1 if SMALL else 3) as model:
            trace = pm.sample(300 if SMALL else 1000, tune=300 if SMALL else 1000, random_seed=1)
            evidences[name] = ml.log_evidence(trace, random_seed=1)
            scores[name] = ml.predictive_score(trace, random_seed=1)
        fits[name] = model, trace

    print("The evidence of all the data:")
    print(pd.DataFrame(evidences).T.round(2).to_string())
    print("The prediction of each quarter from those before it:")
    table = az.compare(scores)
    print(table.round(2).to_string())

    # The best of three may still be wrong. The worst shows what a plainly wrong model looks like.
    for label, name in (("best", table.index[0]), ("worst", table.index[-1])):
        model, trace = fits[name]
        figure = ml.plot_residuals(ml.one_step(trace, random_seed=1, model=model))
        figure.axes[0].set(ylabel=f"residual, {name} noise", xlabel="year")
        save(figure, f"model_choice_{label}")


if __name__ == "__main__":
    main()
