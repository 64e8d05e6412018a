"""What can go wrong with a level or a ladder of them, in words that say what to do."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from pymc_mlsrk.adaptation.guide_choice import describe_shortfall
from pymc_mlsrk.multilevel.estimation.draws import LevelDraws
from pymc_mlsrk.multilevel.estimation.quantities import as_columns
from pymc_mlsrk.multilevel.storage.result import Run
from pymc_mlsrk.sampling.health import describe_losses, describe_rejections, describe_variance
from pymc_mlsrk.schemes import advise_implicit
from pymc_mlsrk.telescope import Source, shrink_factor
from pymc_mlsrk.weights import pareto_error, pareto_limit

HIGH_R_HAT = 1.05  # The usual 1.01 is often exceeded by chance at an ESS of a few hundred.
LOW_ESS = 100  # Below it, the ESS and so the error bars are themselves poorly estimated.
_COLLAPSED = 0.1  # The weights' ESS, as a share; a balanced mixture never has less than a half.
_LOPSIDED = 0.1  # The least share of the mixture for either level; warm-up aims at a third.
_FEW_CHANGES = 30  # Moves between the mixture's components. Fewer measure their shares too roughly.
_DRAWS_PER_CHANGE = 20  # A very short run is held to this rate instead.
_ROUNDING = 1e-8  # Of the sd. Where a scheme happens to be exact, its corrections are only this.
_LEAST_SHRINKAGE = 1.1  # From level to level; even a weak order of a half gives 1.4.
_CLEAR_ERRORS = 4  # Standard errors from zero, so that many quantities raise no false alarm.
_MOST_NAMED = 5  # Quantities in one message.

# Reweighting. Even between equal posteriors, log-likelihood estimates with variance v leave the
# weights an ESS of only exp(-2 v), as a share of the draws.
_LEAST_OVERLAP = 0.35  # The share of that ESS that is left if the posteriors are one sd apart.
_LEAST_REWEIGHTED = 0.05  # Whatever v is, chains are cheaper than weights with this ESS.
_NEARLY_EQUAL = 0.9  # Weights with this ESS have no tail that matters, whatever its shape.
LOW_REWEIGHTED_ESS = 30  # The draws are nearly independent, so fewer give a usable error.


def _has_heavy_tail(record: LevelDraws) -> bool:
    """Return whether the Pareto k exceeds its limit by more than one standard error."""
    size = record.log_weights[0].size
    limit = pareto_limit(size)
    error = pareto_error(limit, size)
    return not (record.weight_ess >= _NEARLY_EQUAL or record.pareto_k <= limit + error)


def _describe_reweighting(record: LevelDraws, source: Source) -> str | None:
    least = _LEAST_OVERLAP * math.exp(-2 * record.stats.attrs["noise"])
    if record.weight_ess >= max(least, _LEAST_REWEIGHTED) and not _has_heavy_tail(record):
        return None
    whose = "the approximate posterior" if source.is_approximate else f"level {source.level}"
    return (
        f"The weights on the draws of {whose} are poor: their ESS is "
        f"{record.weight_ess:.1%} of the draws and their Pareto k is {record.pareto_k:.2f}, so the "
        "correction and its error bar cannot be trusted. Let the run finish, or declare a higher "
        "level."
    )


def describe_weights(record: LevelDraws) -> str | None:
    """Return a warning if a coupled level's draws do not serve both of its levels."""
    if not record.coupled:
        return None
    if record.source:
        return _describe_reweighting(record, record.source)
    mixture = record.stats.attrs["coupling"] == "mixture"
    finer = f"This level and the one below are too far apart: start from level {record.level}."
    if mixture and not (_LOPSIDED < record.fine_share < 1 - _LOPSIDED):
        return (
            f"The mixture is unbalanced: the fine level has {record.fine_share:.1%} of its weight, "
            f"so the other's weights may collapse, and the correction cannot be trusted. {finer}"
        )
    if not record.weight_ess >= _COLLAPSED:
        return (
            f"The weights have collapsed: their ESS is {record.weight_ess:.1%} of the draws, so "
            "the correction and its error bar are wrong. "
            + (finer if mixture else "Use coupling='mixture'.")
        )
    fewest_changes = min(_FEW_CHANGES, record.stats["accepted"].size / _DRAWS_PER_CHANGE)
    if mixture and not record.crossings >= fewest_changes:
        return (
            f"The mixture is unbalanced over time: its chains changed sides only about "
            f"{record.crossings:.0f} times, so the correction cannot be trusted. {finer}"
        )
    return None


def _describe_level(record: LevelDraws) -> Iterator[str | None]:
    attrs, updates = record.stats.attrs, record.stats.sizes["draw"]
    yield describe_weights(record)
    if record.r_hat > HIGH_R_HAT and not record.source:  # The source's R-hat is reported.
        yield (
            f"R-hat is {record.r_hat:.3f}, above {HIGH_R_HAT}: the chains disagree. Raise draws or "
            "tune, and look at az.plot_trace(level_trace(result, level)) for separate modes."
        )
    if not record.ess >= (low := LOW_REWEIGHTED_ESS if record.source else LOW_ESS):
        yield (
            f"The ESS is only {record.ess:.0f}, below {low}, so the error bars are unreliable. "
            "Raise draws."
        )
    if record.is_approximate:
        return
    yield describe_shortfall(attrs["guide"], attrs["shortfall"])
    yield describe_variance(attrs["noise"], attrs["particles"])
    yield describe_rejections(record.longest_rejections, updates, attrs["particles"])


def describe_run(run: Run) -> list[str]:
    """Return all the warnings that a run calls for."""
    records, names = run.levels, run.settings["variables"]
    telescope, (labels, _) = run.telescope(names), as_columns(records[0].draws, names)
    messages = [f"Level {r.level}: {text}" for r in records for text in _describe_level(r) if text]
    for record in filter(None, [run.approximate]):
        messages += [f"The approximate posterior: {t}" for t in _describe_level(record) if t]
    for record in run.checks:
        if text := describe_weights(record):
            messages.append(f"The check of the bias at level {record.level} failed. {text}")
    schemes = run.settings.get("schemes", {}).values()
    # Coarser levels' losses cancel in the sum.
    finest = records[-1]
    lost = finest.stats["lost"].values * finest.term(finest.free_names).fine.weights
    if text := describe_losses(float(np.nan_to_num(lost.mean())), schemes):
        messages.append(f"Level {finest.level}: {text}")
    for below, top in list(itertools.pairwise(telescope.corrections))[-1:]:
        growing = np.flatnonzero(
            (shrink_factor(below, top)[1] < _LEAST_SHRINKAGE)
            & (abs(top.value) > _CLEAR_ERRORS * top.mcse + _ROUNDING * telescope.sd)
        )
        # Level 0 is often far from the limit, so the first correction can be small by chance.
        if growing.size and below.level > 1:
            messages.append(
                f"The corrections do not shrink from level {below.level} to {top.level} for "
                f"{[labels[n] for n in growing[:_MOST_NAMED]]}, so the bias may be larger than "
                "estimated. Add finer levels; a stiff drift or a state near a boundary can need "
                f"several.{advise_implicit(schemes)}"
            )
    return messages
