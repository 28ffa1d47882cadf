"""Directional sparsity, which switches the pieces of a group off together. It is all arrays.

A group with the measure W costs m r, where r² = Σ w z² and m = μ √W. Then

    z = Proj[a,b](−p̄ / (ρ + m/r)),     δz = −gain δp̄ − along · Σ w along δp̄,

with the sum over the group. It is zero if what the bounds leave of −p̄ is no longer than m.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .unknowns import Array

_MOST_PASSES = 200


@dataclass(frozen=True)
class Groups:
    """The group `numbers` and the `measures` of the owned pieces, and the `extents` W of all."""

    comm: MPI.Comm
    numbers: NDArray[np.integer]
    measures: Array
    extents: Array

    def of(self, pieces: Any) -> "Groups":
        """Return the same groups with these pieces alone."""
        return replace(self, numbers=self.numbers[pieces], measures=self.measures[pieces])

    def sums(self, values: Any) -> Array:
        """Return Σ w · values for each group, over all ranks."""
        own = np.bincount(self.numbers, self.measures * values, len(self.extents))
        return np.asarray(self.comm.allreduce(own.astype(float)))

    def means(self, values: Any) -> Array:
        """Return the mean of one number, or of one for each piece, in each group."""
        if isinstance(values, float):
            return np.full(len(self.extents), values)
        return self.sums(values) / self.sums(1.0)

    def prices(self, mu: Any) -> Array:
        """Return m. μ is taken as its mean over a group."""
        return np.sqrt(self.extents) * self.means(mu)

    @np.errstate(all="ignore")
    def shrinkage(self, p_mean: Array, rho: Array, m: Array, bounds: tuple[Any, Any]) -> Array:
        """Return s = 1/(ρ + m/r) for each group.

        For given sets r solves one scalar equation. The sets follow from r, until they settle.
        """
        a, b = (np.broadcast_to(k, len(p_mean)) for k in bounds)
        is_held = np.where(p_mean > 0, a == 0, b == 0)
        s = _shrinkage(self.sums(np.where(is_held, 0, p_mean**2)), 0 * m, rho, m)
        z = -s[self.numbers] * p_mean
        is_open = (self.sums(((z < a) | (z > b)) & ~(is_held & (a <= 0) & (b >= 0))) > 0) & (m > 0)
        low, high, rest = 0 * s, 1 / rho, self
        for _ in range(_MOST_PASSES):
            if not is_open.any():
                break
            kept = is_open[rest.numbers]
            rest, p_mean, a, b = rest.of(kept), p_mean[kept], a[kept], b[kept]
            z = np.clip(wanted := -s[rest.numbers] * p_mean, a, b)
            is_free = (z == wanted) & (a < b) & ((s[rest.numbers] > 0) | (z != 0))
            new = _shrinkage(rest.sums(is_free * p_mean**2), rest.sums(~is_free * z**2), rho, m)
            low, high = np.where(new > s, s, low), np.where(new < s, s, high)
            is_settled = (np.abs(new - s) <= 1e-15 * s) | (high - low <= 1e-15 * high)
            new = np.where(is_settled | ((low < new) & (new < high)), new, (low + high) / 2)
            s, is_open = np.where(is_open, new, s), is_open & ~is_settled
        return s

    @np.errstate(all="ignore")
    def inverse(self, y: Array, curvature: Array, m: Array, fixed: Any = 0) -> tuple[Array, Array]:
        """Return (gain, along) for a cost whose second derivative is `curvature` plus that of m r.

        A piece that cannot move has an infinite curvature. `fixed` adds to r².
        """
        squares = y**2
        pull = np.where(m > 0, m / np.sqrt(self.sums(squares) + fixed), 0)
        gain = 1 / (curvature + pull[self.numbers])
        rest = self.sums(squares * np.where(gain > 0, curvature * gain, 1)) + fixed
        return gain, y * gain * np.sqrt(np.where(rest > 0, pull / rest, 0))[self.numbers]


def _shrinkage(free: Array, held: Array, rho: Array, m: Array) -> Array:
    """Solve free / (ρr + m)² + held / r² = 1. It is convex, so Newton's method rises to r."""
    r = np.maximum(np.sqrt(held), (np.sqrt(free) - m) / rho)
    for _ in range(_MOST_PASSES if held.any() else 0):
        first, second = free / (rho * r + m) ** 2, held / r**2
        step = (first + second - 1) / (2 * (first * rho / (rho * r + m) + second / r))
        step = np.where(held > 0, step, 0)
        r = r + step
        if not np.any(step > 1e-15 * r):
            break
    return np.where(m > 0, r / (rho * r + m), 1 / rho)
