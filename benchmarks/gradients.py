"""The Gaussian filter's speed and accuracy: `python -m benchmarks.gradients [PART ...]`.

It needs the data in `../shared/cases`, and for `against_rivals` JAX and dynestyx.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
from pytensor.graph.traversal import toposort

import pymc_mlsrk as ml
from benchmarks import cases, large_cases, multiplicative_cases
from benchmarks.harness import race, run_parts
from pymc_mlsrk.approximation.op import GaussianLogLikelihood
from pymc_mlsrk.compat import groups_of
from pymc_mlsrk.compiler.graphs import interpreted
from pymc_mlsrk.model.series import sde_variables


def bare_calls(model):
    """Return the filter at the initial point, with no PyTensor around it: value, and gradient."""
    smooth = ml.approximate(model=model)
    [node] = (n for n in toposort([smooth.logp()]) if isinstance(n.op, GaussianLogLikelihood))
    point = smooth.initial_point()
    inputs = interpreted(smooth.value_vars, node.inputs)(
        *(point[v.name] for v in smooth.value_vars)
    )

    def call(op):
        def run(_seed):
            op.perform(node, inputs, outputs := [[None], [None]])
            return float(outputs[0][0])

        return run

    return call(GaussianLogLikelihood(node.op.driver, differentiates=False)), call(node.op)


def cost_of_a_gradient():
    rows = {
        "GBP/USD, 3": (cases.exchange_rate,),
        "epidemic, 13": (large_cases.epidemic,),
        "flexible, 22": (large_cases.flexible,),
        "flexible, 100": (large_cases.flexible, 98),
        "stiff PK, 41": (large_cases.stiff_pk,),
        "VAR panel, 174": (large_cases.var_panel,),
        "AnomAuth, 14": (large_cases.anomauth,),
    }
    for name, case in rows.items():
        value, both = bare_calls(cases.build(*case)[0])
        seconds = race({"value": value, "both": both}, rounds=5, seconds=0.1)
        ratio = seconds["both"] / seconds["value"]
        yield {"case, parameters": name, "ms with gradient": 1e3 * seconds["both"], "ratio": ratio}


def against_rivals():
    from benchmarks import peer_gradients

    runners = {
        "pymc_mlsrk": bare_calls(cases.build(large_cases.flexible)[0])[1],
        "JAX, by hand": peer_gradients.by_hand(),
        "dynestyx, unscented": peer_gradients.dynestyx_unscented(),
    }
    seconds = race(runners, rounds=5)
    for name, run in runners.items():
        ratio = seconds[name] / seconds["pymc_mlsrk"]
        yield {"filter": name, "ms": 1e3 * seconds[name], "ratio": ratio, "log-likelihood": run(0)}


def laplace(model, seed):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ml.MLSRKWarning)
        trace = ml.laplace(model=model, random_seed=seed)
    starts = (" ".join(str(w.message).split()[1:6]) for w in said if w.category is ml.MLSRKWarning)
    return trace, "; ".join(starts)


def laplace_seconds():
    for name in ("epidemic", "flexible", "var_panel", "stiff_pk", "anomauth"):
        model, seconds = cases.build(getattr(large_cases, name))[0], []
        for seed in range(4):
            began = time.process_time()
            _, said = laplace(model, seed)
            seconds.append(time.process_time() - began)
        yield {"case": name, "CPU s": np.median(seconds[1:]), "warning": said}


def time_to_compile():
    model, _ = cases.build(large_cases.epidemic)
    began = time.process_time()
    bare_calls(model)[1](0)
    return time.process_time() - began


def compiling():
    code = "from benchmarks.gradients import time_to_compile; print(time_to_compile())"
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYMC_MLSRK_CACHE": folder}
        for cache in ("cold", "warm"):
            seconds = float(subprocess.check_output([sys.executable, "-c", code], env=environment))
            yield {"cache": cache, "CPU s for the epidemic": seconds}


def accuracy(points=30, particles=2000):
    """The true log-likelihood less the approximate one, at draws from `laplace`."""
    rows = {
        "GBP/USD": (cases.exchange_rate,),
        "GBM, volatility 1": (multiplicative_cases.gbm,),
        "logistic": (multiplicative_cases.logistic,),
        "square root": (multiplicative_cases.square_root,),
        "epidemic": (large_cases.epidemic,),
        "flexible": (large_cases.flexible,),
        "one-month rate": (cases.one_month_rate,),
        "double well": (cases.double_well, 0.5),
        "square": (cases.square,),
    }
    for name, case in rows.items():
        model, _ = cases.build(*case)
        trace, said = laplace(model, 0)
        smooth, [sde] = ml.approximate(model=model), sde_variables(model)
        approximate = interpreted(smooth.free_RVs, [smooth[sde.name]])
        posterior = groups_of(trace)["posterior"]
        draws = [
            {rv.name: posterior[rv.name].values[0, n] for rv in smooth.free_RVs}
            for n in range(points)
        ]
        options = {"particles": particles, "repeats": 2, "model": model}
        with warnings.catch_warnings(action="ignore", category=ml.MLSRKWarning):
            logs = np.array(
                [ml.log_likelihood(draw, random_seed=n, **options) for n, draw in enumerate(draws)]
            )
        errors = logs.mean(axis=1) - [approximate(*draw.values())[0] for draw in draws]
        noises = logs.var(axis=1, ddof=1) / 2
        spread = max(np.var(errors, ddof=1) - np.mean(noises), 0) ** 0.5
        row = {"case": name, "mean error": np.mean(errors), "its sd": spread}
        yield row | {"filter's error": np.mean(noises) ** 0.5, "warning": said}


PARTS = [cost_of_a_gradient, against_rivals, laplace_seconds, compiling, accuracy]

if __name__ == "__main__":
    run_parts(PARTS)
