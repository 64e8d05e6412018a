"""The chain that updates the shared coordinates, and then each subject apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from pymc_mlsrk.adaptation.panel.counts import with_best_counts
from pymc_mlsrk.adaptation.panel.expansion import Expansion
from pymc_mlsrk.adaptation.panel.fitting import refitted_surrogate, scores_from_gradient
from pymc_mlsrk.adaptation.panel.tuning import PanelTuning
from pymc_mlsrk.adaptation.record import Paused, Record
from pymc_mlsrk.adaptation.search.summit import Summit
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.tuning import Snapshot, Tuning
from pymc_mlsrk.mcmc.base import Choice, Composition, Info, Kernel
from pymc_mlsrk.mcmc.hamiltonian import CorrectedHamiltonian, Whitening
from pymc_mlsrk.mcmc.panel.by_subject import PanelDensity
from pymc_mlsrk.mcmc.panel.conditional import Conditional, Normal, PanelWhitening
from pymc_mlsrk.mcmc.panel.shared import SharedUpdate
from pymc_mlsrk.mcmc.panel.subjects import SubjectRecords, SubjectUpdates
from pymc_mlsrk.mcmc.proposals import Proposal
from pymc_mlsrk.mcmc.warp import Warped
from pymc_mlsrk.model.key import FilterChoice
from pymc_mlsrk.posterior.density import Density
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target

_WANTED_ACCEPTANCE, _GAIN = 0.25, 0.5  # Of a subject's walk, which must find any scale quickly.
_LEAST_SCALE = 1e-9  # Of that walk, relative to the subject's conditional law.
# The largest scale of every other shared Crank-Nicolson step. The subjects follow a move with an
# error that grows with its length, so one from a tail all the way to the bulk is nearly always
# rejected, and a chain in a tail would have to wait for a random walk.
_ALTERNATE_SCALE = 0.7


def adapt_scales(scales: np.ndarray, records: SubjectRecords) -> None:
    """Bring each subject's random walk towards its best rate of acceptance, in place."""
    change = _GAIN * records.walked * (records.accepted - _WANTED_ACCEPTANCE)
    scales[:] = np.clip(scales * np.exp(change), _LEAST_SCALE, 1 / _LEAST_SCALE)


class PanelChain(TunedChain):
    """Metropolis-within-Gibbs over the shared coordinates and the subjects."""

    tuning_type, is_joint = PanelTuning, False
    tuning: PanelTuning

    @staticmethod
    def suits(target: Target) -> bool:
        """Return whether the target has many series, with few coordinates specific to each."""
        return target.structure is not None

    @staticmethod
    def tuning_at(density: Density, summit: Summit) -> PanelTuning:
        """Return a summit's shapes. One of the whole position has the subjects at their priors."""
        target, surrogate = density.target, summit.surrogate
        assert target.structure is not None
        shared, covariance, scales = target.structure.shared, summit.covariance, 1.0
        if surrogate is None:
            sds = np.sqrt(covariance.diagonal())
            surrogate, _ = Expansion(target, summit.position, sds).surrogate()
            normal = Conditional(target.structure, surrogate)(summit.position[shared])
            ratios = target.structure.split(sds) / normal.factor.diagonal(0, 1, 2)
            covariance, scales = (
                covariance[shared][:, shared],
                np.min(ratios, 1, where=ratios > 0, initial=1),
            )
        return PanelTuning(
            centre=summit.position[shared],
            covariance=covariance,
            particles=density.choice.particles,
            guide=density.choice.guide,
            counts=density.counts or (density.choice.particles,) * len(target.series),
            shared=shared,
            surrogate=surrogate,
            subject_scales=scales * np.ones(len(target.series)),
        )

    @classmethod
    def at_draws(cls, density: Density, draws: np.ndarray, rng: np.random.Generator) -> Self:
        """Return a chain whose surrogate is fitted to the draws too."""
        chain = super().at_draws(density, draws, rng)
        # The first fit, with hardly a move of the shared coordinates, lets the subjects follow
        # those of the second.
        for walk_scale in (1 / 50, 1.0):
            chain.retune(
                chain.with_surrogate(replace(chain.tuning, walk_scale=walk_scale), draws, rng)
            )
        return chain

    @staticmethod
    def density_with(target: Target, level: Level, choices: Sequence[FilterChoice]) -> Density:
        """Return the density in which each subject has its own count."""
        by_count = sorted(choices, key=lambda choice: choice.particles)
        counts = tuple(choice.particles for choice in choices)
        return Density(target, level, by_count[len(choices) // 2], counts=counts)

    def build_kernel(self) -> Kernel:
        """Return an update of the shared coordinates, composed with the subjects' own.

        The first may be a trajectory. It keeps the keys, so that the filters' errors largely
        cancel. With no such errors, one that also moves the subjects is a whole update.
        """
        tuning, structure = self.tuning, self.target.structure
        assert structure is not None
        self.panel = PanelDensity(self.density, Conditional(structure, tuning.surrogate))
        self.subject_scales = tuning.subject_scales.copy()
        subjects = SubjectUpdates(self.panel, self.subject_scales, tuning.independent_share)
        blind = Composition([subjects])
        if len(tuning.shared):
            proposal: Proposal = self.proposal(tuning, _ALTERNATE_SCALE)
            proposal = proposal if tuning.warp is None else Warped(proposal, tuning.warp)
            blind = Composition([SharedUpdate(self.panel, proposal), subjects])
        if (settings := tuning.trajectories) is None:
            return blind
        is_whole = settings.moves_subjects and self.density.is_noiseless
        density = self.exact_state if is_whole and self.needs_no_correction else self.panel
        hamiltonian = CorrectedHamiltonian(
            density, self.dynamics(tuning), settings.duration, self.scales, keeps_keys=not is_whole
        )
        update = hamiltonian if is_whole else Composition([hamiltonian, subjects])
        return Choice(update, blind, settings.share)

    def whitening(self, tuning: Any) -> Whitening:
        """Return a map of the shared coordinates, with the subjects' residuals."""
        settings, conditional = (
            tuning.trajectories,
            Conditional(self.panel.structure, tuning.surrogate),
        )
        return PanelWhitening(
            settings.whitening(), conditional, moves_subjects=settings.moves_subjects
        )

    @property
    def normal(self) -> Normal:
        """The approximate law of the subjects' specific coordinates, at the state."""
        return self.panel.normal_at(self.state)

    @property
    def updates_per_draw(self) -> float:
        """Without trajectories, half the autocorrelation time, which loses a third of the ESS."""
        tuning = self.tuning
        return super().updates_per_draw if tuning.trajectories else tuning.autocorrelation / 2

    def snapshot(self) -> Snapshot:
        """Return the chain as plain values."""
        plain, scales = super().snapshot(), self.subject_scales.copy()
        return plain._replace(tuning=replace(plain.tuning, subject_scales=scales))  # type: ignore[call-arg]

    def learn(self, info: Info) -> None:
        """Adapt the subjects' scales to their kernel's record, if it ran."""
        if isinstance(info.details, list):
            adapt_scales(self.subject_scales, info.details[-1].details)

    def refitted(self, positions: np.ndarray, rng: np.random.Generator) -> Tuning:
        """Refit the shared coordinates' shape, and each subject's surrogate."""
        return self.with_surrogate(super().refitted(positions, rng), positions, rng)

    def with_surrogate(self, tuning: Any, positions: np.ndarray, rng: np.random.Generator) -> Any:
        """Return the settings with a surrogate that is fitted around some positions."""
        scores = tuning.trajectories and scores_from_gradient(
            self.target, self.approximate_posterior
        )
        return refitted_surrogate(self.panel, self.state, tuning, positions, scores, rng)

    def with_best_count(self, tuning: Any, positions: np.ndarray, record: Record) -> Paused[Any]:
        """Return the settings with a particle count for each subject."""
        return with_best_counts(self.panel, tuning, positions, record)
