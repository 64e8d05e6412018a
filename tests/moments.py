"""A Kalman filter that integrates the moment equations with SciPy. It does not use the package."""

import itertools

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp


def log_likelihood(coefficients, times, y, *, mean, covariance=0.0, error=0.5, **options):
    """Return the log-likelihood of `y = x[0] + N(0, error**2)`, from t = 0.

    `coefficients(t)` gives A, b and G, which may jump at `cuts`. `doses` are (time, state, amount),
    and the states in `resets` return to zero after each row.
    """
    cuts, doses, resets = (options.get(name, ()) for name in ("cuts", "doses", "resets"))
    m, d, total = np.array(mean, float), len(mean), 0.0
    P = covariance + np.zeros((d, d))
    edges = np.unique([0, *times, *cuts, *(time for time, _, _ in doses)])
    for start, end in itertools.pairwise(edges[(edges >= 0) & (edges <= times[-1])]):
        for _, state, amount in (dose for dose in doses if dose[0] == start):
            m[state] += amount

        def rates(t, moments, start=start, end=end):
            A, b, G = map(np.asarray, coefficients(np.clip(t, start + 1e-13, end - 1e-13)))
            pulled = A @ moments[d:].reshape(d, d)
            return np.append(A @ moments[:d] + b, pulled + pulled.T + G @ G.T)

        solved = solve_ivp(rates, (start, end), np.append(m, P), "DOP853", rtol=1e-12, atol=1e-13)
        m, P = solved.y[:d, -1], solved.y[d:, -1].reshape(d, d)
        for value in np.asarray(y)[np.asarray(times) == end]:
            variance = P[0, 0] + error**2
            total += stats.norm.logpdf(value, m[0], variance**0.5)
            m, P = m + P[0] * (value - m[0]) / variance, P - np.outer(P[0], P[0]) / variance
            kept = ~np.isin(np.arange(d), resets)
            m, P = m * kept, P * np.outer(kept, kept)
    return total
