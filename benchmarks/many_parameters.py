"""Dozens of parameters: `python -m benchmarks.many_parameters [rivals] [growth] [cholera_start]`.

It needs the data in `../shared/cases`.
"""

import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_mlsrk as ml
from benchmarks import cases, large_cases
from benchmarks.fit import least_ess, measure
from benchmarks.harness import run_parts
from pymc_mlsrk.adaptation.record import finished
from pymc_mlsrk.adaptation.warmup import Warmup
from pymc_mlsrk.posterior.density import Density
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.weights import log_mean_exp

#: A rival's draws, and as many for its warm-up. Our thousand would take each of them half an hour.
RIVAL_DRAWS = 100


def latent_flexible():
    """The flexible drift's posterior at the same two Heun steps, with the noise as variables."""
    data, centres, h = pd.read_csv(cases.FOLDER / "flexible.csv"), np.linspace(-2.5, 2.5, 20), 0.1
    with pm.Model() as model:
        weights = pm.Normal("weights", 0, 0.7, shape=20)
        sigma, error = pm.LogNormal("sigma", 0, 0.5), pm.LogNormal("error", -1, 0.5)

        def step(noise, x, weights):
            def drift(at):
                return weights @ pt.exp(-(((at - centres) / 0.35) ** 2) / 2) - 0.7 * at

            return x + h * (drift(x) + drift(x + h * drift(x) + noise)) / 2 + noise

        noise = sigma * h**0.5 * pm.Normal("z", shape=2 * len(data))
        path = pytensor.scan(step, noise, pt.zeros(()), [weights], return_updates=False)
        pm.Normal("y", path[1::2], error, observed=data["y"])
    return model


def rivals():
    """Their times leave out nutpie's compiling, but not JAX's, which cannot be told apart."""
    import nutpie

    from benchmarks import peer_gradients

    model, _ = cases.build(large_cases.flexible)
    yield {"sampler": "pymc_mlsrk", "ESS/s": measure(model, 1)["ESS/s"]}
    compiled, began = nutpie.compile_pymc_model(latent_flexible()), time.process_time()
    lengths = {"draws": RIVAL_DRAWS, "tune": RIVAL_DRAWS}
    trace = nutpie.sample(compiled, **lengths, chains=1, cores=1, seed=0, progress_bar=False)
    seconds = time.process_time() - began
    yield {"sampler": "nutpie, latent path", "ESS/s": least_ess(trace, model) / seconds}
    began, draws = time.process_time(), peer_gradients.dynestyx_nuts(RIVAL_DRAWS)
    ess = min(float(az.ess(each[None])) for each in draws.T)
    yield {"sampler": "dynestyx, NUTS", "ESS/s": ess / (time.process_time() - began)}


def regression(slopes):
    """Counts with so many covariates, beside a nonlinear state."""
    rng, x, states = np.random.default_rng(0), 0.0, []
    for _ in range(400):
        for _ in range(2):
            x += (np.sin(x) - 1.5 * x) / 2 + 0.3 * rng.normal() / 2**0.5
        states.append(x)
    design = rng.normal(size=(400, slopes)) / slopes**0.5
    counts = rng.poisson(np.exp(2 + design @ rng.normal(0, 0.5, slopes) + states))
    rate, sigma = pm.LogNormal("rate", 0.5, 0.3), pm.LogNormal("sigma", -1, 0.5)
    ml.ObservedSDE(
        "y",
        drift=lambda x, t: pt.sin(x) - rate * x,
        diffusion=lambda x, t: sigma,
        observation=lambda x, t, level: pm.Poisson.dist(pt.exp(level + x)),
        per_observation={"level": 2 + design @ pm.Normal("slopes", 0, 0.5, shape=slopes)},
        x0=0.0,
        t0=0,
        times=np.arange(1, 401),
        observed=counts,
        level=1,
    )


def growth():
    for parameters in (6, 25, 100):
        yield {"parameters": parameters, **measure(cases.build(regression, parameters - 2)[0], 1)}


def cholera_start():
    """Search from the prior; compare the log posterior there with that at the published fit."""
    model, published = cases.build(cases.cholera, seasons_free=True)
    target, rng = ml.MLSRK(model=model)._target, np.random.default_rng(0)
    point, began = model.initial_point(), time.process_time()
    chain = finished(Warmup(rng).search(target, Level(), target.gather(point, target.names)))
    row = {"s to search": time.process_time() - began}
    named = {n: np.log(published[n[:-6]]) if "_log__" in n else published[n] for n in target.names}
    density = Density(target, Level(), chain.density.choice._replace(guide="off", particles=8192))
    for name, at in (
        ("found", chain.state.position),
        ("published", target.gather(named, target.names)),
    ):
        row[name] = log_mean_exp(
            [density(at, keys).log_density for keys in density.draw_keys(rng, 3)]
        )
    yield row


if __name__ == "__main__":
    run_parts([rivals, growth, cholera_start])
