"""Directional sparsity (Herzog, Stadler and Wachsmuth), which is the group lasso in L².

A group with the extent W costs m r, where r² = Σ w z² and its threshold is m = μ √W. Then

    z = Proj[a,b](−s p̄),     s = 1 / (ρ + m/r),

and s is zero if what the bounds leave of −p̄ is no longer than m. The derivative of z is a slope on
each piece, plus a term of rank one for each group.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..unknowns import Array
from .groups import Groups
from .penalty import Linearised, Penalty, Piecewise, RankOne

_MOST_PASSES = 200  # Bisection alone would reach round-off in a third of these.


@dataclass(frozen=True)
class Directional(Penalty):
    """The penalty whose L¹ term sums the norms of these `groups`. μ is its mean over a group.

    The pieces of a group with no extent have the paper's penalty, each on its own.
    """

    groups: Groups

    @cached_property
    def thresholds(self) -> Array:
        """m of each group."""
        return np.sqrt(self.groups.extents) * self.groups.means(self.mu)

    @cached_property
    def is_plain(self) -> Any:
        """Which pieces have the paper's penalty."""
        return False if self.groups.extents.all() else self.groups.extents[self.groups.numbers] == 0

    @property
    def pointwise_mu(self) -> Piecewise:
        return self.mu * self.is_plain

    def cost(self, z: Array) -> float:
        norms = np.sqrt(self.groups.sums(z**2))
        own = self.inner(self.rho / 2 * np.abs(z) + self.pointwise_mu, np.abs(z))
        return own + float(self.thresholds @ norms)

    def unconstrained(self, p_mean: Array) -> Array:
        z = 0 - self.shrinkage(p_mean) * p_mean
        return (
            z
            if self.is_plain is False
            else np.where(self.is_plain, super().unconstrained(p_mean), z)
        )

    def work(self, p_mean: Array, z: Array, dp_mean: Array, length: float) -> float:
        return self.inner(self.project(p_mean + length * dp_mean) - z, dp_mean)

    def linearised(self, p_mean: Array) -> Linearised:
        a, b = self.bounds
        z = self.unconstrained(p_mean)
        is_inactive = ((z != 0) | (self.pointwise_mu == 0)) & (a <= z) & (z <= b) & (a < b)
        curvature = np.where(is_inactive, self.rho, np.inf)
        return self.inverse(np.clip(z, a, b), curvature)

    def inverse(self, z: Array, curvature: Array) -> Linearised:
        return group_inverse(self.groups, self.thresholds, z, curvature)

    def subgradient(self, p_mean: Array, z: Array) -> Array:
        """That is z over its root mean square in the group, and at zero −p̄/μ."""
        groups = self.groups
        norms = np.sqrt(self._per_extent(z**2))[groups.numbers]
        mu = groups.means(self.mu)[groups.numbers]
        at_zero = self.feasible_descent(p_mean) / np.where(mu > 0, mu, np.inf)
        own = np.where(norms > 0, z / np.where(norms > 0, norms, 1), at_zero)
        return np.where(self.is_plain, super().subgradient(p_mean, z), own)

    def critical_mu(self, p_mean: Array) -> float:
        squares = self._per_extent(self.feasible_descent(p_mean) ** 2)
        return max(
            float(np.sqrt(squares.max(initial=0))), super().critical_mu(self.is_plain * p_mean)
        )

    def _per_extent(self, values: Array) -> Array:
        extents = self.groups.extents
        return np.asarray(self.groups.sums(values) / np.where(extents > 0, extents, np.inf))

    @np.errstate(all="ignore")
    def shrinkage(self, p_mean: Array) -> Array:
        """Return s on each piece.

        For given sets r solves one scalar equation. The sets follow from r, until they settle.
        Bisection guards that iteration, and each pass visits only the groups that are still open.
        """
        groups = rest = self.groups
        m = self.thresholds
        rho = groups.means(self.rho)
        a, b = (np.broadcast_to(k, len(p_mean)) for k in self.bounds)
        is_held = np.where(p_mean > 0, a == 0, b == 0)
        s = _shrinkage(groups.sums(np.where(is_held, 0, p_mean**2)), 0 * m, rho, m)
        z = -s[groups.numbers] * p_mean
        is_clipped = ((z < a) | (z > b)) & ~(is_held & (a <= 0) & (b >= 0))
        is_open = (groups.sums(is_clipped) > 0) & (m > 0)
        low, high = 0 * s, 1 / rho
        for _ in range(_MOST_PASSES):
            if not is_open.any():
                break
            kept = is_open[rest.numbers]
            rest = rest.of(kept)
            p_mean, a, b = p_mean[kept], a[kept], b[kept]
            z = np.clip(wanted := -s[rest.numbers] * p_mean, a, b)
            is_free = (z == wanted) & (a < b) & ((s[rest.numbers] > 0) | (z != 0))
            new = _shrinkage(rest.sums(is_free * p_mean**2), rest.sums(~is_free * z**2), rho, m)
            low, high = np.where(new > s, s, low), np.where(new < s, s, high)
            is_settled = (np.abs(new - s) <= 1e-15 * s) | (high - low <= 1e-15 * high)
            new = np.where(is_settled | ((low < new) & (new < high)), new, (low + high) / 2)
            s = np.where(is_open, new, s)
            is_open &= ~is_settled
        return np.asarray(s[groups.numbers])


@np.errstate(all="ignore")
def group_inverse(groups: Groups, m: Array, y: Array, diagonal: Array, held: Any = 0) -> Linearised:
    """Invert `diagonal` plus the Hessian of m r at y, by Sherman and Morrison's formula.

    `held` is what pieces outside y add to r².
    """
    squares = y**2
    ratio = np.where(m > 0, m / np.sqrt(groups.sums(squares) + held), 0)
    slope = 1 / (diagonal + ratio[groups.numbers])
    rest = groups.sums(squares * np.where(slope > 0, diagonal * slope, 1)) + held
    vector = y * slope * np.sqrt(np.where(rest > 0, ratio / rest, 0))[groups.numbers]
    return Linearised(y, slope, RankOne(vector, groups))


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
