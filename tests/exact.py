"""Exact answers for linear and scalar SDEs, by Kalman filter and grid. None uses the package.

Matrices may have leading axes, for a grid of parameters.
"""

import decimal
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.sparse import csr_array
from scipy.special import softmax

_TAYLOR_TERMS = {"euler": 1, "milstein": 1, "heun": 2, "rk4": 4, "srk15": 2}


def _outer(a, b):
    return a @ b.mT


def one_step(A, L, h, scheme):
    """Return the transition matrix and the noise covariance of one step of dX = A X dt + L dW."""
    d = A.shape[-1]
    if scheme == "exact":  # Van Loan's method, on a short step that is then doubled.
        h, noise = h / 64, np.broadcast_to(_outer(L, L), A.shape)
        block = expm(h * np.block([[-A, noise], [0 * A, A.mT]]))
        F = block[..., d:, d:].mT
        Q = F @ block[..., :d, d:]
        for _ in range(6):
            F, Q = F @ F, F @ Q @ F.mT + Q
        return F, Q
    powers = [np.linalg.matrix_power(A * h, n) for n in range(_TAYLOR_TERMS[scheme] + 1)]
    F = sum(power / math.factorial(n) for n, power in enumerate(powers))
    G = sum(power / math.factorial(n + 1) for n, power in enumerate(powers[:-1])) @ L
    integral = _outer(A @ L, A @ L) * h**3 / 12 if scheme == "srk15" else 0
    return F, h * _outer(G, G) + integral


@dataclass
class Linear:
    """dX = A X dt + L dW, and y = H X + offset + N(0, R). R and offset may be lists by row."""

    A: Any
    L: Any
    H: Any
    R: Any
    mean: Any
    times: Any
    t0: float = 0.0
    covariance: Any = 0.0
    offset: Any = 0.0
    resets: tuple = ()
    scheme: str = "exact"
    level: int = 0
    dt: float = 1.0

    def _transition(self, gap):
        A, L = np.asarray(self.A, float), np.asarray(self.L, float)
        steps = math.ceil(gap / self.dt - 1e-9) * 2**self.level if self.scheme != "exact" else 1
        F, Q = np.eye(A.shape[-1]) + 0 * A, 0 * A
        if gap > 0:
            step, noise = one_step(A, L, gap / steps, self.scheme)
            for _ in range(steps):
                F, Q = step @ F, step @ Q @ step.mT + noise
        return F, Q

    def _filter(self, y):
        y = np.reshape(y, (len(self.times), -1))
        H, d = np.asarray(self.H, float), np.shape(self.A)[-1]
        m, P = np.asarray(self.mean, float)[..., None], self.covariance + np.zeros((d, d))
        total, history, gaps = 0.0, [], np.diff(self.times, prepend=self.t0).round(12)
        transitions = {gap: self._transition(gap) for gap in set(gaps)}
        for row, gap in enumerate(gaps):
            F, Q = transitions[gap]
            if row > 0 and gap > 0:
                F = F * ~np.isin(np.arange(d), self.resets)
            m, P = F @ m, F @ P @ F.mT + Q
            predicted, seen = (m, P), ~np.isnan(y[row])
            if seen.any():
                R, offset = (v[row] if isinstance(v, list) else v for v in (self.R, self.offset))
                S = (H @ P @ H.T + R)[..., seen, :][..., seen]
                miss = ((y[row] - offset)[:, None] - H @ m)[..., seen, :]
                gain = np.linalg.solve(S, H[seen] @ P).mT
                distance = (miss.mT @ np.linalg.solve(S, miss))[..., 0, 0]
                total = total - 0.5 * (distance + np.linalg.slogdet(2 * np.pi * S)[1])
                kept, noise = np.eye(d) - gain @ H[seen], (R + 0 * H @ H.T)[seen][:, seen]
                m, P = m + gain @ miss, kept @ P @ kept.mT + gain @ noise @ gain.mT
            history.append((F, predicted, (m, P)))
        return total, history

    def log_likelihood(self, y):
        return self._filter(y)[0]

    def smooth(self, y):
        """Return each state's mean and variance given all the data, by row."""
        _, history = self._filter(y)
        smoothed = [history[-1][2]]
        for (_, _, (m, P)), (F, (ahead, spread), _) in zip(
            history[-2::-1], history[:0:-1], strict=True
        ):
            gain, (later, later_spread) = np.linalg.solve(spread, F @ P).mT, smoothed[-1]
            smoothed.append(
                (m + gain @ (later - ahead), P + gain @ (later_spread - spread) @ gain.mT)
            )
        means = np.array([m[..., 0] for m, _ in smoothed[::-1]])
        return means, np.array([np.diagonal(P, axis1=-2, axis2=-1) for _, P in smoothed[::-1]])

    def simulate(self, seed):
        rng, x, rows = np.random.default_rng(seed), np.asarray(self.mean, float), []
        for gap in np.diff(self.times, prepend=self.t0):
            F, Q = self._transition(gap)
            x = rng.multivariate_normal(F @ x, Q)
            rows.append(
                rng.multivariate_normal(
                    np.asarray(self.H) @ x, self.R + np.zeros((len(self.H),) * 2)
                )
            )
        return np.array(rows).squeeze()


class Grid:
    """The posterior of two parameters with N(0, 0.25) priors, given a function to a `Linear`."""

    def __init__(self, linear, y, points=61):
        self.axis = np.linspace(-2.5, 2.5, points)
        self.values = np.array(
            [each.ravel() for each in np.meshgrid(self.axis, self.axis, indexing="ij")]
        )
        self.linear, self.y = linear(*self.values), y
        self.weights = softmax(self.linear.log_likelihood(y) - 2 * (self.values**2).sum(axis=0))
        self.mean = self.values @ self.weights
        self.sd = np.sqrt(self.values**2 @ self.weights - self.mean**2)

    def quantiles(self, parameter, probabilities):
        mass = self.weights.reshape(len(self.axis), -1).sum(axis=1 - parameter)
        return np.interp(probabilities, np.cumsum(mass) - mass / 2, self.axis)

    def states(self):
        """Return each state's posterior mean and variance, by row."""
        means, variances = self.linear.smooth(self.y)
        mean = np.einsum("g,kgd->kd", self.weights, means)
        return mean, np.einsum("g,kgd->kd", self.weights, variances + means**2) - mean**2


def scalar_step(drift, noise, slope, scheme):
    """Return one step of dX = drift dt + noise dW, where `slope` is the noise's derivative."""

    def step(x, z, h):
        def change(at):
            correction = 0.5 * noise(at) * slope(at) if scheme == "heun" else 0
            return (drift(at) - correction) * h + noise(at) * h**0.5 * z

        first = change(x)
        return x + (first if scheme == "euler" else (first + change(x + first)) / 2)

    return step


def grid_log_likelihood(step, log_density, grid, start, y, gap, steps):
    """Return a scalar model's log-likelihood, by quadrature backwards from its last row.

    `start` maps standard normals to first states, and `log_density(y, x)` is that of one row.
    """
    z = np.linspace(-6, 6, 161)
    weights = softmax(-(z**2) / 2)
    places = np.interp(step(grid[:, None], z, gap / steps), grid, np.arange(len(grid)))
    below = np.minimum(places.astype(int), len(grid) - 2)
    kernel, rows = np.zeros((len(grid), len(grid))), np.arange(len(grid))[:, None]
    np.add.at(kernel, (rows, below), weights * (1 - places + below))
    np.add.at(kernel, (rows, below + 1), weights * (places - below))
    kernel, future, total = csr_array(kernel), np.ones(len(grid)), 0.0
    for value in y[::-1]:
        future = future * (1 if np.isnan(value) else np.exp(log_density(value, grid)))
        for _ in range(steps):
            future = kernel @ future
        total, future = total + np.log(future.max()), future / future.max()
    return total + np.log(np.interp(start(z), grid, future) @ weights)


def in_long_decimals(A, L, H, errors, mean, sds, y, steps=8):
    """Return a `Linear`'s log-likelihood under Heun at times 1, 2, ..., with no rounding to see.

    The channels' `errors` and the first state's `sds` are independent.
    """
    with decimal.localcontext(prec=250):
        A, L, H, errors, m, sds, y = (
            np.vectorize(decimal.Decimal, [object])(np.asarray(each, float))
            for each in (A, L, H, errors, mean, sds, y)
        )
        h, one = 1 / decimal.Decimal(steps), np.eye(len(A), dtype=object)
        F, G = one + A * h + A @ A * (h * h / 2), (one + A * (h / 2)) @ L
        P, total, seen = np.diag(sds**2), 0, 0
        for row in y.reshape(len(y), -1):
            for _ in range(steps):
                m, P = F @ m, F @ P @ F.T + G @ G.T * h
            for value, c, error in zip(row, H, errors, strict=True):
                if not value.is_nan():
                    miss, variance, seen = value - c @ m, c @ P @ c + error**2, seen + 1
                    total -= (variance.ln() + miss**2 / variance) / 2
                    m, P = m + P @ c * (miss / variance), P - np.outer(P @ c, P @ c) / variance
    return float(total) - seen * math.log(2 * math.pi) / 2
