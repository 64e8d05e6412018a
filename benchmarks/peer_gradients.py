"""Gaussian filters of the flexible drift in JAX, each with its gradient, at the initial point."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from benchmarks.cases import FOLDER

jax.config.update("jax_enable_x64", True)
DATA, CENTRES = pd.read_csv(FOLDER / "flexible.csv"), np.linspace(-2.5, 2.5, 20)
GAP, STEPS = 0.2, 2
#: The twenty weights, and the logs of the noise and of the error, at their priors' means.
POINT = jnp.array([0.0] * 20 + [0.125, -0.875])


def drift(u, x):
    return jnp.exp(-(((x[..., None] - CENTRES) / 0.35) ** 2) / 2) @ u[:20] - 0.7 * x


def with_gradient(log_likelihood):
    both = jax.jit(jax.value_and_grad(log_likelihood))
    return lambda _seed: float(jax.block_until_ready(both(POINT))[0])


def by_hand():
    """The same filter as ours: Heun's mean step, and its slope in the noise, at seven points."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    shares, h = weights / weights.sum(), GAP / STEPS

    def log_likelihood(u):
        spread, error = jnp.exp(u[20]) * h**0.5, jnp.exp(2 * u[21])

        def row(law, y):
            mean, variance = law
            for _ in range(STEPS):
                x = mean + jnp.sqrt(variance + 1e-300) * nodes
                first = drift(u, x)
                second, slope = jax.jvp(lambda at: drift(u, at), [x + h * first], [jnp.ones(7)])
                moved = x + h * (first + second) / 2
                mean = shares @ moved
                variance = shares @ ((moved - mean) ** 2 + (spread * (1 + h * slope / 2)) ** 2)
            total, miss = variance + error, y - mean
            log = -0.5 * (jnp.log(2 * jnp.pi * total) + miss**2 / total)
            return (mean + variance / total * miss, variance * error / total), log

        return jax.lax.scan(row, (0.0, 0.0), DATA["y"].to_numpy())[1].sum()

    return with_gradient(log_likelihood)


def dynestyx_model():
    """Its filter starts at the first row, so it is given the law of one gap's noise there."""
    import dynestyx
    import numpyro.distributions as distributions
    from dynestyx.inference.configs.filter import ContinuousTimeUKFConfig

    settings = ContinuousTimeUKFConfig(diffeqsolve_dt0=GAP / STEPS, diffeqsolve_max_steps=16)
    times, y = jnp.array(DATA["time"]), jnp.array(DATA[["y"]])

    def model(u):
        noise, error = jnp.exp(u[20]) * jnp.eye(1), jnp.exp(u[21]) * jnp.eye(1)
        evolution = dynestyx.ContinuousTimeStateEvolution(
            drift=lambda x, _inputs, _t: drift(u, x), diffusion=dynestyx.FullDiffusion(noise)
        )
        dynamics = dynestyx.DynamicalModel(
            initial_condition=distributions.MultivariateNormal(jnp.zeros(1), GAP * noise**2),
            state_evolution=evolution,
            observation_model=dynestyx.LinearGaussianObservation(jnp.eye(1), error**2),
        )
        with dynestyx.Filter(filter_config=settings):
            dynestyx.sample("y", dynamics, obs_times=times, obs_values=y)

    return model


def dynestyx_unscented():
    from numpyro.infer.util import log_density

    model = dynestyx_model()
    return with_gradient(lambda u: log_density(model, (u,), {}, {})[0])


def dynestyx_nuts(draws):
    """Return NumPyro's draws from its approximate posterior, after as many for warm-up."""
    import numpyro
    from numpyro import distributions, infer

    likelihood = dynestyx_model()
    prior = distributions.Normal(jnp.r_[jnp.zeros(21), -1], jnp.r_[jnp.full(20, 0.7), 0.5, 0.5])
    kernel = infer.NUTS(
        lambda: likelihood(numpyro.sample("u", prior)), init_strategy=infer.init_to_mean
    )
    run = infer.MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)
    run.run(jax.random.key(0))
    return np.asarray(run.get_samples()["u"])
