"""Groups of pieces, which directional sparsity switches off together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..unknowns import Array


@dataclass(frozen=True)
class Groups:
    """The group `numbers` and the `measures` w of the owned pieces.

    `extents` has the measure of every group on all ranks: in Ω for a place, and in time for a step.
    """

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
