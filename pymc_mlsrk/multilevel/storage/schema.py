"""How a checkpoint's file holds finished tasks. The names here are fixed by `docs/formats.md`.

The live records may be renamed or rearranged freely, as long as this module maps them.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_mlsrk import legacy
from pymc_mlsrk.adaptation.correction import Correction
from pymc_mlsrk.adaptation.panel.tuning import PanelTuning
from pymc_mlsrk.adaptation.trajectories import Trajectories
from pymc_mlsrk.adaptation.tuning import Snapshot, Tuning
from pymc_mlsrk.filtering.records import Sampling
from pymc_mlsrk.mcmc.modes import Modes
from pymc_mlsrk.mcmc.panel.conditional import Surrogate
from pymc_mlsrk.mcmc.warp import Warp
from pymc_mlsrk.multilevel.execution.segments import STATS, Segment, TaskId
from pymc_mlsrk.multilevel.storage.marks import as_stored
from pymc_mlsrk.multilevel.storage.numbering import (
    level_with,
    source_numbered,
    stored_paths,
    stored_source,
)
from pymc_mlsrk.posterior.density import State

FORMAT_VERSION = 5
_INPUT = "input_"

#: The stored names of a tuning's numbers, and their fields.
_TUNING = {
    "particles": "particles",
    "walk_scale": "walk_scale",
    "leap_scale": "crank_nicolson_scale",
    "leap_share": "crank_nicolson_share",
    "log_balance": "log_balance",
    "noise": "estimator_variance",
    "autocorrelation": "autocorrelation",
    "guide": "guide",
    "sampling": "sampling",
    "shortfall": "shortfall",
}
_SURROGATE = ("centre", "prior_root", "prior_mean", "stretch", "pull", "curvature")
_METRIC = ("centre", "root")
_CORRECTION = ("places", "centre", "slope", "curvature")
_TRAJECTORIES = ("gradient_work", "step_size", "duration", "share", "moves_subjects", "is_exact")
_MODES = ("centres", "roots")
_WARP = ("centre", "scale", "tilt")
_PLACE = ("chain", "phase", "first", "stride")
_ESTIMATES = ("log_prior", "log_likelihood", "log_fine", "log_coarse", "lost_fine", "lost_coarse")
_STATE, _COLUMNS = ("position", "keys", *_ESTIMATES), ("accepted", *_ESTIMATES)


def _named(record: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}


def _arrays(stored: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: np.array(stored[name]) for name in names}


def _write_tuning(tuning: Tuning) -> dict[str, Any]:
    stored = _named(tuning, ("centre", "covariance"))
    stored |= {name: getattr(tuning, field) for name, field in _TUNING.items()}
    settings = tuning.trajectories
    stored["trajectories"] = settings and _named(settings, ("levels", *_METRIC, *_TRAJECTORIES)) | {
        "warp": settings.warp and _named(settings.warp, _WARP),
        "correction": settings.correction and _named(settings.correction, _CORRECTION),
    }
    stored["modes"] = tuning.modes and _named(tuning.modes, _MODES)
    stored["missed_mode"] = tuning.missed_mode
    if not isinstance(tuning, PanelTuning):
        return stored | {"panel": None, "warp": None}
    panel = _named(tuning, ("shared", "counts")) | {
        "surrogate": _named(tuning.surrogate, _SURROGATE)
    }
    panel |= {"scales": tuning.subject_scales, "leap_share": tuning.independent_share}
    return stored | {"panel": panel, "warp": tuning.warp and _named(tuning.warp, _WARP)}


def _read_warp(stored: Mapping[str, Any]) -> Warp | None:
    return stored["warp"] and Warp(**_arrays(stored["warp"], _WARP))


def _read_trajectories(stored: Mapping[str, Any]) -> Trajectories:
    fields = _arrays(stored, _METRIC) | {name: stored[name] for name in _TRAJECTORIES}
    fields["root"] = fields["root"].reshape([len(stored["centre"])] * 2)
    # Up to format 4 there was a line, `gap_slope`. A kernel is as valid without it.
    if correction := stored.get("correction"):
        fields["correction"] = Correction(**_arrays(correction, _CORRECTION))
    return Trajectories(tuple(stored["levels"]), warp=_read_warp(stored), **fields)


def _read_surrogate(panel: Mapping[str, Any], centre: np.ndarray) -> Surrogate:
    if "surrogate" in panel:
        return Surrogate(**_arrays(panel["surrogate"], _SURROGATE))
    return Surrogate.fixed(centre, *legacy.subjects_in_checkpoint(panel))


def _read_tuning(stored: Mapping[str, Any]) -> Tuning:
    size, panel = len(stored["centre"]), stored["panel"]
    fields = {field: stored[name] for name, field in _TUNING.items()}
    fields["centre"], fields["sampling"] = np.array(stored["centre"]), Sampling(stored["sampling"])
    fields["covariance"] = np.reshape(stored["covariance"], (size, size))
    fields["trajectories"] = stored["trajectories"] and _read_trajectories(stored["trajectories"])
    fields["modes"] = stored["modes"] and Modes(**_arrays(stored["modes"], _MODES))
    fields["missed_mode"] = stored["missed_mode"] and np.array(stored["missed_mode"])
    if panel is None:
        return Tuning(**fields)
    return PanelTuning(
        **fields,
        counts=tuple(panel["counts"]),
        shared=np.array(panel["shared"], int),
        surrogate=_read_surrogate(panel, fields["centre"]),
        subject_scales=np.array(panel["scales"]),
        independent_share=panel["leap_share"],
        warp=_read_warp(stored),
    )


def encode(
    segments: Mapping[TaskId, Segment], identity: dict[str, Any], inputs: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the arrays of one file."""
    arrays = {_INPUT + digest: values for digest, values in inputs.items()}
    entries = []
    for number, (task_id, segment) in enumerate(segments.items()):
        level, (tuning, state, seed, updates) = task_id.level, segment.snapshot
        arrays[f"{number}_positions"], arrays[f"{number}_keys"] = segment.positions, segment.keys
        arrays[f"{number}_stats"] = np.column_stack([segment.stat(name) for name in _COLUMNS])
        entries.append(
            {
                "address": {
                    "level": level.number,
                    "paths": stored_paths(level),
                    "source": task_id.source and stored_source(task_id.source),
                    **_named(task_id, _PLACE),
                },
                "tuning": _write_tuning(tuning),
                "state": _named(state, _STATE),
                "seed": seed,
                "updates": updates,
            }
        )
    marks = {name: as_stored(mark) for name, mark in identity.items()}
    header = {"format_version": FORMAT_VERSION, "identity": marks, "stretches": entries}
    text = json.dumps(header, default=lambda array: array.tolist())
    return {"header": np.frombuffer(text.encode(), np.uint8), **arrays}


def read_header(arrays: Any) -> dict[str, Any]:
    """Return a file's header, which has its `format_version` in every format."""
    return json.loads(arrays["header"].tobytes())


def read_inputs(arrays: Any) -> dict[str, np.ndarray]:
    """Return the values behind the identity's hashes that a file holds, by hash."""
    return {name.removeprefix(_INPUT): arrays[name] for name in arrays if name.startswith(_INPUT)}


def decode(header: dict[str, Any], arrays: Any) -> dict[TaskId, Segment]:
    """Return the tasks in a file of this format or an earlier one."""
    segments, columns = {}, [_COLUMNS.index(name) for name in STATS]
    for number, stored in enumerate(header["stretches"]):
        entry = legacy.upgraded_checkpoint_entry(stored)
        place = entry["address"]
        source = None if place["source"] is None else source_numbered(place["source"])
        level = level_with(place["level"], place["paths"], header["identity"]["coupling"])
        state = State(**entry["state"] | _arrays(entry["state"], ("position",)))
        segments[TaskId(level, source=source, **{name: place[name] for name in _PLACE})] = Segment(
            arrays[f"{number}_positions"],
            arrays[f"{number}_keys"],
            arrays[f"{number}_stats"][:, columns],
            Snapshot(_read_tuning(entry["tuning"]), state, entry["seed"], entry["updates"]),
        )
    return segments
