"""A control as Newton's method sees it: an operator and a penalty, on arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from mpi4py import MPI

from ..unknowns import Array, Unknowns
from .penalty import Penalty, Piecewise


class LinearMap(Protocol):
    """B on arrays, with what the solver needs in order to judge the size of a control.

    `strength` is the mean force in Q that z = 1 gives, `scales` the size of the equation that a
    piece acts in, and `density` the measure of Q over that of all pieces of its control.
    `linear_cost` is h̄, the mean of h on each piece.

    Where B or h depends on u, all is taken at one iterate, and C = ∂(Bᵀp + w h̄)/∂u.
    """

    strength: Piecewise
    scales: Piecewise
    density: Piecewise
    linear_cost: Piecewise

    def load(self, z: Array) -> Array:
        """Return B z, at the owned nodes."""

    def means(self, p: Array) -> Array:
        """Return p̄ = Bᵀp / w, given p at the owned nodes."""

    def feedback(self, z: Array) -> float | Array:
        """Return Cᵀz, at the owned nodes."""

    def feedback_means(self, du: Array) -> Piecewise:
        """Return C δu / w."""

    def at(self, values: Array) -> Any:
        """Return the same map at these values of u and p."""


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
        own = np.min(self.penalty.rho * self.units**2 / self.operator.density, initial=np.inf)
        return float(self.penalty.comm.allreduce(own, op=MPI.MIN))

    def at(self, values: Array) -> "Control[B]":
        """Return the control at these values of u and p."""
        operator = self.operator.at(values)
        return self if operator is self.operator else replace(self, operator=operator)

    def p_mean(self, p: Array) -> Array:
        """Return p̄ = Bᵀp / w + h̄, of which z is the projection."""
        return _plus(self.operator.means(p), self.operator.linear_cost)

    def change(self, direction: Array, kept: float = 1) -> Array:
        """Return δp̄ along a direction of u and p, with this share of what δu does to it."""
        du, dp = Unknowns.of(direction)
        return _plus(self.operator.means(dp), kept * self.operator.feedback_means(du))

    def rows(self, z: Array) -> Array:
        """Return what z adds to the right sides of both equations. `change` is its transpose."""
        return Unknowns(self.operator.load(z), self.operator.feedback(z)).array()

    def linear_cost(self, z: Array) -> float:
        """Return ∫ h z."""
        h = self.operator.linear_cost
        return self.penalty.integral(h * z) if np.ndim(h) else 0.0

    def cost(self, z: Array) -> float:
        """Return its whole part of J."""
        return self.penalty.cost(z) + self.linear_cost(z)

    def magnitude(self, z: Array) -> float:
        """Return the sum of the moduli of those terms."""
        return self.penalty.cost(z) + abs(self.linear_cost(z))

    def imitating(self, force: Array) -> Array:
        """Return a control whose force is about the one with these values at the nodes."""
        return self.operator.means(force) / (self.operator.strength**2 * self.operator.density)


def _plus(values: Array, more: Piecewise) -> Array:
    """Spare a pass over the pieces, since `more` is either an array or zero."""
    return values + more if np.ndim(more) else values
