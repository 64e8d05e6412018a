"""The kernels of a chain over many subjects, built from its settings."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_mlsrk.adaptation.panel.tuning import PanelTuning
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.tuning import Snapshot
from pymc_mlsrk.mcmc.base import Choice, Composition, Info, Kernel
from pymc_mlsrk.mcmc.hamiltonian import CorrectedHamiltonian, Whitening
from pymc_mlsrk.mcmc.panel.by_subject import PanelDensity, Point
from pymc_mlsrk.mcmc.panel.conditional import Conditional, Normal, PanelWhitening
from pymc_mlsrk.mcmc.panel.shared import SharedUpdate
from pymc_mlsrk.mcmc.panel.subjects import SubjectRecords, SubjectUpdates
from pymc_mlsrk.mcmc.proposals import Proposal
from pymc_mlsrk.mcmc.warp import Warped

_WANTED_ACCEPTANCE, _GAIN = 0.25, 0.5  # Of a subject's walk, which must find any scale quickly.
_SCALES = (1e-9, 1e3)
# The largest scale of every other shared Crank-Nicolson step. The subjects follow a move with an
# error that grows with its length, so one from a tail all the way to the bulk is nearly always
# rejected, and a chain in a tail would have to wait for a random walk.
_ALTERNATE_SCALE = 0.7


class PanelKernels(TunedChain):
    """The part of a `PanelChain` that its search and its fitting work with."""

    tuning_type = PanelTuning
    tuning: PanelTuning

    def build_kernel(self) -> Kernel:
        """Return an update of the shared coordinates, composed with the subjects' own.

        The first may be a trajectory. It keeps the keys, so that the filters' errors largely
        cancel. With no such errors, one that also moves the subjects is a whole update.
        """
        tuning, structure = self.tuning, self.target.structure
        assert structure is not None
        self.panel = PanelDensity(self.density, Conditional(structure, tuning.surrogate))
        self.subject_scales = tuning.subject_scales.copy()
        self.subjects = SubjectUpdates(self.panel, self.subject_scales, tuning.independent_share)
        blind = Composition([self.subjects])
        if len(tuning.shared):
            proposal: Proposal = self.proposal(tuning, _ALTERNATE_SCALE)
            proposal = proposal if tuning.warp is None else Warped(proposal, tuning.warp)
            blind = Composition([SharedUpdate(self.panel, proposal), self.subjects])
        if (settings := tuning.trajectories) is None:
            return blind
        is_whole = settings.moves_subjects and self.density.is_noiseless
        density = self.exact_state if is_whole and self.needs_no_correction else self.panel
        hamiltonian = CorrectedHamiltonian(
            density,
            self.dynamics(tuning),
            settings.duration,
            self.scales,
            keeps_keys=not is_whole,
        )
        update = hamiltonian if is_whole else Composition([hamiltonian, self.subjects])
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
    def point(self) -> Point:
        """The state, by subject."""
        return self.panel.point_at(self.state)

    @property
    def normal(self) -> Normal:
        """The approximate law of the subjects' specific coordinates, at the state."""
        return self.panel.normal_at(self.state)

    @property
    def present(self) -> PanelTuning:
        """The settings, with the scales as they have been adapted."""
        tuning = self.snapshot().tuning
        assert isinstance(tuning, PanelTuning)
        return tuning

    def snapshot(self) -> Snapshot:
        """Return the chain as plain values."""
        plain, scales = super().snapshot(), self.subject_scales.copy()
        return plain._replace(tuning=replace(plain.tuning, subject_scales=scales))  # type: ignore[call-arg]

    def learn(self, info: Info) -> None:
        """Adapt the subjects' scales to their kernel's record, if it ran."""
        if isinstance(info.details, list):
            self.learn_subject_scales(info.details[-1].details)

    def learn_subject_scales(self, records: SubjectRecords) -> None:
        """Bring each subject's random walk towards its best rate of acceptance."""
        change = _GAIN * records.walked * (records.accepted - _WANTED_ACCEPTANCE)
        self.subject_scales[:] = np.clip(self.subject_scales * np.exp(change), *_SCALES)
