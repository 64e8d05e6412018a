"""The update of each subject's specific coordinates and key, given the shared coordinates."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_mlsrk.filtering.records import COARSE, FINE, Selection
from pymc_mlsrk.mcmc.base import Info, Kernel, Randoms, accepts
from pymc_mlsrk.mcmc.panel.by_subject import PanelDensity, Point
from pymc_mlsrk.mcmc.panel.conditional import Normal
from pymc_mlsrk.mcmc.proposals import WALK, WALK_STEP
from pymc_mlsrk.mcmc.student import Student
from pymc_mlsrk.posterior.density import State

# A few independent proposals are much wider, or a subject in a far tail could hardly leave it.
_PARTS = {"degrees": (8.0, 8.0), "scales": (1.0, 5.0), "shares": (0.92, 0.08)}
_STREAM = 1


class SubjectRecords(NamedTuple):
    """By subject: whether its proposal was a random walk, and whether it was accepted."""

    walked: np.ndarray
    accepted: np.ndarray


class SubjectUpdates(Kernel):
    """A pseudo-marginal update for every subject at once, each accepted or rejected on its own.

    Given the shared coordinates, the subjects are independent. Each proposes a fresh key and new
    standardised residuals: an independent draw from a Student t, or a random walk.

    Parameters
    ----------
    panel
        The posterior, by subject.
    scales
        Each subject's scale of the walk, relative to `WALK_STEP`. They are read at each update.
    independent_share
        The probability of an independent draw.
    """

    def __init__(self, panel: PanelDensity, scales: np.ndarray, independent_share: float) -> None:
        self._panel, self._scales, self._independent_share = panel, scales, independent_share
        self._sizes = panel.structure.is_specific.sum(axis=1)
        self._independent = Student(self._sizes, **_PARTS)

    def __call__(self, state: State, randoms: Randoms) -> tuple[State, Info]:
        """Make a proposal for each subject. The record says whether any was accepted."""
        return self.sweep(state, np.array(randoms.keys), randoms.generator(_STREAM))

    def sweep(self, state: State, keys: np.ndarray, rng: np.random.Generator) -> tuple[State, Info]:
        """Do the same with given keys and random numbers."""
        panel = self._panel
        target, structure = panel.target, panel.structure
        point, normal = panel.point_at(state), panel.normal_at(state)
        shared, current = point.position[structure.shared], structure.split(point.position)
        with np.errstate(all="ignore"):
            walked, proposed, log_ratios = self._propose(current, normal, rng)
            outputs = target.terms(structure.join(shared, proposed)).copy()
            log_ratios += (outputs - point.outputs)[structure.specific_terms].sum(axis=1)
            log_priors = outputs[structure.specific_terms].sum(axis=1)
            possible = (log_ratios > -np.inf) & (log_priors < np.inf)
            proposed[~possible] = current[~possible]
            estimates, path = point.estimates.copy(), self._draw_path(point, rng)
            parameters = target.parameters_at(structure.join(shared, proposed))
            estimates[possible] = panel.density.likelihood.by_series(parameters, keys, possible)
            log_ratios += estimates[:, 0, path] - point.estimates[:, 0, path]
            accepted = possible & accepts(log_ratios, rng.standard_exponential(len(keys)))
        info = Info(WALK, bool(accepted.any()), SubjectRecords(walked, accepted))
        if not info.accepted:
            return state, info
        position = structure.join(shared, np.where(accepted[:, None], proposed, current))
        mixed = target.terms(position).copy()
        self._check_independence(accepted, mixed, outputs, point.outputs)
        estimates[~accepted] = point.estimates[~accepted]
        moved = panel.assemble(position, np.where(accepted, keys, point.keys), mixed, estimates)
        return panel.moved_to(moved, normal), info

    def _propose(
        self, current: np.ndarray, normal: Normal, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return, by subject: whether it walks, its proposal, and the Hastings correction."""
        is_specific, sizes = self._panel.structure.is_specific, self._sizes
        residuals = normal.residuals(current)
        normals = rng.standard_normal(is_specific.shape) * is_specific
        walks = rng.random(len(sizes)) >= self._independent_share
        stretches = self._independent.stretches(len(sizes), rng)
        steps = WALK_STEP * self._scales / np.sqrt(np.maximum(sizes, 1))
        proposed = residuals * walks[:, None] + normals * np.where(walks, steps, stretches)[:, None]
        before, after = self._independent.log_density(np.square([residuals, proposed]).sum(axis=-1))
        return walks, normal.specific(proposed), np.where(walks, 0, before - after)

    def _draw_path(self, point: Point, rng: np.random.Generator) -> int:
        """Return the path, of a coupled filter's, whose estimates decide this update.

        A coupled chain targets a mixture of its paths' likelihoods, which is not a product over
        subjects. Given one component, drawn from its conditional law, the target is a product.
        """
        density = self._panel.density
        if not density.level.coupled:
            return FINE
        if density.level.selection == Selection.MAX:
            return -1
        logs = point.estimates[:, 0, :-1].sum(axis=0)
        logs[COARSE] += density.log_balance + math.log(density.level.paths - 1)
        return int(np.argmax(logs + rng.gumbel(size=len(logs))))

    def _check_independence(
        self, accepted: np.ndarray, mixed: np.ndarray, new: np.ndarray, old: np.ndarray
    ) -> None:
        """Stop if one subject's move has changed another's prior terms or filter inputs."""
        structure, expected = self._panel.structure, old.copy()
        for places in (structure.specific_terms[accepted], structure.inputs[accepted]):
            expected[places] = new[places]
        if (mixed != expected).any() and not np.allclose(mixed, expected, 1e-12, 0, equal_nan=True):
            raise RuntimeError(
                "A variable that seemed to touch one subject alone touches another at some values, "
                "through a switch or an index, so the subjects cannot be updated apart. Make that "
                "dependence smooth, or sum over the index."
            )
