"""What a scheme is given, and what it must supply.

A scheme uses only arithmetic on its components, so the same code builds the compiler's
expressions and steps NumPy arrays on the general path.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

#: One entry for each state.
Vector = Sequence[Any]
#: Entries by index; those left out are zero.
Sparse = Mapping[int, Any]


class NoiseStructure(Protocol):
    """The properties of a diffusion matrix that decide which schemes apply, and their order."""

    @property
    def additive(self) -> bool:
        """The diffusion does not depend on the state."""

    @property
    def diagonal(self) -> bool:
        """Each Brownian motion drives one state, and no state has two; or there is only one."""

    @property
    def commuting(self) -> bool:
        """The columns commute as vector fields, so Lévy areas do not matter."""


class Boundary(NamedTuple):
    """The interval within which a state is kept. One end may be infinite."""

    state: int
    low: float
    high: float
    reflects: bool  #: Otherwise it truncates.


class System(ABC):
    """The coefficients of dX = drift dt + diffusion dW."""

    states: int
    brownian_motions: int
    additive: bool
    stratonovich: bool
    boundaries: tuple[Boundary, ...]

    @abstractmethod
    def declared_drift(self, x: Vector, t: Any) -> Vector:
        """Return the drift as the user wrote it."""

    @abstractmethod
    def diffusion(self, x: Vector, t: Any, weights: Sparse) -> Vector:
        """Return the diffusion matrix times a vector of weights."""

    @abstractmethod
    def derivative(self, x: Vector, t: Any, weights: Sparse, direction: Vector) -> Vector:
        """Return the derivative of `diffusion(x, t, weights)` in x, along a direction."""

    @abstractmethod
    def variances(self, x: Vector, t: Any) -> Vector:
        """Return the sum of squares of each row of the diffusion matrix."""

    @abstractmethod
    def if_any_negative(self, tests: Vector, then: Vector, otherwise: Vector) -> Vector:
        """Choose between two vectors, particle by particle."""

    @abstractmethod
    def floor(self, value: Any) -> Any:
        """Round down."""

    @property
    def has_linear_drift(self) -> bool:
        """Whether the Itô drift is known to be the declared one, and affine in the state."""
        return False

    @abstractmethod
    def own_slopes(self, x: Vector, t: Any) -> Vector:
        """Return the diagonal of the declared drift's Jacobian."""

    @abstractmethod
    def solve_linearised(
        self, x: Vector, t: Any, length: Any, right: Vector
    ) -> tuple[Vector, Vector]:
        """Solve `(I - length J) v = right`, where J is the declared drift's Jacobian.

        Return v, and the matrix's determinant (or its sign) for each group of states that all act
        on each other. An infinite slope, such as a root's at zero, counts as zero.
        """

    def milstein_term(self, x: Vector, t: Any, noise: Increments) -> Vector:
        """Return what Milstein's step, without Lévy areas, adds to Euler's. Its mean is zero."""
        bend = self.derivative(x, t, noise.brownian, self.diffusion(x, t, noise.brownian))
        return combine(scaled(0.5, bend), [(-0.5, scaled(noise.h, self.correction(x, t)))])

    def correction(self, x: Vector, t: Any) -> Vector:
        """Return `sum_p (d sigma_p / dx) sigma_p`, over the diffusion's columns `sigma_p`.

        This is sigma-bar in Del Moral et al.; the Stratonovich drift is the Itô drift less half of
        it.
        """
        columns = [{column: 1.0} for column in range(self.brownian_motions)]
        terms = [self.derivative(x, t, each, self.diffusion(x, t, each)) for each in columns]
        return [sum(parts) for parts in zip(*terms, strict=True)]

    def drift(self, x: Vector, t: Any, share: float = 0.0) -> Vector:
        """Return the Itô drift minus `share` times the `correction`."""
        factor = 0.5 * self.stratonovich - share
        drift = self.declared_drift(x, t)
        if self.additive or factor == 0:
            return drift
        return combine(drift, [(factor, self.correction(x, t))])


class Increments(NamedTuple):
    """One step's length and noise."""

    h: Any
    root_h: Any
    brownian: Sparse
    #: The time integral of each Brownian motion over the step, divided by `h`.
    mean_brownian: Sparse


def combine(start: Vector, terms: Iterable[tuple[float, Vector]]) -> Vector:
    """Return `start` plus each vector times its coefficient."""
    for coefficient, vector in terms:
        if coefficient != 0:
            start = [a + coefficient * b for a, b in zip(start, vector, strict=True)]
    return start


def scaled(factor: Any, vector: Vector) -> Vector:
    """Return a vector times a factor."""
    return [factor * entry for entry in vector]


class Scheme(ABC):
    """A one-step method."""

    name: str
    uses_time_integrals = False
    #: Whether a step of any length has the SDE's own law.
    is_exact = False
    #: Whether a step reads a Gaussian law that each call has found, and not the parameters.
    reads_law = False
    #: Whether a step has Milstein's term, short of Lévy areas, as antithetic coupling requires.
    has_milstein_term = True

    @abstractmethod
    def step(self, system: System, x: Vector, t: Any, noise: Increments) -> Vector:
        """Return the state one step on."""

    def step_near_bounds(
        self, system: System, x: Vector, t: Any, noise: Increments, margins: Vector
    ) -> Vector:
        """Return the state one step on, by Euler's scheme where a margin is negative."""
        drift = scaled(noise.h, system.drift(x, t))
        euler = combine(x, [(1.0, combine(drift, [(1, system.diffusion(x, t, noise.brownian))]))])
        return system.if_any_negative(margins, euler, self.step(system, x, t, noise))

    def check(self, noise: NoiseStructure) -> None:  # noqa: B027
        """Raise an error if the scheme does not suit the noise."""

    def weak_order(self, noise: NoiseStructure) -> float:
        """Return the power of the step length at which the bias can be relied on to fall."""
        return 1

    def normals_per_step(self, brownian_motions: int) -> int:
        """Return how many standard normals one step takes."""
        return brownian_motions * (1 + self.uses_time_integrals)

    def increments(self, h: Any, root_h: Any, normals: Sequence[Any]) -> Increments:
        """Turn standard normals into a step's noise."""
        count = len(normals) // (1 + self.uses_time_integrals)
        first, second = normals[:count], normals[count:]
        means = [0.5 * root_h * (z + 3**-0.5 * y) for z, y in zip(first, second, strict=False)]
        return Increments(h, root_h, dict(enumerate(scaled(root_h, first))), dict(enumerate(means)))
