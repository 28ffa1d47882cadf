"""The control, and the formula that gives it from the adjoint. It is all arrays.

A control has a value z on each of its pieces, which have the measures w. A matrix B takes those
values to the load of the state equation. Then

    p̄ = Bᵀp / w,     z = Proj[a,b](−sign(p̄) max(|p̄| − μ, 0) / ρ),     δz = −gain δp̄,

and its block in Newton's matrix is B (gain / w) Bᵀ.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI

from ..progress import SET_NAMES
from ..results.sets import set_numbers
from .directional import Groups
from .unknowns import Array

Piecewise = float | Array
"""One number for all pieces, or one for each owned piece."""


@dataclass
class Control(ABC):
    """The pieces that this rank owns. An absent bound is an infinity. A kind of control adds B.

    For the sizes of things, `reach` is the mean force in Q that z = 1 gives, `scales` the size of
    the component that it acts on, and `density` the measure of Q over that of the pieces.
    With `groups` the sparsity is `directional`.
    """

    comm: MPI.Comm
    measures: Array
    rho: Piecewise
    mu: Piecewise
    bounds: tuple[Piecewise, Piecewise]
    reach: Piecewise = 1.0
    scales: Piecewise = 1.0
    density: float = 1.0
    groups: Groups | None = None

    @abstractmethod
    def load(self, z: Array) -> Array:
        """Return B z, at the owned vertices."""

    @abstractmethod
    def means(self, p: Array) -> Array:
        """Return p̄ = Bᵀp / w, given p at the owned vertices."""

    @cached_property
    def price(self) -> float:
        """The least ρ that a control on the cells would have, for a component of size 1."""
        own = np.min(self.rho * (self.scales / self.reach) ** 2, initial=np.inf) / self.density
        return float(self.comm.allreduce(own, op=MPI.MIN))

    def holding(self, force: Array) -> Array:
        """Return a control whose force is about that with these values at the nodes."""
        return self.means(force) / (self.reach**2 * self.density)

    def linearised(self, p_mean: Array) -> tuple[Array, Array, Array | None]:
        """Return (z, gain, along), of which `change` makes δz."""
        if self.groups is None:
            return self.project(p_mean), self.gain(p_mean), None
        z, (a, b), m = self.unconstrained(p_mean), self.bounds, self.groups.prices(self.mu)
        curvature = np.where((a <= z) & (z <= b) & (a < b), self.rho, np.inf)
        return (z := _clipped(z, a, b)), *self.groups.inverse(z, curvature, m)

    def change(self, gain: Array, along: Array | None, dp_mean: Array) -> Array:
        """Return −δz."""
        if self.groups is None or along is None:
            return gain * dp_mean
        return gain * dp_mean + along * self.groups.sums(along * dp_mean)[self.groups.numbers]

    def unconstrained(self, p_mean: Array) -> Array:
        """Return −sign(p̄) max(|p̄| − μ, 0) / ρ, which is exactly zero where |p̄| ≤ μ."""
        if self.groups is not None:
            return 0 - self.slopes(p_mean) * p_mean
        z = _clipped(p_mean.copy(), -self.mu, self.mu)
        z -= p_mean
        z /= self.rho
        return z

    def slopes(self, p_mean: Array) -> Array:
        """Return 1/(ρ + m/r) on each piece, for directional sparsity."""
        groups = self.groups
        assert groups is not None
        rho, m = groups.means(self.rho), groups.prices(self.mu)
        return np.asarray(groups.shrinkage(p_mean, rho, m, self.bounds)[groups.numbers])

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
        if (groups := self.groups) is not None:
            norms = np.sqrt(groups.sums(z**2) / groups.extents)[groups.numbers]
            mu = groups.means(self.mu)[groups.numbers]
            at_zero = self.allowed(p_mean) / np.where(mu > 0, mu, np.inf)
            return np.where(norms > 0, z / np.where(norms > 0, norms, 1), at_zero)
        at_zero = np.clip(-p_mean, -self.mu, self.mu) / np.where(self.mu, self.mu, 1)
        return np.where(z == 0, at_zero, np.sign(z))

    def critical_mu(self, p_mean: Array) -> float:
        """Return the least number μ for which this p̄ gives z = 0. The bounds must allow that."""
        sizes = np.abs(self.allowed(p_mean))
        if self.groups is not None:
            sizes = np.sqrt(self.groups.sums(sizes**2) / self.groups.extents)
        return float(self.comm.allreduce(sizes.max(initial=0), op=MPI.MAX))

    def has_choice(self) -> bool:
        """Return whether the bounds differ on some piece."""
        return bool(self.comm.allreduce(np.count_nonzero(np.less(*self.bounds))))

    def cost(self, z: Array) -> float:
        """Return ρ/2 ‖z‖² + ‖μ z‖_L¹, or that with the norms of the groups."""
        if (groups := self.groups) is not None:
            lengths = np.sqrt(groups.sums(z**2))
            return self.inner(self.rho / 2 * z, z) + float(groups.prices(self.mu) @ lengths)
        size = np.abs(z)
        return self.inner(self.rho / 2 * size + self.mu, size)

    def inner(self, first: Array, second: Array) -> float:
        """Return Σ w · first · second, over all ranks."""
        return float(self.comm.allreduce(np.einsum("i,i,i->", self.measures, first, second)))

    def integral(self, values: Piecewise) -> float:
        """Return Σ w · values, over all ranks."""
        return float(self.comm.allreduce(np.sum(self.measures * values)))

    def set_sizes(self, z: Array) -> tuple[int, ...]:
        """Return how many pieces each of the five sets has, over all ranks."""
        numbers = set_numbers(z, self.bounds)
        counts = np.array([np.count_nonzero(numbers == k) for k in range(len(SET_NAMES))])
        return tuple(self.comm.allreduce(counts).tolist())

    def allowed(self, p_mean: Array) -> Array:
        """Return −p̄ where the bounds let z leave zero that way."""
        return np.where(np.where(p_mean < 0, *self.bounds[::-1]) != 0, -p_mean, 0)


def _clipped(values: Array, low: Piecewise, high: Piecewise) -> Array:
    """Clip in place, since new arrays of this size cost more than the arithmetic."""
    return np.clip(values, low, high, out=values)
