"""The paper's penalty ρ/2 ‖z‖² + ‖μz‖₁ with a ≤ z ≤ b, and the control formula that it gives.

A control has a value z on each of its pieces, which have the measures w. With p̄ = Bᵀp / w,

    z = Proj[a,b](−sign(p̄) max(|p̄| − μ, 0) / ρ),     δz = −slope δp̄,

where the slope is 1/ρ on the inactive sets and zero elsewhere.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from mpi4py import MPI

from ...chunks import chunks
from ...progress import SET_NAMES
from ...results.sets import set_numbers
from ..unknowns import Array
from .groups import Groups

Piecewise = float | Array
"""One number for all pieces, or one for each owned piece."""
_Penalty = TypeVar("_Penalty", bound="Penalty")


class RankOne(NamedTuple):
    """For each of the `groups`, the product of its part of the `vector` with itself."""

    vector: Array
    groups: Groups


class Linearised(NamedTuple):
    """A control z, and how it follows p̄: by a `slope` on each piece, and terms of `rank_one`."""

    z: Array
    slope: Array
    rank_one: RankOne | None = None

    def response(self, dp_mean: Array) -> Array:
        """Return −δz for this change of p̄."""
        if self.rank_one is None:
            return self.slope * dp_mean
        vector, groups = self.rank_one
        return self.slope * dp_mean + vector * groups.sums(vector * dp_mean)[groups.numbers]

    def held(self, pieces: Any, values: Array) -> "Linearised":
        """Return the control that has these values on some pieces, whatever p̄ is."""
        z, slope, rank_one = np.array(self.z), np.array(self.slope), self.rank_one
        z[pieces], slope[pieces] = values, 0
        if rank_one is not None:
            rank_one = rank_one._replace(vector=np.array(rank_one.vector))
            rank_one.vector[pieces] = 0
        return Linearised(z, slope, rank_one)


@dataclass(frozen=True)
class Penalty:
    """The penalty on the pieces that this rank owns. An absent bound is an infinity."""

    comm: MPI.Comm
    measures: Array
    rho: Piecewise
    mu: Piecewise
    bounds: tuple[Piecewise, Piecewise]

    @property
    def pointwise_mu(self) -> Piecewise:
        """The weight of |z| on each piece alone."""
        return self.mu

    def cost(self, z: Array) -> float:
        """Return its value, which leaves the bounds out."""
        size = np.abs(z)
        return self.inner(self.rho / 2 * size + self.mu, size)

    def unconstrained(self, p_mean: Array) -> Array:
        """Return z before the bounds clip it. It is exactly zero where |p̄| ≤ μ."""
        z = np.clip(p_mean, -self.mu, self.mu)
        z -= p_mean  # In place, since new arrays of this size cost more than the arithmetic.
        z /= self.rho
        return z

    def project(self, p_mean: Array) -> Array:
        """Return the z that minimises the penalty plus Σ w p̄ z."""
        z = self.unconstrained(p_mean)
        return np.clip(z, *self.bounds, out=z)

    def work(self, p_mean: Array, z: Array, dp_mean: Array, length: float) -> float:
        """Return Σ w δp̄ δz, where δz leads from z to the projection of p̄ + length δp̄.

        It goes part by part, since two more arrays of all cells would be a solve's peak of memory.
        """
        total, numbers = 0.0, (self.rho, self.mu, *self.bounds)
        for rows in chunks(len(z)):
            rho, mu, *bounds = (k[rows] if np.ndim(k) else k for k in numbers)  # type: ignore[index]
            part = replace(self, rho=rho, mu=mu, bounds=(bounds[0], bounds[1]))
            dz = part.project(p_mean[rows] + length * dp_mean[rows]) - z[rows]
            total += np.einsum("i,i,i->", self.measures[rows], dz, dp_mean[rows])
        return float(self.comm.allreduce(total))

    def linearised(self, p_mean: Array) -> Linearised:
        """Return that z with its generalised derivative."""
        a, b = self.bounds
        z = self.unconstrained(p_mean)
        # With μ = 0 the pieces with p̄ = 0 are inactive, or Newton could not leave p = 0.
        is_inactive = ((z != 0) | (self.mu == 0)) & (a <= z) & (z <= b) & (a < b)
        return Linearised(np.clip(z, a, b, out=z), np.divide(is_inactive, self.rho))

    def inverse(self, z: Array, curvature: Array) -> Linearised:
        """Return the inverse of the penalty's Hessian at z, with this `curvature` in place of ρ.

        A piece that cannot move has an infinite curvature.
        """
        return Linearised(z, 1 / curvature)

    def subgradient(self, p_mean: Array, z: Array) -> Array:
        """Return λ ∈ ∂|z|: the sign of z, and Proj[−1,1](−p̄/μ) where z = 0.

        The projection alone is no subgradient where a bound keeps z away from zero.
        """
        at_zero = np.clip(-p_mean, -self.mu, self.mu) / np.where(self.mu, self.mu, 1)
        return np.where(z == 0, at_zero, np.sign(z))

    def critical_mu(self, p_mean: Array) -> float:
        """Return the least number μ for which this p̄ gives z = 0. The bounds must allow that."""
        own = np.abs(self.feasible_descent(p_mean)).max(initial=0)
        return float(self.comm.allreduce(own, op=MPI.MAX))

    def feasible_descent(self, p_mean: Array) -> Array:
        """Return −p̄ where the bounds let z leave zero that way, and zero elsewhere."""
        return np.where(np.where(p_mean < 0, *self.bounds[::-1]) != 0, -p_mean, 0)

    def nearest_to_zero(self) -> Array:
        """Return the admissible control of least size."""
        return np.clip(0 * self.measures, *self.bounds)

    def fixed_at(self: _Penalty, z: Array, pieces: Any = slice(None)) -> _Penalty:
        """Return the penalty that admits only these values, on some pieces or on all."""
        lower, upper = (np.full(len(self.measures), k) for k in self.bounds)
        lower[pieces] = upper[pieces] = z
        return replace(self, bounds=(lower, upper))

    def count_free(self) -> int:
        """Return on how many pieces the bounds differ, over all ranks."""
        is_free = np.broadcast_to(np.less(*self.bounds), len(self.measures))
        return int(self.comm.allreduce(np.count_nonzero(is_free)))

    def set_sizes(self, z: Array) -> tuple[int, ...]:
        """Return how many pieces each of the five sets has, over all ranks."""
        numbers = set_numbers(z, self.bounds)
        counts = np.array([np.count_nonzero(numbers == k) for k in range(len(SET_NAMES))])
        return tuple(self.comm.allreduce(counts).tolist())

    def inner(self, first: Array, second: Array) -> float:
        """Return Σ w · first · second, over all ranks."""
        return float(self.comm.allreduce(np.einsum("i,i,i->", self.measures, first, second)))

    def integral(self, values: Piecewise) -> float:
        """Return Σ w · values, over all ranks."""
        return float(self.comm.allreduce(np.sum(self.measures * values)))
