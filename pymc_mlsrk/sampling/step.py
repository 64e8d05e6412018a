"""`MLSRK`, the step method."""

from __future__ import annotations

import math
import multiprocessing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import graph_inputs
from rich.progress import TextColumn
from rich.table import Column

from pymc_mlsrk import compat
from pymc_mlsrk.adaptation.chains import resume_chain, start_chain
from pymc_mlsrk.adaptation.guide_choice import describe_shortfall
from pymc_mlsrk.adaptation.tuned_chain import TunedChain
from pymc_mlsrk.adaptation.tuning import Snapshot
from pymc_mlsrk.adaptation.warmup import Warmup
from pymc_mlsrk.call_stack import locals_of_pymc_caller
from pymc_mlsrk.compiler.graphs import Graph, inputs_among
from pymc_mlsrk.errors import warn, whole_number
from pymc_mlsrk.model.key import GUIDES
from pymc_mlsrk.model.misuse import refuse_options_for_nuts
from pymc_mlsrk.model.series import parameters_of, sde_variables, stepping_levels
from pymc_mlsrk.posterior.density import State
from pymc_mlsrk.posterior.level import Level
from pymc_mlsrk.posterior.target import Target, is_key
from pymc_mlsrk.sampling.health import describe_losses, describe_rejections, describe_variance
from pymc_mlsrk.sampling.stats import SHARED, exact_labels
from pymc_mlsrk.sampling.step_check import StepCheck, side_rng

_WARMUP_SHARE = 6  # A warm-up draw spans a sixth of the autocorrelation time, so it costs little.
_MOST_UPDATES = 100


@dataclass
class _Record:
    """Statistics of a chain's draws after warm-up, and the kinds of warning already given."""

    updates_per_draw: int
    step_warning: str | None  #: From the check of the time step.
    draws: int = 0
    lost: float = 0.0
    rejections: Any = 0  #: For each of the `_moving_parts`, the updates since it changed.
    longest_rejections: int = 0
    said: set[str] = field(default_factory=set)


@dataclass_state
class MLSRKState(StepMethodState):
    """All that a chain needs in order to go on."""

    tune: bool
    snapshot: Snapshot | None
    warmup: Warmup
    record: _Record | None


def _parents(model: pm.Model) -> list[Graph]:
    return inputs_among(map(parameters_of, sde_variables(model)), model.free_RVs)


def _moving_parts(chain: TunedChain) -> np.ndarray:
    """Return the keys and the continuous coordinates, all of which change in a chain that mixes.

    The acceptance rate does not show sticking: an accepted update may keep a key whose estimate is
    too high, or move only a panel's subjects.
    """
    return np.concatenate([chain.state.keys, chain.state.position[~chain.target.discrete]])


class MLSRK(compat.StepWithSetup):
    """Particle marginal Metropolis-Hastings for models with an `ObservedSDE`.

    A bare `pm.sample()` picks this step for every variable that an SDE depends on, and leaves the
    rest to PyMC's own. Warm-up finds a start, learns the proposal and, where an SDE leaves them
    open, chooses the guide and the particle count. It then compares the declared level with finer
    ones, and warns if the time step moves the posterior by more than about a third of an sd.

    The sampler stats are `acceptance` (the share of a draw's updates), `log_likelihood_estimate`,
    `log_prior` (the other terms of the density that the step's variables enter), `particles`,
    `guide` (0 for "off", 1 for "next" and 2 for "all"), `updates` (in the draw) and `lost` (the
    shares of particles that turned NaN, summed over the observations). Those named
    `exact_<variable>` serve the replay of paths.

    Parameters
    ----------
    vars : list of variables, optional
        What to sample; by default, all that the SDEs depend on. The keys are always included.
    updates_per_draw : int, optional
        Proposals for each recorded draw. By default, warm-up sets enough of them, up to 100, for
        draws to be only mildly correlated.
    threads : int, default 1
        Threads for each chain's filter, for when there are more cores than chains. They are used
        only by large filters, and never change the draws.
    model : pymc.Model, optional
        By default, the model of the enclosing `with`.
    initial_point, compile_kwargs, rng, blocked
        As for PyMC's own steps. The step is always blocked.
    """

    name = "mlsrk"
    default_blocked = True
    _state_class = MLSRKState
    stats_dtypes_shapes: dict[str, Any] = {  # noqa: RUF012
        "acceptance": (np.float64, []),
        "log_likelihood_estimate": (np.float64, []),
        "log_prior": (np.float64, []),
        "particles": (np.int64, []),
        "guide": (np.int64, []),
        "updates": (np.int64, []),
        "lost": (np.float64, []),
        "warning": (SamplerWarning, None),
    }

    def __init__(
        self,
        vars: Sequence[Graph] | None = None,
        *,
        updates_per_draw: int | None = None,
        threads: int = 1,
        model: pm.Model | None = None,
        initial_point: Mapping[str, np.ndarray] | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        self._model = model = pm.modelcontext(model)
        refuse_options_for_nuts()
        if updates_per_draw is not None:
            updates_per_draw = whole_number("updates_per_draw", updates_per_draw, 1)
        self._fixed_updates = updates_per_draw
        self._threads = whole_number("threads", threads, 1)
        keys = [model.rvs_to_values[rv] for rv in model.free_RVs if is_key(rv)]
        given = [] if vars is None else get_value_vars_from_user_vars(vars, model)
        self._sampled = [v for v in given if v not in keys] or [
            model.rvs_to_values[p] for p in _parents(model)
        ]
        self.vars = [*self._sampled, *keys]
        self.rng = get_random_generator(rng)
        self.tune = True
        self._compile_kwargs = compile_kwargs
        graphs = [*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]
        self._data = [
            v for v in graph_inputs(graphs) if isinstance(v, SharedVariable) and hasattr(v, "dtype")
        ]
        self._prepare(initial_point or model.initial_point())
        self._declare_stats()
        self.reset_tuning()

    def __new__(cls, vars: Sequence[Graph] | None = None, **kwargs: Any) -> MLSRK:
        """Let `vars=None` mean the default, and keep the step in one block."""
        given = [] if vars is None else [vars]
        return super().__new__(cls, *given, **{**kwargs, "blocked": True})

    def _declare_stats(self) -> None:
        self._exact = {
            label: element
            for name, elements in self._target.inexact.items()
            for label, element in zip(
                exact_labels(name, elements.shape), elements.flat, strict=True
            )
        }
        self._flags = {SHARED: True} if self._target.is_shared else {}
        added = dict.fromkeys(self._exact, np.float64) | dict.fromkeys(self._flags, bool)
        self.stats_dtypes_shapes = self.stats_dtypes_shapes | {n: (t, []) for n, t in added.items()}
        self.stats_dtypes = [{name: kind for name, (kind, _) in self.stats_dtypes_shapes.items()}]

    def _data_as_bytes(self) -> list[bytes]:
        return [np.ma.filled(variable.get_value(borrow=True)).tobytes() for variable in self._data]

    def _prepare(self, point: Mapping[str, np.ndarray]) -> None:
        self._target = Target(
            self._model, point, self._sampled, self._compile_kwargs, self._threads
        )
        self._prepared_for = self._data_as_bytes()

    @staticmethod
    def competence(var: Graph, has_grad: bool) -> Any:
        """Claim the keys and the SDEs' parents, even from a step method that rates itself ideal."""
        # The variable's tag is only a fallback, since transforming a model loses it.
        model = locals_of_pymc_caller("assign_step_methods").get("model")
        drives_sde = var in _parents(model) if model else getattr(var.tag, "drives_sde", False)
        ours = is_key(var) or drives_sde
        return Competence.IDEAL + 1 if ours else Competence.INCOMPATIBLE

    def reset_tuning(self) -> None:
        """Forget the last chain."""
        self._chain: TunedChain | None = None
        self.warmup = Warmup()
        self.record: _Record | None = None

    def setup_chain(self, rng: Any, tune: int = 0, draws: int = 0) -> None:
        """Begin a new chain."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.reset_tuning()

    @property
    def snapshot(self) -> Snapshot | None:
        """The chain, as plain values."""
        return None if self._chain is None else self._chain.snapshot()

    @snapshot.setter
    def snapshot(self, values: Snapshot | None) -> None:
        self._chain = None if values is None else resume_chain(self._target, Level(), values)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_chain": None, "snapshot": self.snapshot}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({name: value for name, value in state.items() if name != "snapshot"})
        self.snapshot = state["snapshot"]

    def _chain_at(self, point: Mapping[str, np.ndarray]) -> TunedChain:
        if self._chain is None and self._data_as_bytes() != self._prepared_for:
            self._prepare(point)
        target, chain = self._target, self._chain
        changed = target.condition_on(point)
        position = target.gather(point, target.names)
        keys = target.keys_in(point)
        if chain is None:
            chain = self._chain = start_chain(target, Level(), position, self.rng)
            return chain
        if moved := (position != chain.state.position).any():
            # A point may hold the position in single precision, and that is no move.
            returned = target.gather(target.scatter(chain.state.position), target.names)
            position = np.where(position == returned, chain.state.position, position)
            moved = (position != chain.state.position).any()
        if changed or moved or keys != chain.state.keys:
            # Another step has moved.
            chain.state = chain.density(position, keys) or State.dead(position, keys)
        return chain

    def _updates(self, wanted: float) -> int:
        return self._fixed_updates or min(math.ceil(wanted), _MOST_UPDATES)

    def step(
        self, point: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Make one draw."""
        chain, warning = self._chain_at(point), None
        if self.tune:
            updates = self._updates(chain.tuning.autocorrelation / _WARMUP_SHARE)
            accepted = self.warmup.advance(chain, updates, self.rng)
        else:
            self.record = record = self.record or self._end_warmup(chain, point)
            updates, accepted = record.updates_per_draw, self._draw(chain, record)
            warning = self._check(chain, record)

        state, target = chain.state, self._target
        guide, particles = chain.density.most_used
        keys = target.keys_by_name(state.keys)
        stats = {
            "acceptance": accepted / updates,
            "log_likelihood_estimate": state.log_likelihood,
            "log_prior": state.log_prior,
            "particles": particles,
            "guide": GUIDES.index(guide),
            "updates": updates,
            "lost": state.lost_fine,
            "warning": warning,
            **self._flags,
        }
        if self._exact:
            values = target.values(state.position)
            stats |= {label: values.item(element) for label, element in self._exact.items()}
        return {**point, **target.scatter(state.position), **keys}, [stats]

    def _end_warmup(self, chain: TunedChain, point: Mapping[str, np.ndarray]) -> _Record:
        self.warmup.finish(chain, self.rng)
        step_warning = self._check_step(chain, point)
        self.warmup = Warmup()
        return _Record(self._updates(chain.updates_per_draw), step_warning)

    def _check_step(self, chain: TunedChain, point: Mapping[str, np.ndarray]) -> str | None:
        """Return a warning if the time step is too long for any variable that an SDE uses."""
        if not stepping_levels(chain.target.series):
            return None
        model, variables, draws = self._model, self._sampled, self.warmup.recent(chain)
        if self._target.is_shared:
            # The time step also biases parameters that other step methods sample, so the check uses
            # a chain over all of them.
            parents = (model.rvs_to_values[parent] for parent in _parents(model))
            variables = list(dict.fromkeys([*variables, *parents]))
            whole = Target(model, point, variables, self._compile_kwargs, self._threads)
            chain = start_chain(whole, Level(), whole.gather(point, whole.names), side_rng(chain))
            draws = chain.state.position[None]
        names = [model.values_to_rvs[v].name for v in variables for _ in np.ravel(point[v.name])]
        return StepCheck(chain, names).warning(draws)

    @staticmethod
    def _draw(chain: TunedChain, record: _Record) -> int:
        accepted, before = 0, _moving_parts(chain)
        for _ in range(record.updates_per_draw):
            accepted += chain.update().accepted
        record.draws += 1
        record.lost += chain.state.lost_fine
        record.rejections = (record.rejections + record.updates_per_draw) * (
            _moving_parts(chain) == before
        )
        record.longest_rejections = max(record.longest_rejections, int(record.rejections.max()))
        return accepted

    def _check(self, chain: TunedChain, record: _Record) -> SamplerWarning | None:
        """Give each kind of warning once. The step is not told which draw is the last."""
        if record.draws % 25 != 1:
            return None
        tuning, updates = chain.tuning, max(record.draws, 500) * record.updates_per_draw
        guide, particles = chain.density.most_used
        schemes = (series.sde.numerics.scheme.name for series in chain.target.series)
        messages = {
            "variance": describe_variance(tuning.estimator_variance, particles),
            "guide": describe_shortfall(guide, tuning.shortfall),
            "lost": describe_losses(record.lost / max(record.draws, 10), schemes),
            "stuck": describe_rejections(record.longest_rejections, updates, particles),
            "step": record.step_warning,
        }
        new = {kind: text for kind, text in messages.items() if text and kind not in record.said}
        record.said.update(new)
        if new and multiprocessing.parent_process() is not None:
            # A warning in a worker process may never be seen; PyMC logs this stat in the main one.
            return SamplerWarning(WarningType.BAD_PARAMS, "\n".join(new.values()), "warn")
        for text in new.values():
            warn(text)
        return None

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[int]]]:
        column = Column("Particles", ratio=1)
        return [TextColumn("{task.fields[particles]}", table_column=column)], {
            "particles": [0] * n_chains
        }

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda stats: {"particles": stats["particles"]},)


compat.step_methods().append(MLSRK)
