"""Choose the cells to refine, and how often. The cells stay on their MPI ranks.

A cell is marked if its squared indicator reaches a threshold. One that is far above is bisected
more often, until its pieces are expected below. That takes fewer levels than halving the size of
all marked cells does, and fewer vertices for the same error.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# Indicators that differ by less count as equal, so that round-off does not break a symmetry.
_TIE = 1e-8


class Marking:
    """The squared indicators of this rank's cells, in a mesh with so many `axes`."""

    def __init__(self, squares: NDArray[np.float64], axes: int, comm: MPI.Comm) -> None:
        self._squares, self._comm = squares, comm
        self._rising = np.sort(squares[squares > 0])
        # The square goes as h² times the volume, which a bisection halves.
        self._rungs = (1 - _TIE) * 2 ** ((1 + 2 / axes) * np.arange(2 * axes))

    def dorfler(self, fraction: float) -> float:
        """Return the threshold that marks the fewest cells with this fraction of the sum."""
        above = np.append(np.cumsum(self._rising[::-1])[::-1], 0)
        wanted = fraction * self._comm.allreduce(above[0])
        return _highest(
            lambda t: self._comm.allreduce(above[np.searchsorted(self._rising, t)]) >= wanted
        )

    def within(self, cells: float) -> float:
        """Return the lowest threshold that adds at most so many cells."""
        return (1 + _TIE) * _highest(lambda threshold: self.added(threshold) > cells)

    def added(self, threshold: float) -> int:
        """Return the cells that this threshold adds, without those that make the mesh conform."""
        reaching = len(self._rising) - np.searchsorted(
            self._rising, threshold * self._rungs, "right"
        )
        return int(self._comm.allreduce(reaching @ 2 ** np.arange(len(self._rungs))))

    def bisections(self, threshold: float) -> NDArray[np.int8]:
        """Return how often each cell is to be bisected."""
        return np.searchsorted(threshold * self._rungs, self._squares).astype(np.int8)


def _highest(holds: Callable[[float], bool]) -> float:
    """Return the highest threshold for which something holds that holds for all lower ones."""
    # Floats that are not negative have the order of their bits, so 63 halvings find it.
    low, high = 0, int(np.float64(1e300).view(np.int64))
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if holds(np.int64(middle).view(np.float64)) else (low, middle)
    return float(np.int64(low).view(np.float64))
