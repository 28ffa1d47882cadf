"""The control, and the formula that gives it from the adjoint. It is all arrays.

A control has a value z on each of its pieces, which have the measures w. A matrix B takes those
values to the load of the state equation. Then

    p̄ = Bᵀp / w,     z = Proj[a,b](−sign(p̄) max(|p̄| − μ, 0) / ρ),     δz = −gain δp̄,

and its block in Newton's matrix is B (gain / w) Bᵀ.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..progress import SET_NAMES
from ..results.sets import set_numbers
from .unknowns import Array

Piecewise = float | Array
"""One number for all pieces, or one for each owned piece."""


@dataclass
class Control(ABC):
    """The pieces that this rank owns. An absent bound is an infinity. A kind of control adds B."""

    comm: MPI.Comm
    measures: Array
    rho: float
    mu: Piecewise
    bounds: tuple[Piecewise, Piecewise]

    @abstractmethod
    def load(self, z: Array) -> Array:
        """Return B z, at the owned vertices."""

    @abstractmethod
    def means(self, p: Array) -> Array:
        """Return p̄ = Bᵀp / w, given p at the owned vertices."""

    def unconstrained(self, p_mean: Array) -> Array:
        """Return −sign(p̄) max(|p̄| − μ, 0) / ρ, which is exactly zero where |p̄| ≤ μ."""
        z = _clipped(p_mean.copy(), -self.mu, self.mu)
        z -= p_mean
        z /= self.rho
        return z

    def project(self, p_mean: Array) -> Array:
        """Return z."""
        return _clipped(self.unconstrained(p_mean), *self.bounds)

    def gain(self, p_mean: Array) -> Array:
        """Return −dz/dp̄, which is 1/ρ on the inactive sets and zero on the three active ones."""
        z, (a, b) = self.unconstrained(p_mean), self.bounds
        # With μ = 0 the pieces with p̄ = 0 are inactive, or Newton could not leave p = 0.
        is_inactive = ((z != 0) | (self.mu == 0)) & (a <= z) & (z <= b) & (a < b)
        return np.divide(is_inactive, self.rho, out=z)

    def subgradient(self, p_mean: Array, z: Array) -> Array:
        """Return λ ∈ ∂|z|: the sign of z, and Proj[−1,1](−p̄/μ) where z = 0.

        The projection alone is no subgradient where a bound keeps z away from zero.
        """
        at_zero = np.clip(-p_mean, -self.mu, self.mu) / np.where(self.mu, self.mu, 1)
        return np.where(z == 0, at_zero, np.sign(z))

    def has_choice(self) -> bool:
        """Return whether the bounds differ on some piece."""
        return bool(self.comm.allreduce(np.count_nonzero(np.less(*self.bounds))))

    def cost(self, z: Array) -> float:
        """Return ρ/2 ‖z‖² + ‖μ z‖_L¹."""
        size = np.abs(z)
        return self.inner(self.rho / 2 * size + self.mu, size)

    def inner(self, first: Array, second: Array) -> float:
        """Return Σ w · first · second, over all ranks."""
        return float(self.comm.allreduce(np.einsum("i,i,i->", self.measures, first, second)))

    def integral(self, values: Array) -> float:
        """Return Σ w · values, over all ranks."""
        return float(self.comm.allreduce(np.sum(self.measures * values)))

    def set_sizes(self, z: Array) -> tuple[int, ...]:
        """Return how many pieces each of the five sets has, over all ranks."""
        numbers = set_numbers(z, self.bounds)
        counts = np.array([np.count_nonzero(numbers == k) for k in range(len(SET_NAMES))])
        return tuple(self.comm.allreduce(counts).tolist())


def _clipped(values: Array, low: Piecewise, high: Piecewise) -> Array:
    """Clip in place, since new arrays of this size cost more than the arithmetic."""
    return np.clip(values, low, high, out=values)
