"""Within a gap, the law may be a mixture of normals, with one *component* in each SIMD lane.

A precise row shows how far the state moved, and one normal can learn nothing from the size of a
move. So at the start of a gap the law is split: by Gauss-Hermite nodes of the hidden states that
set the noise, and by the number of jumps in the gap. Given those, all is near normal. Each
component takes the steps and the Kalman filter's update, and they are then merged by their moments.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from pymc_mlsrk.compiler import fast
from pymc_mlsrk.compiler.equations import Equations
from pymc_mlsrk.compiler.exact import Constraint
from pymc_mlsrk.compiler.expression import ZERO, Expr, apply, symbol
from pymc_mlsrk.compiler.graphs import inputs_among
from pymc_mlsrk.compiler.jump_moments import standard_form
from pymc_mlsrk.compiler.layout import Layout
from pymc_mlsrk.compiler.symbolic import as_array
from pymc_mlsrk.gaussian import jumps
from pymc_mlsrk.gaussian.belief import Coordinates, Part, pooled, split_off, with_covariance
from pymc_mlsrk.gaussian.channels import independent_parts, seen_exactly, states_in
from pymc_mlsrk.gaussian.rules import Rule
from pymc_mlsrk.gaussian.stage import Stage, StageWriter, block
from pymc_mlsrk.guiding.moments import Moments

#: The nodes for each hidden state, by how many of those there are. Eight reach four sds.
_NODES = {0: 1, 1: 8, 2: 5, 3: 3}
#: The components that the counts may fill, beside the nodes. Each kind has at least 0, 1 and more.
_COMPONENTS, _FEWEST_COUNTS = 24, 3
_MOST_KINDS = 2


@dataclass(frozen=True)
class Mixture:
    """What tells the components apart. With neither field there is one, which is the law itself."""

    hidden: tuple[int, ...] = ()  #: The states that set the noise of those that are seen.
    kinds: tuple[int, ...] = ()  #: The kinds of jump that are counted.

    def __bool__(self) -> bool:
        return bool(self.hidden or self.kinds)

    @classmethod
    def of(cls, regimes: Sequence[Equations], coordinates: Coordinates) -> Mixture:
        """Return the mixture that a model's linear channels can tell apart, in any regime."""
        hidden, kinds = set[int](), set[int]()
        for equations in regimes:
            exact, noisy = _seen_linearly(equations, coordinates)
            hidden |= _setting_noise(equations, exact, noisy)
            kinds |= _worth_counting(equations, exact | noisy)
        states = sorted(hidden) if len(hidden) in _NODES else ()
        return cls(tuple(states), tuple(sorted(kinds)[:_MOST_KINDS]))

    @property
    def last_count(self) -> int:
        """The greatest count of each kind, which also stands for all above it."""
        room = _COMPONENTS // _NODES[len(self.hidden)] ** len(self.hidden)
        return max(math.floor(room ** (1 / max(len(self.kinds), 1))), _FEWEST_COUNTS) - 1

    @property
    def rule(self) -> Rule:
        """The components: first a node for each hidden state, and then a count for each kind."""
        nodes = list(zip(*hermegauss(_NODES[len(self.hidden)]), strict=True))
        counts = [(count, 1) for count in range(self.last_count + 1)]
        axes = [nodes] * len(self.hidden) + [counts] * len(self.kinds)
        points = np.array(list(itertools.product(*axes)), float)
        return Rule.of(points[..., 0], points[..., 1].prod(axis=1))

    @property
    def counts(self) -> list[Expr]:
        """Each component's count of each kind."""
        return self.rule.nodes[len(self.hidden) :]

    def widened(self, coordinates: Coordinates) -> Coordinates:
        """Return the coordinates of a law within a gap."""
        if not self:
            return coordinates
        tallies = len(self.kinds) + bool(self.kinds)
        return replace(coordinates, lanes=self.rule.lanes, tallies=tallies)

    def split_stage(self, coordinates: Coordinates, writer: StageWriter) -> Stage:
        """Return the stage that begins a gap, whose length is in `c`."""
        (total, law), wide = coordinates.load(), self.widened(coordinates)
        if self.hidden:
            # Last first: a state with no variance keeps its covariances' derivatives.
            loadings = split_off(law, np.eye(coordinates.states)[list(self.hidden[::-1])])
            as_array(law.mean)[:, 0] += loadings @ self.rule.nodes[: len(self.hidden)]
        tally = [*[ZERO] * len(self.kinds), *block("c", bool(self.kinds))]
        return writer.write(wide.stored(total, law, tally=tally), width=wide.lanes)

    def merged(self, total: Expr, law: Moments, tally: Sequence[Expr]) -> tuple[Expr, Moments]:
        """Return the log-likelihood and the one normal law, given those of the components."""
        rule, last = self.rule, self.last_count
        for count, expected in zip(self.counts, tally, strict=False):
            # The rule's weights share one among the counts.
            total += jumps.log_probability(count, last, expected) + math.log(last + 1)
        peak = apply("largest", total)
        evidence = rule.mean(ratio := apply("exp", total - peak))
        part = Part(ratio * (1 / evidence), as_array(law.mean)[:, 0], as_array(law.covariance()))
        return peak + apply("log", evidence), with_covariance(*pooled([part], rule))


def _seen_linearly(equations: Equations, coordinates: Coordinates) -> tuple[set[int], set[int]]:
    """Return the states that exact channels see, and those that linear normal channels see."""
    layout, y = Layout(), [symbol(f"y[{n}]") for n in range(equations.y.type.shape[0])]
    exact = seen_exactly(Constraint.all_of(equations, layout))
    [density] = coordinates.of_held([fast.log_density(equations, layout)])
    parts = (part for _, part in independent_parts(density, y))
    linear = [part for part in parts if coordinates.squares_of(part)]
    return exact, states_in(linear, coordinates.symbols)


def _setting_noise(equations: Equations, exact: set[int], noisy: set[int]) -> set[int]:
    """Return the hidden states on which the noise of the seen ones depends.

    Beside a noisy channel, only a factor that moves by itself counts. Any other, such as the
    susceptibles behind the cases, is better learnt through the drift.
    """
    x, seen = fast.rows_of("x", equations.states), exact | noisy
    noise = fast.noise_rates(equations, layout := Layout())
    [drift] = fast.at_midstep(equations, layout, [equations.drift])
    factors = {n for n in range(len(x)) if seen.isdisjoint(states_in([drift[n], *noise[n]], x))}
    found = states_in(noise[sorted(exact)], x) - seen
    return found | (states_in(noise[sorted(noisy)], x) & factors) - seen


def _worth_counting(equations: Equations, seen: set[int]) -> set[int]:
    """Return the kinds that move a seen state, but for reactions, whose events are the drift."""
    found = set()
    for number, jump in enumerate(equations.jumps):
        form = standard_form(jump)
        variates = fast.rows_of("z", form.variates.type.shape[0])
        [size] = fast.at_midstep(equations, Layout(), [form.size], {form.variates: variates})
        is_reaction = not variates and inputs_among([jump.rate], [equations.x])
        if not is_reaction and any(size[n] is not ZERO for n in seen):
            found.add(number)
    return found
