"""A control as Newton's method sees it: an operator and a penalty, on arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Protocol, TypeVar

import numpy as np
from mpi4py import MPI

from ..unknowns import Array
from .directional import Directional
from .penalty import Penalty, Piecewise


class LinearMap(Protocol):
    """B on arrays, with what the solver needs in order to judge the size of a control.

    `strength` is the mean force in Q that z = 1 gives, `scales` the size of the equation that a
    piece acts in, and `density` the measure of Q over that of all pieces.
    """

    strength: Piecewise
    scales: Piecewise
    density: float

    def load(self, z: Array) -> Array:
        """Return B z, at the owned nodes."""

    def means(self, p: Array) -> Array:
        """Return p̄ = Bᵀp / w, given p at the owned nodes."""


B = TypeVar("B", bound=LinearMap, covariant=True)


@dataclass(frozen=True)
class Control(Generic[B]):
    """Its block in Newton's matrix is B (slope / w) Bᵀ, with the slope of the penalty's formula."""

    operator: B
    penalty: Penalty

    @property
    def units(self) -> Piecewise:
        """The z whose mean force is 1, in the size of the equation that it acts in."""
        return self.operator.scales / self.operator.strength

    @cached_property
    def effective_rho(self) -> float:
        """The least ρ that a control on the cells would have, for a size and capacity of 1."""
        own = np.min(self.penalty.rho * self.units**2, initial=np.inf) / self.operator.density
        return float(self.penalty.comm.allreduce(own, op=MPI.MIN))

    def imitating(self, force: Array) -> Array:
        """Return a control whose force is about the one with these values at the nodes."""
        return self.operator.means(force) / (self.operator.strength**2 * self.operator.density)

    def suits_active_sets(self, nodes: int) -> bool:
        """Return whether `ActiveSets` can find this control on a mesh of so many nodes.

        With more pieces than nodes, many patterns load no node. The sets then cycle.
        """
        return not isinstance(self.penalty, Directional) and 0 < self.penalty.count_free() < nodes
