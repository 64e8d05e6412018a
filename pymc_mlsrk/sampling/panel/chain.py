"""An update moves the shared coordinates, with the subjects following, and then each subject."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_mlsrk.filtering.records import COARSE, FINE, Selection
from pymc_mlsrk.sampling.chain import LEAP, WALK, Chain, Snapshot
from pymc_mlsrk.sampling.density import ChainState
from pymc_mlsrk.sampling.level import Level
from pymc_mlsrk.sampling.panel.conditional import Conditional, Normal
from pymc_mlsrk.sampling.proposal import WALK_STEP, Tuning
from pymc_mlsrk.sampling.target import Target

_TAILS = 8.0  # The degrees of freedom of a subject's fresh draw.
_WANTED_ACCEPTANCE, _GAIN = 0.25, 0.5  # Of a subject's walk. It must find any scale quickly.
_SCALES = (1e-9, 1e3)
_SHORT_LEAP = 0.7  # The most scale of every other shared leap.


class Point(NamedTuple):
    """A position and keys, and what the prior and each subject's filter made of them."""

    position: np.ndarray
    keys: np.ndarray
    outputs: np.ndarray  #: Of the target's `terms`.
    estimates: np.ndarray  #: By subject, the two parts of an `Estimate`.
    state: ChainState


class PanelChain(Chain):
    """A PMMH chain over many subjects, whose cost grows in proportion to their number.

    A shared move keeps each subject's residuals under the `Conditional`, so it is nearly a move
    on the marginal posterior, however the hierarchy is written. It also keeps the keys, so that
    the filters' noise largely cancels.
    """

    _point: Point | None = None
    _normal: Normal | None = None

    def retune(self, tuning: Tuning) -> None:
        """Change the settings. After a new filter, the state needs a new estimate."""
        assert tuning.panel is not None
        assert self.target.structure is not None
        self.structure, self.panel = self.target.structure, tuning.panel
        self.conditional = Conditional(self.target, tuning.panel)
        self.own_scales, self._normal = tuning.panel.scales.copy(), None
        self._sizes = self.conditional.is_own.sum(axis=1)
        density = self.density
        super().retune(tuning)
        if self.density is not density:
            self._point = None

    def snapshot(self) -> Snapshot:
        """Return the chain as plain values."""
        plain, panel = super().snapshot(), replace(self.panel, scales=self.own_scales.copy())
        return plain._replace(tuning=replace(plain.tuning, panel=panel))

    @property
    def point(self) -> Point:
        """The state in detail."""
        if self._point is None or self._point.state is not self.state:
            found = self.evaluate(self.state.position, np.array(self.state.keys))
            self._point, self._normal = found._replace(state=self.state), None
        return self._point

    @property
    def normal(self) -> Normal:
        """The conditional law at the state."""
        position = self.point.position
        if self._normal is None:
            self._normal = self.conditional(position[self.structure.shared])
        return self._normal

    def evaluate(self, position: np.ndarray, keys: np.ndarray, near: Point | None = None) -> Point:
        """Run the filters, but for those that a point with the same keys has run already."""
        outputs, inputs = self.target.terms(position).copy(), self.structure.inputs
        estimates = np.zeros((len(keys), 2, self.level.paths + 1))
        if (evaluated := self.target(position)) is None:
            estimates[:, 0] = -np.inf
            dead = ChainState.dead(position, keys.tolist())
            return Point(position, keys, outputs, estimates, dead)
        changed = np.ones(len(keys), bool)
        if near is not None and near.state.log_prior > -math.inf:
            changed = (outputs != near.outputs)[inputs].any(axis=1)
            estimates = near.estimates.copy()
        estimates[changed] = self.density.run(evaluated[1], keys, changed)
        return self._point_of(position, keys, outputs, estimates)

    def _point_of(
        self, position: np.ndarray, keys: np.ndarray, outputs: np.ndarray, estimates: np.ndarray
    ) -> Point:
        log_prior, listed = float(outputs[: self.target.term_count].sum()), keys.tolist()
        state = self.density.state_of(position, listed, log_prior, *estimates.sum(axis=0).tolist())
        return Point(position, keys, outputs, estimates, state or ChainState.dead(position, listed))

    def follow(
        self, position: np.ndarray, normal: Normal, shared: np.ndarray
    ) -> tuple[np.ndarray, Normal]:
        """Return where a position goes when its shared coordinates move, and the new law."""
        moved = self.conditional(shared)
        own = moved.own(normal.residuals(self.conditional.split(position)))
        return self.conditional.join(shared, own), moved

    def update(self) -> tuple[int, bool]:
        """Make a shared proposal and one for each subject; report on the former."""
        uniform, exponential, keys, step, prepared = next(self._randoms)
        self.updates += 1
        kind, accepted, point = WALK, True, self.point
        if len(self.structure.shared):
            shared = point.position[self.structure.shared]
            kind, shared, log_ratio = self._propose_shared(shared, uniform, step, prepared)
            accepted = self._move_shared(shared, log_ratio + exponential)
        rng = np.random.default_rng([self.seed, self.updates, 1])
        moved = self.move_subjects(np.array(keys), rng)
        return kind, accepted and (moved or bool(len(self.structure.shared)))

    def _leap_scale(self) -> float:
        """Shorten every other leap, or a chain in a tail would wait there for a walk.

        The subjects follow a shared move with an error that grows with its length, so one all
        the way from a tail to the bulk is nearly always refused.
        """
        return min(self.scales[LEAP], _SHORT_LEAP) if self.updates % 2 else self.scales[LEAP]

    def _propose_shared(self, shared: np.ndarray, *randoms: Any) -> tuple[int, np.ndarray, float]:
        if (warp := self.tuning.warp) is None:
            return self._propose(shared, *randoms)
        image, log_slope = warp(shared)
        kind, image, log_ratio = self._propose(image, *randoms)
        proposed, new_log_slope = warp.undo(image)
        return kind, proposed, log_ratio + log_slope - new_log_slope

    def _move_shared(self, shared: np.ndarray, allowance: float) -> bool:
        point, normal = self.point, self.normal
        if not self.target.allows_discrete(self.conditional.join(shared, normal.mean)):
            return False
        position, moved = self.follow(point.position, normal, shared)
        proposed = self.evaluate(position, point.keys, point)
        new, old = proposed.state, point.state
        gain = new.log_prior + new.log_likelihood - old.log_prior - old.log_likelihood
        if not gain + moved.log_scale - normal.log_scale + allowance > 0:
            return False
        self._point, self._normal, self.state = proposed, moved, new
        return True

    def _side(self, point: Point, rng: np.random.Generator) -> int:
        """Draw the path whose likelihood counts. A mixture is a product over subjects only then."""
        if self.level.selection == Selection.MAX or not self.level.coupled:
            return -1 if self.level.coupled else FINE
        logs = point.estimates[:, 0, :-1].sum(axis=0)
        logs[COARSE] += self.tuning.log_balance + math.log(self.level.paths - 1)
        return int(np.argmax(logs + rng.gumbel(size=len(logs))))

    def _propose_own(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return each subject's proposal, and the log ratio that corrects for it."""
        is_own, sizes = self.conditional.is_own, self._sizes
        residuals = self.normal.residuals(self.conditional.split(self.point.position))
        normals = rng.standard_normal(is_own.shape) * is_own
        self._walks = walks = rng.random(len(sizes)) >= self.panel.leap_share
        stretches = np.sqrt(_TAILS / rng.chisquare(_TAILS, len(sizes)))
        lengths = np.where(
            walks, WALK_STEP * self.own_scales / np.sqrt(np.maximum(sizes, 1)), stretches
        )
        proposed = residuals * walks[:, None] + normals * lengths[:, None]
        before, after = (_TAILS + (each * each).sum(axis=1) for each in (residuals, proposed))
        return self.normal.own(proposed), ~walks * (sizes + _TAILS) / 2 * np.log(after / before)

    def move_subjects(self, keys: np.ndarray, rng: np.random.Generator) -> bool:
        """Make a proposal for each subject, and accept each apart; return whether any was."""
        point, structure, conditional = self.point, self.structure, self.conditional
        shared, current = point.position[structure.shared], conditional.split(point.position)
        with np.errstate(all="ignore"):
            own, gains = self._propose_own(rng)
            outputs = self.target.terms(conditional.join(shared, own)).copy()
            gains += (outputs - point.outputs)[structure.own_terms].sum(axis=1)
            allowed = (gains > -np.inf) & (outputs[structure.own_terms].sum(axis=1) < np.inf)
            own[~allowed] = current[~allowed]
            estimates, side = point.estimates.copy(), self._side(point, rng)
            parameters = self.target.parameters_at(conditional.join(shared, own))
            estimates[allowed] = self.density.run(parameters, keys, allowed)
            gains += estimates[:, 0, side] - point.estimates[:, 0, side]
            self._accepted = accepted = allowed & (gains > -rng.standard_exponential(len(keys)))
        if not accepted.any():
            return False
        position = conditional.join(shared, np.where(accepted[:, None], own, current))
        mixed = self.target.terms(position).copy()
        self._check_independence(accepted, mixed, outputs, point.outputs)
        estimates[~accepted] = point.estimates[~accepted]
        keys = np.where(accepted, keys, point.keys)
        self._point = self._point_of(position, keys, mixed, estimates)
        self.state = self._point.state
        return True

    def _check_independence(
        self, accepted: np.ndarray, mixed: np.ndarray, new: np.ndarray, old: np.ndarray
    ) -> None:
        """Stop if one subject's move has changed another's terms or inputs."""
        expected = old.copy()
        for places in (self.structure.own_terms[accepted], self.structure.inputs[accepted]):
            expected[places] = new[places]
        if (mixed != expected).any() and not np.allclose(mixed, expected, 1e-12, 0, equal_nan=True):
            raise RuntimeError(
                "A variable that seemed to touch one subject alone touches another at some values, "
                "through a switch or an index, so the subjects cannot be updated apart. Make that "
                "dependence smooth, or sum over the index."
            )

    def adapt(self) -> None:
        """Bring each subject's walk towards its best scale."""
        change = _GAIN * self._walks * (self._accepted - _WANTED_ACCEPTANCE)
        self.own_scales = np.clip(self.own_scales * np.exp(change), *_SCALES)


def chain_from(target: Target, level: Level, *snapshot: Any) -> Chain:
    """Return the kind of chain that the settings are for; the arguments are those of `Chain`."""
    return (Chain if snapshot[0].panel is None else PanelChain)(target, level, *snapshot)
