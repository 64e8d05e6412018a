"""The posterior of six subjects' effects, by importance sampling from the prior, in NumPy."""

import numpy as np
from scipy.special import softmax

DRAWS = 400_000


class Prior:
    """Draws of the parts of a prior, by draw and subject."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def normal(self, *shape):
        return self.rng.normal(size=(DRAWS, *shape))

    def zero_sum(self):
        free = self.normal(6)
        return free - free.mean(axis=1, keepdims=True)

    def lkj(self):
        """Return normal pairs with an LKJ(2) correlation, and exponential sds of mean 1/3."""
        correlation = 2 * self.rng.beta(2, 2, (DRAWS, 1)) - 1
        first, other = self.normal(6), self.normal(6)
        second = correlation * first + np.sqrt(1 - correlation**2) * other
        return np.dstack([first, second]) * self.rng.exponential(1 / 3, (DRAWS, 1, 2))


def moments(table, effects):
    """Return the effects' posterior means and mean absolute deviations, given draws of the prior.

    A subject's data are N(e[0], C + exp(2 e[1]) I), where C is the covariance of the standard
    Ornstein-Uhlenbeck process from zero. Heun's at level 3 is within 1% of it.
    """
    logs = np.zeros(DRAWS)
    for n, (_, rows) in enumerate(table.groupby("id", sort=False)):
        t, y = rows["time"].to_numpy(), rows["y"].to_numpy()
        values, vectors = np.linalg.eigh(
            (np.exp(-abs(t - t[:, None])) - np.exp(-t - t[:, None])) / 2
        )
        misses, variances = (
            (y - effects[:, n, :1]) @ vectors,
            values + np.exp(2 * effects[:, n, 1:]),
        )
        logs -= (misses**2 / variances + np.log(variances)).sum(axis=1) / 2
    weights = softmax(logs)
    assert 1 / (weights @ weights) > 2000  # So that the error is small beside a chain's.
    mean = np.tensordot(weights, effects, 1)
    return mean, np.tensordot(weights, abs(effects - mean), 1)
