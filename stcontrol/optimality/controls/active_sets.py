"""The sets of a primal–dual active set method, in which a piece moves only to a neighbouring set.

Where ρ is small beside the effect of a piece, the projection sends it from one bound straight to
the other. Here a piece that leaves a bound or zero becomes inactive first, and an inactive one
stops at the next kink.
"""

import numpy as np

from ..unknowns import Array
from .penalty import Linearised, Penalty


class ActiveSets:
    """An inactive piece has z = −(p̄ + sign μ) / ρ. Any other is held at a bound or at zero."""

    def __init__(self, penalty: Penalty, p_mean: Array) -> None:
        self._penalty = penalty
        self._z, slope, _ = penalty.linearised(p_mean)
        self._is_inactive = slope > 0
        self._signs = np.sign(self._z)

    def linearised(self, p_mean: Array) -> Linearised:
        """Return z on these sets. An inactive z may lie beyond its bounds."""
        z = np.where(self._is_inactive, self._free(p_mean), self._z)
        return Linearised(z, self._is_inactive / self._penalty.rho)

    def follow(self, p_mean: Array) -> int:
        """Move each piece towards the set that p̄ asks for. Return how many have moved."""
        penalty = self._penalty
        was_inactive = self._is_inactive
        free = self._free(p_mean)
        wanted = penalty.project(p_mean)
        has_crossed = (self._signs * free < 0) & np.greater(penalty.mu, 0)
        stopped = np.clip(np.where(has_crossed, 0, free), *penalty.bounds)
        self._is_inactive = np.where(was_inactive, stopped == free, wanted != self._z)
        released = np.sign(np.where(self._z != 0, self._z, wanted))
        self._signs = np.where(was_inactive, self._signs, released)
        self._z = np.where(was_inactive, stopped, self._z)
        return int(penalty.comm.allreduce(np.count_nonzero(was_inactive != self._is_inactive)))

    def _free(self, p_mean: Array) -> Array:
        return np.asarray(-(p_mean + self._signs * self._penalty.mu) / self._penalty.rho)
