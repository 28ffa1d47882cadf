"""Dörfler's marking, with the cells left on their MPI ranks."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

# Indicators that differ by less count as equal, so that round-off does not break a symmetry.
_TIE = 1e-8


def dorfler(squares: NDArray[np.float64], fraction: float, comm: MPI.Comm) -> NDArray[np.bool_]:
    """Return the fewest cells whose squared indicators hold this fraction of the sum, and ties."""
    rising = np.sort(squares)
    above = np.append(np.cumsum(rising[::-1])[::-1], 0)
    wanted = fraction * comm.allreduce(above[0])
    # Floats that are not negative have the order of their bits, so 63 halvings find the threshold.
    enough, too_high = 0, int(np.float64(np.inf).view(np.int64))
    while too_high - enough > 1:
        middle = (enough + too_high) // 2
        held = above[np.searchsorted(rising, np.int64(middle).view(np.float64))]
        enough, too_high = (
            (middle, too_high) if comm.allreduce(held) >= wanted else (enough, middle)
        )
    threshold = float(np.int64(enough).view(np.float64))
    return np.asarray((squares >= (1 - _TIE) * threshold) & (squares > 0))
