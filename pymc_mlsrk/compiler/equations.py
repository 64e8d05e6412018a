"""A model's graphs, as the compiler takes them."""

from __future__ import annotations

from dataclasses import dataclass

from pymc_mlsrk.compiler.graphs import Graph


@dataclass(frozen=True)
class Equations:
    """An SDE and its observation density, as functions of placeholders with fixed shapes."""

    x: Graph  #: The state, always a vector.
    t: Graph
    y: Graph  #: A row of data, NaN where it is missing.
    row: Graph  #: That row's number.
    #: Placeholders for the model's variables and data that the SDE uses.
    parameters: list[Graph]

    drift: Graph
    diffusion: Graph  #: A vector for diagonal noise, else a matrix.
    log_density: Graph  #: Of the noisy channels.
    exact: dict[int, Graph]  #: The value of each channel that is seen without error, by column.
    x0: Graph  #: May hold random variables, drawn for each particle.

    stratonovich: bool
    accumulators: tuple[int, ...]
    truncated: tuple[int, ...]
    reflected: tuple[int, ...]

    @property
    def states(self) -> int:
        """The dimension of the state."""
        return self.x.type.shape[0]

    @property
    def brownian_motions(self) -> int:
        """The dimension of the noise."""
        return self.diffusion.type.shape[-1]
