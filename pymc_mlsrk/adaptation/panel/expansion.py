"""The parts of a surrogate that the model's graph gives, by differences and with no filter."""

from __future__ import annotations

import itertools

import numpy as np

from pymc_mlsrk.mcmc.panel.conditional import Surrogate, with_exp_diagonal
from pymc_mlsrk.posterior.structure import Structure
from pymc_mlsrk.posterior.target import Target

_SHARED_STEP, _TINY_STEP = 0.5, 1e-5  # In scales.
_FLAT = 1e-4  # The curvature, in scales, given to a flat prior. Its square is the least seen.
# How far the log of a prior's sd may depart from a line in the shared coordinates, or change when
# it is measured on stencils that are so many times wider or narrower.
_BENT, _WIDER = 0.25, 3
_RIDGE = 1e-10  # For a coordinate that no input depends on.
_ROUNDING = 64 * np.finfo(float).eps  # Of a filter's input, which a few operations compute.


class Expansion:
    """Differences of the prior's terms and the filters' inputs, about a position.

    All subjects are moved at once, since each has terms and inputs of its own. `scales` are the
    coordinates' rough posterior sds. Discrete coordinates are not moved.
    """

    def __init__(self, target: Target, position: np.ndarray, scales: np.ndarray) -> None:
        assert target.structure is not None
        self._target, self._position, self._scales = target, position, scales
        self._structure: Structure = target.structure
        self._anchor = self._structure.split(position)
        self._steps = np.where(self._structure.is_specific, self._structure.split(scales), 1)
        shared = self._structure.shared
        self._shared_steps = np.where(target.discrete[shared], 0, scales[shared])
        self._units = np.eye(self._anchor.shape[1])
        self._shared_units = np.eye(len(shared))

    def _terms(self, own: np.ndarray | float, shared: np.ndarray) -> np.ndarray:
        """Return the target's terms after moves that are given in scales."""
        move = self._structure.join(shared * self._shared_steps, own * self._steps)
        return self._target.terms(self._position + move)

    def _per_unit(self, changes: np.ndarray) -> np.ndarray:
        """Turn changes for each shared coordinate's scale, on the last axis, into slopes."""
        slopes = changes / np.where(self._shared_steps > 0, self._shared_steps, np.inf)
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def _prior_at(self, shared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the root and mean of the quadratic through a stencil; NaN unless it is concave."""
        size, is_specific = len(self._units), self._structure.is_specific

        def log_prior(own: np.ndarray) -> np.ndarray:
            return self._terms(own, shared)[self._structure.specific_terms].sum(axis=1)

        middle = log_prior(np.zeros(size))[:, None]
        up, down = (np.transpose([log_prior(s * each) for each in self._units]) for s in (1, -1))
        precision = np.where(is_specific, 2 * middle - up - down, 1)[:, None] * self._units
        for i, j in itertools.combinations(range(size), 2):
            corner = log_prior(self._units[i] + self._units[j])
            precision[:, i, j] = precision[:, j, i] = up[:, i] + up[:, j] - corner - middle[:, 0]
        is_concave = (
            np.linalg.eigvalsh(np.nan_to_num(precision, posinf=0, neginf=0))[:, 0] > _FLAT**2
        )
        is_concave &= np.isfinite(precision.sum(axis=(1, 2)))
        covariance = np.linalg.inv(np.where(is_concave[:, None, None], precision, self._units))
        mean = self._anchor + self._steps * (covariance @ (up - down)[..., None])[..., 0] / 2
        root = np.linalg.cholesky(covariance) * self._steps[..., None]
        root = np.where(self._units, np.log(root.diagonal(0, 1, 2))[..., None], root)
        root[~is_concave] = np.nan
        return root, mean

    def _prior(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the surrogate's `prior_root` and `prior_mean`.

        A subject whose prior is far from normal here, as at a kink or in a heavy tail, gets a flat
        one. The fit to its scores then takes in the prior with the likelihood.
        """
        still, places = np.zeros(len(self._shared_steps)), self._structure.specific_terms
        middle, terms = self._prior_at(still), self._terms(0, still)[places]
        root, mean = tables = [each[..., None] * np.eye(1 + len(still))[0] for each in middle]
        is_normal = np.ones(len(root), bool)
        for factor in (1 / _WIDER, _WIDER):
            other = Expansion(self._target, self._position, factor * self._scales)._prior_at(still)
            is_normal &= (abs(other[0] - middle[0]).diagonal(0, 1, 2) < _BENT).all(axis=1)
        for n, step in enumerate(_SHARED_STEP * self._shared_units, 1):
            if (self._terms(0, step)[places] != terms).any():
                up, down = self._prior_at(step), self._prior_at(-step)
                bend = ((up[0] + down[0]) / 2 - middle[0]).diagonal(0, 1, 2)
                is_normal &= (abs(bend) < _BENT).all(axis=1)
                for table, high, low in zip(tables, up, down, strict=True):
                    table[..., n] = (high - low) / (2 * _SHARED_STEP)
        for table in tables:
            table[..., 1:], table[~is_normal] = self._per_unit(table[..., 1:]), 0
        sds = np.where(self._structure.is_specific, self._steps / _FLAT**0.5, 1)
        root[~is_normal, ..., 0] = (np.log(sds)[..., None] * self._units)[~is_normal]
        mean[~is_normal, ..., 0] = self._anchor[~is_normal]
        return root, mean

    def _velocities(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the move of a subject's coordinates that acts as each shared coordinate does.

        It is by least squares on the filter's inputs, each in units of its own slope, so that any
        link function cancels. The axes are the subject, its coordinate and the shared one. The
        second array bounds its rounding error.
        """
        inputs, still = self._structure.inputs, np.zeros(len(self._shared_steps))
        middle = self._terms(own, still)[inputs]
        moves = (self._terms(own + _TINY_STEP * each, still)[inputs] for each in self._units)
        by_own = np.nan_to_num(np.stack(list(moves), -1) - middle[..., None], posinf=0, neginf=0)
        personal = by_own.any(axis=(0, 2))
        inputs, middle, by_own = inputs[:, personal], middle[:, personal], by_own[:, personal]
        by_shared = np.zeros((*inputs.shape, len(still)))
        for n, each in enumerate(self._shared_units):
            by_shared[..., n] = self._terms(own, _TINY_STEP * each)[inputs] - middle
        lengths = np.linalg.norm(by_own, axis=2, keepdims=True)
        lengths[lengths == 0] = np.inf
        by_own, by_shared = by_own / lengths, np.nan_to_num(by_shared / lengths, posinf=0, neginf=0)
        in_scales = np.linalg.solve(
            by_own.mT @ by_own + _RIDGE * self._units, by_own.mT @ by_shared
        )
        velocities = self._per_unit(self._steps[..., None] * in_scales)
        relative_errors = abs(by_own).mT @ (_ROUNDING * abs(middle[..., None]) / lengths)
        return velocities, abs(velocities) * relative_errors

    def surrogate(self) -> tuple[Surrogate, np.ndarray]:
        """Return the surrogate with no data, and the slopes of `b`.

        The likelihood depends on a subject's coordinates u mainly through `A u + b`, where A is the
        surrogate's stretch, and b is zero at its centre.
        """
        with np.errstate(all="ignore"):
            root, mean = self._prior()
            # The velocities are affine in u: their slope stretches it, and the rest shifts it.
            (velocities, errors), stretch = self._velocities(np.zeros(len(self._units))), 0 * root
            for j, unit in enumerate(self._units):
                moved, moved_errors = self._velocities(unit)
                # Under a tiny spread the velocities are huge, and differ by rounding alone.
                is_real = abs(moved - velocities) > errors + moved_errors
                change = np.where(is_real, moved - velocities, 0)
                stretch[:, :, j, 1:] = change / self._steps[:, j, None, None]
        shifts = velocities - np.einsum("nijs,nj->nis", stretch[..., 1:], self._anchor)
        centre = self._position[self._structure.shared]
        return Surrogate(centre, root, mean, stretch, 0 * mean, 0 * stretch[..., 0]), shifts


def factors_at(surrogate: Surrogate, shared: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the prior's precision and mean, and the matrix A, at rows of shared coordinates."""
    basis = np.column_stack([np.ones(len(shared)), shared - surrogate.centre])
    root, mean, stretch = (
        np.moveaxis(each @ basis.T, -1, 0)
        for each in (surrogate.prior_root, surrogate.prior_mean, surrogate.stretch)
    )
    whitening = np.linalg.inv(with_exp_diagonal(root))
    return whitening.mT @ whitening, mean, with_exp_diagonal(stretch)
